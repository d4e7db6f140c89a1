"""What a box's terms do as one unknown varies: jumps under dt, sharp capacities and windows."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._errors import ProblemError
from .._graph.nodes import FUNCTIONALS, STATE, Node, walk
from .._graph.terms import Term, joined, sum_of
from .._problem.capacities import Capacity, first_jump, sharp_capacity
from .._problem.course import Course, Kind
from .._problem.windows import Window, windows_of
from .data import Place, value_at
from .system import BoxSystem

_PLAIN = ("field", "scalar", "d", "dt", "neg", "chain", "pow")
"""Operations that make no window."""


def _value(system: BoxSystem, root: Node, row: int | None, at: Any, share: Any, params: Any) -> Any:
    """Evaluate with one unknown, or else t, at a value. That unknown changes at the rate 1."""
    # The shares along the other axes are shuffled, so that a few places cover the box.
    spans = enumerate(system.box.spans)
    x = tuple(low + (share * 9**axis) % 1 * (high - low) for axis, (low, high) in spans)

    def value(root: Node, at: Any) -> Any:
        def state(part: Node, _: Any) -> Any:
            if part.op == "dt":
                return jax.jvp(partial(value, part.args[0]), (at,), (jnp.ones_like(at),))[1]
            if part.op in ("field", "scalar"):
                return at if part.value + system.form.size * (part.op == "scalar") == row else 1.0
            return 1.0 if part.op == "d" or part.op in FUNCTIONALS else None

        place = Place(at if row is None else system.form.t[0], x)
        return jnp.asarray(value_at(root, place, params, state), float)

    return value(root, at)


def check_stored(system: BoxSystem, params: Any) -> None:
    """Refuse dt of an expression that jumps, as the chain rule would lose the jump."""
    form = system.form
    names = (*form.fields, *form.scalars.names)
    for inner in (p.args[0] for p in walk(system.roots) if p.op == "dt" and p.args[0].args):
        for row in (None, *sorted({use.row for use in system.roles.uses(inner)})):
            span = form.t if row is None else None
            if (at := first_jump(partial(_value, system, inner, row), params, span)) is not None:
                raise ProblemError(
                    f"{form.source}: an expression under dt jumps at "
                    f"{'t' if row is None else names[row]} = {round(at, 12):.6g}, and the jump "
                    "would be lost. Spread it over a narrow range, or make the expression a field."
                )


def sharp_capacities(system: BoxSystem, params: Any) -> tuple[Capacity, ...]:
    """Return none if any coefficient of a field's rate depends on more than that field."""
    roles = system.roles
    cores: dict[int, list[Term]] = {}
    for term in (term for root in system.roots for term in roles.expander.terms(root)):
        if "dt" not in term.core.uses:
            continue
        uses = roles.uses(term.core)
        if len({use.row for use in uses}) > 1 or any(use.axes for use in uses):
            return ()
        cores.setdefault(next(iter(uses)).row, []).append(term)

    def capacity(row: int, at: Any, share: Any, params: Any) -> Any:
        return _value(system, joined(cores[row]), row, at, share, params)

    fields = (row for row in cores if row < system.form.size)
    return tuple(filter(None, (sharp_capacity(j, partial(capacity, j), params) for j in fields)))


def narrow_windows(system: BoxSystem, params: Any, stored: set[int]) -> tuple[Window, ...]:
    """Look at the evolving unknowns, but not at those whose amounts are `stored`."""
    whole = sum_of(system.roots)
    if all(part.op in _PLAIN or not part.uses & STATE for part in walk([whole])):
        return ()
    rows = (row for row in system.roles.evolving if row not in stored)
    return windows_of({row: partial(_value, system, whole, row) for row in rows}, params)


def course_in_time(system: BoxSystem, defaults: Any) -> Course:
    """Return the data along t, at a few places."""
    roots = [root for root in system.data_roots if "t" in root.uses]

    def data(t: Any, share: Any, state: Any, params: Any) -> Any:
        x = tuple(low + share * (high - low) for low, high in system.box.spans)
        return [value_at(root, Place(t, x), params) for root in roots]

    key = ("course", jnp.result_type(float))
    return system.form.cache.setdefault(
        key, Course(data, (0.01, 0.5, 0.99), (), defaults, Kind.BEND)
    )
