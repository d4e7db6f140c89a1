"""Interval arithmetic: from ranges of the arguments to a range that holds every result.

A bound may be too wide, as each occurrence of a variable is let vary on its own. It narrows as the
arguments' ranges do. Rounding is not directed, since we look for peaks and not for proofs. In the
rules below `xp` is NumPy or jax.numpy, and the ends of an interval are arrays.
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, NamedTuple


class Interval(NamedTuple):
    low: Any
    high: Any

    @property
    def is_point(self) -> bool:
        """Whether it is a single value by construction. This saves work, and nothing more."""
        return self.low is self.high


Rule = Callable[..., Interval]
"""(xp, the arguments' intervals) -> the result's."""


def point(value: Any) -> Interval:
    return Interval(value, value)


def hull(xp: Any, values: Iterable[Any]) -> Interval:
    """Return the smallest interval that holds the values, but for those that are NaN."""
    values = list(values)
    return Interval(reduce(xp.fmin, values), reduce(xp.fmax, values))


def _ends(a: Interval) -> tuple[Any, ...]:
    return (a.low,) if a.is_point else a


def _chosen(xp: Any, test: Any, a: Interval, b: Interval) -> Interval:
    return Interval(xp.where(test, a.low, b.low), xp.where(test, a.high, b.high))


def monotone(
    value: Callable[..., Any], *signs: int, domain: tuple[float, float] | None = None
) -> Rule:
    """Return the rule of a function that rises (+1) or falls (-1) with each argument."""

    def rule(xp: Any, *args: Interval) -> Interval:
        if domain:
            args = tuple(Interval(*(xp.clip(end, *domain) for end in a)) for a in args)
        ordered = [a if sign > 0 else a[::-1] for a, sign in zip(args, signs, strict=True)]
        return Interval(*(value(xp, *corner) for corner in zip(*ordered, strict=True)))

    return rule


def even(value: Callable[..., Any], sign: int) -> Rule:
    """Return the rule of a function that rises (+1) or falls (-1) with |a|."""

    def rule(xp: Any, a: Interval) -> Interval:
        size = Interval(xp.maximum(xp.maximum(a.low, -a.high), 0), xp.maximum(-a.low, a.high))
        return monotone(value, sign)(xp, size)

    return rule


def product(xp: Any, a: Interval, b: Interval) -> Interval:
    corners = (p * q for p in _ends(a) for q in _ends(b))
    # An infinite end is a limit, so zero times it is zero.
    numbers = [xp.where(xp.isnan(corner), 0, corner) for corner in corners]
    return Interval(reduce(xp.minimum, numbers), reduce(xp.maximum, numbers))


def quotient(xp: Any, a: Interval, b: Interval) -> Interval:
    if b.is_point:
        return hull(xp, (xp.divide(end, b.low) for end in _ends(a)))
    reaches_zero = (b.low <= 0) & (b.high >= 0)
    inverse = Interval(
        xp.where(reaches_zero & (b.low < 0), -math.inf, xp.divide(1, b.high)),
        xp.where(reaches_zero & (b.high > 0), math.inf, xp.divide(1, b.low)),
    )
    return product(xp, a, inverse)


def power(xp: Any, base: Interval, exponent: Interval) -> Interval:
    """The extremes lie at the ends, or where the base is zero."""
    bases = (base.low,) if base.is_point else (*base, xp.clip(0, *base))
    low, high = hull(xp, (xp.power(b, e) for b in bases for e in _ends(exponent)))
    return Interval(xp.where((low < 0) & (high == math.inf), -math.inf, low), high)


def _holds_one_of(xp: Any, a: Interval, first: float, period: float) -> Any:
    return xp.floor((a.low - first) / period) != xp.floor((a.high - first) / period)


def wave(value: Callable[..., Any], crest: float) -> Rule:
    """Return the rule of the sine or the cosine, which has a maximum at `crest`."""

    def rule(xp: Any, a: Interval) -> Interval:
        low, high = hull(xp, (value(xp, end) for end in a))
        top, bottom = (_holds_one_of(xp, a, at, 2 * math.pi) for at in (crest, crest + math.pi))
        return Interval(xp.where(bottom, -1, low), xp.where(top, 1, high))

    return rule


def tangent(xp: Any, a: Interval) -> Interval:
    pole = _holds_one_of(xp, a, math.pi / 2, math.pi)
    return _chosen(xp, pole, Interval(-math.inf, math.inf), Interval(*map(xp.tan, a)))


def angle(xp: Any, y: Interval, x: Interval) -> Interval:
    on_the_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    corners = hull(xp, (xp.arctan2(p, q) for p in _ends(y) for q in _ends(x)))
    return _chosen(xp, on_the_cut, Interval(-math.pi, math.pi), corners)


def remainder(xp: Any, a: Interval, b: Interval) -> Interval:
    fewest, most = map(xp.floor, quotient(xp, a, b))
    corners = hull(xp, (p - fewest * q for p in _ends(a) for q in _ends(b)))
    return _chosen(xp, fewest == most, corners, hull(xp, (0, *b)))


def selection(xp: Any, test: Interval, a: Interval, b: Interval) -> Interval:
    """`test` is a range of truth values."""
    either = Interval(xp.fmin(a.low, b.low), xp.fmax(a.high, b.high))
    return _chosen(xp, test.low > 0, a, _chosen(xp, test.high > 0, either, b))


def tabulated(xp: Any, table: Interval, a: Interval) -> Interval:
    """Bound a piecewise linear function by how far it rises and falls in all, from either end."""
    points, values = table.low.points, xp.asarray(table.low.values)
    first, last = (xp.interp(end, points, values) for end in a)
    risen = xp.cumsum(xp.maximum(xp.diff(values, prepend=values[:1]), 0))
    rise = xp.interp(a.high, points, risen) - xp.interp(a.low, points, risen)
    return Interval(last - rise, first + rise)
