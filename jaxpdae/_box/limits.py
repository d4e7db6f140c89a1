"""The cells of a box, cut down to the limits of an integral."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from .grid import Grid, Mesh, key


def cells_within(grid: Grid, mesh: Mesh, limits: Sequence[Array]) -> Mesh:
    """Return the entries of the mesh that change. `limits` has two for each axis.

    A cell's volume is that of its part within the limits, and negative if they are reversed. Its
    ends move to that part too, so that data which jump at a limit are averaged on the right side.
    """
    found = {}
    for axis, start, end in zip(grid.axes, limits[::2], limits[1::2], strict=True):
        least, most = jnp.minimum(start, end), jnp.maximum(start, end)
        whole = [mesh[key(name, axis, True)] for name in ("low", "high")]
        low, high = (jnp.clip(ends, least, most) for ends in whole)
        radius = (low + high) / 2 if grid.power and axis == 0 else 1.0
        found[key("volume", axis, True)] = jnp.where(end < start, -1, 1) * (high - low) * radius
        found[key("low", axis, True)] = jnp.where(high > low, low, whole[0])
        found[key("high", axis, True)] = jnp.where(high > low, high, whole[1])
    return found
