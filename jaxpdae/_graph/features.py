"""The jumps, kinks, peaks and fronts of functions of one variable whose range is not known.

A smooth feature is located as a switch is. The top of a peak is where its slope changes sign, and
the middle of a front is where it passes the mean of its two limits.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .arrays import compressed, constant, library
from .bounds import Evaluator
from .breakpoints import BreakpointFinder
from .canonical import Canonical
from .nodes import Node, number
from .operations import Kind, Switch
from .peaks import FAR, Suspects

_SHELLS = 1.37 * 10.0 ** np.arange(-27, 28, 3)
"""An unknown may have any size, and a place is found only to rounding in the ends of its span. So
each sign is searched between these magnitudes, which no round number lies on."""


_MOST = 48
"""Breakpoints in one span. A function with more, such as `floor`, is not followed further."""


_BEYOND_PEAK = 9
"""Widths from its middle, at which a smooth peak or front has all but ended."""

_CLOSE, _APART = 64, 2000
"""Distances from a breakpoint, in rounding errors. The first clears the error in its place."""


class Around(NamedTuple):
    """Samples about some breakpoints, each an array (2, places, any): below, and above."""

    close: np.ndarray
    apart: np.ndarray  # still a negligible distance, but much more than `close`
    beyond: np.ndarray  # any smooth peak or front there

    @property
    def in_order(self) -> np.ndarray:
        """All samples as (6 * places, any), by rising place."""
        rows = (self.beyond[0], self.apart[0], *self.close, self.apart[1], self.beyond[1])
        return np.stack(rows, axis=1).reshape(-1, self.close.shape[2])

    @property
    def is_jump(self) -> np.ndarray:
        """Across a true jump the gap stays as the samples close in on it."""
        close, apart = (np.abs(above - below) for below, above in (self.close, self.apart))
        rounding = 1e3 * np.finfo(close.dtype).eps * np.abs(self.apart).max(axis=0)
        return (close > apart / 2) & (close > rounding)


class Surveyed(NamedTuple):
    places: np.ndarray  # in order
    kinds: np.ndarray
    values: Around
    complete: bool  # False if some span had too many to follow


class Features:
    """For canonical expressions `data` of one `variable` and the parameters."""

    def __init__(self, graph: Canonical, variable: Node, data: Sequence[Node]) -> None:
        self.graph, self.variable = graph, variable
        suspects = Suspects(graph, lambda _: True, lambda _: True)
        self._peaks = [(peak, self._slope(peak)) for peak in suspects.among(data)]
        self._fronts = [(front, *self._level_and_rise(front)) for front in suspects.fronts]
        signals = [slope for _, slope in self._peaks]
        signals += [graph.make("-", front, level) for front, level, _ in self._fronts]
        smooth = [Switch(graph.make(">", s, graph.zero), s, Kind.PEAK) for s in signals]
        self.finder = BreakpointFinder(graph, variable, data, smooth)

    def _slope(self, root: Node) -> Node:
        return self.graph.derivative(root, self.variable)

    def _level_and_rise(self, front: Node) -> tuple[Node, Node]:
        """Return the middle between its limits, and half their distance."""
        ends = [self.graph.substituted(front, {self.variable: end}) for end in (FAR, -FAR)]
        two = self.graph.of(number(2))
        level, rise = (self.graph.make("/", self.graph.make(sign, *ends), two) for sign in "+-")
        return level, rise

    @property
    def has_widths(self) -> bool:
        return bool(self._peaks or self._fronts)

    def _widths(self, params: Any, places: Any, kinds: Any) -> Any:
        """Return the width of the narrowest smooth peak or front at each place, or infinity."""
        xp = library(places)
        evaluator, widths = Evaluator(xp, params), [xp.full_like(places, np.inf)]

        def at_places(*roots: Node) -> Any:
            return evaluator.stacked(evaluator.values(roots, {self.variable: places}), places)

        for peak, its_slope in self._peaks:
            value, slope, bend = at_places(peak, its_slope, self._slope(its_slope))
            is_top = 100 * slope**2 < xp.abs(value * bend)  # within a tenth of its width
            widths.append(xp.where(is_top, xp.sqrt(xp.abs(value / bend)), np.inf))
        for front in self._fronts:
            value, level, rise, slope = at_places(*front, self._slope(front[0]))
            is_middle = 2 * xp.abs(value - level) < xp.abs(rise)
            # At a corner it may fall off to both sides, as exp(-abs(u)) does.
            at_corner = xp.where((kinds > Kind.PEAK) & (value != 0), value, np.inf)
            widths.append(xp.abs(xp.where(is_middle, rise, at_corner) / slope))
        return reduce(xp.fmin, widths)

    @np.errstate(all="ignore")
    def _found(self, params: Any, span: Any, room: int) -> tuple[Any, Any, Any, Any]:
        """Return places, kinds, widths and whether there was room. Spare places are of no kind."""
        xp = library(span)
        # A slope also changes sign where it underflows. A peak has up to four such places, which
        # have no width, and are dropped.
        searched = 4 * room + 8 if self.has_widths else room
        places, kinds, complete = self.finder.find(params, span, searched, Kind.KINK)
        widths = self._widths(constant(params), constant(places), kinds)
        narrow = (widths < span[1] - span[0]) & (kinds > 0)
        kept = narrow | (kinds > Kind.PEAK)
        return (
            compressed(kept, places, room, span[1]),
            compressed(kept, kinds, room, 0),
            compressed(kept, xp.where(narrow, widths, 0), room, 0),
            complete & (kept.sum() <= room),
        )

    def within(self, params: Any, span: Any, room: int) -> tuple[Any, Any, Any]:
        """Return the places in a span, the width of what is smooth there, and if there was room."""
        places, _, widths, complete = self._found(params, span, room)
        return places, widths, complete

    @np.errstate(all="ignore")
    def survey(
        self,
        params: Any,
        roots: Sequence[Node],
        others: Mapping[Node, Any],
        span: tuple[float, float] | None,
    ) -> Surveyed:
        """Find the features in a span, or else everywhere, and sample some expressions there.

        `others` gives their other variables, as numbers or as rows of one length.
        """
        shells = list(zip(_SHELLS, _SHELLS[1:], strict=False))
        spans = [(-_SHELLS[0], _SHELLS[0]), *(s for a, b in shells for s in ((a, b), (-b, -a)))]
        table, complete = [np.zeros((4, 0))], True
        for ends in map(np.array, [span] if span else spans) if self.finder.switches else ():
            places, kinds, complete = self.finder.find(params, ends.astype(float), _MOST)
            # A width may exceed its shell, as that of a peak at zero does.
            widths = self._widths(params, places, kinds)
            kept = (kinds > Kind.PEAK) | ((kinds > 0) & (widths < _SHELLS[-1]))
            rounding = np.full_like(places, np.finfo(float).eps * np.abs(ends).max())
            widths = np.where(widths < _SHELLS[-1], widths, 0)
            table.append(np.stack([places, kinds, widths, rounding])[:, kept])
            if not complete:
                break
        whole = np.concatenate(table, axis=1)
        places, kinds, widths, rounding = whole[:, np.argsort(whole[0])]
        distances = np.stack([_CLOSE * rounding, _APART * rounding, _BEYOND_PEAK * widths])
        at = (places[None, None] + distances[:, None] * np.array([[[-1], [1]]]))[..., None]
        like = at + np.zeros(max(map(np.size, others.values()), default=1))
        evaluator = Evaluator(np, params)
        values = evaluator.values(roots, {**others, self.variable: at})
        samples = Around(*np.concatenate(list(evaluator.stacked(values, like)), axis=-1))
        places = np.where(np.abs(places) < _CLOSE * rounding, 0, places)
        return Surveyed(places, kinds, samples, complete)
