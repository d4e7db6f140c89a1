"""The cut cells of each location, put together from the pieces of the half cells."""

import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..grid import HALO, Grid, Mesh, Nodes
from ..roles import Location, flipped
from ..stencils import cut
from .components import Components, labels_of
from .depth import Surfaces, snapped
from .details import fine_details
from .pieces import (
    TWO_SIDED,
    Pieces,
    along,
    centre_of,
    depth_on,
    length,
    near_edges,
    negligible_area,
    pieces_of,
)
from .pooling import TRUSTED, Pooling
from .windows import Walls, Window, usable_slots, window_of

LATTICE, ROOM, GEOMETRY = "corners of half cells", "room for cut cells", "cut cells"
"""In the mesh. The room is the length of an array of zeros."""

Face = tuple[Location, int]
"""The faces that lie at the slots of a location, across an axis."""


class Findings(NamedTuple):
    """Measures of how well the grid resolves the cuts. Areas are in faces of half cells."""

    leaves_any: Array
    overflows: Array  # the list lacks room
    exposed: Array  # (axes, 2): whether anything is left of each side
    seams: Array  # (axes,): how far the two ends of an axis differ
    areas: Array  # (cuts,): of their edges
    thin: Array  # (cuts,): of those in cells where walls face each other
    bent: Array  # (cuts,): how much of their area is lost if each cell's walls are taken as flat
    has_details: Array  # see `details.py`
    place: Array  # (axes,): of one of those, or else of the cell that loses most


class Geometry(NamedTuple):
    """All that the stencils need to know of the cuts, for each location of the staggered grid.

    Arrays over slots include the halos of periodic axes. In a cylinder, fractions of volumes and
    faces are weighted by the radius.
    """

    alive: dict[Location, Array]
    beyond: dict[Location, Array]  # whether the slot's own place is cut away
    volumes: dict[Location, Array]  # the share of its cell that is left
    apertures: dict[Face, Array]
    leans: dict[Face, Array]
    """(axes - 1, 2): the weights of the faces below and above, at the open part's centroid."""
    walls: Walls
    windows: dict[Location, Window]
    depth: Array  # at the nodes, in cells; negative if they are cut away
    findings: Findings
    components: Components | None


def lattice_of(nodes: Nodes) -> tuple[np.ndarray, ...]:
    """Return the nodes of each axis with the midpoints between them."""
    return tuple(np.interp(np.arange(2 * len(x) - 1) / 2, np.arange(len(x)), x) for x in nodes)


def with_halos(grid: Grid, values: Array) -> Array:
    first = values.ndim - len(grid.axes)
    widths = [(0, 0)] * first + [HALO if wraps else (0, 0) for wraps in grid.periodic]
    return jnp.pad(values, widths, "wrap") if any(grid.periodic) else values


def without_halos(grid: Grid, values: Array) -> Array:
    return values[tuple(slice(HALO[0], -HALO[1]) if w else slice(None) for w in grid.periodic)]


@jax.numpy_rank_promotion("allow")
def _walls(
    grid: Grid, lattice: Sequence[Array], pieces: Pieces, index: Array, real: Array, cuts: Array
) -> tuple[Walls, Array, Array]:
    """Return the walls that have an area, their half cells, and how many there are."""
    room = len(real)
    present = real & (jax.vmap(length)(pieces.vectors) > negligible_area())
    count = present.sum()
    (chosen,) = jnp.nonzero(present.ravel(), size=room, fill_value=jnp.argmax(present))
    wall, cell = jnp.divmod(chosen, room)
    index = index[:, cell]
    low, high = (
        jnp.stack([x[k + end] for x, k in zip(lattice, index, strict=True)]) for end in (0, 1)
    )
    widths, middle, vectors = high - low, (low + high) / 2, pieces.vectors[wall, :, cell].T
    if grid.power:
        vectors = vectors + widths[0] / middle[0] * pieces.radial_vectors[wall, :, cell].T
    vectors = vectors * widths[:1] / widths
    size = length(vectors)
    normal = jnp.where(size > 0, vectors / jnp.where(size > 0, size, 1), len(index) ** -0.5)
    area = size * math.prod(widths[1:]) * middle[0] ** grid.power
    walls = Walls(
        middle + widths * pieces.centroids[wall, :, cell].T,
        normal,
        jnp.where(jnp.arange(room) < count, area, 0),
        lax.stop_gradient(widths * jnp.sqrt(jnp.maximum(1 - normal**2, 0))),
        1 / jnp.sqrt(sum((normal / widths) ** 2)),
        cuts[wall, cell],
    )
    return walls, index, count


@jax.numpy_rank_promotion("allow")
def _resolution(
    grid: Grid, lattice: Sequence[Array], pieces: Pieces, index: Array, real: Array
) -> tuple[Array, Array, Array, Array]:
    """Return each wall's area, its thin and its bent part, and the place where those are largest.

    Both come from a cell's *flatness*: the length of the sum of its walls' area vectors, over the
    sum of their areas. That is 1 for a plane, a little less for a curved surface, and 0 for both
    faces of a thin plate.
    """
    areas, shape = pieces.areas * real, [n + 1 for n in grid.intervals]
    both, size = (
        jnp.concatenate([areas[None], pieces.vectors.swapaxes(0, 1) * real]),
        math.prod(shape),
    )
    # The cells around the centres and those around the nodes, each whole and by surfaces: a corner
    # between two of those is no bend. Surfaces that meet differ in their last bits.
    cells = [
        jnp.ravel_multi_index(tuple((index + k) // 2), shape, mode="clip") + k * size
        for k in (0, 1)
    ]
    kinds = 0 * pieces.surfaces, 1 + pieces.surfaces % 8
    groups = jnp.stack([9 * cell + kind for kind in kinds for cell in cells])
    sums = (
        jnp.zeros((len(both), 18 * size), areas.dtype).at[:, groups].add(both[:, None])[:, groups]
    )
    flatness = length(sums[1:]) / jnp.where(sums[0] > 0, sums[0], 1)
    thin = jnp.minimum(flatness[0], flatness[1]) < TWO_SIDED
    bent = areas * (1 - (flatness[2] + flatness[3]) / 2)
    worst = index[:, jnp.argmax(sum(bent + areas * thin))]
    place = jnp.stack([x[k] for x, k in zip(lattice, worst, strict=True)])
    return areas, areas * thin, bent, place


def _ends(grid: Grid, apertures: Array) -> tuple[Array, Array]:
    """Return whether each side is open anywhere, and how far opposite sides' apertures differ."""
    ends = [
        (cut(apertures[2 * a], a, 0, 1), cut(apertures[2 * a + 1], a, -1, None)) for a in grid.axes
    ]
    found = [
        jnp.stack([low, high, jnp.abs(high - low)]).reshape(3, -1).max(axis=1) for low, high in ends
    ]
    return jnp.stack(found)[:, :2] > 0, jnp.stack(found)[:, 2]


def geometry_of(
    grid: Grid,
    surfaces: Surfaces,
    hosts: Sequence[Location],
    by_faces: dict[Location, int],
    labelled: bool,
    mesh: Mesh,
    params: Any,
) -> Geometry:
    """Cut the grid.

    Args:
        hosts: the locations that fields have.
        by_faces: those whose slots are alive only if their face across that axis is open.
        labelled: whether the connected components are wanted.
    """
    lattice, room = [jnp.asarray(x) for x in mesh[LATTICE]], len(mesh[ROOM])
    listed, kept = near_edges(surfaces, lattice, params)
    (flat,) = jnp.nonzero(listed.ravel(), size=room, fill_value=jnp.argmax(listed))
    index = jnp.stack(jnp.unravel_index(flat, listed.shape)).astype(jnp.int32)
    pieces, real = pieces_of(surfaces, lattice, index, params), jnp.arange(room) < listed.sum()
    rank = jnp.clip(jnp.cumsum(listed) - 1, 0, room - 1).reshape(listed.shape)

    def spread(rows: Array, whole: Array) -> Array:
        return jnp.where(
            listed[None], rows[:, rank], jnp.tensordot(whole, kept.astype(rows.dtype), 0)
        )

    pooling, depth = Pooling(grid, lattice), depth_on(surfaces, lattice, params)
    cells, faces = pooling.of_half_cells(pieces, spread, listed)
    cuts = jnp.asarray(surfaces.owners)[pieces.surfaces]
    walls, of_walls, count = _walls(grid, lattice, pieces, index, real, cuts)
    removed = pooling.continued(snapped(depth) < 0)
    alive, beyond, volumes, apertures, leans = {}, {}, {}, {}, {}
    for at in itertools.product((False, True), repeat=len(lattice)):
        for axis, shares in enumerate(faces):
            pooled = pooling.pooled(at, shares, axis)
            apertures[at, axis] = pooling.weighted(at, pooled)
            if flipped(at, axis) in hosts:
                leans[at, axis] = pooling.leans(at, pooled)
        share = pooling.weighted(at, pooling.pooled(at, cells))
        alive[at] = share > 0 if at not in by_faces else apertures[at, by_faces[at]] > 0
        for axis in (axis for axis in grid.axes if not grid.periodic[axis]):
            slots = along(np.arange(grid.shape[axis]), axis, len(lattice))
            outer = (slots == 0) | (slots > grid.intervals[axis] + (not at[axis]))
            alive[at] &= ~outer | (apertures[at, axis] > 0)
        beyond[at] = pooling.at_slots(removed, at)
        if at in hosts:
            volumes[at] = share

    def trust(at: Location) -> Array:
        sides = [apertures[flipped(at, a), a] for a in grid.axes]
        sides += [jnp.roll(one, -1 if at[a] else 1, a) for a, one in enumerate(sides)]
        share = jnp.minimum(reduce(jnp.maximum, sides, volumes[at]) / TRUSTED, 1)
        return jnp.where(alive[at] & usable_slots(grid, at), share, 0)

    of_slots = jnp.stack([trust(at) for at in hosts]), jnp.stack([beyond[at] for at in hosts])
    fits = jax.vmap(partial(window_of, grid, lattice, of_walls, walls))
    stacked = fits(jnp.array(hosts, jnp.int32), *of_slots)
    windows = {at: Window(*(part[k] for part in stacked)) for k, at in enumerate(hosts)}
    *sizes, place = _resolution(grid, lattice, lax.stop_gradient(pieces), index, real)
    own = cuts == jnp.arange(surfaces.owners[-1] + 1, dtype=cuts.dtype)[:, None, None]
    areas, thin, bent = jnp.where(own[None], jnp.stack(sizes)[:, None], 0).sum(axis=(2, 3))
    left = pooling.within_box(cells.open)
    rows = jnp.concatenate([pieces.areas[:, None], pieces.vectors], axis=1).sum(axis=0)
    given = params, left, spread(rows, jnp.zeros(len(rows)))
    details = fine_details(grid, surfaces, lattice, *lax.stop_gradient(given))
    findings = Findings(
        kept.any() | (pieces.volume * real > 0).any(),
        jnp.maximum(listed.sum(), count) > room,
        *_ends(grid, spread(pieces.apertures.reshape(-1, room), jnp.ones(2 * len(lattice)))),
        areas,
        thin,
        bent,
        details.any(),
        jnp.where(details.any(), centre_of(lattice, details), place),
    )
    components = None
    if labelled:
        labels = labels_of(grid, [pooling.within_box(shares.open) for shares in faces])
        components = Components(labels, labels[tuple(of_walls)], left > 0.5)
    slots = jax.tree.map(partial(with_halos, grid), (alive, beyond, volumes, apertures, leans))
    at_nodes = depth[(slice(None, None, 2),) * len(lattice)] / 2
    # A node on the edge stays, whatever rounding has made of its depth.
    at_nodes += jnp.finfo(depth.dtype).eps ** 0.5
    return Geometry(*slots, walls, windows, at_nodes, lax.stop_gradient(findings), components)  # type: ignore[call-arg]
