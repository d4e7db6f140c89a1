"""The course of a problem's data along t or along x, found without solving anything.

A solver that only samples its data steps over whatever lies between the samples. So we read from
the traced equations where the data do something. Each comparison, `floor`, `mod`, `abs`, `min`,
`max` or table lookup has a *mode*, a number that is constant between its switches. So has each
function that can make a smooth pulse: the mode of exp(a) says whether a is above -1 and whether it
rises, which changes at the flanks and at the top of the pulse. The places where any mode changes
are the *marks*. Modes are chosen so that together they never return to earlier values, and then
bisection finds the next mark, however narrow the pulse and however long the run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .traced import QUICKLY, Operation, Value, inside, interpret

DataFunction = Callable[[Any, Any, Any, Any], Any]
"""(the coordinate, the other coordinate, the state, the parameters) -> any values."""

INTERPOLATIONS = ("_interp", "piecewise_linear", "rounded_power")
"""Jitted functions that are continuous, whatever they compare."""

COMPARISONS = ("lt", "le", "gt", "ge")
_STEPS = ("floor", "ceil", "round")
FRONTS = ("tanh", "erf", "erfc", "logistic", "atan", "cosh")
_BISECTIONS = 70


class Kind(IntEnum):
    """What the data may do at a mark."""

    NONE = 0
    BEND = 1  # a smooth pulse or front
    KINK = 2
    JUMP = 3


class _Mode(NamedTuple):
    value: Any  # None stands for whether the signal rises
    signal: Any  # crosses a fixed level where the value changes
    kind: Kind
    uses: frozenset[Any]
    recurs: bool = False  # it may change any number of times


class _Reader:
    """Collects the modes of the operations that depend on the coordinate but not on the state."""

    def __init__(self, least: Kind, of: str = "along") -> None:
        self.least, self.of = least, of
        self.modes: list[_Mode] = []
        self.waves: list[_Mode] = []  # quarter periods, of use only if a mode depends on them

    def __call__(self, operation: Operation) -> list[Value]:
        if self.of not in operation.uses or (self.of != "state" and "state" in operation.uses):
            if operation.name in ("cond", "custom_jvp_call") and self.of in operation.uses:
                inside(operation, self)
            return operation.results()
        inside(operation, self)
        if operation.name in ("sin", "cos", "tan"):
            quarter = operation.arrays[0] * (2 / math.pi)
            self.waves.append(_Mode(jnp.floor(quarter), quarter, Kind.BEND, operation.uses, True))
            return operation.results(len(self.waves) - 1)
        results = operation.results()
        smooth = any(name in INTERPOLATIONS for name in operation.within)
        for mode in self._modes(operation, results[0].array):
            kind = min(mode.kind, Kind.KINK) if smooth else mode.kind
            if kind >= self.least:
                self.modes.append(mode._replace(kind=kind))
                if kind > Kind.BEND and self.of != "state":
                    # A signal that turns back could undo a switch unseen.
                    self.modes.append(_Mode(None, mode.signal, Kind.BEND, mode.uses))
        return results

    def _modes(self, operation: Operation, result: Any) -> list[_Mode]:
        name, uses, (a, *others) = operation.name, operation.uses, operation.arrays
        varying = [value.array for value in operation.inputs if self.of in value.uses]
        if not all(jnp.issubdtype(jnp.result_type(v), jnp.floating) for v in varying):
            return []
        if name in COMPARISONS:
            return [_Mode(result, a - others[0], Kind.JUMP, uses)]
        if name in _STEPS or (name == "convert_element_type" and result.dtype.kind in "iu"):
            return [_Mode(result, a, Kind.JUMP, uses, True)]
        if name == "rem":
            quotient = jnp.round((a - result) / others[0])
            return [_Mode(quotient, a / others[0], Kind.JUMP, uses, True)]
        if name == "searchsorted":
            beyond = others[0] - jnp.take(a, result - 1, mode="clip")
            return [_Mode(result, beyond, Kind.JUMP, uses, True)]
        if name in ("sign", "abs"):
            return [_Mode(a >= 0, a, Kind.JUMP if name == "sign" else Kind.KINK, uses)]
        if name in ("min", "max", "clamp"):
            gaps = [a - others[0], *(others[0] - high for high in others[1:])]
            return [_Mode(gap >= 0, gap, Kind.KINK, uses) for gap in gaps]
        if name in FRONTS:
            return [_Mode(a >= 0, a, Kind.BEND, uses), _Mode(None, a, Kind.BEND, uses)]
        if name in ("exp", "exp2", "expm1"):
            return [_Mode(a >= -1, a, Kind.BEND, uses), _Mode(None, a, Kind.BEND, uses)]
        if name == "div" and self.of in operation.inputs[1].uses:
            return [_Mode(None, others[0], Kind.BEND, uses)]
        steep = name == "integer_pow" and not 0 <= operation.params["y"] <= 4
        return [_Mode(None, a, Kind.BEND, uses)] if steep or name in ("pow", "rsqrt") else []

    def all_modes(self) -> list[_Mode]:
        used = {label for mode in self.modes for label in mode.uses if isinstance(label, int)}
        return self.modes + [self.waves[k] for k in sorted(used)]


class Marks(NamedTuple):
    places: Any  # in order, and filled up with the end of the span
    kinds: Any
    complete: Any  # False if there are more than there is room for


@dataclass(frozen=True, eq=False)
class Course:
    """The data of `function` along its first argument.

    `others` are the values of the other coordinate to look at, `state` is any state, `params` gives
    the parameters' shapes, and marks below the kind `least` are of no interest.
    """

    function: DataFunction
    others: tuple[float, ...]
    state: Any
    params: Any
    least: Kind = Kind.BEND
    _compiled: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def _visit(self, visit: Any, at: Any, other: Any, params: Any) -> list[Value]:
        labels = ("along", "other", "state", "params")
        given = (at, jnp.asarray(other, float), self.state, params)
        return interpret(self.function, visit, *zip(labels, given, strict=True))[1]

    def _modes(self, at: Any, params: Any) -> list[_Mode]:
        def read(other: Any) -> list[_Mode]:
            reader = _Reader(self.least)
            self._visit(reader, at, other, params)
            return reader.all_modes()

        modes = read(self.others[0])
        if any("other" in mode.uses for mode in modes):
            modes += [m for other in self.others[1:] for m in read(other) if "other" in m.uses]
        return modes

    @cached_property
    def _outline(self) -> list[_Mode]:
        """The modes, with sizes for values and, for signals, whether they cross a level."""
        found: list[_Mode] = []

        def read(at: Any, params: Any) -> None:
            for m in self._modes(at, params):
                found.append(m._replace(value=jnp.size(m.signal), signal=m.value is not None))

        jax.eval_shape(read, jnp.zeros(()), self.params)
        return found

    @property
    def count(self) -> int:
        return sum(mode.value for mode in self._outline)

    @property
    def strongest(self) -> Kind:
        return max((mode.kind for mode in self._outline), default=Kind.NONE)

    @property
    def bends(self) -> bool:
        """Whether there are smooth peaks or fronts."""
        # Each jump or kink brings one smooth mode of its own.
        return 2 * sum(mode.kind == Kind.BEND for mode in self._outline) > len(self._outline)

    @property
    def recurs(self) -> bool:
        return any(mode.recurs for mode in self._outline)

    @cached_property
    def _sketch(self) -> tuple[int, bool]:
        found = []

        def read(at: Any, params: Any) -> None:
            values, shaped = self.coefficients(at, self.others[0], params)
            found.append((len(values), shaped))

        jax.eval_shape(read, jnp.zeros(()), self.params)
        return found[0]

    @property
    def varies(self) -> bool:
        """Whether any data depend on the coordinate."""
        return self._sketch[0] > 0

    @property
    def shaped(self) -> bool:
        """Whether the data that do also depend on the parameters."""
        return self._sketch[1]

    @property
    def moves(self) -> bool:
        """Whether the marks depend on the parameters."""
        return any("params" in mode.uses for mode in self._outline)

    def _state(self, at: Array, params: Any) -> tuple[Array, Array, Array]:
        """Return all modes, their signals and the signals' slopes, each as one vector."""

        def read(at: Array) -> tuple[list[Array], list[Any]]:
            modes = self._modes(at, params)
            return [jnp.asarray(m.signal, float) for m in modes], [m.value for m in modes]

        signals, slopes, values = jax.jvp(read, (at,), (jnp.ones_like(at),), has_aux=True)
        values = [slope > 0 if v is None else v for v, slope in zip(values, slopes, strict=True)]
        parts = (
            [jnp.ravel(a).astype(at.dtype) for a in part] for part in (values, signals, slopes)
        )
        modes, signal, slope = map(jnp.concatenate, parts)
        return jnp.nan_to_num(modes), signal, slope

    def marks(self, params: Any, start: Any, end: Any, room: int) -> Marks:
        """Find up to `room` marks between start and end. Jumps move with the parameters."""
        places, kinds, complete, causes = self._search(params, start, end, room)
        if self.moves and self.strongest == Kind.JUMP:
            places = self._moving(places, causes, kinds, params)
        return Marks(places, kinds, complete)

    def _search(self, params: Any, start: Any, end: Any, room: int) -> tuple[Array, ...]:
        """Return the parts of `Marks`, and the number of the mode that changes at each."""
        start, end = jnp.asarray(start, float), jnp.asarray(end, float)
        fixed, first, last = lax.stop_gradient((params, start, end))
        close = 16 * jnp.finfo(start.dtype).eps * jnp.maximum(abs(first), abs(last))
        kinds = np.repeat([m.kind for m in self._outline], [m.value for m in self._outline])

        def following(search: tuple[Any, ...]) -> tuple[Any, ...]:
            found, low, places, causes = search

            def narrow(k: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
                # One evaluation serves all passes: the first looks at the low end, the second at
                # the high end, and the last just beyond the mark.
                low, high, before, after = bracket
                bisecting = (k > 1) & (k < _BISECTIONS)
                at = jnp.where(k == 0, low, jnp.where(k == 1, high, high + close))
                at = jnp.where(bisecting, low + (high - low) / 2, at)
                modes = self._state(at, fixed)[0]
                before = jnp.where(k == 0, modes, before)
                same = jnp.all(modes == before)
                low = jnp.where(same & (bisecting | (k == 1)), at, low)
                return low, jnp.where(~same & bisecting, at, high), before, modes

            blank = jnp.zeros(len(kinds), start.dtype)
            bracket = (low + close, last, blank, blank)
            _, high, before, after = lax.fori_loop(0, _BISECTIONS + 1, narrow, bracket)
            # Of the strongest modes that changed, the first is the cause and the others follow it.
            cause = jnp.argmax(jnp.where(before != after, kinds, 0)).astype(jnp.int32)
            real = high < last - 2 * close
            places = lax.dynamic_update_index_in_dim(places, jnp.where(real, high, last), found, 0)
            causes = lax.dynamic_update_index_in_dim(causes, cause, found, 0)
            return found + real, jnp.where(real, high, last), places, causes

        blank = (jnp.full(room + 1, last), jnp.zeros(room + 1, jnp.int32))
        found, _, places, causes = lax.while_loop(
            lambda search: (search[1] < last) & (search[0] <= room),
            following,
            (jnp.int32(0), first, *blank),
        )
        places, causes = places[:room], causes[:room]
        kind = jnp.where(jnp.arange(room) < found, jnp.asarray(kinds)[causes], Kind.NONE)
        return places, kind, found <= room, causes

    def features(self, params: Any, start: Any, end: Any, room: int) -> tuple[Array, Array, Any]:
        """Return the marks, the width of any smooth peak or front at each, and if there was room.

        Here kinks move with the parameters too, as they are jumps of a derivative.
        """
        places, kinds, complete, causes = self._search(params, start, end, room)
        widths = jax.vmap(self._width, (0, None))(places, lax.stop_gradient(params))
        widths = jnp.where((widths < end - start) & (kinds > 0), widths, 0)
        if self.moves:
            sharp = jnp.where(kinds > Kind.BEND, Kind.JUMP, kinds)
            places = self._moving(places, causes, sharp, params)
        return places, widths, complete

    def _width(self, at: Array, params: Any) -> Array:
        """Return the width of the narrowest smooth front or peak that lies at this place."""
        (_, signals, slopes), (_, _, bends) = jax.jvp(
            lambda at: self._state(at, params), (at,), (jnp.ones_like(at),)
        )
        flags = np.array([(m.kind == Kind.BEND, m.signal) for m in self._outline])
        smooth, crosses = np.repeat(flags, [m.value for m in self._outline], axis=0).T
        front = jnp.where(jnp.abs(signals) < 1.5, 1 / jnp.abs(slopes), jnp.inf)
        at_top = 100 * slopes**2 < jnp.abs(signals * bends)  # as the divisor in 1/(w^2 + u^2) is
        peak = jnp.where(at_top, jnp.sqrt(jnp.abs(signals / bends)), jnp.inf)
        return jnp.where(smooth, jnp.where(crosses, front, peak), jnp.inf).min()

    def compiled(self, name: str, function: Callable[..., Any], **options: Any) -> Any:
        """Return a function jitted once for this course, to be run a few times before a run."""
        if name not in self._compiled:
            self._compiled[name] = jax.jit(function, compiler_options=QUICKLY, **options)
        return self._compiled[name]

    def marks_now(self, params: Any, start: float, end: float, room: int) -> Marks:
        """Return the marks for concrete values, as NumPy arrays, with no more room than needed."""
        find = self.compiled("marks", self.marks, static_argnums=3)
        span = np.asarray([start, end], jnp.result_type(float))
        places, kinds, complete = jax.device_get(find(params, *span, min(room, 1024)))
        if not complete and room > 1024:
            places, kinds, complete = jax.device_get(find(params, *span, room))
        count = np.count_nonzero(kinds)
        return Marks(np.append(places[:count], span[1]), np.append(kinds[:count], 0), complete)

    def _moving(self, places: Array, causes: Array, kinds: Array, params: Any) -> Array:
        """Return the same places, of which the jumps now have derivatives by the parameters."""
        moved = jax.vmap(self._movement, (0, 0, 0, None))
        return places + moved(jnp.where(kinds > 0, places, places[0]), causes, kinds, params)

    def _movement(self, at: Array, cause: Array, kind: Array, params: Any) -> Array:
        """Return zero, with the derivative of a jump's place by the parameters."""
        _, signals, slopes = self._state(at, params)
        signal, slope = signals[cause], lax.stop_gradient(slopes[cause])
        usable = (kind == Kind.JUMP) & (slope != 0) & jnp.isfinite(signal * slope)
        signal = jnp.where(usable, signal, 0)
        return (lax.stop_gradient(signal) - signal) / jnp.where(usable, slope, 1)

    def coefficients(self, at: Any, other: Any, params: Any) -> tuple[Array, bool]:
        """Return the data as the equations take them, and whether parameters shape them.

        These are the values that vary along the coordinate, at the moment when they meet the
        state or the other coordinate.
        """
        found: dict[int, Value] = {}

        def note(values: list[Value], meeting: frozenset[Any]) -> None:
            for value in values:
                if "along" in value.uses and "state" not in value.uses:
                    if (meeting - value.uses) & {"state", "other"}:
                        found[id(value.array)] = value

        def visit(operation: Operation) -> list[Value]:
            note(operation.inputs, operation.uses)
            return operation.results()

        note(self._visit(visit, at, other, params), frozenset(["state"]))
        columns = [jnp.ravel(jnp.asarray(value.array, float)) for value in found.values()]
        shaped = any("params" in value.uses for value in found.values())
        return jnp.concatenate([jnp.zeros(0), *columns]), shaped


def state_switches(function: Callable[[Any], Any], state: Any) -> list[Any]:
    """Return the values that change sign where `function` jumps as its state varies."""
    reader = _Reader(Kind.JUMP, of="state")
    interpret(function, reader, ("state", state))
    return [m.signal for m in reader.modes if m.value.dtype == bool and not jnp.ndim(m.signal)]
