"""How messages name a run's columns, places and grids: as the user has stated them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import quoted
from .._graph.nodes import AXES
from .._mesh.nodes import Axes
from .._problem.form import SIDES, Column, Form
from .grids_by_part import OUTER
from .regions.atlas import Atlas, atlas_of
from .regions.endings import title_of

_MOST_NAMES = 8
"""Fields that a warning about the whole run lists, so that it stays readable."""

_FINER = 4
"""How many times the nodes a warning advises."""


@dataclass(frozen=True, eq=False)
class Naming:
    """For a problem that is run as it was stated. In each method j is a column, or None for all."""

    columns: Sequence[Column]
    axes: Axes

    def quantity(self, j: int | None) -> str:
        """Return the name, in quotes."""
        fields = [column.name for column in self.columns if column.kind == "field"]
        return quoted(fields[:_MOST_NAMES] if j is None else [self.columns[j].name])

    def place(self, at: Sequence[float], j: int | None = None) -> str:
        return ", ".join(f"{axis} = {x:.4g}" for axis, x in zip(AXES, at, strict=False))

    def end(self, side: int, j: int) -> str:
        """Name the end of a line, or of a column's region, that lies at one side of the nodes."""
        return SIDES[side]

    def finer_grid(self, along_r: bool = False) -> Any:
        """Return the grid to advise. In a box it has twice the intervals along each axis."""
        intervals = [len(x) - 1 for x in self.axes]
        return tuple(2 * n for n in intervals) if intervals[1:] else _FINER * intervals[0]

    def plain(self, text: str) -> str:
        """Put the user's names in the place of any columns' that a message holds."""
        return text


@dataclass(frozen=True, eq=False)
class RegionNaming(Naming):
    """For a stacked problem. Its regions have these `ends`, or None if they have no one value."""

    atlas: Atlas
    ends: np.ndarray | None

    def quantity(self, j: int | None) -> str:
        if j is None:
            return quoted(self.atlas.names("field", "inner")[:_MOST_NAMES])
        return self.plain(super().quantity(j))

    def share(self, at: float, k: int) -> float:
        """Return how far from its left end a reference coordinate lies in region k."""
        shares = self.atlas.ordered(k, self.atlas.regions[k].shares)
        return float(np.interp(at, self.atlas.reference, shares))

    def _place_in(self, at: float, k: int) -> str:
        share, ends = self.share(at, k), self.ends
        if ends is None or not np.isfinite(ends[k : k + 2]).all():
            return f"{100 * share:.3g}% of the way through {title_of(self.atlas.regions[k])}"
        return f"x = {ends[k] * (1 - share) + ends[k + 1] * share:.4g}"

    def place(self, at: Sequence[float], j: int | None = None) -> str:
        """A finding that belongs to no column may lie in any region."""
        home = None if j is None else self.atlas.homes[j]
        regions = range(len(self.atlas.regions)) if home is None else [home]
        return " or ".join(dict.fromkeys(self._place_in(at[0], k) for k in regions))

    def end(self, side: int, j: int) -> str:
        k, regions = self.atlas.homes[j] or 0, self.atlas.regions
        return self.end_names[k + (side ^ regions[k].mirrored)]

    @property
    def end_names(self) -> list[str]:
        names = [region.name for region in self.atlas.regions]
        return [SIDES[0], *(f"{a} | {b}" for a, b in zip(names, names[1:], strict=False)), SIDES[1]]

    def finer_grid(self, along_r: bool = False) -> Any:
        """One number is shared out among the regions, and would put inner axes back to default."""
        each, inner = self.atlas.intervals, self.atlas.inner_axes
        if not inner:
            return _FINER * each * len(self.atlas.regions)
        in_x, in_r = (1, _FINER) if along_r else (_FINER, 1)
        return {OUTER: in_x * each} | {name: in_r * (len(r) - 1) for name, r in inner.items()}

    def plain(self, text: str) -> str:
        regions = "|".join(re.escape(region.name) for region in self.atlas.regions)
        text = re.sub(rf"'([^' ]*?)\[({regions})\]([^' ]*)'", r"'\1\3' in '\2'", text)
        text = re.sub(rf"(?<=[\w)])\[({regions})\]", "", text)
        text = re.sub(r"'end [01] of r in \d+'", "'an end of r'", text)
        return re.sub(r"'end (\d+)'", lambda at: f"'the end {self.end_names[int(at[1])]}'", text)


def naming_for(
    form: Form, axes: Axes, ends: Any = None, inner_axes: Mapping[str, np.ndarray] = {}
) -> Naming:
    atlas = atlas_of(form, axes[0], inner_axes)
    if atlas is None:
        return Naming(form.columns, axes)
    return RegionNaming(form.columns, axes, atlas, None if ends is None else np.asarray(ends))


def fixed_ends(form: Form, params: Any) -> np.ndarray | None:
    """Return the regions' ends for concrete parameters, if they hold for a whole run."""
    return form.layout.places(params) if form.layout and not form.layout.moves else None
