"""Data that are 0 times infinity on a side of the domain, as `x*log(x)` is at x = 0.

A grid has points on its sides, where floating point makes such data NaN although they have a limit.
So each indeterminate part of an expression is put under a node "limit". Where the part is NaN on a
side, that node evaluates it a little way inside.

How far inside is chosen once, from samples that approach the side. `x*log(x)` wants a tiny offset,
but `(1 - cos(x))/x^2` is all rounding there. The value itself is found during the run, so it
follows t, the parameters and the other coordinates, and is NaN if they leave it without a limit.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .arrays import constant
from .bounds import Evaluator, lacks_bound
from .canonical import LEAVES, Canonical, variables_of
from .nodes import AXES, COORDINATES, STATE, TIME, Node, node, walk, with_args
from .terms import Factor, factors_of, is_product, is_sum, product_of

_APART = 8
"""Halvings of the offset between the near and the far sample that are compared."""

_COARSEST, _PREFERRED, _FINEST = 12, 22, 200
"""Halvings of the axis's length that give the near sample's offset. At the preferred one the value
is good to seven digits, and a slope, which may lose twice as many to cancellation, to two."""

_SETTLED = 1e-3
"""The share by which the two samples may differ. The near one is then 2^_APART times closer."""

_STILL_SETTLED = 0.05
"""The same during a run, whose parameters may differ. A logarithm changes by twice as much."""

_VANISHED = 1e-4
"""The share of its earlier samples below which a falling value is taken to tend to zero."""

_PROBES = (0.0, 0.37, 0.5, 1.0)
"""Shares of the way along each other axis at which a side is tried."""


class Approach(NamedTuple):
    """The way to one side."""

    end: float
    inward: float  # the length of the axis, negative at its high end
    halvings: int
    size: float  # of the data near the side, by which a limit that passes through zero is judged


class Limit(NamedTuple):
    """The value of a node "limit"."""

    axis: int
    approaches: tuple[Approach, ...]

    def of(self, data: Callable[[Any], Any], x: Any, xp: Any = jnp) -> Any:
        """Return `data(x)`, or its limit. `x` is the coordinate along the axis."""
        x = xp.asarray(x, float)
        precision = xp.finfo(x.dtype)
        digits = precision.nmant / np.finfo(float).nmant  # in single precision all is coarser
        eps, to_side, offset, size = float(precision.eps), 0.0, 0.0, 0.0
        for end, inward, halvings, own_size in self.approaches:
            on_side = xp.abs(x - end) <= eps * abs(inward)
            step = max(abs(inward) * 0.5 ** (halvings * digits), 4 * eps * abs(end))
            to_side = xp.where(on_side, constant(end - x), to_side)
            offset = xp.where(on_side, math.copysign(step, inward), offset)
            size = xp.where(on_side, own_size, size)
        moved = (offset != 0) & xp.isnan(data(x + to_side))
        near, far = (
            data(xp.where(moved, (x + to_side) + factor * offset, x))
            for factor in (1, 2 ** (_APART * digits))
        )
        vanishes = moved & _falls(near, far)
        settled = ~moved | (xp.abs(far - near) <= _STILL_SETTLED * xp.maximum(xp.abs(near), size))
        # Only the value is moved to zero, and the slopes stay.
        return near - constant(xp.where(vanishes, near, xp.where(settled, 0, xp.nan)))


def _falls(near: Any, far: Any) -> Any:
    return 2 * abs(near) <= abs(far)


def _halvings(samples: np.ndarray) -> int | None:
    """Choose the offset, given the data at each halving; None if they tend to no limit."""
    sizes = np.abs(samples[_COARSEST - _APART :])
    largest = np.fmax.accumulate(sizes)
    # A sudden zero is what cancellation has left, and nothing after it can be believed.
    lost = np.flatnonzero((sizes[1:] == 0) & (sizes[:-1] > _VANISHED * largest[:-1]))
    count = lost[0] + 1 if len(lost) else len(sizes)
    values = samples[_COARSEST - _APART :][:count]
    near, far = values[_APART:], values[:-_APART]
    settled = np.isfinite(near) & (np.abs(far - near) <= _SETTLED * np.abs(near))
    falls = np.isfinite(far) & _falls(near, far)
    vanishes = falls & (np.abs(near) <= _VANISHED * largest[_APART:count])
    if not len(lost):  # A slow fall may go on until the coordinate has no digits left.
        vanishes[-2:] = falls[-2:]
    # Once may be chance, in data that oscillate.
    twice = np.flatnonzero((settled[:-1] & settled[1:]) | (vanishes[:-1] & vanishes[1:]))
    if not len(twice):
        return None
    # Go nearer while the steps from sample to sample shrink. Where rounding rules they grow.
    k, steps = int(twice[0]), np.abs(np.diff(values[_APART - 1 :], append=np.nan))
    while _COARSEST + k < _PREFERRED and steps[k + 1] <= steps[k]:
        k += 1
    return _COARSEST + k


class Limits:
    """Rewrites expressions. `spans` are the ends of each axis, and `times` those of the run."""

    def __init__(
        self,
        spans: Sequence[tuple[float, float]],
        times: tuple[float, float],
        power: int,
        params: Any,
    ) -> None:
        self.spans, self.graph, self.evaluator = spans, Canonical(power), Evaluator(np, params)
        self.time = np.float64(times[0] + _PROBES[1] * (times[1] - times[0]))
        self._on_sides, self._rewritten = cache(self._values_on_sides), cache(self._rewrite)

    def taken(self, root: Node) -> Node:
        """Return an expression that takes its limits; the same node if it needs none."""
        for axis in range(len(self.spans)):
            if self._is_singular(root, axis):
                root = self._rewritten(root, axis)
        return root

    def _is_data(self, part: Node) -> bool:
        """Say whether this depends on the place, and can be evaluated at a single point."""
        return "x" in part.uses and not (part.uses & STATE or self.graph.of(part).uses & STATE)

    @np.errstate(all="ignore")
    def _values(self, part: Node, axis: int, places: Any) -> np.ndarray:
        """Return data at (places along the axis, probes across it)."""
        others = [k for k in range(len(self.spans)) if k != axis]
        probes = np.array(list(itertools.product(_PROBES, repeat=len(others))))
        given = {TIME: self.time, COORDINATES[AXES[axis]]: np.array(places, float)[:, None]}
        for k, shares in zip(others, probes.T, strict=True):
            low, high = self.spans[k]
            given[COORDINATES[AXES[k]]] = low * (1 - shares) + high * shares
        (values,) = self.evaluator.values([self.graph.of(part)], given)
        return np.broadcast_to(values, (len(places), len(probes)))

    def _values_on_sides(self, part: Node, axis: int) -> np.ndarray:
        """Data that do not vary along the axis are no concern of its sides, and count as 1."""
        if COORDINATES[AXES[axis]] not in variables_of(self.graph.of(part)):
            return np.ones((2, 1))
        return self._values(part, axis, self.spans[axis])

    def _is_singular(self, root: Node, axis: int) -> bool:
        """Say whether some data are not finite on a side, or divide by zero there.

        Opaque parts are passed over, as they would have to be compiled.
        """
        for part in walk([root], stop=self._is_data):
            if self._is_data(part) and not lacks_bound([self.graph.of(part)]):
                if not np.isfinite(self._on_sides(part, axis)).all():
                    return True
            elif is_product(part):
                for sign, arg in zip(part.value, part.args[1:], strict=True):
                    if sign == "/" and self._is_data(arg) and not self._on_sides(arg, axis).all():
                        return True
        return False

    def _rewrite(self, part: Node, axis: int) -> Node:
        if is_sum(part) or is_product(part):
            if (grouped := self._grouped(part, axis)) is not None:
                return grouped
        elif self._is_data(part):
            if (limit := self._limit(part, axis)) is not None:
                return limit
            if part.op in LEAVES:  # A slope without a limit must not be taken further inside.
                return part
        return with_args(part, [self._rewritten(arg, axis) for arg in part.args])

    def _grouped(self, part: Node, axis: int) -> Node | None:
        """Take the limit of just those factors or terms that are singular, so the rest show."""

        def is_singular(member: Node) -> bool:
            if not self._is_data(member):
                return False
            values = self._on_sides(member, axis)
            return not np.isfinite(values).all() or (is_product(part) and not values.all())

        joined: Callable[[Sequence[Factor]], Node]
        if is_product(part):
            members, joined, sign = factors_of(part), product_of, "*"
        else:
            members = list(zip(("+", *part.value), part.args, strict=True))
            joined, sign = _signed_sum, "+"
        singular = [member for member in members if is_singular(member[1])]
        if len(singular) < 2 or (limit := self._limit(joined(singular), axis)) is None:
            return None
        others = [(s, self._rewritten(m, axis)) for s, m in members if (s, m) not in singular]
        return joined([(sign, limit), *others])

    def _limit(self, part: Node, axis: int) -> Node | None:
        """Return None unless data are NaN on a side and have a limit there."""
        approaches, ends = [], self.spans[axis]
        for end, other, values in zip(ends, ends[::-1], self._on_sides(part, axis), strict=True):
            offsets = (other - end) * 0.5 ** np.arange(_FINEST + 1)
            offsets = offsets[np.abs(offsets) >= 4 * np.finfo(float).eps * abs(end)]
            if np.isnan(values).any() and len(offsets) > _COARSEST:
                samples = self._values(part, axis, end + offsets)[:, np.isnan(values)]
                with np.errstate(all="ignore"):
                    found = [k for column in samples.T if (k := _halvings(column)) is not None]
                if found:
                    near = np.abs(samples[_COARSEST - _APART : _COARSEST])
                    size = float(np.max(near, where=np.isfinite(near), initial=0))
                    approaches.append(Approach(end, other - end, min(found), size))
        return node("limit", part, value=Limit(axis, tuple(approaches))) if approaches else None


def _signed_sum(terms: Sequence[Factor]) -> Node:
    signs, parts = zip(*terms, strict=True)
    first = node("neg", parts[0]) if signs[0] == "-" else parts[0]
    return node("chain", first, *parts[1:], value=signs[1:]) if signs[1:] else first
