"""The places where functions of one variable jump, kink or peak, found without sampling luck.

Each switch of an operation has a *branch*: an expression that is constant between its switching
points. A piece of the span can hold such a point only if the branch's bound on it is more than one
value. So we halve the span again and again, keep only those pieces, and end at rounding level.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import compressed, constant, library, while_loop
from .bounds import Evaluator, Ramp, excursions
from .canonical import Canonical, holds_parameters, is_leaf, variables_of
from .nodes import Node, postorder
from .operations import Kind, Switch
from .peaks import Suspects

_FEWEST_PIECES = {"numpy": 4096, "jax.numpy": 32}
"""That are followed at once. Where bounds are too wide to rule pieces out, or there are none, the
surplus is dropped, so this is the number of plain samples. In NumPy they are cheap."""

_SAME_PLACE = 16
"""Breakpoints that are closer than this many rounding errors of the span's ends are one."""


class Breakpoints(NamedTuple):
    places: Any  # in order; any spare entries hold the end of the span
    kinds: Any  # Kind.NONE in those
    complete: Any  # False if more were found than there is room for


class BreakpointFinder:
    """For canonical expressions `data` of one `variable` and the parameters.

    `further` are switches to locate besides those of the operations in the data.
    """

    def __init__(
        self, graph: Canonical, variable: Node, data: Sequence[Node], further: Sequence[Switch] = ()
    ) -> None:
        self.graph, self.variable = graph, variable
        self.data = [root for root in dict.fromkeys(data) if variable in variables_of(root)]
        parts = (part for part in postorder(self.data, is_leaf) if part.uses)
        own = (switch for part in parts if (switch := graph.switch_of(part)))
        self.switches = list(dict.fromkeys([*own, *further]))

    @cached_property
    def suspects(self) -> list[Node]:
        """The parts of the data that may have a smooth, narrow peak."""
        return Suspects(self.graph, lambda _: True, lambda _: True).among(self.data)

    @property
    def strongest(self) -> Kind:
        return max((switch.kind for switch in self.switches), default=Kind.NONE)

    @property
    def recurs(self) -> bool:
        """Whether one switch may have any number of switching points."""
        signals = postorder([switch.signal for switch in self.switches], is_leaf)
        waves = any(part.uses and part.op in ("sin", "cos", "tan", "call") for part in signals)
        return waves or any(switch.recurs for switch in self.switches)

    @cached_property
    def moves(self) -> bool:
        """Whether the switching points depend on the parameters."""
        return holds_parameters(switch.branch for switch in self.switches)

    @cached_property
    def peaks_move(self) -> bool:
        return holds_parameters(self.suspects)

    @cached_property
    def holds_parameters(self) -> bool:
        return holds_parameters(self.data)

    @np.errstate(all="ignore")
    def values(self, params: Any, places: Any) -> Any:
        """Return the data at the places, with one more axis at the end."""
        evaluator = Evaluator(library(places), params)
        if not self.data:
            return evaluator.xp.zeros((*places.shape, 0), places.dtype)
        found = evaluator.stacked(evaluator.values(self.data, {self.variable: places}), places)
        return evaluator.xp.moveaxis(found, 0, -1)

    @np.errstate(all="ignore")
    def find(self, params: Any, span: Any, room: int, least: Kind = Kind.JUMP) -> Breakpoints:
        """Return up to `room` switching points strictly within `span`, an array of two ends.

        For a NumPy array there is one spare entry. For a JAX array the results have `room` entries,
        and the places of the kind `least` or stronger have derivatives by the parameters.
        """
        xp = library(span)
        if not self.switches:
            return Breakpoints(span[1:], xp.zeros(1, int), xp.array(True))
        evaluator, span = Evaluator(xp, constant(params)), constant(span)
        low, high, complete = self._brackets(evaluator, span, room)
        places, causes, count = self._distinct(evaluator, span, low, high, room)
        kinds = xp.asarray([switch.kind for switch in self.switches])[causes]
        kinds = xp.where(xp.arange(len(places)) < count, kinds, Kind.NONE)
        if xp is not np and self.moves and self.strongest >= least:
            at = jnp.where(kinds > 0, places, places[0])
            places = places + self._movement(params, at, causes, kinds >= least)
        return Breakpoints(places, kinds, complete & (count <= room))

    @np.errstate(all="ignore")
    def jumps_at_start(self, params: Any, span: Any) -> Any:
        """Say whether a switch jumps as soon as `span` has begun, as t > 0 does at t = 0."""
        xp, span = library(span), constant(span)
        close = _SAME_PLACE * xp.finfo(span.dtype).eps * xp.abs(span).max()
        at = xp.stack([span[0], span[0] + close])
        branches = self._branches(Evaluator(xp, constant(params)), at)
        jumps = xp.asarray([switch.kind >= Kind.JUMP for switch in self.switches])
        return ((branches[:, 0] != branches[:, 1]) & jumps).any()

    def _branches(self, evaluator: Evaluator, at: Any) -> Any:
        branches = [switch.branch for switch in self.switches]
        found = evaluator.stacked(evaluator.values(branches, {self.variable: at}), at)
        return evaluator.xp.nan_to_num(found)

    def _brackets(self, evaluator: Evaluator, span: Any, room: int) -> tuple[Any, Any, Any]:
        """Return the ends of tiny pieces that hold all switching points, and if there was room."""
        xp, branches = evaluator.xp, [switch.branch for switch in self.switches]
        fewest = _FEWEST_PIECES[xp.__name__]
        capacity = max(2 * room, fewest)

        def halved(search: tuple[Any, ...]) -> tuple[Any, ...]:
            level, low, high, complete = search
            middle = low + (high - low) / 2
            edges = xp.stack([low, middle, high], axis=1)
            at_edges = self._branches(evaluator, edges)
            low, high = edges[:, :2].ravel(), edges[:, 1:].ravel()
            certain = (at_edges[..., :2] != at_edges[..., 1:]).any(axis=0).ravel()
            bounds = evaluator.bounds(branches, {self.variable: Ramp(low, high)})
            least, most = (evaluator.stacked(ends, low) for ends in zip(*bounds, strict=True))
            possible = (least < most).any(axis=0) & (low < high) & ~certain
            count = certain.sum()
            spare = (
                xp.minimum(capacity - count, fewest + 2 * count) if xp is np else capacity - count
            )
            kept = certain | (possible & (xp.cumsum(possible) <= spare))
            low, high = (compressed(kept, end, capacity, span[1]) for end in (low, high))
            return level + 1, low, high, complete & (count <= capacity)

        levels = xp.finfo(span.dtype).nmant + 6  # which ends well below the span's rounding error
        low, high = (compressed(xp.ones(1, bool), end[None], capacity, span[1]) for end in span)
        first = (xp.asarray(0), low, high, xp.array(True))

        def goes_on(search: tuple[Any, ...]) -> Any:
            return (search[0] < levels) & (search[1] < search[2]).any()

        return while_loop(xp, goes_on, halved, first)[1:]

    def _distinct(
        self, evaluator: Evaluator, span: Any, low: Any, high: Any, room: int
    ) -> tuple[Any, Any, Any]:
        """Return one place for each cluster of switching points, its cause, and their number."""
        xp = evaluator.xp
        close = _SAME_PLACE * xp.finfo(span.dtype).eps * xp.abs(span).max()
        around = self._branches(evaluator, xp.stack([low, high, low - close, high + close]))
        real = (around[:, 0] != around[:, 1]).any(axis=0)
        real &= (high > span[0] + close) & (high < span[1] - 2 * close)
        # Of the strongest switches there, the innermost is the cause and the others follow it.
        changed = (around[:, 0] != around[:, 1]) | (around[:, 2] != around[:, 3])
        kinds = xp.asarray([switch.kind for switch in self.switches])
        causes = xp.argmax(xp.where(changed, kinds[:, None], 0), axis=0)
        places = compressed(real, high, len(high), span[1])
        causes = compressed(real, causes, len(high), 0)
        first = (xp.diff(places, prepend=span[:1]) > close) & (places < span[1])
        places, causes = (
            compressed(first, places, room, span[1]),
            compressed(first, causes, room, 0),
        )
        if xp is np:
            places, causes = np.append(places, span[1]), np.append(causes, 0)
        return places, causes, first.sum()

    def _movement(self, params: Any, at: Any, causes: Any, wanted: Any) -> Any:
        """Return zeros, with the derivatives of the places by the implicit function theorem."""
        evaluator, signals = Evaluator(jnp, params), [switch.signal for switch in self.switches]

        def of_cause(at: Any) -> Any:
            found = evaluator.stacked(evaluator.values(signals, {self.variable: at}), at)
            return jnp.take_along_axis(found, causes[None], axis=0)[0]

        signal, slope = jax.jvp(of_cause, (at,), (jnp.ones_like(at),))
        slope = constant(slope)
        usable = wanted & (slope != 0) & jnp.isfinite(signal * slope)
        signal = jnp.where(usable, signal, 0)
        return (constant(signal) - signal) / jnp.where(usable, slope, 1)

    @np.errstate(all="ignore")
    def peaks(self, params: Any, samples: Any, room: int) -> Breakpoints:
        """Return the tops of the smooth peaks that hide between neighbouring `samples`.

        Those are places in order, and include all switching points.
        """
        xp, samples = library(samples), constant(samples)
        if not self.suspects:
            return Breakpoints(samples[:0], xp.zeros(0, int), xp.array(True))
        # The data are read just inside each way, never on the far side of a jump.
        rounding = _SAME_PLACE * xp.finfo(samples.dtype).eps * xp.abs(samples).max()
        inset = xp.minimum(2 * rounding, xp.diff(samples) / 2)
        way = Ramp(samples[:-1] + inset, samples[1:] - inset)
        evaluator = Evaluator(xp, constant(params))
        found = excursions(evaluator, self.suspects, {self.variable: way}, inset)
        hidden = found.hidden.ravel()
        tops = (way.start[None] + found.place * (way.end - way.start)[None]).ravel()
        places = compressed(hidden, tops, room, samples[-1])
        kinds = xp.where(places < samples[-1], Kind.PEAK, Kind.NONE)
        return Breakpoints(xp.sort(places), kinds, hidden.sum() <= room)


def room_for(count: int) -> int:
    """Round up to a power of two, so that similar problems share their compiled programs."""
    return 1 << max(count - 1, 1).bit_length()
