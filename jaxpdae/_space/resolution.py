"""Signs, in the saved frames, that the grid is too coarse for a solution.

Each sign is a score, which is above 1 where there is cause for doubt, with the place of the worst.
Differences are measured against the field's range over the whole run.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.segments import join, stored
from .._mesh.coefficients import root, trace_of_square
from .._mesh.signs import SIGNS
from .._problem.form import Point
from .._semidiscrete import Data
from .element_rows import by_element
from .frames import Frames
from .grid import REACH
from .speeds import leading_matrix, mass_matrix, speed_matrix
from .structure import Waves
from .system import System

LAYER = 0.1
"""The second difference at which a layer or front is about two cells wide."""

_WIGGLE = 5e-3
"""The height of a zigzag from node to node."""

_TRAVEL = 0.02
"""The truncation error that a wave gathers on its way."""

_DELAY = 0.008
"""The error from a front's being up to half a cell ahead, as one that starts at an end node is."""

_TAIL = 0.02
"""The size of an element's highest Legendre coefficients."""


def _near_jumps(data: Data, nodes: int, reach: float) -> Array:
    """Return which nodes have a jump of the data within `reach` cells. Kinks are right there."""
    if "data jumps" not in data.mesh:
        return jnp.zeros(nodes, bool)
    x, h = (data.mesh[name][REACH - 1 : REACH + nodes] for name in ("x", "h"))
    edges = jnp.stack([x[1:] - reach * h[:-1], x[1:] + reach * h[1:]])
    edges = jnp.minimum(edges, data.mesh["nodes"][-1])
    low, high = jnp.searchsorted(
        data.mesh["data jumps"],
        edges,
        method="compare_all" if len(data.mesh["data jumps"]) < 20 else "scan",
    )
    return high > low


def _pace(system: System, group: Waves, data: Data, t: Any, u: Array) -> Array:
    """Return at each node the fastest speed, and the diffusivity of a lone field."""
    structure, x = system.structure, data.mesh["beside x"][REACH:-REACH]
    steps = jnp.diff(u, axis=1)
    slopes = jnp.concatenate([steps, steps[:, -1:]], axis=1) * data.mesh["1/h"][None, REACH:-REACH]

    def at(x: Array, u: Array, slope: Array) -> Array:
        point = Point(t, x, (), ux=tuple(slope[: system.size]), sizes=tuple(data.sizes))
        point = point.holding(u, system.size)
        square = trace_of_square(speed_matrix(structure, group, point, data.params))
        mass = mass_matrix(structure, group, point, data.params)
        bend = leading_matrix(structure, group, point, data.params, 2)
        moving = [a for a, i in enumerate(group.rows) if structure.differential[i]]
        spread = sum(jnp.abs(jnp.divide(bend[a][a], mass[a][a])) for a in moving)
        return jnp.stack([root(square / len(moving)), spread / len(moving)])

    found = jax.vmap(at, (0, 1, 1), 1)(x, u, slopes)
    return jnp.where(jnp.isfinite(found), found, 0)


def _order_of(system: System, row: int) -> int:
    """Return the order of the row's formula for convection."""
    choice = system.rows.convection[row]
    if choice == "auto" and system.rows.dissipates(row):
        return 3
    return 2 if choice in ("auto", "central") else 1


def _over_frames(values: Array) -> Array:
    """Return the largest along the first axis, without the frames that are NaN."""
    return jnp.max(jnp.where(values > 0, values, 0), axis=0)


def _speeds(system: System, data: Data, frames: Frames) -> dict[int, Array]:
    """Return (speed, diffusivity) along the nodes for each field that is carried.

    They are the largest at the start, in the middle and at the end of the run.
    """
    structure, some = system.structure, jnp.array([0, frames.count // 2 + 1, frames.end])
    found: dict[int, Array] = {}
    times, states = jax.vmap(frames.at)(some)
    for group in structure.waves():
        pace = jax.vmap(partial(_pace, system, group, data))(times, states)
        if group.drift:
            # A density in equilibrium goes nowhere, however fast its drift.
            level = jnp.log(jnp.pad(states[1:, group.fields[0]], ((0, 0), (0, 1)), "edge"))
            slope = jnp.abs(jnp.diff(level)) * data.mesh["1/h"][None, REACH:-REACH]
            against = jnp.where(jnp.isfinite(slope), pace[1:, 1] * slope, 0)
            pace = jnp.stack([jnp.abs(pace[1:, 0] - against), pace[1:, 1]], axis=1)
        moving = (structure.own[i] for i in group.rows if structure.differential[i])
        found |= dict.fromkeys(moving, _over_frames(pace))
    return found


def _of_elements(system: System, data: Data, frames: Frames, unit: Array) -> Array:
    """An element does not resolve a field whose Legendre series has not died away."""

    def tail(k: Any) -> Array:
        t, u = frames.at(k)
        u = jnp.where(t > frames.at(0)[0], u[: system.size] * unit, 0)
        values = by_element(u, system.degree, system.form.periodic)[:, None]
        modes = jnp.abs(jnp.sum(values * data.mesh["element modes"][None], axis=2))
        return jnp.maximum(modes[:, 0] / 4, modes[:, 1])

    scores = frames.largest(tail, 1) / _TAIL
    places = data.mesh["element points"][system.degree // 2][jnp.argmax(scores, axis=1)]
    layer = jnp.stack([scores.max(axis=1), places], axis=1)
    return jnp.pad(layer[None], ((0, len(SIGNS) - 1), (0, 0), (0, 0)))


def resolution_indicators(
    system: System, data: Data, frames: Frames, noise: Array, boundary_jumps: Array
) -> Array:
    """Return (signs, fields, score and place). The start is exact, and is not judged.

    Changes below `noise` do not count. `boundary_jumps` is each field's jump at an end.
    """

    def fields_at(k: Any) -> Array:
        return frames.at(k)[1][: system.size]

    (start, first), structure, periodic = frames.at(0), system.structure, system.form.periodic
    nodes = first.shape[1]
    noise, boundary_jumps = noise[: system.size], boundary_jumps[: system.size]
    # A helper may jump where its field is smooth, and the field shows whatever else ails it.
    checked = (structure.order.max(axis=0) > 0) | np.isin(range(system.size), system.form.helpers)
    checked &= np.arange(system.size) < system.form.declared
    if nodes < 5 or not checked.any():
        return jnp.zeros((len(SIGNS), system.size, 2))
    sides = np.array([1.0, -1.0], first.dtype)[:, None, None]
    rises = frames.largest(lambda k: sides * (fields_at(k) - first[: system.size, :1])[None])
    unit = checked[:, None] / jnp.maximum(rises.max(axis=2).sum(axis=0), noise)[:, None]
    if system.degree > 1:
        return _of_elements(system, data, frames, unit)
    rows = np.argsort(structure.own).tolist()
    h = data.mesh["h"][None, REACH - 2 : REACH + nodes + 1]
    widths = (h[:, 1:] + h[:, :-1]) / 2
    width, per_h, per_width = widths[:, 1:-1], 1 / h, 1 / widths
    speeds = _speeds(system, data, frames)
    still = jnp.zeros((2, nodes))
    speed, diffusivity = jnp.stack([speeds.get(j, still) for j in range(system.size)], axis=1)
    lone = [i for group in structure.waves() if len(group.rows) == 1 for i in group.rows]
    most_cells = np.where(np.isin(rows, lone) & (not periodic), nodes, np.inf)[:, None]
    order = np.array([_order_of(system, i) for i in rows])[:, None]
    cells_a_second = speed / width

    def measures(k: Any) -> list[Array]:
        """Return the bend and the zigzag; and for waves the error gathered, and the slope."""
        t, u = frames.at(k)
        elapsed, u = t - start, u[: system.size]
        left, right = ([u[:, -2:]], [u[:, :2]]) if periodic else ([u[:, :1]] * 2, [u[:, -1:]] * 2)
        steps = stored(jnp.where(elapsed > 0, jnp.diff(join([*left, u, *right])) * unit, 0))
        bends = stored(jnp.diff(steps * per_h) * per_width)
        before, bend, after = (bends[:, s : s + nodes] for s in range(3))
        a, b, c, d = (steps[:, s : s + nodes] for s in range(4))
        up = jnp.minimum(jnp.minimum(a, -b), jnp.minimum(c, -d))
        down = jnp.minimum(jnp.minimum(-a, b), jnp.minimum(-c, d))
        found = [jnp.abs(bend), jnp.maximum(up, down)]
        if speeds:
            fourth = jnp.abs(before - 2 * bend + after)
            error = jnp.where(order == 2, jnp.abs(after - before), fourth) / 12
            error = jnp.where(order == 1, jnp.abs(bend) / 2, error)
            error *= jnp.minimum(elapsed * cells_a_second, most_cells)
            # What stands still, or what diffusion keeps smooth, gathers no error.
            moved = jnp.abs(u - fields_at(k - 1)) * unit > fourth * width**2
            found += [jnp.where(moved, error, 0), jnp.where(moved, jnp.abs(b + c) / 2, 0)]
        return found

    bend, zigzag, *of_waves = frames.largest(measures, 1)
    from_end = np.minimum(np.arange(nodes), np.arange(nodes)[::-1])[None] + nodes * periodic
    kinks_only = [structure.order[i, j] == 2 and j not in speeds for j, i in enumerate(rows)]
    kinks_only = np.array(kinks_only)[:, None] & (not system.form.potential_count)
    near = [_near_jumps(data, nodes, reach)[None] for reach in (0.999, 1.6, 4)]
    # On a very coarse grid one wave across the whole domain bends that much, and is no layer.
    limit = LAYER + (2 * np.pi / (nodes - 1)) ** 2
    layer = bend * (width**2 * (from_end > 0) / limit)
    layer = jnp.where(jnp.where(kinks_only, near[0], near[1]), 0, layer)
    wiggle = jnp.where(near[2], 0, zigzag / _WIGGLE)
    travel = jnp.zeros_like(layer)
    if speeds:
        (gathered, steepest), smoothing = of_waves, diffusivity / (speed * width)
        # What the formulas at an end leave behind stays near it.
        inside = from_end >= 10
        travel = gathered / (1 + smoothing**2) * (width**2 * inside / _TRAVEL)
        ahead = jnp.minimum(boundary_jumps[:, None] * unit, 1) / (2 + 16 * smoothing)
        travel = jnp.fmax(travel, steepest * ahead * inside / _DELAY)
        travel = jnp.where(near[2], 0, travel)
    scores = jnp.stack([layer, wiggle, travel])
    scores = jnp.where(jnp.isfinite(scores), scores, 0)
    places = data.mesh["x"][REACH:-REACH][jnp.argmax(scores, axis=2)]
    return jnp.stack([scores.max(axis=2), places], axis=2)
