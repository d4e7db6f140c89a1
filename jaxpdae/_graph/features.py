"""The jumps, kinks, peaks and fronts of functions of one variable whose range is not known.

A smooth feature is located as a switch is. The top of a peak is where its slope changes sign, and
the middle of a front is where it passes the mean of its two limits.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .arrays import compressed, constant, library
from .bounds import Evaluator
from .breakpoints import BreakpointFinder
from .canonical import Canonical
from .nodes import Node, number
from .operations import Kind, Switch
from .peaks import Suspects

_SHELLS = 1.37 * 10.0 ** np.arange(-27, 28, 3)
"""An unknown may have any size, and a place is found only to rounding in the ends of its span. So
each sign is searched between these magnitudes, which no round number lies on."""

_FAR = 1e30
"""Stands for infinity, in the limits of a front."""

_MOST = 48
"""Breakpoints in one span. A function with more, such as `floor`, is not followed further."""


class Surveyed(NamedTuple):
    places: np.ndarray  # in order
    kinds: np.ndarray
    values: np.ndarray
    """(6, places, any): below and above each place, beyond its peak, far and near. Far is still
    within a few thousand rounding errors."""
    complete: bool


def is_jump(values: np.ndarray) -> np.ndarray:
    """Across a true jump the gap stays as the samples close in on it."""
    near, far = np.abs(values[3] - values[2]), np.abs(values[4] - values[1])
    rounding = 1e3 * np.finfo(values.dtype).eps * np.abs(values).max(axis=0)
    return (near > far / 2) & (near > rounding)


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
        ends = [self.graph.substituted(front, {self.variable: end}) for end in (_FAR, -_FAR)]
        two = self.graph.of(number(2))
        level, rise = (self.graph.make("/", self.graph.make(sign, *ends), two) for sign in "+-")
        return level, rise

    @property
    def has_widths(self) -> bool:
        return bool(self._peaks or self._fronts)

    @cached_property
    def _width_terms(self) -> list[tuple[Node, ...]]:
        peaks = [(peak, slope, self._slope(slope)) for peak, slope in self._peaks]
        return peaks + [(*front, self._slope(front[0])) for front in self._fronts]

    def _widths(self, params: Any, places: Any) -> Any:
        """Return the width of the narrowest smooth peak or front at each place, or infinity."""
        xp = library(places)
        evaluator, widths = Evaluator(xp, params), xp.full_like(places, np.inf)
        for terms in self._width_terms:
            found = evaluator.stacked(evaluator.values(terms, {self.variable: places}), places)
            if len(terms) == 3:
                value, slope, bend = found
                is_here = 100 * slope**2 < xp.abs(value * bend)
                width = xp.sqrt(xp.abs(value / bend))
            else:
                value, level, rise, slope = found
                is_here, width = 2 * xp.abs(value - level) < xp.abs(rise), xp.abs(rise / slope)
            widths = xp.fmin(widths, xp.where(is_here, width, np.inf))
        return widths

    @np.errstate(all="ignore")
    def _found(self, params: Any, span: Any, room: int) -> tuple[Any, Any, Any, Any]:
        """Return places, kinds, widths and whether there was room. Spare places are of no kind."""
        xp = library(span)
        # A slope also changes sign where it underflows. Those places have no width, and go.
        searched = 4 * room + 8 if self.has_widths else room
        places, kinds, complete = self.finder.find(params, span, searched, Kind.KINK)
        widths = self._widths(constant(params), constant(places))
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
            widths = self._widths(params, places)
            kept = (kinds > Kind.PEAK) | ((kinds > 0) & (widths < _SHELLS[-1]))
            rounding = np.full_like(places, 64 * np.finfo(float).eps * np.abs(ends).max())
            widths = np.where(widths < _SHELLS[-1], widths, 0)
            table.append(np.stack([places, kinds, widths, rounding])[:, kept])
            if not complete:
                break
        whole = np.concatenate(table, axis=1)
        places, kinds, widths, rounding = whole[:, np.argsort(whole[0])]
        offsets = [-9 * widths, -30 * rounding, -rounding, rounding, 30 * rounding, 9 * widths]
        at = (places[None] + np.stack(offsets))[..., None]
        like = at + np.zeros(max(map(np.size, others.values()), default=1))
        evaluator = Evaluator(np, params)
        values = evaluator.values(roots, {**others, self.variable: at})
        samples = np.concatenate(list(evaluator.stacked(values, like)), axis=-1)
        return Surveyed(np.where(np.abs(places) < rounding, 0, places), kinds, samples, complete)
