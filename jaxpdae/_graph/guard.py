"""The check that a time step has not passed over something narrow.

Where the solution is smooth, one long step may pass a whole pulse in time, or the whole range of an
unknown in which a term acts, and no stage sees anything of it. So each step is followed along the
straight way from its first state to its last, at every point of the grid. If a term hides a peak on
that way, the step is too long. Only suspects are followed, and most problems have none.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .bounds import (
    HIDDEN,
    Evaluator,
    Excursions,
    Ramp,
    Ways,
    along,
    excursions,
    lacks_bound,
    packed,
)
from .canonical import Canonical, variables_of
from .intervals import Interval, point
from .nodes import STATE, TIME, Node
from .peaks import Suspects

_NARROWEST = 1e-7
"""A range below this share of an unknown's size is a safeguard, as `abs(u) < 1e-30` is."""


class Watch(NamedTuple):
    """Suspects that are followed at the same points."""

    terms: tuple[Node, ...]
    variables: tuple[Node, ...]  # but for t and the rates, which follow from the step
    side: Any  # where a condition stands; None for the inside

    @property
    def is_local(self) -> bool:
        return any(map(_is_local, self.terms))


Read = Callable[[Sequence[Node], Any], Sequence[Array]]
"""(variables, side) -> their values at one end of the step, in shapes that broadcast together."""


def watches(graph: Canonical, roots: Sequence[Node], side: Any, with_rates: bool) -> list[Watch]:
    """Return what must be followed in canonical expressions.

    Without `with_rates`, the terms that hold a rate are left to a method that integrates them.
    """

    def varies(leaf: Node) -> bool:
        return leaf is TIME or (bool(leaf.uses & STATE) and "dt" not in leaf.uses)

    def ends_steps(part: Node) -> bool:
        return variables_of(part) == (TIME,)

    if not with_rates:
        rates = {v: 0.0 for root in roots for v in variables_of(root) if "dt" in v.uses}
        roots = [graph.substituted(root, rates) for root in roots]
    suspects = Suspects(graph, varies, ends_steps).among(roots)
    # What is the same everywhere is followed once, and not at each point.
    groups = ([s for s in suspects if _is_local(s) == local] for local in (False, True))
    return [watch_of(terms, side) for terms in groups if terms]


def watch_of(terms: Sequence[Node], side: Any) -> Watch:
    held = (v.args[0] if v.op == "dt" else v for v in variables_of(*terms))
    return Watch(tuple(terms), tuple(v for v in dict.fromkeys(held) if v is not TIME), side)


def _is_local(term: Node) -> bool:
    return bool(term.uses & {"x", "field"})


def hides_a_peak(watch: Watch, params: Any, times: Ramp, first: Read, last: Read) -> Array:
    """`times` are those of the step's two ends, and `first` and `last` read the states there."""
    ends = [read(watch.variables, watch.side) if watch.variables else [] for read in (first, last)]
    like, *flat = (a.ravel() for a in jnp.broadcast_arrays(times.start[None], *ends[0], *ends[1]))
    count = len(watch.variables)
    ways: dict[Node, Ramp | Interval] = {TIME: times}
    for variable, start, end in zip(watch.variables, flat[:count], flat[count:], strict=True):
        ways[variable] = Ramp(start, end) if variable.uses & STATE else point(start)
    for rate in (v for term in watch.terms for v in variables_of(term) if v.op == "dt"):
        start, end = ways[rate.args[0]]
        ways[rate] = point((end - start) / (times.end - times.start))
    return _hidden(Evaluator(jnp, params), watch, ways, like).any()


def hidden_between_points(
    watch: Watch, params: Any, t: Array, values: Sequence[Array], places: Sequence[Array]
) -> Array:
    """Return whether a term hides a peak between two neighbours of a grid, and then the place.

    `values` are those of the watch's variables, and `places` the coordinates, on the whole grid.
    """
    arrays = jnp.stack(jnp.broadcast_arrays(*values, *places))
    starts, ends = (
        jnp.concatenate(
            [
                lax.slice_in_dim(arrays, first, last, 1, axis).reshape(len(arrays), -1)
                for axis in range(1, arrays.ndim)
            ],
            axis=1,
        )
        for first, last in ((0, -1), (1, None))
    )
    ways: dict[Node, Ramp | Interval] = {TIME: point(t)}
    ways |= {variable: Ramp(starts[k], ends[k]) for k, variable in enumerate(watch.variables)}
    hidden = _hidden(Evaluator(jnp, params), watch, ways, starts[0])
    return jnp.append(hidden.any(), (starts + ends)[len(values) :, jnp.argmax(hidden)] / 2)


def _hidden(evaluator: Evaluator, watch: Watch, ways: Ways, like: Array) -> Array:
    """Say for each way whether some term hides a peak on it."""
    found = excursions(evaluator, watch.terms, ways, like)
    hidden = found.hidden.any(axis=0)
    if not any(term.uses & STATE for term in watch.terms):
        return hidden
    given = packed(jnp, ways)
    return lax.cond(
        hidden.any(), lambda: _is_wide(evaluator, watch, given(), found), lambda: hidden
    )


def _is_wide(evaluator: Evaluator, watch: Watch, ways: Ways, found: Excursions) -> Array:
    """Say for each way whether a hidden peak stays as the unknowns move by a negligible amount.

    All terms are bounded around the peaks of all, as they share most of their operations.
    """

    def around(variable: Node, way: Ramp | Interval) -> Interval:
        middle = along(way, found.place)
        if not (isinstance(way, Ramp) and variable.uses & STATE):
            return point(middle)
        margin = _NARROWEST * jnp.maximum(jnp.abs(way.start), jnp.abs(way.end)).max()
        return Interval(middle - margin, middle + margin)

    bounds = evaluator.bounds(watch.terms, {v: around(v, way) for v, way in ways.items()})
    own = np.arange(len(bounds))
    widths = evaluator.stacked([high - low for low, high in bounds], found.place)[own, own]
    # Without a bound we cannot tell, and the peak counts.
    is_bounded = np.array([[not lacks_bound([term])] for term in watch.terms])
    thin = is_bounded & (widths > (1 - HIDDEN) * found.height)
    return (found.hidden & ~thin).any(axis=0)
