"""A problem in two or three dimensions.

On a staggered grid the parts of one expression are evaluated at different places. So a box keeps
its equations as graphs of nodes, where a line turns them into pointwise functions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from .._errors import ProblemError
from .._graph.nodes import (
    AXES,
    COORDINATES,
    FUNCTIONALS,
    TIME,
    Node,
    difference,
    node,
    rewriter,
    unknown_node,
    walk,
)
from .._graph.printing import spelled
from .building import Statements, checked_units, output_lines, rate_name, sorted_equations
from .form import Conditions, Form, Readings, Scalars
from .functions import lifted_conditions, pointwise_call
from .helpers import Line, Model
from .problem_graph import ProblemGraph, Roots
from .product_rule import with_whole_fluxes
from .setting import Setting, listed, section
from .syntax import normalise
from .table import Table
from .vectors import Side

Grading = Callable[[Array], Array] | None


class Condition(NamedTuple):
    label: str
    root: Node
    shared: bool = False  # it comes from `all`


@dataclass(frozen=True, eq=False)
class Box:
    spans: tuple[tuple[float, float], ...]
    periodic: tuple[bool, ...]
    gradings: tuple[Grading, ...]
    equations: tuple[Line, ...]  # one for each field
    scalar_equations: tuple[Line, ...]
    conditions: Mapping[Side, tuple[Condition, ...]]
    outputs: tuple[Line, ...]
    initial: Mapping[int, Node]  # by row: the fields, and then the scalars
    guess: Mapping[int, Node]
    exact: Mapping[int, Node]
    intervals: tuple[int, ...] | None  # those of any initial values that are given at nodes

    @property
    def axes(self) -> range:
        return range(len(self.spans))

    def roots(self) -> Roots:
        sides = {side: [one[:2] for one in lines] for side, lines in self.conditions.items()}
        outputs = [line.root for line in self.outputs]
        return Roots([*self.equations, *self.scalar_equations], sides, outputs)


def build_box(
    setting: Setting, name: str, stated: Statements, equations: list[tuple[str, Node]]
) -> Form:
    own, others, numbers = sorted_equations(setting, equations)
    outputs = output_lines(setting, stated.outputs)
    model = Model(list(setting.fields), list(setting.scalars), own, others, ([], []), outputs)
    for label, root in outputs:  # events may use them
        setting.scope.names[normalise(label)] = root
    conditions = _add_helpers(setting, model, _conditions(setting, stated.boundary))
    initial, guess, exact = (
        _values(setting, model, getattr(stated, title), title)
        for title in ("initial", "guess", "exact")
    )
    arrays = [
        p.value for p in (*initial.values(), *guess.values()) if isinstance(p.value, _AtNodes)
    ]
    if setting.timeless:  # where nothing evolves, a start is only a guess
        initial, guess = {}, initial | guess
    box = Box(
        setting.spans,
        setting.wraps,
        tuple(setting.grading(axis) for axis in AXES[: len(setting.spans)]),
        tuple(model.equations),
        tuple(model.scalar_equations),
        conditions,
        tuple(model.outputs),
        initial,
        guess,
        exact,
        tuple(count - 1 for count in arrays[0].values.shape) if arrays else None,
    )
    return Form(
        name=name,
        source=setting.source,
        fields=tuple(model.fields),
        labels=tuple(line.label for line in model.equations),
        residual=_nothing,
        flux=_nothing,
        radial=(),
        boundary=(Conditions(), Conditions()),
        x=setting.x,
        t=setting.t,
        power=setting.power,
        periodic=setting.periodic,
        initial={},
        guess={},
        exact={},
        graph=ProblemGraph(box.roots, setting.spans, setting.power),
        helpers=tuple(model.served),
        numbers=numbers,
        scalars=Scalars(tuple(model.scalars), len(setting.scalars)),
        outputs=Readings(orders=tuple(0 if "x" in _uses(r) else None for _, r in model.outputs)),
        output_names=tuple(line.label for line in model.outputs),
        units=checked_units(setting, model, stated.units),
        timeless=setting.timeless,
        box=box,
    )


def _nothing(point: Any, params: Any) -> tuple[()]:
    return ()


def _uses(root: Node) -> frozenset[str]:
    return root.uses | {"x"} if "field" in root.uses else root.uses


def _conditions(setting: Setting, given: Any) -> dict[Side, tuple[Condition, ...]]:
    place = f"{setting.source}, [boundary]"
    sides = [Side(axis, end) for axis in range(len(setting.spans)) for end in (0, 1)]
    given = section(given, place, ["all", *(side.name for side in sides)])
    for side in sides:
        named = given.get(side.name) or (all(setting.wraps) and given.get("all"))
        if setting.wraps[side.axis] and named:
            raise ProblemError(
                f"{place}: {AXES[side.axis]} is periodic, so there is no side '{side.name}'. "
                "Remove its conditions, or change 'periodic'."
            )
    found = {}
    for side in (side for side in sides if not setting.wraps[side.axis]):
        key = side.name if side.name in given else "all"
        lines = _lines_of_side(setting, given.get(key, ()), key, side)
        found[side] = tuple(Condition(*line, shared=key == "all") for line in lines)
    return found


def _lines_of_side(setting: Setting, given: Any, key: str, side: Side) -> list[Line]:
    if callable(given):
        return lifted_conditions(setting, given, key)
    lines = []
    for k, text in enumerate(listed(given, f"{setting.source}, [boundary] {key}")):
        place = f"[boundary] {key}, equation {k + 1}"
        root = setting.parse(text, place, equation=True, side=side)
        if "field" not in root.uses or root.order > 1:
            raise ProblemError(
                f"{setting.source}, {place}: a condition must hold a field on that side, outside "
                "any at, integral or mean, and no second derivative of one."
            )
        lines.append(Line(text, root))
    return lines


def _add_helpers(
    setting: Setting, model: Model, conditions: dict[Side, tuple[Condition, ...]]
) -> dict[Side, tuple[Condition, ...]]:
    """Give an unknown to each rate under `dtt`, and to each functional that the fields feel."""
    made: dict[str, Node] = {}
    added: list[Line] = []

    def helper(meaning: Node) -> Node:
        name = spelled(meaning, model.fields, model.scalars)
        name += f" ({len(made)})" * ("..." in name)
        if name not in made:
            is_field = "field" in meaning.uses
            names = model.fields if is_field else model.scalars
            made[name] = unknown_node("field" if is_field else "scalar", len(names))
            names.append(name)
            added.append(Line(name, difference(meaning, made[name])))
            model.served += [meaning.args[0].value] * is_field
        return made[name]

    def second_rates(part: Node) -> Node:
        if part.op != "dt" or "dt" not in part.args[0].uses:
            return part
        if part.args[0].op != "dt" or part.args[0].args[0].args:
            raise ProblemError(
                f"{setting.source}: in a box, dtt takes an unknown alone, as in rho*dtt(u)."
            )
        return node("dt", helper(part.args[0]))

    def functionals(part: Node) -> Node:
        return helper(part) if part.op in FUNCTIONALS and "x" not in part.uses else part

    rates, local = rewriter(second_rates), rewriter(functionals)

    def checked(label: str, root: Node) -> Node:
        root = local(rates(with_whole_fluxes(root)))
        if root.order > 2 or any(part.op in FUNCTIONALS for part in walk([root])):
            raise ProblemError(
                f'{setting.source} ("{label}"): in a box the fields\' equations take derivatives '
                "up to the second, and `at` with fixed places. Give an inner term, such as the "
                "lap(u) of lap(lap(u)), a field and an equation of its own."
            )
        return root

    model.equations = [Line(label, checked(label, root)) for label, root in model.equations]
    model.scalar_equations = [Line(label, rates(root)) for label, root in model.scalar_equations]
    conditions = {
        side: tuple(one._replace(root=checked(one.label, one.root)) for one in lines)
        for side, lines in conditions.items()
    }
    for line in added:
        (model.equations if "field" in line.root.uses else model.scalar_equations).append(line)

    def known_rate(part: Node) -> Node:
        name = spelled(part, model.fields, model.scalars) if part.op == "dt" else ""
        return made.get(name, part)

    known = rewriter(known_rate)
    model.outputs = [Line(label, known(root)) for label, root in model.outputs]
    for label, root in model.outputs:
        if "dt" in root.uses or root.order > 2:
            raise ProblemError(
                f"{setting.source}, [outputs] {label}: in a box an output holds no dt and no third "
                "derivative. Write the other side of the equation in place of dt."
            )
    return conditions


def _values(setting: Setting, model: Model, given: Any, title: str) -> dict[int, Node]:
    """Read [initial], [guess] or [exact]. The first two may name a rate such as "dt(w)"."""
    place, rows = f"{setting.source}, [{title}]", [*model.fields, *model.scalars]
    rates = [name for name in rows if name.startswith("dt(") and title != "exact"]
    given = {rate_name(key): value for key, value in section(given, place).items()}
    coordinates = [COORDINATES[axis] for axis in AXES[: len(setting.spans)]]
    found = {}
    for name, value in section(given, place, [*setting.fields, *setting.scalars, *rates]).items():
        if isinstance(value, Table):
            root = node("call", coordinates[0], value=partial(_from_table, value))
        elif callable(value):
            root = pointwise_call(
                value, [TIME] * (title == "exact"), coordinates, setting.parameters
            )
        elif isinstance(value, list | tuple | np.ndarray | Array) and np.size(value) > 1:
            root = node("call", *coordinates, value=_AtNodes(setting, value, f"{place} {name}"))
        else:
            root = setting.scope.parse(value, f"[{title}] {name}", ("field",))
        if name in model.scalars and "x" in root.uses:
            raise ProblemError(f"{place} {name}: a scalar cannot depend on a coordinate.")
        found[rows.index(name)] = root
    return found


def _from_table(table: Table, params: Any, x: Any) -> Array:
    return table(x)


class _AtNodes:
    """Values given at the nodes of the problem's own grid, and linear between them."""

    def __init__(self, setting: Setting, given: Any, place: str) -> None:
        try:
            self.values = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise ProblemError(f"{place}: expected an expression, or an array.") from None
        if self.values.ndim != len(setting.spans) or not np.isfinite(self.values).all():
            raise ProblemError(
                f"{place}: expected finite numbers, with one axis for each coordinate."
            )
        self.nodes = []
        for axis, count, (start, end) in zip(AXES, self.values.shape, setting.spans, strict=False):
            share: Any = np.linspace(0, 1, count)
            if grading := setting.grading(axis):
                share = np.asarray(grading(share), float)
            self.nodes.append(start + (end - start) * (share - share[0]) / np.ptp(share))

    def __call__(self, params: Any, *coordinates: Any) -> Array:
        pairs = zip(coordinates, self.nodes, strict=True)
        places = [jnp.interp(x, nodes, jnp.arange(len(nodes), dtype=float)) for x, nodes in pairs]
        return map_coordinates(jnp.asarray(self.values, float), jnp.broadcast_arrays(*places), 1)
