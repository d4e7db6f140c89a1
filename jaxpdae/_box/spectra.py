"""Solving (a - b_x L_x - b_y L_y - ...) u = f on a tensor grid, by diagonalising each axis.

L is a field's second difference along one axis, with its conditions folded in. Its eigenvectors
are found once, so a solve is one matrix product for each axis and direction. A box that is periodic
and uniform along every axis uses the FFT instead, and an axis that is far longer than the others is
left to `long_axis.py`.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._graph.nodes import AXES
from .._problem.vectors import Side
from .grid import Mesh, Nodes, cells_along
from .long_axis import Chain
from .system import BoxSystem

Leaks = dict[tuple[int, Side], float]
"""For a field on a side, the ratio of its slope to its value: 0 if closed, infinity if held."""

_MOST_MODES = 1024
"""Of an axis that is always diagonalised: that takes a fraction of a second, and 16 MiB."""

_MOST_ENTRIES_A_CELL = 4
"""That the eigenvectors of a longer axis may have."""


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
) -> Chain:
    centred, start, stop = system.inside[j][axis]
    periodic, power = system.grid.periodic[axis], system.grid.power * (axis == 0)
    x, low, high = cells_along(nodes, periodic, centred)
    volumes = ((high - low) * ((high + low) / 2) ** power)[start:stop]
    seam = 1 / (x[0] + np.ptp(nodes) - x[-1]) if periodic else 0.0
    links = np.append(high[start : stop - 1] ** power / np.diff(x[start:stop]), seam)
    to_sides = np.zeros(stop - start)
    for end, slot, face in (
        () if periodic else ((0, start, low[start]), (1, stop - 1, high[stop - 1]))
    ):
        leak, gap = leaks[j, Side(axis, end)], abs(x[slot] - nodes[-end])
        to_sides[-end] += face**power / (gap + 1 / leak) if leak else 0.0
    return Chain(volumes, links, to_sides)


def _is_long(system: BoxSystem, axis: int) -> bool:
    """At most one axis is, as it has more cells than all the others together."""
    counts = system.grid.intervals
    return counts[axis] > _MOST_MODES and counts[axis] ** 2 > _MOST_ENTRIES_A_CELL * math.prod(
        counts
    )


def uses_fft(system: BoxSystem, nodes: Nodes) -> bool:
    uniform = all(np.ptp(np.diff(x)) < 1e-10 * np.ptp(x) / len(x) for x in nodes)
    return all(system.grid.periodic) and uniform


def spectra_of(system: BoxSystem, fields: Sequence[int], nodes: Nodes, leaks: Leaks) -> Mesh:
    """Return what `solved` needs in the mesh.

    The "values" are the eigenvalues of -L, in order; for a long axis, a bound on the largest.
    """
    mesh, fft = {}, uses_fft(system, nodes)
    for j, (axis, x) in ((j, pair) for j in fields for pair in enumerate(nodes)):
        name = f"field {j} in {AXES[axis]}"
        if fft:
            count = len(x) - 1
            waves = np.arange(count // 2 + 1 if axis == len(nodes) - 1 else count)
            mesh[f"values of {name}"] = (2 * np.sin(np.pi * waves / count) / (x[1] - x[0])) ** 2
            mesh[f"diagonal of {name}"] = np.full(count, 2 / (x[1] - x[0]) ** 2)
            continue
        chain = _second_difference(system, j, axis, x, leaks)
        mesh[f"diagonal of {name}"] = diagonal = chain.diagonal / chain.volumes
        if _is_long(system, axis):
            mesh[f"chain of {name}"] = chain
            mesh[f"values of {name}"] = 2 * diagonal.max(keepdims=True)  # Gershgorin's bound
            continue
        root = np.sqrt(chain.volumes)
        values, vectors = np.linalg.eigh(chain.dense() / np.outer(root, root))
        if not any(leaks.get((j, Side(axis, end))) for end in (0, 1)):
            values[0] = 0.0  # of a constant
        mesh[f"values of {name}"] = values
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
    mesh: Mesh,
    j: int,
    weights: Sequence[Any],
    coefficients: Sequence[Any],
    inverse: Callable[[Array], Array],
    rhs: Array,
) -> Array:
    """Solve p(A) u = rhs, for A = -(b_x L_x + b_y L_y + ...) with the b in `weights`.

    Args:
        coefficients: (c0,) for p(A) = c0 + A, or (c0, c1, c2) for c0 + c1 A + c2 A^2.
        inverse: takes the reciprocals of the eigenvalues of p(A), and says what a zero gets.
    """
    names = [f"field {j} in {axis}" for axis in AXES[: rhs.ndim]]
    long = [f"chain of {name}" in mesh for name in names]
    across = [0.0 if is_long else b for b, is_long in zip(weights, long, strict=True)]
    values = weighted_sum(mesh, "values", j, across)
    first, *higher = coefficients
    eigenvalues = first + (higher[0] * values + higher[1] * values**2 if higher else values)
    if any(long):  # They are those of a constant along that axis, which is a mode unless it leaks.
        chain = mesh[f"chain of {names[long.index(True)]}"]
        eigenvalues = jnp.where(chain.leaks.any(), 1, eigenvalues)
    gains = inverse(eigenvalues)
    if not any(long) and f"to modes of {names[0]}" not in mesh:
        if jnp.iscomplexobj(rhs):
            waves = np.arange(rhs.shape[-1])
            return jnp.fft.ifftn(
                jnp.fft.fftn(rhs) * gains[..., np.minimum(waves, len(waves) - waves)]
            )
        return jnp.fft.irfftn(jnp.fft.rfftn(rhs) * gains, rhs.shape)

    def transformed(values: Array, way: str) -> Array:
        # Each product takes the first axis and leaves it last, so nothing is transposed.
        for name, is_long in zip(names, long, strict=True):
            if is_long:
                values = jnp.moveaxis(values, 0, -1)
            else:
                matrix = mesh[f"{way} modes of {name}"].astype(values.dtype)
                values = jnp.tensordot(values, matrix, (0, 0), precision=lax.Precision.HIGHEST)
        return values

    modes = transformed(rhs, "to")
    if not any(long):
        return transformed(modes * gains, "from")
    axis = long.index(True)
    weight = weights[axis]
    values, gains, modes = (jnp.moveaxis(a, axis, -1) for a in (values, gains, modes))
    if higher:  # p(A) = c2 (A + r)(A + s), and each factor is tridiagonal
        root = jnp.sqrt(higher[0] ** 2 - 4 * higher[1] * first + 0j)
        r, s = ((higher[0] + sign * root) / (2 * higher[1]) for sign in (1, -1))
        modes = chain.solved(values + r, weight, jnp.ones_like(gains), modes)
        modes = chain.solved(values + s, weight, gains * higher[1], modes) / higher[1]
        modes = modes if jnp.iscomplexobj(gains) or jnp.iscomplexobj(rhs) else modes.real
    else:
        modes = chain.solved(values + first, weight, gains, modes)
    return transformed(jnp.moveaxis(modes, -1, axis), "from")
