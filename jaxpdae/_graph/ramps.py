"""A jump on an unknown, spread over a narrow ramp.

The derivative of a step H(g) is zero wherever it exists, so autodiff does not see a switch move.
And where both sides push the solution towards the switch, no step is short enough. So a term F that
jumps by [F] where its signal g crosses zero is replaced by

    F + (S(s) - H(g)) [F],        s = (g - centre)/half_width

where S rises from 0 at s = -1 to 1 at s = 1, and its slope is a hat. Outside the ramp nothing
changes. [F] is taken at the nearest state on the switch, so no branch is evaluated where it does
not hold, and windows and products of switches keep their weight.

Across a front the half width is the change of g over a cell. S is then the share of the cell beyond
the switch, to second order, and the hats of the cells add up to a delta function at the front.
Where g is flat, the ramp spans the change in g that a *margin* of the unknowns makes, which is as
small as their tolerance. A solution that sits on the switch stays within that ramp, with the
mixture of the two branches that holds it there, as in Filippov's solution.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .bounds import Evaluator
from .canonical import is_leaf, variables_of
from .nodes import AXES, FUNCTIONALS, IN_X, STATE, Node, postorder
from .switches import Jump

Known = Mapping[Node, Any]
"""The values of the variables, and of any larger parts that a scheme evaluates in its own way."""

Changes = Callable[[Callable[[Known], Array]], Iterable[tuple[Any, Any]]]
"""(a function of the variables) -> by axis, its change from the last point and to the next."""

MARGIN = "margin"
"""A scheme reads a node with this `op` as the margin of the row that is its value."""

FROM_INSIDE = "from inside"
"""A scheme reads a node with this `op` as the value of its field that switches in conditions go by.

In a box the value on a side is an unknown without a rate, which would jump with its own switch. So
there it is extrapolated from the next two cells. A line's end node has a half cell, and serves.
"""

_BESIDE = 1e-2
"""The branches are evaluated this share of the margin away from the switch, each on its side."""


def _limits() -> tuple[float, float]:
    """Return the floors of a margin: a relative one, far above rounding, and an absolute one."""
    return (1e-10, 1e-100) if jnp.result_type(float) == jnp.float64 else (2e-5, 1e-15)


class Pointwise(Evaluator):
    """Evaluates terms near a switch. A test may hold in part: in some of a cell, or on its ramp."""

    def __init__(self, params: Any) -> None:
        super().__init__(jnp, params)

    def _applied(self, part: Node, values: list[Any]) -> Any:
        if part.op == "&":
            return values[0] * values[1]
        if part.op == "|":
            return values[0] + values[1] - values[0] * values[1]
        if part.op == "where":
            share, chosen, other = values
            chosen, other = jnp.where(share > 0, chosen, 0), jnp.where(share < 1, other, 0)
            return share * chosen + (1 - share) * other
        if part.op in ("sqrt", "cbrt", "pow", "log", "ln") and part.args[0].uses & STATE:
            # A switch often guards these. Beyond it their NaN would spoil the derivatives.
            base, least = values[0], _limits()[1]
            any_sign = values[1] % 1 == 0 if part.op == "pow" else part.op == "cbrt"
            valid = jnp.where(any_sign, jnp.abs(base), base) > least
            values = [jnp.where(valid, base, least), *values[1:]]
        return super()._applied(part, values)

    def of(self, root: Node, known: Known) -> Array:
        return jnp.asarray(self.values([root], known)[0], float)


class Margins(NamedTuple):
    """The margins of the leaves of the state, from those of the fields and the scalars."""

    of_unknown: Callable[[Node], Any]
    spans: Sequence[tuple[float, float]]  # of the axes
    duration: float
    power: int  # of x in a volume
    stands_for: Mapping[Node, Node] = {}  # the expressions that some leaves are names for

    def of(self, evaluator: Pointwise, part: Node) -> Any:
        part = self.stands_for.get(part, part)
        lengths = [high - low for low, high in self.spans]
        if part.op in ("field", "scalar"):
            return self.of_unknown(part)
        if part.op == "dt":
            return self.of(evaluator, part.args[0]) / self.duration
        if part.op in ("d", *IN_X):
            length = lengths[part.value[0]] if part.op == "d" else lengths[0] ** IN_X[part.op]
            return self.of(evaluator, part.args[0]) / length
        if part.op in FUNCTIONALS:
            volume = np.prod(lengths) * max(map(abs, self.spans[0])) ** self.power
            return self.of(evaluator, part.args[0]) * (volume if part.op == "integral" else 1.0)
        # An expression under one of those: its change between two states of a typical size.
        middles = dict(zip(AXES, (0.4 * a + 0.6 * b for a, b in self.spans), strict=False))
        data = {v: middles.get(v.op, self.duration) for v in variables_of(part)}
        own = [v for v in data if v.uses & STATE]
        margins = {v: (1 + k**0.5 / 3) * self.of(evaluator, v) for k, v in enumerate(own)}
        first, second = (
            evaluator.of(part, data | {v: count * margin for v, margin in margins.items()})
            for count in (1e6, 1e6 + 1)
        )
        return jnp.nan_to_num(jnp.abs(second - first), posinf=0.0)


def _limited(before: Any, after: Any) -> Array:
    """Return the size of van Albada's mean of two changes, and zero at an extremum.

    It is about the smaller one if they differ much. So a cell's ramp ends before the values of its
    neighbours, and a concentration that a switch stops at zero does not go below it.
    """
    size = lax.stop_gradient(jnp.abs(before) + jnp.abs(after))
    usable = (size > _limits()[1]) & (size < jnp.inf) & ((before > 0) == (after > 0))
    size = jnp.where(usable, size, 1)
    a, b = (jnp.where(usable, change, 1) / size for change in (before, after))
    return jnp.where(usable, size * jnp.abs(a * b * (a + b)) / (a * a + b * b), 0)


def across_arrays(known: Known, periods: Sequence[int | None]) -> Changes:
    """For values on a grid, whose last axes are those of space, and may have `periods`."""

    def changes(function: Callable[[Known], Array]) -> Iterable[tuple[Any, Any]]:
        values = function(known)
        for axis, period in enumerate(periods if values.ndim else (), -len(periods)):
            if (count := values.shape[axis]) > 2:
                ends = (0, count - 1)
                if period is not None and count >= period:
                    ends = (period - 1, count % period)
                first, last = (lax.index_in_dim(values, k, values.ndim + axis) for k in ends)
                steps = jnp.diff(jnp.concatenate([first, values, last], axis), axis=axis)
                yield tuple(lax.slice_in_dim(steps, k, k + count, axis=axis) for k in (0, 1))  # type: ignore[misc]

    return changes


class Ramped:
    """One switch, at a point or at an array of points."""

    def __init__(
        self, jump: Jump, evaluator: Pointwise, known: Known, margins: Margins, changes: Changes
    ) -> None:
        self.jump, self.evaluator, self.known = jump, evaluator, known
        share, least = _limits()
        self.direction: dict[Node, Array] = {}
        """Each unknown's margin, with the sign that raises the signal."""
        self.margin: Any = least
        """By how much they raise it together."""
        for leaf, slope in jump.slopes.items():
            own = jnp.abs(margins.of(evaluator, leaf)) + share * jnp.abs(known[leaf]) + least
            rate, own = lax.stop_gradient((evaluator.of(slope, known), own))
            rate = jnp.where(jnp.isfinite(rate), rate, 0)
            self.direction[leaf] = jnp.sign(rate) * own
            self.margin += jnp.abs(rate) * own
        self.gap = evaluator.of(jump.signal, known)
        smooth = jump.signal if jump.level is None else jump.signal.args[0]
        cell: Any = 0.0
        for before, after in changes(lambda at: evaluator.of(smooth, at)):
            cell = jnp.maximum(cell, _limited(before, after))
        if jump.level is not None:  # The ramps of a staircase must not overlap.
            cell = jnp.minimum(cell, 0.5)
        # The margin's ramp lies to one side, so that a value right on the switch keeps its meaning.
        # It fades out at a front, which thus does not depend on the margins.
        flat = self.margin / 2 * (self.margin / (self.margin + cell / 2))
        self.half_width, self.from_centre = flat + cell, self.gap - jump.side * flat
        self.inside = jnp.abs(self.from_centre) < self.half_width

    @property
    def place(self) -> Array:
        """s, which is -1 all the way below the ramp and 1 above it."""
        within = jnp.where(self.inside, self.from_centre, 0) / self.half_width
        return jnp.where(self.inside, within, jnp.sign(self.from_centre))

    @property
    def share_above(self) -> Array:
        """S(s)."""
        s = self.place
        return 0.5 + s - s * jnp.where(s < 0, -s, s) / 2  # jnp.abs would have no slope at 0

    def _test_seen_by(self, other: "Ramped", others: Sequence["Ramped"]) -> Array:
        """Return this test's value for the jump of a switch on other unknowns.

        The ramps are put in one after another, so that a product of switches becomes that of
        their ramps. Were each added beside the others' steps, it could turn negative.
        """
        if others.index(self) > others.index(other):
            return self.evaluator.of(self.jump.test, self.known)
        return self.share_above if self.jump.holds_above else 1 - self.share_above

    def _moved(self, start: Known, amount: Any) -> dict[Node, Any]:
        amount = jnp.where(self.inside, amount, 0)
        return {**start, **{v: start[v] + amount * d for v, d in self.direction.items()}}

    def _on_switch(self) -> Known:
        """Return the state at which the signal vanishes. Outside the ramp nothing is moved."""
        jump, of = self.jump, self.evaluator.of
        state = self._moved(self.known, -jnp.where(self.inside, self.gap, 0) / self.margin)
        if jump.is_linear:
            return state
        for _ in range(2):
            rate = sum(of(jump.slopes[v], state) * d for v, d in self.direction.items())
            state = self._moved(state, -of(jump.signal, state) / jnp.where(rate > 0, rate, jnp.inf))
        nearer = jnp.abs(of(jump.signal, state)) <= jnp.abs(self.gap) + self.margin
        return state | {v: jnp.where(nearer, state[v], self.known[v]) for v in self.direction}

    def correction(self, others: Sequence["Ramped"]) -> Array:
        """Return (S - H) [F]. `others` are all the switches of the expression, with this one."""
        jump, of, on_switch = self.jump, self.evaluator.of, self._on_switch()
        held = set(postorder([jump.term], is_leaf))
        # Switches may coincide. For the values of the others, each lies at a place of its own.
        places = {one: one.jump.side * _BESIDE * (1 + k) for k, one in enumerate(others)}
        branches, sharp = [], of(jump.test, self.known)
        for sign in (-1, 1):
            tests = {
                jump.test: jnp.where(self.inside, float((sign > 0) == jump.holds_above), sharp)
            }
            for one in (one for one in others if one is not self and one.jump.test in held):
                if one.direction.keys().isdisjoint(variables_of(jump.signal)) and (
                    self.direction.keys().isdisjoint(variables_of(one.jump.signal))
                ):
                    tests[one.jump.test] = one._test_seen_by(self, others)
                    continue
                gap = of(one.jump.signal, self._moved(on_switch, places[self]) | tests)
                holds = (gap > places[one] * one.margin) == one.jump.holds_above
                tests[one.jump.test] = jnp.where(self.inside, holds, of(one.jump.test, self.known))
            branches.append(of(jump.term, self._moved(on_switch, sign * _BESIDE) | tests))
        size = branches[1] - branches[0]
        missing = self.share_above - (sharp if jump.holds_above else 1 - sharp)
        return missing * jnp.where(self.inside & jnp.isfinite(size), size, 0)


def correction(
    jumps: Sequence[Jump], evaluator: Pointwise, known: Known, margins: Margins, changes: Changes
) -> Array:
    """Return what turns the jumps of one expression into ramps, when it is added."""
    ramps = [Ramped(jump, evaluator, known, margins, changes) for jump in jumps]
    return sum(ramp.correction(ramps) for ramp in ramps)  # type: ignore[return-value]
