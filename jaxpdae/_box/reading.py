"""Fields at the nodes, where users see them, and on another grid."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._graph.nodes import Node
from .._graph.operations import jumps
from .._graph.terms import is_product
from .grid import HALO, Grid, Nodes, cells_along, slices_of
from .roles import Location
from .stencils import Stencils, cut, wrapped
from .system import BoxSystem
from .tables import Wanted


def _conductivity(system: BoxSystem, j: int, axis: int) -> Node | None:
    """Return the data with a jump in them that multiply a field's slope in its own flux."""
    for _, core in system.roles.terms(j):
        if core.op == "d" and core.value[0] == axis and is_product(core.args[0]):
            found = system.scheme.product(core.args[0], True)
            if found.fixed and jumps(found.fixed) and axis in found.slopes:
                return found.fixed
    return None


def _share_by_resistance(stencils: Stencils, root: Node, location: Location, axis: int) -> Array:
    """Where the conductivity jumps, the value at a node is the one that keeps the flux equal."""
    grid, tables = stencils.grid, stencils.scheme.tables
    whole, low = (
        tables.get(Wanted(root, location, axis, half), stencils.mesh, stencils.params)
        for half in (False, True)
    )
    plain = grid.along(stencils.mesh, "share", axis, False)
    share = jnp.where(low * whole > 0, plain * whole / jnp.where(low == 0, 1, low), plain)
    region = tuple(
        grid.real(a, True) if centred else grid.nodes[a] for a, centred in enumerate(location)
    )
    return stencils.within(jnp.clip(share, 0, 1), region)


def at_nodes(system: BoxSystem, stencils: Stencils, j: int) -> Array:
    """Interpolate linearly, and correct by the lesser of the curvatures on the two sides.

    That is of third order where a field is smooth, and does not overshoot at a jump.
    """
    grid, location = system.grid, system.roles.locations[j]
    values = stencils.fields[j][slices_of(tuple(grid.real(a, c) for a, c in enumerate(location)))]
    for axis in grid.axes:
        periodic, count = grid.periodic[axis], grid.intervals[axis]
        if periodic:
            values = wrapped(values, axis)
        if not location[axis]:
            values = cut(values, axis, HALO[0], HALO[0] + count + 1) if periodic else values
            continue
        # From here on, node k lies between the entries k + 1 and k + 2.
        before, nodes = (
            grid.along(stencils.mesh, name, axis, grid.nodes[axis]) for name in ("share", "1/width")
        )
        low, high = (cut(values, axis, k + periodic, k + periodic + count + 1) for k in (0, 1))
        if root := _conductivity(system, j, axis):
            done = tuple(centred and a > axis for a, centred in enumerate(location))
            values = low + (high - low) * _share_by_resistance(stencils, root, done, axis)
            continue
        first = grid.nodes[axis].start - periodic
        wide = grid.nodes[axis]._replace(start=first, stop=first + count + 1 + 2 * periodic)
        inverse = grid.along(stencils.mesh, "1/width", axis, wide)
        slopes = jnp.diff(cut(values, axis, 0, inverse.size + 1), axis=axis) * inverse
        bends = jnp.diff(slopes, axis=axis) / (
            cut(1 / inverse, axis, 1, None) + cut(1 / inverse, axis, 0, -1)
        )
        if not periodic:
            bends = jnp.pad(bends, [(int(a == axis),) * 2 for a in grid.axes])
        left, right = cut(bends, axis, 0, -1), cut(bends, axis, 1, None)
        bend = jnp.maximum(jnp.minimum(left, right), 0) + jnp.minimum(jnp.maximum(left, right), 0)
        values = low * (1 - before) + high * before - bend * (before * (1 - before) / nodes**2)
    return values


def _interpolated(
    values: Array, axis: int, old: np.ndarray, new: np.ndarray, period: float | None
) -> Array:
    """Interpolate linearly along an axis, from some places to others."""
    places, slots = np.unique(old, return_index=True)
    if period:
        places = np.concatenate([places[-1:] - period, places, places[:1] + period])
        slots = np.pad(slots, 1, "wrap")
    k = np.clip(np.searchsorted(places, new) - 1, 0, len(places) - 2)
    share = np.clip((new - places[k]) / np.diff(places)[k], 0, 1)
    weight = jnp.asarray(share, float).reshape([-1 if a == axis else 1 for a in range(values.ndim)])
    low, high = (jnp.take(values, slots[k + side], axis) for side in (0, 1))
    return low * (1 - weight) + high * weight


def carried_over(
    values: Array,
    old: tuple[Nodes, Location, tuple[bool, ...]],
    grid: Grid,
    nodes: Nodes,
    location: Location,
) -> Array:
    """Move a field's slots from a grid with other nodes, location or periodic axes."""
    for axis, (x, centred, periodic) in enumerate(zip(*old, strict=True)):
        source = cells_along(x, periodic, centred)[0]
        target = cells_along(nodes[axis], grid.periodic[axis], location[axis])[0]
        if not centred and not periodic:  # ghosts hold no value of the field
            source, values = source[1:-1], cut(values, axis, 1, -1)
        values = _interpolated(values, axis, source, target, float(np.ptp(x)) if periodic else None)
    return values
