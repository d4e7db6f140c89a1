"""The data of a box: its expressions of the coordinates, t and the parameters.

Smooth data are sampled. Data with a jump, or with a peak that is narrow beside a cell, are averaged
over the cell from many points, and a conductivity is averaged harmonically along its flux. At those
points a comparison gives the share of the point's own small cell in which it holds. That share
moves smoothly with the parameters, so an edge between two points has a place and a derivative.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problem.expressions import applied, walk
from .._problem.syntax import AXES, COMPARISONS, STATE, Node
from .grid import Grid, Mesh
from .roles import Location

_JUMPS = (*COMPARISONS, "sign", "floor", "ceil", "mod")
_PEAKS = "exp tanh sech cosh erf erfc atan arctan abs lookup parameter call".split()
_POINTS = {2: 16, 3: 4}
"""Along each axis of a cell, by the number of axes."""

MOVING_POINTS = {2: 4, 3: 2}
"""The same for data that change their shape with t, and so are averaged in every evaluation."""

_NARROW = 0.1
"""If a mean differs from the sample by this share of the data's size, the mean is used."""

_UNSEEN = 0.03
"""The share by which the integrals from two sets of points may differ."""


@cache
def _is_test(part: Node) -> bool:
    if part.op == "chain" and part.value[0] in ("&", "|"):
        return all(map(_is_test, part.args))
    return part.op in COMPARISONS


def blended(part: Node, values: list[Any], params: Any) -> Any:
    """Carry out a pointwise operation, in which a test of the place may hold in part."""
    if part.op == "where" and _is_test(part.args[0]) and "x" in part.args[0].uses:
        share, chosen, other = values
        return share * jnp.where(share > 0, chosen, 0) + (1 - share) * jnp.where(
            share < 1, other, 0
        )
    if part.op == "chain" and _is_test(part):
        total = values[0]
        for share in values[1:]:
            total = total * share if part.value[0] == "&" else total + share - total * share
        return total
    return applied(part, values, params)


class Place(NamedTuple):
    """Points, as arrays that broadcast together."""

    t: Any
    x: tuple[Any, ...]
    widths: tuple[Any, ...] = ()  # of the cells around them; none for plain comparisons


def value_at(root: Node, place: Place, params: Any, state: Callable[..., Any] | None = None) -> Any:
    """Evaluate data. `state(part, value)` may stand in for what depends on the unknowns."""

    def slope(inner: Node, axis: int | None, place: Place) -> tuple[Any, Any]:
        def moved(at: Array) -> Array:
            if axis is None:
                return jnp.asarray(value_at(inner, place._replace(t=at), params), float)
            x = (*place.x[:axis], at, *place.x[axis + 1 :])
            return jnp.asarray(value_at(inner, place._replace(x=x), params), float)

        at = jnp.asarray(place.t if axis is None else place.x[axis], float)
        return jax.jvp(moved, (at,), (jnp.ones_like(at),))

    def share(test: Node, values: list[Any]) -> Array:
        gap = (values[1] - values[0]) * (1 if "<" in test.op else -1)
        plain, width = place._replace(widths=()), jnp.zeros(())
        for axis in axes_of(test):
            left, right = (slope(side, axis, plain)[1] for side in test.args)
            width += lax.stop_gradient(jnp.abs(left - right) * place.widths[axis])
        usable = (width > 0) & jnp.isfinite(width)
        ramp = jnp.clip(0.5 + gap / jnp.where(usable, width, 1), 0, 1)
        return jnp.where(usable, ramp, applied(test, values, params))

    @cache
    def value(part: Node) -> Any:
        if state and part.uses & STATE and (found := state(part, value)) is not None:
            return found
        if part.op == "number":
            return part.value
        if part.op in ("t", *AXES):
            return place.t if part.op == "t" else place.x[AXES.index(part.op)]
        if part.op == "parameter":
            found = params[part.value]
            return found(place.t if found.axis == "t" else place.x[0]) if part.uses else found
        if part.op in ("d", "dt"):
            inner, found = slope(part.args[0], part.value and part.value[0], place)
            if part.op == "d" and part.value[1]:
                x = place.x[0]
                return found + jnp.where(x == 0, found, inner / jnp.where(x == 0, 1, x))
            return found
        values = [value(arg) for arg in part.args]
        if part.op in COMPARISONS and place.widths and "x" in part.uses:
            return share(part, values)
        return blended(part, values, params)

    return value(root)


def axes_of(root: Node) -> list[int]:
    """Return the axes along which data vary."""
    parts = [part for part in walk([root]) if "x" in part.uses]
    found = {AXES.index(part.op) for part in parts if part.op in AXES}
    return sorted(found | {0 for part in parts if part.op == "parameter"})


def jumps(root: Node) -> bool:
    return any("x" in part.uses and part.op in _JUMPS for part in walk([root]))


def may_peak(root: Node) -> bool:
    return jumps(root) or any(
        "x" in part.uses and (part.op in _PEAKS or (part.op == "chain" and part.value[0].isalpha()))
        for part in walk([root])
    )


def moving_mean(root: Node, t: Any, low: Any, high: Any, params: Any, count: int) -> Array:
    """Average data at one time over cells, from `count` points along each axis."""
    shares, axes = (np.arange(count) + 0.5) / count, axes_of(root)
    offsets = itertools.product(*(shares if a in axes else [0.5] for a in range(len(low))))
    widths = tuple((b - a) / count for a, b in zip(low, high, strict=True))

    def at(offset: Array) -> Any:
        x = tuple(a + offset[k] * (b - a) for k, (a, b) in enumerate(zip(low, high, strict=True)))
        return value_at(root, Place(t, x, widths), params)

    return jax.vmap(at)(jnp.asarray(list(offsets), float)).mean(axis=0)


def is_composed(part: Node) -> bool:
    """Say whether data of t and the place may be evaluated from their parts."""
    return part.uses == {"t", "x"} and part.op in ("chain", "where", "neg")


def disagreement(root: Node, means: Any, volumes: Sequence[Array], x: Sequence[Array]) -> Array:
    """Return a score and a place for two sets of cell means. Above 1, they miss something."""
    for axis in axes_of(root):
        means = [values * volumes[axis] for values in means]
    gap, size = jnp.nan_to_num(means[0] - means[1]), sum(jnp.nansum(jnp.abs(a)) for a in means) / 2
    score = jnp.abs(gap.sum()) / (_UNSEEN * jnp.where(size > 0, size, 1))
    index = jnp.unravel_index(jnp.argmax(jnp.abs(gap)), gap.shape)
    return jnp.stack([score, *(places.ravel()[k] for places, k in zip(x, index, strict=True))])


def worst(rows: Any) -> Array:
    """Return the row with the highest score."""
    table = jnp.nan_to_num(jnp.asarray(rows))
    return table[jnp.argmax(table[:, 0])]


class Wanted(NamedTuple):
    """Data that do not depend on t, at every slot of one location."""

    root: Node
    location: Location
    across: int | None = None  # the axis along which the mean is harmonic
    low_half: bool = False  # only as far along that axis as the slot itself


class Tables:
    """Keeps a list of the data that stencils ask for, so that a run computes each once."""

    def __init__(self, grid: Grid, spans: Sequence[tuple[float, float]]) -> None:
        self.grid, self.spans = grid, spans
        self.names: dict[Wanted, str] = {}
        self.asked: dict[Wanted, None] = {}  # lately, in order

    def get(self, wanted: Wanted, mesh: Mesh, params: Any) -> Array:
        name = self.names.setdefault(wanted, f"data {len(self.names)}")
        self.asked[wanted] = None
        return mesh[name] if name in mesh else self._table(wanted, mesh, params)

    def all(self, listed: Sequence[Wanted], mesh: Mesh, params: Any) -> Mesh:
        return {self.names[wanted]: self._table(wanted, mesh, params) for wanted in listed}

    def _along(self, name: str, mesh: Mesh, location: Location) -> list[Array]:
        return [self.grid.along(mesh, name, a, centred) for a, centred in enumerate(location)]

    def _full(self, values: Any) -> Array:
        values = jnp.asarray(values, float)
        return values if values.ndim else values.reshape((1,) * len(self.spans))

    def _table(self, wanted: Wanted, mesh: Mesh, params: Any) -> Array:
        place = Place(0.0, tuple(self._along("place", mesh, wanted.location)))
        sample = self._full(value_at(wanted.root, place, params))
        if not may_peak(wanted.root):
            return sample
        mean = self._mean(wanted, mesh, params, _POINTS[len(self.spans)])
        if jumps(wanted.root):
            return mean
        apart, size = (jnp.nanmax(jnp.abs(lax.stop_gradient(a))) for a in (mean - sample, mean))
        return jnp.where(apart > _NARROW * size, mean, sample)

    def _mean(self, wanted: Wanted, mesh: Mesh, params: Any, count: int) -> Array:
        """Average along one axis at once, and over the others point by point."""
        root, location, across, low_half = wanted
        low, high = (self._along(name, mesh, location) for name in ("low", "high"))
        if low_half:
            high[across or 0] = self._along("place", mesh, location)[across or 0]
        axes, shares = axes_of(root), (np.arange(count) + 0.5) / count
        first = across if across in axes else axes[0]
        widths = tuple((b - a) / count for a, b in zip(low, high, strict=True))

        def point(axis: int, share: Any) -> Array:
            x, (start, end) = low[axis] + share * (high[axis] - low[axis]), self.spans[axis]
            return jnp.where(x < start, x + end - start, x) if self.grid.periodic[axis] else x

        def line(offsets: Array) -> Array:
            def at(share: Array) -> Array:
                x = tuple(point(a, share if a == first else offsets[a]) for a in self.grid.axes)
                return self._full(value_at(root, Place(0.0, x, widths), params))

            values = jax.vmap(at)(jnp.asarray(shares, float))
            if across != first:
                return values.mean(axis=0)
            one_sign = (values.min(axis=0) > 0) | (values.max(axis=0) < 0)
            harmonic = 1 / (1 / jnp.where(one_sign[None], values, 1)).mean(axis=0)
            blocked = (values == 0).any(axis=0)
            return jnp.where(one_sign, harmonic, jnp.where(blocked, 0, values.mean(axis=0)))

        choices = (shares if a in axes and a != first else [0.5] for a in self.grid.axes)
        offsets = jnp.asarray(list(itertools.product(*choices)), float)
        blank = jnp.zeros_like(jax.eval_shape(line, offsets[0]))
        step = jax.checkpoint(lambda total, at: (total + line(at), None))
        return lax.scan(step, blank, offsets)[0] / len(offsets)

    def doubt(self, roots: Sequence[Node], mesh: Mesh, params: Any) -> Array:
        """Return a score and a place: above 1, some data are finer than even the many points."""
        location, count = (True,) * len(self.spans), _POINTS[len(self.spans)]
        found = [jnp.zeros(1 + len(location))]
        for root in filter(may_peak, roots):
            means = [
                self._mean(Wanted(root, location), mesh, params, n) for n in (count, count - 1)
            ]
            cells = (self._along(name, mesh, location) for name in ("volume", "place"))
            found.append(disagreement(root, means, *cells))
        return worst(found)
