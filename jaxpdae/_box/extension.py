"""Continuing a field to the sides of a box, and the distances between its slots."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._convection import outflow_slope
from .._problem.vectors import Side
from .grid import HALO, Grid, Mesh, Region, Span, key, slices_of, with_span


def extrapolated(
    grid: Grid,
    mesh: Mesh,
    values: Array,
    region: Region,
    side: Side,
    limited: bool,
    alive: Array | None = None,
) -> Array:
    """Return the line through the next two slots, at those of a region on a side.

    If `limited` it makes no new extremum. Slots that are not `alive` repeat the one before.
    """
    axis, end = side
    centred, slot, _ = region[axis]
    spans = [Span(centred, k, k + 1) for k in (slot + (1 - 2 * end) * i for i in range(4))]

    def layer(k: int) -> Array:
        at = slices_of(with_span(region, axis, spans[k]))
        return (
            values[at]
            if alive is None or k == 1
            else jnp.where(alive[at], values[at], layer(k - 1))
        )

    near, far = layer(1), layer(2)
    if not centred:
        return 2 * near - far
    x = [grid.along(mesh, "place", axis, span) for span in spans]
    if limited:
        slope = outflow_slope((near - far) / (x[1] - x[2]), (far - layer(3)) / (x[2] - x[3]))
        return near + slope * (x[0] - x[1])
    return near + (near - far) * (x[0] - x[1]) / (x[1] - x[2])


def gaps_along(grid: Grid, mesh: Mesh, axis: int, centred: bool) -> Array:
    """Return the distance from each slot to the next, or zero if there is none."""
    widths, count = 1 / mesh[key("1/width", axis, not centred)], grid.shape[axis]
    if grid.periodic[axis]:
        return widths[HALO[0] + centred :][:count]
    return jnp.where(np.arange(count) < count - 1 - centred, jnp.roll(widths, -int(centred)), 0)
