"""The option `grid` for a problem with regions or inner axes.

All regions lie on one reference interval, and share its nodes. So do the inner axes that have one
geometry and grading. Of the numbers of intervals that are asked for such parts, the largest holds.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import ProblemError, unknown
from .._mesh.nodes import DEFAULT_INTERVALS, MIN_INTERVALS, make_axes
from .._problem.layout import Layout

INNER_INTERVALS = 64

_BESIDE_INNER = 200
"""Intervals along x by default, if each node has an inner axis."""

_FEWEST_BY_DEFAULT = 40
"""Intervals in a region, however many regions there are."""

OUTER = "x"
"""The key for all regions at once."""


def _by_part(layout: Layout, grid: Any) -> Mapping[str, Any]:
    if grid is None:
        return {}
    if not isinstance(grid, Mapping):
        whole = isinstance(grid, int | np.integer) and grid >= MIN_INTERVALS
        return {OUTER: max(MIN_INTERVALS, math.ceil(grid / len(layout.regions))) if whole else grid}
    keys = [OUTER, *(region.name for region in layout.regions if region.name)]
    keys += [name for inner in layout.inner for name in inner.names] + ["inner"] * bool(
        layout.inner
    )
    for key, value in grid.items():
        if key not in keys:
            raise ProblemError(f"grid: {unknown('part', key, dict.fromkeys(keys))}")
        if isinstance(value, Mapping):
            raise ProblemError(f'grid: write a part\'s whole name in quotes, as "{key}.inner".')
    return grid


def _chosen(
    tables: Sequence[Mapping[str, Any]], keys: Sequence[str], form: Any, default: int
) -> Any:
    """Return the finest grid that the first of the tables to name any of these parts asks for."""
    for table in tables:
        if asked := {key: table[key] for key in keys if key in table}:
            for key in (key for key, value in asked.items() if np.ndim(value) == 1):
                if len(asked[key]) and not np.allclose(np.asarray(asked[key])[[0, -1]], [0, 1]):
                    raise ProblemError(
                        "grid: with regions, inner axes or ends that are not numbers, give numbers "
                        "of intervals, and place the nodes by a grading. An array must run from 0 "
                        "to 1, and holds shares of the way."
                    )
            return max(asked.values(), key=lambda grid: len(make_axes(form, grid)[0]))
    return default


def grids_of_parts(form: Any, *grids: Any, default: int | None = None) -> list[Any]:
    """Return a `grid` for the reference interval, and one for each inner problem.

    `grids` are values of the option or None, the one that takes precedence first.
    """
    layout = form.layout
    tables = [_by_part(layout, grid) for grid in grids]
    total = _BESIDE_INNER if layout.inner else DEFAULT_INTERVALS[1]
    each = max(_FEWEST_BY_DEFAULT, 4 * round(total / len(layout.regions) / 4))
    keys = [OUTER, *(region.name for region in layout.regions)]
    inner = (_chosen(tables, [*a.names, "inner"], a.form, INNER_INTERVALS) for a in layout.inner)
    return [_chosen(tables, keys, form, default or each), *inner]
