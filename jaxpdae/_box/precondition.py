"""An approximate inverse of a box's Jacobian, for Krylov iteration in three dimensions.

Each field's own block is replaced by the nearest one with constant coefficients, which the fast
path's diagonalisation inverts. A multiplier has no such block; its Schur complement is approximated
as by J. Cahouet and J.-P. Chabard (Int. J. Numer. Methods Fluids 8, 1988). The blocks, and the rows
on the sides, are then solved in turn. Sweeps of damped Jacobi iteration then follow any convection.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.solver import Solve
from .._linalg.sparse import Sparse
from .grid import slices_of
from .spectra import solved, weighted_sum
from .system import BoxSystem

_CARRIED_SHIFT = 0.3
"""The share of a field's convection that its model takes as a decay. Diffusion alone would
magnify the long waves, which convection in truth removes."""


_SWEEPS = 24
"""Of Jacobi's iteration on the upwinded fields. Together they carry a defect six cells."""

_DAMPING = 0.5
"""Of a sweep, over the sum of a row's magnitudes. At 1 the third-order formula is unstable."""


def _convection(matrix: Sparse, own: Array) -> Array:
    """Return each row's speed over h, from its skew part. It has the sign of the diagonal."""
    skew = jnp.where(own, jnp.abs(matrix.values - matrix.transposed().values), 0)
    return skew.sum(axis=0) / 2 * jnp.sign(matrix.values[0])


def _regular(values: Array) -> Array:
    """Return 1/values, where a constant's zero counts as the smallest of the others."""
    sizes = jnp.abs(values)
    vanishes = sizes <= jnp.finfo(sizes.dtype).eps ** 0.7 * sizes.max()
    other = values.ravel()[jnp.argmin(jnp.where(vanishes, jnp.inf, sizes))]
    return 1 / jnp.where(vanishes, other, values)


def _own_block(mesh: Any, j: int, shift: Array, weights: Any, scale: Array, rhs: Array) -> Array:
    return solved(mesh, j, weights, (shift,), _regular, rhs * scale)


def _schur_complement(
    mesh: Any, p: int, shift: Array, weight: Any, scale: Array, rhs: Array
) -> Array:
    """`shift` and `weight` are those of the block of the field that is constrained."""
    unit = [1.0] * rhs.ndim
    return shift * solved(mesh, p, unit, (0.0,), _regular, rhs * scale) + weight * rhs * scale


def _fourth_order(mesh: Any, j: int, own: tuple[Array, Any], bending: Array, rhs: Array) -> Array:
    """Solve the `own` block, a shift and weights, plus `bending` times the squared Laplacian."""
    shift, weight = own[0], sum(own[1]) / rhs.ndim
    unit = [1.0] * rhs.ndim
    return solved(mesh, j, unit, (shift, weight, bending), _regular, rhs)


def approximate_inverse(system: BoxSystem, matrix: Sparse) -> Solve:
    roles, grid, mesh, n = system.roles, system.grid, matrix.links, system.form.size
    shape, insides = (n, *grid.shape), [slices_of(region) for region in system.inside]
    diagonal, unit = matrix.values[0].reshape(shape), [1.0] * len(grid.axes)
    own = mesh["columns"] // grid.points == mesh["columns"][:1] // grid.points
    slots, theirs = (
        jnp.unravel_index(a % grid.points, grid.shape)
        for a in (mesh["columns"][:1], mesh["columns"])
    )

    def summed(chosen: Array) -> Array:
        return jnp.where(chosen, matrix.values, 0).sum(axis=0).reshape(shape)

    totals, sideways = (
        summed(own),
        [summed(own & (a != b)) for a, b in zip(slots, theirs, strict=True)],
    )
    shifts: dict[int, Any] = {}
    weights: dict[int, list[Any]] = {}
    solvers, constraints, carried = {}, {}, {j for j, _ in system.transports}
    for j in (j for j in range(n) if j not in roles.multipliers):
        core = tuple(slice(1, -1) for _ in grid.axes)
        shifts[j], weights[j] = totals[j][insides[j]].mean(), []
        for axis, part in enumerate(sideways):
            bare = weighted_sum(mesh, "diagonal", j, np.eye(len(unit))[axis].tolist())
            weights[j].append((-part[j][insides[j]] / bare)[core].mean())
        if j in carried:
            speeds = _convection(matrix, own).reshape(shape)[j][insides[j]]
            shifts[j] += _CARRIED_SHIFT * speeds[core].mean()
        model = (shifts[j] + weighted_sum(mesh, "diagonal", j, weights[j])) / diagonal[j][
            insides[j]
        ]
        solvers[j] = partial(_own_block, mesh, j, shifts[j], weights[j], model)

    for p in (p for p in roles.multipliers if p < n):
        flow = roles.partners(p)[0][0]
        shift, weight = shifts[flow], sum(weights[flow]) / len(unit)
        bare = weighted_sum(mesh, "diagonal", p, unit)
        scale = bare / (
            (shift + weight * bare) * matrix.schur_diagonal().reshape(shape)[p][insides[p]]
        )
        constraints[p] = partial(_schur_complement, mesh, p, shift, weight, scale)

    # A field with a helper for its Laplacian is solved like a multiplier, once that is eliminated.
    bent = (j for j in range(n) if {u.row for u in roles.held_by(j)} & {*roles.curvatures_of(j)})
    for j in (j for j in bent if j not in roles.multipliers):
        bare = weighted_sum(mesh, "diagonal", j, unit)
        squared = bare**2 * (1 + 1 / (2 * len(unit)))  # the diagonal of the squared Laplacian
        bending = (matrix.schur_diagonal().reshape(shape)[j][insides[j]] / squared).mean()
        constraints[j] = partial(_fourth_order, mesh, j, (shifts[j], weights[j]), bending)
        del solvers[j]

    on_sides = jnp.stack([jnp.ones(grid.shape, bool).at[inside].set(False) for inside in insides])
    jacobi = jnp.where(on_sides & (diagonal != 0), 1 / jnp.where(diagonal != 0, diagonal, 1), 0)

    def by_blocks(chosen: Mapping[int, Callable[[Array], Array]], defect: Array) -> Array:
        zeros = jnp.zeros(grid.shape, defect.dtype)
        return jnp.stack(
            [
                system.padded(j, chosen[j](defect[j][insides[j]])) if j in chosen else zeros
                for j in range(n)
            ]
        )

    ways: list[Callable[[Array], Array]] = [
        lambda defect: jacobi * defect,
        partial(by_blocks, solvers),
        partial(by_blocks, constraints),
    ]
    sequence = [0, 1, 0, 2, 1, 0] if constraints else [0, 1, 0]
    if carried:
        sums = jnp.where(own, jnp.abs(matrix.values), 0).sum(axis=0).reshape(shape)
        chosen = np.stack([system.mask(j) & (j in carried) for j in range(n)])
        damped = jnp.where(
            chosen, _DAMPING * jnp.sign(diagonal) / jnp.where(sums > 0, sums, 1), jacobi
        )
        ways.append(lambda defect: damped * defect)
        sequence += [len(ways) - 1] * _SWEEPS
    order = jnp.array(sequence)

    def forward(rhs: Array) -> Array:
        def improve(x: Array, way: Array) -> tuple[Array, None]:
            return x + lax.switch(way, ways, (rhs - matrix.times(x)).reshape(shape)).ravel(), None

        return lax.scan(improve, jnp.zeros_like(rhs), order)[0]

    return lambda rhs, transposed: jax.vjp(forward, rhs)[1](rhs)[0] if transposed else forward(rhs)
