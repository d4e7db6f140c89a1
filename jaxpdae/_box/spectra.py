"""Solving (a - b_x L_x - b_y L_y - ...) u = f on a tensor grid, by diagonalising each axis.

L is a field's second difference along one axis, with its conditions folded in. Its eigenvectors
are found once, so a solve is one matrix product for each axis and direction. A box that is periodic
and uniform along every axis uses the FFT instead.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._graph.nodes import AXES
from .._problem.vectors import Side
from .grid import Mesh, Nodes, cells_along
from .system import BoxSystem

Leaks = dict[tuple[int, Side], float]
"""For a field on a side, the ratio of its slope to its value: 0 if closed, infinity if held."""


def stated_leaks(system: BoxSystem) -> Leaks:
    """Take each condition for a stated value or a stated slope."""
    rules, roles, leaks = system.closure.rules, system.roles, {}
    for j, side in ((j, side) for j in range(system.form.size) for side in system.box.conditions):
        held = (j, side) in rules and not rules[j, side].slope
        if j in roles.multipliers:
            partners = (p for p, axis in roles.partners(j) if axis == side.axis)
            held = any(system.closure.is_open(p, side) for p in partners)
        leaks[j, side] = np.inf if held else 0.0
    return leaks


def _second_difference(
    system: BoxSystem, j: int, axis: int, nodes: np.ndarray, leaks: Leaks
) -> Any:
    """Return the volumes V, and the symmetric matrix -V L."""
    centred, start, stop = system.inside[j][axis]
    periodic, power = system.grid.periodic[axis], system.grid.power * (axis == 0)
    x, low, high = cells_along(nodes, periodic, centred)
    volumes = ((high - low) * ((high + low) / 2) ** power)[start:stop]
    count = stop - start
    links = high[start : stop - 1] ** power / np.diff(x[start:stop])
    differences = np.eye(count - 1, count, 1) - np.eye(count - 1, count)
    matrix = differences.T @ (links[:, None] * differences)
    if periodic:
        seam = np.eye(count)[0] - np.eye(count)[-1]
        return volumes, matrix + np.outer(seam, seam) / (x[0] + np.ptp(nodes) - x[-1])
    for end, slot, face in ((0, start, low[start]), (1, stop - 1, high[stop - 1])):
        leak, gap = leaks[j, Side(axis, end)], abs(x[slot] - nodes[-end])
        matrix[-end, -end] += face**power / (gap + 1 / leak) if leak else 0.0
    return volumes, matrix


def uses_fft(system: BoxSystem, nodes: Nodes) -> bool:
    uniform = all(np.ptp(np.diff(x)) < 1e-10 * np.ptp(x) / len(x) for x in nodes)
    return all(system.grid.periodic) and uniform


def spectra_of(system: BoxSystem, fields: Sequence[int], nodes: Nodes, leaks: Leaks) -> Mesh:
    """Return what `solved` needs in the mesh. The eigenvalues are those of -L, in order."""
    mesh, fft = {}, uses_fft(system, nodes)
    for j, (axis, x) in ((j, pair) for j in fields for pair in enumerate(nodes)):
        name = f"field {j} in {AXES[axis]}"
        if fft:
            count = len(x) - 1
            waves = np.arange(count // 2 + 1 if axis == len(nodes) - 1 else count)
            mesh[f"values of {name}"] = (2 * np.sin(np.pi * waves / count) / (x[1] - x[0])) ** 2
            mesh[f"diagonal of {name}"] = np.full(count, 2 / (x[1] - x[0]) ** 2)
            continue
        volumes, matrix = _second_difference(system, j, axis, x, leaks)
        root = np.sqrt(volumes)
        values, vectors = np.linalg.eigh(matrix / np.outer(root, root))
        if not any(leaks.get((j, Side(axis, end))) for end in (0, 1)):
            values[0] = 0.0  # of a constant
        mesh[f"values of {name}"], mesh[f"diagonal of {name}"] = values, np.diag(matrix) / volumes
        mesh[f"to modes of {name}"] = vectors * root[:, None]
        mesh[f"from modes of {name}"] = np.ascontiguousarray((vectors / root[:, None]).T)
    return mesh


def weighted_sum(mesh: Mesh, what: str, j: int, weights: Sequence[Any]) -> Array:
    """Return the "values" or the "diagonal" of -(b_x L_x + b_y L_y + ...)."""
    parts = [
        b * mesh[f"{what} of field {j} in {axis}"] for b, axis in zip(weights, AXES, strict=False)
    ]
    return reduce(lambda a, b: a[..., None] + b.reshape((1,) * a.ndim + (-1,)), parts)


def solved(
    mesh: Mesh, j: int, weights: Sequence[Any], gain: Callable[[Array], Array], rhs: Array
) -> Array:
    """Multiply each mode of `rhs` by `gain` of its eigenvalue of -(b_x L_x + b_y L_y + ...)."""
    gains = gain(weighted_sum(mesh, "values", j, weights))
    if f"to modes of field {j} in x" not in mesh:
        if jnp.iscomplexobj(rhs):
            waves = np.arange(rhs.shape[-1])
            return jnp.fft.ifftn(
                jnp.fft.fftn(rhs) * gains[..., np.minimum(waves, len(waves) - waves)]
            )
        return jnp.fft.irfftn(jnp.fft.rfftn(rhs) * gains, rhs.shape)

    def transformed(values: Array, way: str) -> Array:
        # Each product takes the first axis and leaves it last, so nothing is transposed.
        for axis in AXES[: rhs.ndim]:
            matrix = mesh[f"{way} modes of field {j} in {axis}"].astype(values.dtype)
            values = jnp.tensordot(values, matrix, (0, 0), precision=lax.Precision.HIGHEST)
        return values

    return transformed(transformed(rhs, "to") * gains, "from")
