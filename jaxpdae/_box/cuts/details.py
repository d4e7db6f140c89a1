"""Finding the holes, fins and slits that are too small for the cut cells to show.

The geometry samples the cuts at the vertices of its simplices, and misses what lies between them.
So each half cell with next to no edge around it is searched for a point of the other kind: a
removed one if it is kept, and a kept one if it is removed. The search bisects, and goes on in a
half only if interval bounds say that the cuts' condition may change there.

Half cells beside an edge are left out, as every curved edge bulges between the samples.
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
from .pieces import along

_NO_EDGE = 0.5
"""The area, in faces of a half cell, below which the walls in 3^d half cells are no edge. One that
passes through them has several faces; the samples that happen to hit a thin fin give far less."""

_ROUNDING = 1e-3
"""An area, or a share of one, that may come from rounding alone."""

_HALVINGS = 20
"""Along each axis, which finds a millionth of a half cell."""


class _Search(NamedTuple):
    """Each half cell has one box that is being bisected."""

    count: Array  # of the bisections so far
    centres: Array  # (axes, *half cells)
    scales: Array  # (axes,): the boxes' widths, as shares of their half cells'
    undecided: Array
    found: Array


def _summed(grid: Grid, values: Array, reach: int) -> Array:
    """Return the sums over the half cells within that many of each."""
    for axis, wraps in enumerate(grid.periodic):
        widths = [(reach, reach) if a == axis else (0, 0) for a in grid.axes]
        values = jnp.pad(values, widths, "wrap" if wraps else "constant")
    ones = (1,) * values.ndim
    return lax.reduce_window(values, 0.0, lax.add, (2 * reach + 1,) * values.ndim, ones, "VALID")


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
        across = np.arange(axes) == now.count % axes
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
            now.count + 1,
            jnp.stack([jnp.where(distance[0] <= distance[1], *x) for x in halves]),
            scales,
            now.undecided & undecided.any(axis=0),
            now.undecided & is_other.any(axis=0),
        )

    def goes_on(now: _Search) -> Array:
        return (now.count < _HALVINGS * axes) & now.undecided.any() & ~now.found.any()

    centres = jnp.stack(jnp.broadcast_arrays(*middles))
    scales = jnp.ones(axes, centres.dtype)
    first = _Search(jnp.array(0), centres, scales, searched, jnp.zeros_like(searched))
    return lax.while_loop(goes_on, bisect, first).found


def fine_details(
    grid: Grid, surfaces: Surfaces, lattice: Sequence[Array], params: Any, kept: Array, areas: Array
) -> Array:
    """Mark half cells at a detail that the samples miss, or at a whole edge of about a cell's size.

    Args:
        kept: for each half cell, whether most of it is left.
        areas: of the walls in each.
    """
    near, wide = (_summed(grid, areas, reach) for reach in (1, 2))
    specks = (near > _ROUNDING) & (wide - near < _ROUNDING * near)
    return specks | _holds_other_kind(surfaces, lattice, params, kept, near < _NO_EDGE)
