"""Where an expression jumps as the unknowns vary.

Operations such as `sign` and `mod` are first written with comparisons, so that every switch is
a comparison of a smooth *signal* with zero. Those across which the expression is continuous, as
`where(u > 0, u, 0)` is, are then left out. `ramps.py` says what is done with the rest.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .bounds import Evaluator
from .canonical import Canonical, is_leaf, variables_of
from .nodes import COMPARISONS, STATE, Node, postorder
from .operations import GENERIC_VALUE, OPERATIONS
from .stepwise import CONTINUOUS, NEAREST

_MOST_KINKS = 3
"""The most of abs, min and max that are written out in one signal. Each doubles its switches."""

_SAMPLES = 16
"""Random states at which a term is tried for a jump."""

_DECADES = (1, 2, 3, 3, 3, 3)
"""In further tries, how far each parameter strays from its own value. The variables stray from 1 by
twice as many, as a jump may open only beyond some threshold."""

_DISTANCES = (1e-15, 1e-60), (1e-12, 1e-30)
"""Offsets (relative, absolute) from a switch: a near one just above rounding, and a far one."""


class Jump(NamedTuple):
    """One switch of an expression."""

    test: Node  # the comparison of `signal` with zero
    term: Node  # the expression without the terms that do not hold the test
    slopes: Mapping[Node, Node]  # of the signal, by each leaf of the state that moves it
    level: Node | None  # for a staircase, the number of its nearest step

    @property
    def signal(self) -> Node:
        return self.test.args[0]

    @property
    def holds_above(self) -> bool:
        return ">" in self.test.op

    @property
    def side(self) -> int:
        """+1 if the test changes as the signal rises from zero, and -1 if as it falls from zero."""
        return 1 if self.test.op in (">", "<=") else -1

    @property
    def is_linear(self) -> bool:
        return not any(slope.uses & STATE for slope in self.slopes.values())


def jumps_of(graph: Canonical, root: Node, params: Any, with_rates: bool) -> list[Jump]:
    """Return the switches of a canonical expression, but for those under its derivatives.

    `params` are typical ones. Without `with_rates`, the switches of capacities are left out.
    """
    if not any(may_jump(part) for part in postorder([root], is_leaf)):
        return []
    if not with_rates:
        root = graph.substituted(root, {v: 0.0 for v in variables_of(root) if "dt" in v.uses})
    root, found = _with_comparisons(graph, root), []
    for test in postorder([root], is_leaf):
        if test.op not in COMPARISONS or test.value == CONTINUOUS or holds_index(test):
            continue
        signal = test.args[0]
        every = {v: graph.derivative(signal, v) for v in variables_of(signal) if v.uses & STATE}
        slopes = {v: slope for v, slope in every.items() if slope is not graph.zero}
        level = next((arg for arg in signal.args[1:] if arg.value == NEAREST), None)
        jump = Jump(test, terms_with(graph, root, test), slopes, level)
        if slopes and not _is_continuous(jump, params):
            found.append(jump)
    return found


def may_jump(part: Node) -> bool:
    entry = OPERATIONS.get(part.op)
    jumps = part.op in COMPARISONS or bool(entry and entry.by_comparisons)
    return jumps and bool(part.uses & STATE)


def is_index(part: Node) -> bool:
    """Say whether this is a whole number that a Python function works out from the unknowns."""
    return part.op == "call" and part.value.integer and bool(part.uses & STATE)


def opaque_calls(root: Node) -> list[Node]:
    """Return the pieces of Python functions whose switches, if they have any, cannot be seen."""
    calls = (part for part in postorder([root], is_leaf) if part.op == "call")
    return [one for one in calls if one.uses & STATE and "dt" not in one.uses and not is_index(one)]


def holds_index(root: Node) -> bool:
    """Tests of such a number are mostly steps of a search, as in `jnp.interp`, and get no ramp."""
    return any(map(is_index, postorder([root], is_leaf)))


def _rebuilt(graph: Canonical, root: Node, change: Callable[[Node], Node]) -> Node:
    new: dict[Node, Node] = {}
    for part in postorder([root], is_leaf):
        if is_leaf(part):
            new[part] = part
        else:
            new[part] = change(graph.make(part.op, *map(new.get, part.args), value=part.value))  # type: ignore[arg-type]
    return new[root]


def _with_comparisons(graph: Canonical, root: Node) -> Node:
    make = graph.make

    def compared(op: str, signal: Node, kinks: int = _MOST_KINKS) -> Node:
        """A window such as abs(T - Tm) < w has two edges, which one cell may both hold."""
        parts = postorder([signal], lambda part: is_leaf(part) or part.op in COMPARISONS)
        kink = next((p for p in parts if p.op in ("abs", "min", "max") and p.uses & STATE), None)
        if kink is None or not kinks:
            return make(op, signal, graph.zero)
        first, second = kink.args if kink.op != "abs" else (*kink.args, make("neg", *kink.args))
        choice = make("<" if kink.op == "min" else ">", first, second, value=CONTINUOUS)
        sides = (
            _rebuilt(graph, signal, lambda part, side=side: side if part is kink else part)  # type: ignore[misc]
            for side in (first, second)
        )
        return make("where", choice, *(compared(op, side, kinks - 1) for side in sides))

    def made(op: str, *args: Node, value: Any = None) -> Node:
        """Build a node, with the kinks of a comparison with zero written out."""
        args = tuple(graph.of(arg) if arg.op == "number" else arg for arg in args)
        if op in COMPARISONS and args[1] is graph.zero and value is None:
            return compared(op, args[0])
        return make(op, *args, value=value)

    def change(part: Node) -> Node:
        if not may_jump(part) or part.value in (CONTINUOUS, NEAREST):
            return part
        rule = OPERATIONS[part.op].by_comparisons
        return rule(made, *part.args) if rule else compared(part.op, part.args[0])

    return _rebuilt(graph, root, change)


def terms_with(graph: Canonical, root: Node, test: Node) -> Node:
    """Drop what is only added to the terms that hold a test, as it has no part in their jump."""
    kept: dict[Node, Node] = {}
    for part in postorder([root], is_leaf):
        holders = [] if is_leaf(part) else [arg for arg in part.args if arg in kept]
        if not holders and part is not test:
            continue
        if part.op in ("+", "-", "neg"):
            kept[part] = graph.make(part.op, *(kept.get(arg, graph.zero) for arg in part.args))
        elif len(holders) == 1 and (part.op == "*" or (part.op == "/" and part.args[0] in kept)):
            kept[part] = graph.make(part.op, *(kept.get(arg, arg) for arg in part.args))
        else:
            kept[part] = part
    return kept[root]


def needs_slopes(graph: Canonical, jump: Jump) -> bool:
    """Say whether a term vanishes with the slopes of the fields that switch it, like k(T) T_x."""
    slopes = (v for v in variables_of(jump.term) if v.op == "dx" and v.args[0] in jump.slopes)
    flat = graph.substituted(jump.term, dict.fromkeys(slopes, 0.0))
    return jump.test not in postorder([flat], is_leaf)


class _Samples:
    """A term at arbitrary values of its variables, and at the nearest ones on its switch."""

    def __init__(
        self, jump: Jump, params: Any, more: Collection[Node] = (), decades: int = 0, seed: int = 0
    ) -> None:
        draws, self.jump = np.random.default_rng(seed), jump
        self.evaluator = Evaluator(np, params)
        variables = variables_of(jump.term, *more)
        self.anywhere = {v: draws.uniform(-1, 2, _SAMPLES) for v in variables}
        for values in self.anywhere.values() if decades else ():
            values *= 10 ** draws.uniform(-decades, decades, _SAMPLES)
        # Tests of other variables are tried both ways, wherever their own switches lie.
        own = set(variables_of(jump.signal))
        for part in postorder([jump.term], is_leaf):
            if part.op in COMPARISONS and not own & set(variables_of(part)):
                self.anywhere[part] = draws.integers(0, 2, _SAMPLES).astype(float)
        self.leaf, slope = next(iter(jump.slopes.items()))
        self.on_switch = dict(self.anywhere)
        for _ in range(8 if jump.is_linear else 60):
            gap, rate = self.evaluator.values([jump.signal, slope], self.on_switch)
            self.on_switch[self.leaf] = self.on_switch[self.leaf] - np.divide(gap, rate)
        self.rising, self.last_move = np.sign(rate), np.abs(np.divide(gap, rate))

    def branches(self, at: Mapping[Node, Any], apart: Any = 0.0) -> list[Any]:
        """Return the term below the switch and above it, with the unknown `apart` from `at`."""
        found = []
        for sign in (-1, 1):
            moved = {self.leaf: at[self.leaf] + sign * self.rising * apart}
            moved[self.jump.test] = np.full(_SAMPLES, float((sign > 0) == self.jump.holds_above))
            found += self.evaluator.values([self.jump.term], {**at, **moved})
        return found


def _allowed_gap(close: Sequence[Any], further: Sequence[Any]) -> Any:
    """The gap between two branches that meet closes with the distance, or is mere rounding."""
    return 0.1 * np.abs(further[1] - further[0]) + 1e-14 * (np.abs(close[0]) + np.abs(close[1]))


@np.errstate(all="ignore")
def jumps_with(term: Node, indices: Sequence[Node], params: Any) -> bool:
    """Say whether a term jumps where some whole numbers change, as one unknown varies."""
    evaluator, sizes = Evaluator(np, params), np.logspace(-15, 15, 1000)
    grid = np.concatenate([-sizes[::-1], sizes])
    for unknown in (v for v in variables_of(*indices) if v.uses & STATE):

        def values(roots: Sequence[Node], at: np.ndarray, unknown: Node = unknown) -> np.ndarray:
            given = dict.fromkeys(variables_of(term), GENERIC_VALUE) | {unknown: at}
            return np.stack(np.broadcast_arrays(at, *evaluator.values(roots, given))[1:])

        found = values(indices, grid)
        k = np.flatnonzero((found[:, 1:] != found[:, :-1]).any(axis=0))
        low, high = grid[k], grid[k + 1]
        for _ in range(50):
            middle = (low + high) / 2
            same = (values(indices, middle) == found[:, k]).all(axis=0)
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        close, further = (
            [
                values([term], at + sign * (share * abs(at) + least))[0]
                for sign, at in ((-1, low), (1, high))
            ]
            for share, least in _DISTANCES
        )
        if np.any(np.abs(close[1] - close[0]) > _allowed_gap(close, further)):
            return True
    return False


@np.errstate(all="ignore")
def _is_continuous(jump: Jump, params: Any) -> bool:
    """Say whether the two branches meet for any parameters. In doubt they do not."""
    draws = np.random.default_rng(1)
    samples = _Samples(jump, _scaled(params, lambda: draws.uniform(1, 1.1)))
    (gap,) = samples.evaluator.values([jump.signal], samples.anywhere)
    if np.all(gap == 0) or np.all(np.isinf(gap)):  # as in the tests for NaN and for infinity
        return True
    size = np.abs(samples.on_switch[samples.leaf])
    (low, high), further = (
        samples.branches(samples.on_switch, share * size + least) for share, least in _DISTANCES
    )
    allowed = _allowed_gap((low, high), further)
    known = np.isfinite(allowed)
    differ = np.not_equal(*samples.branches(samples.anywhere)) & known
    meet = differ.any() and (np.abs(high - low) <= allowed)[known].all()
    return bool(meet) and not any(
        _jumps_far_off(jump, params, *try_) for try_ in enumerate(_DECADES)
    )


def _jumps_far_off(jump: Jump, params: Any, seed: int, decades: int) -> bool:
    """Say whether the branches part at unusual values. There rounding may rule, and a small power
    look like a step, so only a gap counts that is the same at both distances.
    """
    draws = np.random.default_rng(seed)
    strayed = _scaled(params, lambda: 10 ** draws.uniform(-decades, decades))
    samples = _Samples(jump, strayed, decades=2 * decades, seed=seed)
    size = np.abs(samples.on_switch[samples.leaf])
    close, further = (
        samples.branches(samples.on_switch, share * size + least) for share, least in _DISTANCES
    )
    near, far = np.subtract(*close), np.subtract(*further)
    is_clear = np.abs(near) > np.maximum(1e6 * np.abs(near - far), 1e-8 * np.abs(close[0]))
    is_on_switch = samples.last_move <= _DISTANCES[0][0] * size + _DISTANCES[0][1]
    return bool(np.any(is_on_switch & is_clear))


def _scaled(params: Any, factor: Callable[[], float]) -> Any:
    """Multiply each parameter by a factor of its own. One that is zero is taken for 1."""

    def scaled(value: Any) -> Any:
        if np.asarray(value).dtype.kind != "f":
            return value
        return np.where(np.asarray(value) == 0, 1.0, value) * factor()

    return jax.tree.map(scaled, params)


@np.errstate(all="ignore")
def attracts(graph: Canonical, equation: Node, jump: Jump, params: Any) -> bool:
    """Say whether a switch may push its own unknown back from both sides, and so hold it."""
    for leaf, slope in jump.slopes.items():
        mass = graph.derivative(equation, graph.rate(leaf))
        samples = _Samples(jump._replace(slopes={leaf: slope}), params, [mass])
        low, high = samples.branches(samples.on_switch)
        (capacity,) = samples.evaluator.values([mass], samples.on_switch)
        if np.any((high - low) * samples.rising * capacity > 0):
            return True
    return False
