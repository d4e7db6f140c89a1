"""Finding the holes, fins and slits that are too small for the cut cells to show.

The geometry samples the cuts at the vertices of its simplices, and misses what lies between them.
So each half cell (see `pieces.py`) with almost no wall nearby is searched for a point of the other
kind: a removed one if it is kept, and a kept one if it is removed. The search bisects, and goes on
in a half only if interval bounds say that the cuts' condition may change there.

Half cells beside an edge are left out, as every curved edge bulges between the samples. Walls that
face each other more closely than the samples lie do not count as an edge.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data import Place, may_cross
from ..grid import Grid
from .depth import Surfaces, snapped
from .pieces import STEPS, TWO_SIDED, along, length

_NO_EDGE = 0.5
"""A half cell is searched if it and its neighbours have less wall than this, in faces of a half
cell. An edge that passes through them has several faces."""

_ROUNDING = 1e-3
"""An area, or a share of one, that may come from rounding alone."""

_HALVINGS = 20
"""Along each axis, which finds a millionth of a half cell."""


class _Search(NamedTuple):
    """Each half cell has one box that is being bisected."""

    bisections: Array
    centres: Array  # (axes, *half cells)
    scales: Array  # (axes,): the boxes' widths, as shares of their half cells'
    undecided: Array
    found: Array


def _summed(grid: Grid, rows: Array, reach: int) -> Array:
    """Return each row's sums over the half cells within that many of each."""
    ones = (1,) * rows.ndim
    for axis, wraps in enumerate(grid.periodic, 1):
        widths = [(reach, reach) if a == axis else (0, 0) for a in range(rows.ndim)]
        rows = jnp.pad(rows, widths, "wrap" if wraps else "constant")
        window = [1 + sum(pair) for pair in widths]
        rows = lax.reduce_window(rows, 0.0, lax.add, window, ones, "VALID")
    return rows


@jax.numpy_rank_promotion("allow")
def _holds_other_kind(
    surfaces: Surfaces, lattice: Sequence[Array], params: Any, kept: Array, searched: Array
) -> Array:
    """Mark some `searched` half cells that hold a point of the other kind, if there are any."""
    axes = len(lattice)
    widths = [along(jnp.diff(x), a, axes) for a, x in enumerate(lattice)]
    middles = [along((x[1:] + x[:-1]) / 2, a, axes) for a, x in enumerate(lattice)]
    offsets = along(jnp.array([-0.5, 0.5], widths[0].dtype), 0, axes + 1)

    def bisect(now: _Search) -> _Search:
        across = np.arange(axes) == now.bisections % axes
        scales = jnp.where(across, now.scales / 2, now.scales)
        sizes = tuple(scale * width for scale, width in zip(scales, widths, strict=True))
        halves = tuple(now.centres[a] + across[a] * offsets * sizes[a] for a in range(axes))
        depth = surfaces.depth(halves, widths, params)[0]
        is_other = jnp.where(kept, depth < 0, snapped(depth) > 0)
        undecided = may_cross(surfaces.removes, Place(0.0, halves, sizes), params)
        undecided = jnp.broadcast_to(undecided, depth.shape)
        # If both halves are undecided, the one nearer to an edge is taken.
        distance = jnp.where(undecided, jnp.abs(depth), jnp.inf)
        return _Search(
            now.bisections + 1,
            jnp.stack([jnp.where(distance[0] <= distance[1], x[0], x[1]) for x in halves]),
            scales,
            now.undecided & undecided.any(axis=0),
            now.undecided & is_other.any(axis=0),
        )

    def goes_on(now: _Search) -> Array:
        return (now.bisections < _HALVINGS * axes) & now.undecided.any() & ~now.found.any()

    centres = jnp.stack(jnp.broadcast_arrays(*middles))
    scales = jnp.ones(axes, centres.dtype)
    first = _Search(jnp.array(0), centres, scales, searched, jnp.zeros_like(searched))
    return lax.while_loop(goes_on, bisect, first).found


def fine_details(
    grid: Grid,
    surfaces: Surfaces,
    lattice: Sequence[Array],
    params: Any,
    volumes: Array,
    walls: Array,
) -> Array:
    """Mark half cells at a detail that the samples miss, or at a whole edge of about a cell's size.

    Args:
        volumes: the share of each half cell that is left.
        walls: (1 + axes, *half cells), the walls' area in each, and that times their normal.
    """
    near = _summed(grid, walls[:1], 1)[0]
    sums = _summed(grid, jnp.concatenate([jnp.stack([volumes, 1 - volumes]), walls]), 2)
    volume, area, vector = jnp.minimum(sums[0], sums[1]), sums[2], sums[3:]
    # Samples hit a sheet that is thinner than their distance only here and there.
    sheets = (length(vector) < TWO_SIDED * area) & (2 * volume * STEPS[len(lattice)] < area)
    # A speck is a whole boundary that lies within a half cell and its neighbours.
    specks = (near > _ROUNDING) & (area - near < _ROUNDING * near)
    searched = (near < _NO_EDGE) | sheets
    return specks | _holds_other_kind(surfaces, lattice, params, volumes > 0.5, searched)
