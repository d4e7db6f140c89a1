"""A field near each wall, from a weighted least-squares plane through 3^d slots, its *window*.

The plane is evaluated at a *reference point*, half a cell into the domain along the wall's normal.
The weights are about those of multilinear interpolation, and vanish for idle slots. The result is
exact for a linear field. A wider window would be more accurate, but would widen the Jacobian's
stencil in every cell, since a shape may move anywhere.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..grid import Grid
from ..roles import Location

_FLOOR = 0.02
"""Added to each axis's weights of interpolation, so that the slots determine a whole plane."""


class Walls(NamedTuple):
    """The edges of the cuts, as a list of flat pieces. Entries to spare have no area."""

    place: Array  # (axes, room)
    normal: Array  # (axes, room), out of the domain
    area: Array  # weighted by the radius in a cylinder
    widths: Array  # (axes, room): how far each extends
    gap: Array  # to the reference point
    cut: Array  # the number of each one's cut


class Window(NamedTuple):
    """The fits on all walls, as linear maps from the slots' values."""

    own: Array  # (room,): the slot in whose cell each wall lies
    slots: Array  # (3^axes, room)
    weights: Array  # (1 + axes, 3^axes, room): for the value and for the gradient
    offset: Array  # (axes, room): from its own slot to the wall


@jax.numpy_rank_promotion("allow")
def solved(matrix: Array, rhs: Array) -> Array:
    """Solve many small systems, (n, n, ...) and (n, m, ...). An unknown with no pivot is zero.

    This is Gauss-Jordan elimination with row scaling and partial pivoting.
    """
    count, sizes = len(matrix), jnp.abs(jax.lax.stop_gradient(matrix))
    scales = reduce(jnp.maximum, sizes.swapaxes(0, 1))[:, None]
    rows = list(jnp.concatenate([matrix, rhs], axis=1) / jnp.where(scales > 0, scales, 1))
    for k in range(count):
        for i in range(k + 1, count):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            rows[k], rows[i] = jnp.where(swap, rows[i], rows[k]), jnp.where(swap, rows[k], rows[i])
        pivot = rows[k][k]
        unit = jnp.where(pivot != 0, rows[k] / jnp.where(pivot != 0, pivot, 1), 0)
        rows = [unit if i == k else row - row[k] * unit for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, count:]


def usable_slots(grid: Grid, location: Location) -> np.ndarray:
    """Return the slots that are neither ghosts nor at the ends of a side."""
    real, on_sides, outer = np.ones(grid.shape, bool), np.zeros(grid.shape, int), False
    for axis in (axis for axis in grid.axes if not grid.periodic[axis]):
        slots = np.indices(grid.shape, sparse=True)[axis]
        _, start, stop = grid.real(axis, location[axis])
        on_side = (slots == start) | (slots == stop - 1)
        real, on_sides = real & (slots >= start) & (slots < stop), on_sides + on_side
        outer = outer | (on_side & location[axis])
    return real & ~(outer & (on_sides > 1))


@jax.numpy_rank_promotion("allow")
def window_of(
    grid: Grid,
    lattice: Sequence[Array],
    index: Array,
    walls: Walls,
    location: Array,
    trust: Array,
    beyond: Array,
) -> Window:
    """Return the fits for the fields at one location.

    Args:
        index: (axes, room), the walls' half cells.
        location: 1 for each axis along which they are centred, and else 0.
        trust: each slot's weight, which falls to zero as its cell closes.
        beyond: whether each slot's own place is cut away.
    """
    steps = np.array(list(itertools.product(range(3), repeat=len(index)))).T
    slots, places, hats, widths = [], [], [], []
    for axis, (x, k, centred) in enumerate(zip(lattice, index, location, strict=True)):
        count, wraps = grid.intervals[axis], grid.periodic[axis]
        own = (k + 1 - centred) // 2 + np.array([[-1], [0], [1]], np.int32)
        slots.append((own % count if wraps else own + 1)[steps[axis]])
        point = 2 * own + centred
        if wraps:
            at = x[point % (2 * count)] + (point // (2 * count)).astype(x.dtype) * (x[-1] - x[0])
        else:
            at = x[jnp.clip(point, 0, 2 * count)]
        at -= walls.place[axis] - walls.gap * walls.normal[axis]  # from the reference point
        gaps = at[::2] - at[1]
        shares = jnp.clip(-at[1] / jnp.where(gaps != 0, gaps, 1), 0, 1)
        hats.append(jnp.stack([shares[0], 1 - sum(shares), shares[1]])[steps[axis]] + _FLOOR)
        widths.append(2 * (x[k + 1] - x[k]))
        places.append(at[steps[axis]])
    flat = jnp.ravel_multi_index(tuple(slots), grid.shape, mode="clip").astype(jnp.int32)
    middle, x, normal = len(flat) // 2, jnp.stack(places), walls.normal[:, None]
    # A slot that is behind this wall and yet in the domain lies across a thin shape.
    across = (sum(x * normal) > walls.gap) & ~beyond.ravel()[flat]
    across &= (np.arange(len(flat)) != middle)[:, None]
    weights = math.prod(hats) * trust.ravel()[flat]
    weights = jnp.where(across, 0, weights)
    total = weights.sum(axis=0)
    weights = weights / jnp.where(total > 0, total, 1)
    scaled = x / jnp.stack(widths)[:, None]
    centre = jnp.sum(weights * scaled, axis=1, keepdims=True)
    spread = weights * (scaled - centre)
    moments = jnp.sum(spread[:, None] * (scaled - centre)[None], axis=2)
    # Where the slots lie in a line, the slope across it is zero.
    slack = jnp.finfo(x.dtype).eps ** 0.6 * jnp.eye(len(x), dtype=x.dtype)[..., None]
    gradient = solved(moments + slack, spread)
    value = weights - sum(centre * gradient)
    both = jnp.concatenate([value[None], gradient / jnp.stack(widths)[:, None]])
    return Window(flat[middle], flat, both, walls.gap * walls.normal - x[:, middle])
