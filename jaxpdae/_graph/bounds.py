"""Values and bounds of canonical expressions, and the question that the bounds answer.

A solver only samples a term: at nodes, or at the stages of a step. So we ask whether between two
samples the term can be much larger or smaller than at both. If its bound says that it can, we cut
the way in two and ask again, until the bound clears each piece or a new sample confirms it.

A *way* is a straight segment in the space of a term's variables, and a *share* is a position on it,
from 0 to 1.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from .arrays import while_loop
from .canonical import is_leaf, is_parameter, plain_switch
from .intervals import Interval, hull, point
from .nodes import STATE, Node, node, number, postorder
from .opaque import Opaque
from .operations import OPERATIONS
from .peaks import is_low_power

_SLACK = 0.1
"""The share of a term's size to which its extremes are sought."""

HIDDEN = 0.2
"""The share of its size by which a term must leave the range of two samples, to count as hidden
between them. A smooth maximum does so only if it is about as narrow as their distance."""

_MILD = 0.25
"""A function that changes by less than this share of its size is nearly linear on a piece."""

_MOST_STRIDES = 300
"""That are steered by bounds, on one way; the rest of it is sampled. Closing in on a peak takes
about three for each halving of its width."""

_DENSE = 1 / 32
"""The distance of plain samples, as a share of the way, where bounds are of no help."""


class Ramp(NamedTuple):
    """A value that changes linearly along a way. Sums of ramps are bounded exactly."""

    start: Any
    end: Any

    def at(self, share: Any) -> Any:
        return self.start + share * (self.end - self.start)


Ways = Mapping[Node, Ramp | Interval]
"""A ramp for each variable that changes along the ways, and a point for each that does not."""


def packed(xp: Any, ways: Ways) -> Callable[[], Ways]:
    """Return a function that gives the ways again, with their arrays cut from a single one.

    A compiled loop that calls it is handed one array, where each of many would cost a kernel.
    """
    arrays = {id(end): end for way in ways.values() for end in way if np.ndim(end)}
    if xp is np or len({(a.shape, a.dtype) for a in arrays.values()}) != 1:
        return lambda: ways
    whole = lax.optimization_barrier(xp.stack(list(arrays.values())))

    def unpacked() -> Ways:
        rows = dict(zip(arrays, xp.unstack(whole), strict=True))
        return {v: type(way)(*(rows.get(id(end), end) for end in way)) for v, way in ways.items()}

    return unpacked


class Evaluator:
    """Evaluates canonical expressions for one set of parameters. `xp` is NumPy or jax.numpy."""

    def __init__(self, xp: Any, params: Any) -> None:
        self.xp, self.params = xp, params

    def _constant(self, part: Node) -> Any:
        if part.op == "number":
            return part.value
        if part.op == "call":
            return self._applied(part, [])
        if isinstance(part.value, str):
            found = self.params[part.value]
        else:
            found = part.value(self.params) if is_parameter(part.value) else part.value
        return np.asarray(found)[()] if self.xp is np and part.op != "table" else found

    def _applied(self, part: Node, values: list[Any]) -> Any:
        if part.op == "call":
            opaque = part.value if isinstance(part.value, Opaque) else Opaque(part.value)
            return (opaque.in_numpy if self.xp is np else opaque)(self.params, *values)
        return OPERATIONS[part.op].value(self.xp, *with_whole_exponent(part, values))

    def values(self, roots: Sequence[Node], given: Mapping[Node, Any]) -> list[Any]:
        """`given` has the values of the variables and of the leaves of the state."""
        known = dict(given)
        for part in postorder(roots, is_leaf):
            if part not in known:
                if is_leaf(part):
                    known[part] = self._constant(part)
                else:
                    known[part] = self._applied(part, [known[arg] for arg in part.args])
        return [known[root] for root in roots]

    def bounds(
        self, roots: Sequence[Node], given: Mapping[Node, Interval | Ramp]
    ) -> list[Interval]:
        """All ramps in `given` run along the same way, whereas intervals vary independently."""
        return self.bounds_into(dict(given), roots)

    def bounds_into(
        self, known: dict[Node, Interval | Ramp], roots: Sequence[Node], narrowed: Any = None
    ) -> list[Interval]:
        """Do as `bounds`, and keep every part's in `known`.

        `narrowed(part, known)` may improve on the one that a part has just got.
        """
        for part in postorder(roots, lambda part: is_leaf(part) or part in known):
            if part not in known:
                if is_leaf(part):
                    known[part] = point(self._constant(part))
                else:
                    known[part] = self._bound(part, [known[arg] for arg in part.args])
                    known[part] = narrowed(part, known) if narrowed else known[part]
        return [self._interval(known[root]) for root in roots]

    def _interval(self, value: Interval | Ramp) -> Interval:
        return hull(self.xp, value) if isinstance(value, Ramp) else value

    def _bound(self, part: Node, args: list[Interval | Ramp]) -> Interval | Ramp:
        fixed = [isinstance(arg, Interval) and arg.is_point for arg in args]
        if all(fixed):
            return point(self._applied(part, [arg[0] for arg in args]))
        linear = part.op in ("+", "-", "neg") or (part.op == "*" and any(fixed))
        linear |= part.op == "/" and fixed[1]
        if linear and all(f or isinstance(arg, Ramp) for f, arg in zip(fixed, args, strict=True)):
            return Ramp(*(self._applied(part, list(ends)) for ends in zip(*args, strict=True)))
        ranges = [self._interval(arg) for arg in args]
        if part.op == "call":
            still = reduce(and_, (a.low == a.high for a in ranges))
            is_needed = self.xp is not np or np.any(still)  # A network takes long to evaluate.
            value = self._applied(part, [a.low for a in ranges]) if is_needed else 0.0
            return Interval(*(self.xp.where(still, value, end) for end in (-math.inf, math.inf)))
        if part.op == "pow" and fixed[1]:
            ranges[1] = point(with_whole_exponent(part, [None, ranges[1].low])[1])
        return OPERATIONS[part.op].bound(self.xp, *ranges)

    def stacked(self, values: Sequence[Any], like: Any) -> Any:
        """Join values along a new first axis, each with the shape and the type of `like`."""
        xp = self.xp
        return xp.stack([xp.broadcast_to(xp.asarray(a, like.dtype), like.shape) for a in values])


def with_whole_exponent(part: Node, values: list[Any]) -> list[Any]:
    """Turn a small whole exponent into an integer, for which the power is a few products."""
    if part.op == "pow" and (power := part.args[1]).op == "number":
        if power.value.is_integer() and abs(power.value) < 100:
            return [values[0], int(power.value)]
    return values


def lacks_bound(roots: Sequence[Node]) -> bool:
    """Say whether some operation on the variables has no rule for its bound."""
    return any(part.op == "call" and part.uses for part in postorder(roots, is_leaf))


class Excursions(NamedTuple):
    """Arrays (terms, ways)."""

    height: Any  # how far a term leaves the range of its values at the two ends of a way
    place: Any  # where it does, as a share of the way
    size: Any  # its largest magnitude at the ends of all ways, or on this one

    @property
    def hidden(self) -> Any:
        return self.height > HIDDEN * self.size


def excursions(evaluator: Evaluator, roots: Sequence[Node], ways: Ways, like: Any) -> Excursions:
    """Find what terms do between the ends of many straight ways, one for each entry of `like`."""
    order = sorted(range(len(roots)), key=lambda k: lacks_bound([roots[k]]))
    groups = ([r for r in roots if lacks_bound([r]) == flag] for flag in (False, True))
    parts = [_marched(evaluator, group, ways, like) for group in groups if group]
    if len(parts) == 1:
        return parts[0]
    joined = (evaluator.xp.concatenate(pair) for pair in zip(*parts, strict=True))
    return Excursions(*(array[np.argsort(order)] for array in joined))


class _March(NamedTuple):
    strides: Any  # that have been tried
    cleared: Any  # the share of each way that is behind us
    stride: Any
    low: Any  # of each term's samples so far
    high: Any
    place: Any


def _functions_in(part: Node) -> list[Node]:
    """Return what in one operation could make a term narrow: a function, or one over a divisor."""
    if part.op == "/":
        return [node("/", number(1), part.args[1])] if part.args[1].uses else []
    is_broad = part.op in ("+", "-", "neg", "*", "where") or is_low_power(part)
    return [part] if part.uses and not is_broad else []


class _Piece:
    """The bounds of some terms on one piece of their ways.

    A bound of a sum or product ignores that its operands vary together. For a fitted curve such as
    17.7 tanh(a) - 17.6 tanh(b) it is a hundred times too wide, and a function of that seems steep.
    Where no function in a part is steep, we take it to be near the cubic through four `samples`,
    and narrow its bound to that. This is an estimate, not a proof. `allowed` says how far the
    functions of each operation may change on a piece without counting as steep; see `_MILD`.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        allowed: Mapping[Node, Mapping[Node, Any]],
        samples: Mapping[Node, Any],
    ) -> None:
        self.evaluator, self.allowed, self.samples = evaluator, allowed, samples
        self.is_steep: dict[Node, Any] = {}

    def narrowed(self, part: Node, known: dict[Node, Interval | Ramp]) -> Interval | Ramp:
        xp, bound = self.evaluator.xp, known[part]
        flags = [self.is_steep[arg] for arg in part.args if arg in self.is_steep]
        for steep, most in self.allowed[part].items():
            ((low, high),) = self.evaluator.bounds_into(known, [steep])
            flags.append(~xp.asarray(high - low <= most))
        if flags:
            self.is_steep[part] = reduce(or_, flags)
        if not (flags and _joins_two(part)) or isinstance(bound, Ramp):
            return bound
        (a, b, c, d), steep = self.samples[part], self.is_steep[part]
        bend = 2 * xp.maximum(xp.abs(a - 2 * b + c), xp.abs(b - 2 * c + d))
        low = xp.fmax(bound.low, xp.minimum(a, d) - bend)
        high = xp.fmin(bound.high, xp.maximum(a, d) + bend)
        return Interval(xp.where(steep, bound.low, low), xp.where(steep, bound.high, high))


def along(way: Ramp | Interval, shares: Any) -> Any:
    """Return a variable's values at `shares`, whose last axis is the ways. A constant stays one."""
    ends = (end[(None,) * (shares.ndim - 1)] if np.ndim(end) else end for end in way)
    return Ramp(*ends).at(shares) if isinstance(way, Ramp) else next(ends)


def _joins_two(part: Node) -> bool:
    """Say whether this is a sum or a product of two terms that both hold unknowns."""
    return part.op in ("+", "-", "*", "/") and all(arg.uses & STATE for arg in part.args)


def _marched(evaluator: Evaluator, roots: Sequence[Node], ways: Ways, like: Any) -> Excursions:
    """March along each way, with a stride that halves where the bound is not met, else doubles.

    Where two parts of a term nearly cancel, as at an equilibrium, its bound is far too wide. But
    nothing narrow can hide where no switch is crossed and none of its functions changes much.
    """
    xp, unpacked = evaluator.xp, packed(evaluator.xp, ways)
    own = {part: _functions_in(part) for part in postorder(roots, is_leaf) if not is_leaf(part)}
    functions = [function for found in own.values() for function in found]

    def samples(shares: Any, parts: Sequence[Node]) -> list[Any]:
        """Return the parts' values at some `shares` of each way, both in that order of axes."""
        at = {v: along(way, shares) for v, way in unpacked().items()}
        found = (xp.broadcast_to(a, shares.shape) for a in evaluator.values(parts, at))
        return [xp.where(xp.isfinite(a), a, xp.nan) for a in found]

    def largest_of(values: Any) -> Any:
        return xp.where(xp.abs(values) > 0, xp.abs(values), 0).max(axis=-1, keepdims=True)

    zeros = xp.zeros_like(like)
    both = xp.stack([zeros, zeros + 1])
    ends = list(evaluator.stacked(samples(both, [*roots, *functions]), both).swapaxes(0, 1))
    at_ends = hull(xp, (end[: len(roots)] for end in ends))
    largest = xp.maximum(*map(largest_of, ends))
    mild = {f: _MILD * largest[len(roots) + k] for k, f in enumerate(functions)}
    allowed = {part: {f: mild[f] for f in found} for part, found in own.items()}
    for part in own:
        if part.uses and (switch := plain_switch(part)):
            allowed[part][switch.branch] = 0
    most_strides = 0 if lacks_bound(roots) else _MOST_STRIDES
    joints = list(filter(_joins_two, own))

    def looked_at(start: Any, end: Any) -> list[Any]:
        """Return each term's least and greatest value on a piece, if it is steep, and its last."""
        given = {
            v: Ramp(way.at(start), way.at(end)) if isinstance(way, Ramp) else way
            for v, way in unpacked().items()
        }
        shares = (
            xp.stack([start + (end - start) * k / 3 for k in range(3)] + [end])
            if joints
            else end[None]
        )
        sampled = dict(zip([*joints, *roots], samples(shares, [*joints, *roots]), strict=True))
        piece = _Piece(evaluator, allowed, sampled)
        least, most = zip(*evaluator.bounds_into(given, roots, piece.narrowed), strict=True)
        is_steep = [piece.is_steep.get(root, False) for root in roots]
        last = evaluator.stacked([sampled[root] for root in roots], shares)[:, -1]
        return [*(evaluator.stacked(values, like) for values in (least, most, is_steep)), last]

    def size(march: _March) -> Any:
        return xp.fmax(largest[: len(roots)], xp.fmax(-march.low, march.high))

    def height(low: Any, high: Any) -> Any:
        return xp.fmax(at_ends.low - low, high - at_ends.high)

    def advance(march: _March) -> _March:
        end = xp.minimum(march.cleared + march.stride, 1)
        least, most, steepness, last = looked_at(march.cleared, end)
        is_steep = steepness > 0
        sample = xp.where(is_steep, last, xp.nan)
        further = height(sample, sample) > height(march.low, march.high)
        march = march._replace(
            low=xp.fmin(march.low, sample),
            high=xp.fmax(march.high, sample),
            place=xp.where(further, end[None], march.place),
        )
        in_doubt = xp.fmax(march.low - least, most - march.high) > _SLACK * size(march)
        shortest = xp.where(march.strides < most_strides, 16 * xp.finfo(like.dtype).eps, _DENSE)
        cut = (in_doubt & is_steep).any(axis=0) & (march.stride > shortest)
        stride = xp.where(cut, march.stride / 2, xp.minimum(2 * march.stride, 1))
        return march._replace(
            strides=march.strides + 1,
            cleared=xp.where(cut, march.cleared, end),
            stride=stride.astype(like.dtype),
        )

    first = _March(xp.asarray(0), zeros, zeros + 1, *at_ends, xp.zeros_like(at_ends.low))
    last = while_loop(xp, lambda march: (march.cleared < 1).any(), advance, first)
    return Excursions(height(last.low, last.high), last.place, size(last))
