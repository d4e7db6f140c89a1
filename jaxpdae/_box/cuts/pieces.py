"""What the cuts leave of each *half cell*: one of the 2^d boxes that halving a cell gives.

The control volume of any slot, staggered or not, is a union of half cells. So all fields see the
same polyhedron, and what leaves one control volume enters the next. The corners of the half cells
are the *lattice*. Half cells near an edge are *listed*, and only those are split into simplices, on
which the depth is taken to be linear. JAX needs the list to have a fixed length, its *room*, which
planning chooses.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..stencils import cut
from .depth import Surfaces, snapped
from .simplices import positive_moment, positive_share, simplices_of

STEPS = {2: 4, 3: 2}
"""Sampling intervals along each axis of a half cell, by dimension. A corner is blunted over one."""

CHUNK = 2048
"""Half cells that are cut at a time, which bounds the memory. A longer list is a multiple."""

TWO_SIDED = 0.5
"""If some walls add up to a vector below this share of their area, they face each other. At the
corner of a cube that share is 0.58."""

_NEAR = 0.6
"""A plane may cross a half cell whose centre is within half its diagonal. This allows for bends."""


class Pieces(NamedTuple):
    """Arrays whose last axis runs along the list. Lengths are in units of the half cell's widths.

    A *moment* is a share times its centroid, measured from the half cell's centre. The edge has up
    to two *walls* in a half cell, one on each surface, so that a corner keeps its length.
    """

    volume: Array
    radial_moment: Array  # of the volume, along x; in two dimensions only
    apertures: Array  # (axes, 2): the open share of the low and the high face
    moments: Array  # (axes, 2, axes - 1): theirs, along the other axes
    vectors: Array  # (walls, axes): the area times the outward normal
    radial_vectors: Array  # likewise, weighted by the offset along x
    areas: Array  # (walls,): more than the vector's length where a wall is bent
    centroids: Array  # (walls, axes)
    surfaces: Array  # (walls,)


def along(values: Any, axis: int, axes: int) -> Array:
    """Reshape a vector so that it runs along one of so many axes."""
    return values.reshape([-1 if a == axis else 1 for a in range(axes)])


def centre_of(lattice: Sequence[Any], scores: Array) -> Array:
    """Return the centre of the first half cell with the highest score."""
    index = jnp.unravel_index(jnp.argmax(scores), scores.shape)
    pairs = zip(map(jnp.asarray, lattice), index, strict=True)
    return jnp.stack([(x[k] + x[k + 1]) / 2 for x, k in pairs])


def units_of(lattice: Sequence[Array]) -> list[Array]:
    """Return the narrowest half cell's width along each axis, in which depths are measured."""
    return [jnp.diff(x).min() for x in lattice]


def depth_on(surfaces: Surfaces, lattice: Sequence[Array], params: Any) -> Array:
    """Return the depth at the corners of all half cells, whose coordinates are the `lattice`."""
    x = [along(values, axis, len(lattice)) for axis, values in enumerate(lattice)]
    return surfaces.depth(x, units_of(lattice), lax.stop_gradient(params))[0]


def near_edges(surfaces: Surfaces, lattice: Sequence[Array], params: Any) -> tuple[Array, Array]:
    """Return which half cells an edge may cross, and which have all corners in the domain."""
    count = len(lattice)
    widths = [along(jnp.diff(x), axis, count) for axis, x in enumerate(lattice)]
    middles = [along((x[1:] + x[:-1]) / 2, axis, count) for axis, x in enumerate(lattice)]
    depth = surfaces.depth(middles, widths, lax.stop_gradient(params))[0]
    some = every = snapped(depth_on(surfaces, lattice, params)) > 0
    for axis in range(count):
        some = cut(some, axis, 0, -1) | cut(some, axis, 1, None)
        every = cut(every, axis, 0, -1) & cut(every, axis, 1, None)
    return (some != every) | (jnp.abs(depth) < _NEAR * count**0.5), every


def pieces_of(surfaces: Surfaces, lattice: Sequence[Array], index: Array, params: Any) -> Pieces:
    """Cut the half cells whose indices are the columns of `index` (axes, room)."""
    in_chunk = partial(_cut, surfaces, lattice, params)
    if index.shape[1] <= CHUNK:
        return in_chunk(index)
    found = lax.map(jax.checkpoint(in_chunk), index.reshape(len(index), -1, CHUNK).swapaxes(0, 1))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), found)


@jax.numpy_rank_promotion("allow")
def _cut(surfaces: Surfaces, lattice: Sequence[Array], params: Any, index: Array) -> Pieces:
    count, steps = len(lattice), STEPS[len(lattice)]
    shares, x = np.linspace(0, 1, steps + 1), []
    for axis, (line, k) in enumerate(zip(lattice, index, strict=True)):
        share = along(jnp.asarray(shares, float), axis, count + 1)
        x.append(line[k] * (1 - share) + line[k + 1] * share)  # the same from both sides of a face
    depth, surface = surfaces.depth(x, units_of(lattice), params)
    depth = snapped(depth)

    def listed(values: Array, axes: int) -> list[Array]:
        flat = values.reshape(-1, values.shape[-1])
        return list(flat.take(simplices_of(axes, steps).vertices, 0, mode="clip"))

    def points(axes: int) -> Array:
        return jnp.asarray(simplices_of(axes, steps).points[..., None], float)

    def face(values: Array) -> Array:
        corners = listed(values, count - 1)
        moment = positive_moment(corners, list(points(count - 1)))
        return jnp.concatenate([positive_share(corners)[None], moment]).mean(axis=1)

    ends = [jnp.moveaxis(depth, axis, 0)[::steps] for axis in range(count)]
    faces = jax.vmap(jax.vmap(face))(jnp.stack(ends))
    corners = listed(depth, count)
    # The share's derivative by a vertex's value is the integral over the wall of that vertex's
    # barycentric coordinate, divided by the gradient. So it gives the wall's area and centroid.
    share, pullback = jax.vjp(positive_share, corners)
    (weights,) = pullback(jnp.ones_like(share))
    gradients = jnp.asarray(simplices_of(count, steps).gradients[..., None], float)
    density: Any = sum(weights)
    vectors = -density * sum(g * v for g, v in zip(gradients, corners, strict=True)) / len(share)
    centroids = sum(p * w for p, w in zip(points(count), weights, strict=True))
    centroids = centroids / jnp.where(density > 0, density, 1)
    nearest = reduce(
        lambda a, b: (jnp.maximum(a[0], b[0]), jnp.where(a[0] >= b[0], a[1], b[1])),
        zip(lax.stop_gradient(weights), listed(surface, count), strict=True),
    )[1]
    moment = positive_moment(corners, list(points(2)))[0] if count == 2 else 0 * share
    walls = _walls(vectors, centroids, nearest, len(surfaces.margins))
    volume, moment = jnp.stack([share, moment]).mean(axis=1)
    return Pieces(volume, moment, faces[:, :, 0], faces[:, :, 1:], *walls)


def length(vectors: Array) -> Array:
    """Return the norm over the first axis, with a finite derivative at zero."""
    squares = sum(vectors**2)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def negligible_area() -> float:
    """Return the fraction of a half cell's face below which a wall is left out.

    It is far below the distance by which `snapped` moves a point. Snapping a corner makes a tiny
    wall, which must be kept: its area has a derivative of order one by the shape's parameters.
    """
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.85


def _walls(vectors: Array, centroids: Array, surface: Array, count: int) -> list[Array]:
    """Join the simplices' walls: those on the first surface that is present, and all others."""
    areas = length(vectors)
    present = areas > negligible_area()
    first, last = jnp.where(present, jnp.stack([surface, -surface]), count - 1).min(axis=1)
    members = jnp.stack([surface == first, surface != first][:count])
    rows = jnp.concatenate([vectors, vectors * centroids[0], areas * centroids, areas[None]])
    sums = jnp.where(members[:, None], rows, 0).sum(axis=2)
    vectors, radial, moments = jnp.split(sums[:, :-1], 3, axis=1)
    centroids = moments / jnp.where(sums[:, -1:] > 0, sums[:, -1:], 1)
    return [
        vectors,
        radial,
        sums[:, -1],
        centroids,
        jnp.stack([first, jnp.maximum(-last, 0)][:count]),
    ]
