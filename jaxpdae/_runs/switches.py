"""Following a run's switches on the unknowns, so that its derivatives count how they move.

A derivative is taken with the steps held fixed. So it sees the ramp of a switch (`_graph/ramps.py`)
only if several steps fall on it, and the error of the solution does not ask for that. Here each
step is measured by how far any point moves along a ramp. Where that cannot be kept small, or a
switch has no ramp, the derivative is lost, and becomes NaN.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._graph.canonical import is_leaf, variables_of
from .._graph.nodes import COMPARISONS, TIME, Node, node, postorder, walk
from .._graph.ramps import FROM_INSIDE, MARGIN, Pointwise, Ramped, across_arrays
from .._graph.switches import (
    Jump,
    attracts,
    holds_index,
    is_index,
    jumps_of,
    jumps_with,
    opaque_calls,
    terms_with,
)
from .._problem.capacities import capacities_of
from .._problem.form import Form
from .._problem.ramps import margins_in, ramps_rates
from .._problem.treatment import Site, Treatment
from .._problem.vectors import Side
from .._semidiscrete import Data
from .._stepping.ramps import LONGEST_STRIDE, Crossing, Switches, margins_after
from .._stepping.step import Tolerance
from .opaque_jumps import jumps_in_space, jumps_in_step

Read = Callable[[Data, Array, Array, Sequence[Node], Side | None], Sequence[Array]]
"""(data, t, state, expressions, side) -> their values all over the grid, or on that side."""


_MOST_LAG = 0.04
"""A point's *lag* is how far its signal in mid-step lies from the mean of its values at the step's
ends. This is the most, as a share of the step's change; the point's speed then changes by a third.
A switch to a higher rate does that on a sliver of its ramp."""

_NEGLIGIBLE = 1e-4
"""A lag below this share of a ramp's half width is always allowed. Rates may then rise
100,000-fold."""

_FIRST_STRIDE = 2e-3
"""The longest stride of the step that enters a ramp. Only its last stage lies within, so its lag
may show nothing."""


class Position(NamedTuple):
    """Of each point, against one switch."""

    place: Array  # along the ramp, or along those of a staircase
    level: Any  # of a staircase, the nearest step
    signal: Array
    from_centre: Array
    half_width: Array
    margin: Array
    branch: Array  # differs between the sides of the switch


class Watched(NamedTuple):
    jump: Jump
    side: Side | None  # where a condition stands
    has_ramp: bool  # which is as wide as the values at the grid's points say
    attracts: bool = False  # it pushes its own unknown back, at the problem's own parameters


def _expressions(form: Form) -> Iterator[Site]:
    """Yield all that the equations and conditions evaluate point by point."""
    graph, places = form.graph.canonical, {None: form.graph.equations}
    stated = form.graph.stated.conditions.items()
    for side, roots in (
        places | {s: [graph.of(r) for _, r in lines] for s, lines in stated}
    ).items():
        yield from (Site(root, side, None) for root in roots)
        for part in walk(roots):
            if is_leaf(part) and part.args and part.op != "dt":
                yield Site(part.args[0], side, part)


def watched_in(form: Form, defaults: Any, method: str) -> Iterator[Watched]:
    """Yield the switches that a run by this method must follow, some of them repeatedly."""
    graph, rates = form.graph.canonical, ramps_rates(form, defaults)
    integrated = method == "sdirk" and capacities_of(form, defaults).are_integrated
    for site in _expressions(form):
        root, side, _ = site
        jumps = jumps_of(graph, root, defaults, rates)
        for jump in jumps:
            treatment = form.treatment(graph, site, jump)
            if treatment is Treatment.SHARP:
                yield Watched(jump, side, False)
            elif treatment is not Treatment.INTEGRATED:
                holds = treatment is Treatment.HOLDING_RAMP or attracts(graph, root, jump, defaults)
                yield Watched(jump, side, True, holds)
        if not (rates or integrated):
            tests = {jump.test for jump in jumps}
            for jump in jumps_of(graph, root, defaults, True):
                if jump.test not in tests:
                    yield Watched(jump, side, False)


class Follower:
    """Measures a step against some switches. `in_cells` is as for `switches_of`."""

    def __init__(
        self, form: Form, read: Read, watched: Callable[[], list[Watched]], in_cells: bool
    ) -> None:
        self.form, self.read, self.watched, self.in_cells = form, read, watched, in_cells

    def _ramp(self, one: Watched, data: Data, t: Array, u: Array) -> Ramped:
        form, rows = self.form, range(self.form.size + len(self.form.scalars.names))
        leaves = [v for v in variables_of(one.jump.signal) if v is not TIME]
        originals = [form.graph.canonical.original.get(v, v) for v in leaves]
        if one.side and not one.jump.term.order:
            originals = [node(FROM_INSIDE, v) if v.op == "field" else v for v in originals]
        margins = self.read(data, t, u, [Node(MARGIN, value=row) for row in rows], None)
        known = dict(zip(leaves, self.read(data, t, u, originals, one.side), strict=True))
        evaluator, known[TIME] = Pointwise(data.params), t
        shape = jax.eval_shape(partial(evaluator.of, one.jump.signal, known)).shape
        counts = shape[-len(form.wraps) :] or (0,) * len(form.wraps)
        periods = [n if wraps else None for n, wraps in zip(counts, form.wraps, strict=True)]
        changes = across_arrays(known, periods if self.in_cells else [])
        return Ramped(one.jump, evaluator, known, margins_in(form, margins), changes)

    def position(self, one: Watched, data: Data, t: Array, u: Array) -> Position:
        ramp, jump = self._ramp(one, data, t, u), one.jump
        holds = ramp.evaluator.of(jump.test, ramp.known)
        level = 0.0 if jump.level is None else ramp.evaluator.of(jump.level, ramp.known)
        branch = level + (holds if jump.holds_above else -holds)
        return Position(
            ramp.place + 2 * level,
            level,
            ramp.gap + level,
            ramp.from_centre,
            ramp.half_width,
            ramp.margin,
            branch,
        )

    def __call__(self, data: Data, times: Sequence[Array], states: Sequence[Array]) -> Crossing:
        stride, lost = jnp.zeros(()), jnp.array(False)
        moments = jnp.stack(times), jnp.stack(states)
        for one in self.watched():
            if "dt" in one.jump.signal.uses:  # which cannot be read from a state
                lost = jnp.array(True)
                continue
            found = jax.vmap(partial(self.position, one, data))(*moments)
            way = [Position(*(part[k] for part in found)) for k in range(len(times))]
            has_ramp = one.has_ramp and not isinstance(data.margins, tuple)
            if has_ramp:
                stride = jnp.maximum(stride, jnp.nan_to_num(_stride(way, one.attracts)).max())
            else:
                lost |= (way[0].branch != way[-1].branch).any()
            if not (has_ramp and self.in_cells) and "field" in one.jump.signal.uses:
                lost |= jnp.ptp(way[-1].branch) > 0  # a front, which lies unseen between two points
        return Crossing(stride, lost)


def _stride(way: Sequence[Position], attracts: bool) -> Array:
    """Return how far each point goes along a ramp, or more if its speed changes much there."""
    start, middle, end = way
    change = end.signal - start.signal
    # A long step that merely touches a ramp would give its slope the weight of the whole step.
    stride = jnp.abs(end.from_centre / end.half_width - start.from_centre / start.half_width)
    stride = jnp.where(start.level == end.level, stride, jnp.abs(change) / end.half_width)
    stride = jnp.where(start.place == end.place, 0, jnp.minimum(stride, 2))
    lag, width = jnp.abs(start.signal + change / 2 - middle.signal), end.half_width
    # The error control itself sees to a ramp that is far wider than the margin.
    leeway = 1 + width / (100 * end.margin)
    allowed = _MOST_LAG * jnp.minimum(jnp.abs(change), width) + _NEGLIGIBLE * width * leeway
    enters = jnp.abs(start.from_centre) >= start.half_width
    near = (stride > 0) | (jnp.abs(end.from_centre) < width + 10 * lag)
    if attracts:
        # Such a ramp damps any error within it. But stages that cross it and are thrown back, all
        # within the tolerance, would keep a point outside for ever.
        near &= enters & (stride == 0)
    else:
        stride *= jnp.where(enters, jnp.maximum(LONGEST_STRIDE / (_FIRST_STRIDE * leeway), 1), 1)
    return jnp.maximum(stride, jnp.where(near, LONGEST_STRIDE * lag / allowed, 0))


def switches_of(
    form: Form, defaults: Any, method: str, steady: bool, read: Read, in_cells: bool
) -> Switches | None:
    """Return None if no equation or condition can have a switch.

    `in_cells` says that the scheme has cells, over which it spreads a switch's front.
    """
    found = watched_in(form, defaults, method) if form.graph.has_switches else ()
    watched = list({(one.jump.test, *one[1:]): one for one in found}.values())
    opaque = [(side, root) for root, side, _ in _expressions(form) if holds_index(root)]
    calls = [(side, one) for root, side, _ in _expressions(form) for one in opaque_calls(root)]
    if not (watched or opaque or calls):
        return None

    @cache
    def every() -> list[Watched]:
        """The search in Python functions takes time, so it waits for a derivative."""
        with jax.core.eval_context():
            return watched + [one for pair in opaque for one in _opaque(form, defaults, *pair)]

    def of_derivatives(data: Data, times: Sequence[Array], states: Sequence[Array]) -> Crossing:
        stride, lost = Follower(form, read, every, in_cells)(data, times, states)
        for side, call in dict.fromkeys(calls):
            given = (form, call, data.params, partial(_read_on, read, data, side))
            if steady:
                lost |= jumps_in_space(*given, times[-1], states[-1])
            else:
                lost |= jumps_in_step(*given, jnp.stack(times), jnp.stack(states))
        return Crossing(stride, lost)

    ramps = [one for one in watched if one.has_ramp]
    of_steps = Follower(form, read, lambda: ramps, in_cells) if watched else None
    return Switches(of_steps, of_derivatives)


def _read_on(read: Read, data: Data, side: Side | None, *at: Any) -> Sequence[Array]:
    t, state, roots = at
    return read(data, t, state, roots, side)


def _opaque(form: Form, defaults: Any, side: Side | None, root: Node) -> Iterator[Watched]:
    """Yield the indices and their tests, but for those that serve a continuous function."""
    graph = form.graph.canonical
    by_term: dict[Node, list[Node]] = {}
    for part in postorder([root], is_leaf):
        if is_index(part) or (part.op in COMPARISONS and holds_index(part)):
            by_term.setdefault(terms_with(graph, root, part), []).append(part)
    for term, parts in by_term.items():
        for part in parts if jumps_with(term, parts, defaults) else ():
            yield Watched(Jump(graph.make(">", part, graph.zero), term, {}, part), side, False)


def may_slide(form: Form, defaults: Any) -> bool:
    """Say whether the solution may come to sit on a switch of its own equation."""
    graph = form.graph.canonical
    return form.graph.has_switches and any(
        attracts(graph, root, jump, defaults)
        for root in form.graph.equations
        for jump in jumps_of(graph, root, defaults, False)
    )


def with_margins(
    form: Form, data: Data, rtol: Array, atol: Array, frames: Array, *ends: Array
) -> Data:
    """Return the data for reading the outputs of a run, given its frames, first and last state.

    The margins are those of its last pass. An output that holds a switch on which the solution
    sits then has the mixture that the equations have.
    """
    if not form.graph.may_jump:
        return data
    tolerance = Tolerance(rtol, atol[:, None], data.sizes)
    return data._replace(
        margins=margins_after(tolerance, jnp.concatenate([frames, jnp.stack(ends)]))
    )
