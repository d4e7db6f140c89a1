"""What is said of a moving region that has vanished, or almost."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._stepping.status import Status
from .atlas import Atlas, Region, library

_THIN = 100
"""Floors. The floor adds a share of (floor/width)^2/2 to a width, which is 5e-5 from here on."""


def title_of(region: Region) -> str:
    return f"the region '{region.name}'" if region.name else "the domain"


def vanished_region(atlas: Atlas, event: int) -> Region:
    """`event` counts from the first that follows the user's own."""
    return [region for region in atlas.regions if region.moves][event]


def without_overshoot(atlas: Atlas, ends: Any) -> Any:
    """Return ends (..., regions + 1) of which none has passed its neighbour by a hair.

    An event finds a region's end only to rounding, or to its floor if it began with no width.
    """
    if not atlas.moves:
        return ends
    xp = library(ends)
    ends = [ends[..., b] for b in range(len(atlas.ends))]
    for k, region in enumerate(atlas.regions):
        width = ends[k + 1] - ends[k]
        moved, kept = (k, k + 1) if k + 1 in atlas.fixed_ends else (k + 1, k)
        ends[moved] = xp.where((width < 0) & (width > -2 * region.floor), ends[kept], ends[moved])
    return xp.stack(ends, axis=-1)


def too_thin(atlas: Atlas, ends: Any) -> Any:
    """Return which regions (..., regions) are so near their floor that it shows."""
    xp = library(ends)
    widths = xp.diff(xp.asarray(ends), axis=-1)
    least = np.array([_THIN * own.floor if own.moves else -np.inf for own in atlas.regions])
    return widths < least.astype(widths.dtype).reshape(*(1,) * (widths.ndim - 1), -1)


def doubts_at_the_end(
    atlas: Atlas, ends: Any, status: Any, t_end: Any, event: Any
) -> Iterator[str]:
    """Yield the warnings of one concrete run that has ended well."""
    vanished = vanished_region(atlas, int(event)) if status == Status.VANISHED else None
    widths = np.diff(ends)
    for region, width, is_thin in zip(atlas.regions, widths, too_thin(atlas, ends), strict=True):
        if region is vanished:
            yield (
                f"{title_of(region)} vanished at t = {float(t_end):.9g}, so the run ends there and "
                "later frames are NaN. To go on, state a problem without it."
            )
        elif is_thin:
            yield (
                f"{title_of(region)} ends with a width of {width:.3g}, near the least that the "
                f"equations in it are given, {region.floor:.3g}. Do not trust its width or its "
                "slopes. If it should have grown, check the equation for its end, and the units."
            )
