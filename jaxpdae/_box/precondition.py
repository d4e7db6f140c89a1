"""An approximate inverse of a box's Jacobian, for Krylov iteration in three dimensions.

Each field's own block is replaced by the nearest one with constant coefficients, which the fast
path's diagonalisation inverts. A multiplier has no such block; its Schur complement is approximated
as by J. Cahouet and J.-P. Chabard (Int. J. Numer. Methods Fluids 8, 1988). The blocks, and the rows
on the sides, are then solved in turn. Sweeps of damped Jacobi iteration then follow any convection,
and a slender solid gets the coarse correction of `slender.py`.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.xla_workarounds import Turns
from .._linalg.diagonals import listed
from .._linalg.solver import Solve
from .._linalg.sparse import Sparse
from .._problem.vectors import Side
from . import slender
from .grid import Mesh, Nodes, slices_of
from .spectra import solved, spectra_of, stated_leaks, weighted_sum
from .system import BoxSystem

_CARRIED_SHIFT = 0.3
"""The share of a field's convection that its model takes as a decay. Diffusion alone would
magnify the long waves, which convection in truth removes."""

_SWEEPS_OF_SIDES = 3
"""Of Jacobi's iteration on the rows that hold conditions. A stress on a side involves values on the
next side, and those the corner between them. So three sweeps solve these rows exactly."""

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


def _on_sides(system: BoxSystem) -> np.ndarray:
    return ~np.stack([system.mask(j) for j in range(system.form.size)])


def models_of(system: BoxSystem, nodes: Nodes, columns: np.ndarray) -> Mesh:
    """Return what `approximate_inverse` needs among a matrix's links."""
    fields = range(system.form.size)
    sides = jax.tree.map(np.int32, listed(columns, _on_sides(system).reshape(1, -1)))
    spectra = spectra_of(system, fields, nodes, stated_leaks(system))
    return spectra | {"sides": sides} | slender.coarse_space(system, nodes)


def _own_block(mesh: Any, j: int, shift: Array, weights: Any, scales: Any, rhs: Array) -> Array:
    before, after, more = scales
    return after * solved(mesh, j, weights, (shift,), _regular, rhs * before) + more * rhs


def _reciprocal(values: Array) -> Array:
    return jnp.where(values != 0, 1 / jnp.where(values != 0, values, 1), 0)


def _scales(system: BoxSystem, j: int, model: Array, true: Array, is_there: Array) -> Any:
    """Return the factors before and after a model's inverse, and a diagonal to add to it.

    They come from the `model`'s diagonal and the `true` one. A node on a free side lacks the shear
    along that side, so where cells are long it is far softer than its neighbour. To scale it by
    that would tear the field. It gets its neighbour's scale, and the rest as the added diagonal.
    """
    ratio = smooth = model * _reciprocal(true)
    for axis in system.grid.axes:
        low, high = (
            int(side in system.box.conditions and system.closure.is_open(j, side))
            for side in (Side(axis, 0), Side(axis, 1))
        )
        inner = lax.slice_in_dim(smooth, low, smooth.shape[axis] - high, axis=axis)
        widths = [(low, high) if a == axis else (0, 0) for a in system.grid.axes]
        smooth = jnp.pad(inner, widths, "edge")
    smooth = jnp.where(is_there, smooth, 0)
    more = jnp.where(jnp.abs(ratio) > jnp.abs(smooth), (ratio - smooth) * _reciprocal(model), 0)
    # A solid's stiffness stands between two derivatives, so half of it goes on either side.
    after = jnp.sqrt(jnp.abs(smooth)) if slender.is_solid(system.roles) else is_there * 1.0
    return smooth * _reciprocal(after), after, more


def _settling(system: BoxSystem, matrix: Sparse) -> Callable[[Array, Array | None], Array]:
    """Return (x, rhs) -> x with the values on the sides that their rows then give."""
    added = matrix.links["sides"].product(matrix.values)
    inverse = jnp.where(_on_sides(system).ravel(), _reciprocal(matrix.values[0]), 0)

    def settled(x: Array, rhs: Array | None) -> Array:
        first = jnp.zeros_like(x) if rhs is None else -rhs
        return lax.scan(
            lambda x, _: (x - inverse * added(x, first), None), x, length=_SWEEPS_OF_SIDES
        )[0]

    return settled


def _probed_diagonal(shape: tuple[int, ...], dtype: Any, times: Callable[[Array], Array]) -> Array:
    """Return the diagonal of a map that reaches one cell, from the eight colours of each field."""
    field, *slots = (lax.broadcasted_iota(jnp.int32, shape, axis) for axis in range(len(shape)))
    colours = reduce(lambda a, b: 2 * a + b % 2, slots, field).ravel()

    def probe(found: Array, colour: Array) -> tuple[Array, None]:
        return jnp.where(colours == colour, times((colours == colour).astype(dtype)), found), None

    each = jnp.arange(shape[0] * 2 ** len(slots))
    return lax.scan(probe, jnp.zeros(len(colours), dtype), each)[0].reshape(shape)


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


def approximate_inverse(system: BoxSystem, turns: Turns, matrix: Sparse) -> Solve:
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
    on_sides, settled, times = _on_sides(system), _settling(system, matrix), matrix.quick_times()
    # As the models have their conditions folded in, so must the diagonal that they are matched to.
    if slender.is_solid(roles):
        reduced = _probed_diagonal(shape, diagonal.dtype, lambda x: times(settled(x, None)))
    else:
        reduced = diagonal + matrix.schur_diagonal(on_sides.ravel()).reshape(shape)
    # A slot that is cut away has a row of its own, which says nothing about the field.
    is_there = (matrix.values[1:] != 0).any(axis=0).reshape(shape)

    def mean(j: int, values: Array, part: Any = ...) -> Array:
        counts = is_there[j][insides[j]][part]
        return jnp.where(counts, values[part], 0).sum() / jnp.maximum(counts.sum(), 1)

    shifts: dict[int, Any] = {}
    weights: dict[int, list[Any]] = {}
    solvers: dict[int, Callable[[Array], Array]] = {}
    constraints: dict[int, Callable[[Array], Array]] = {}
    carried = {j for j, _ in system.transports}
    for j in (j for j in range(n) if j not in roles.multipliers):
        core, inside = tuple(slice(1, -1) for _ in grid.axes), insides[j]
        shifts[j], weights[j], true = mean(j, totals[j][inside]), [], reduced[j][inside]
        for axis, part in enumerate(sideways):
            bare = weighted_sum(mesh, "diagonal", j, np.eye(len(unit))[axis].tolist())
            weights[j].append(mean(j, -part[j][inside] / bare, core))
        if j in carried:
            speeds = _convection(matrix, own).reshape(shape)[j][inside]
            shifts[j] += _CARRIED_SHIFT * mean(j, speeds, core)
        # A pressure in a solid yields as the solid does, whatever its own equation allows.
        presses = slender.is_solid(roles) and roles.partners(j) and all(roles.locations[j])
        if presses:
            is_other = np.repeat(np.arange(n) != j, grid.points)
            yielding = matrix.schur_diagonal(~on_sides.ravel() & is_other).reshape(shape)[j][inside]
            shifts[j], true = shifts[j] + mean(j, yielding), true + yielding
        model = shifts[j] + weighted_sum(mesh, "diagonal", j, weights[j])
        scales = _scales(system, j, model, true, is_there[j][inside])
        chosen = constraints if presses else solvers
        chosen[j] = partial(_own_block, mesh, j, shifts[j], weights[j], scales)

    for p in (p for p in roles.multipliers if p < n):
        flow = roles.partners(p)[0][0]
        shift, weight = shifts[flow], sum(weights[flow]) / len(unit)
        bare = weighted_sum(mesh, "diagonal", p, unit)
        schur = matrix.schur_diagonal().reshape(shape)[p][insides[p]]
        scale = bare * _reciprocal((shift + weight * bare) * schur)
        constraints[p] = partial(_schur_complement, mesh, p, shift, weight, scale)

    # A field with a helper for its Laplacian is solved like a multiplier, once that is eliminated.
    bent = (j for j in range(n) if {u.row for u in roles.held_by(j)} & {*roles.curvatures_of(j)})
    for j in (j for j in bent if j not in roles.multipliers):
        bare = weighted_sum(mesh, "diagonal", j, unit)
        squared = bare**2 * (1 + 1 / (2 * len(unit)))  # the diagonal of the squared Laplacian
        bending = (matrix.schur_diagonal().reshape(shape)[j][insides[j]] / squared).mean()
        constraints[j] = partial(_fourth_order, mesh, j, (shifts[j], weights[j]), bending)
        del solvers[j]

    def by_blocks(chosen: Mapping[int, Callable[[Array], Array]], defect: Array) -> Array:
        zeros = jnp.zeros(grid.shape, defect.dtype)
        return jnp.stack(
            [
                system.padded(j, chosen[j](defect[j][insides[j]])) if j in chosen else zeros
                for j in range(n)
            ]
        )

    ways: list[Callable[[Array], Array]] = [partial(by_blocks, solvers)]
    sequence = [0, 1, 0] if constraints else [0]
    ways += [partial(by_blocks, constraints)] if constraints else []
    if slender.COARSE in mesh:
        sequence.append(len(ways))
        ways.append(slender.correction(system, turns, matrix, lambda x: times(settled(x, None))))
    sums = jnp.where(own, jnp.abs(matrix.values), 0).sum(axis=0).reshape(shape)
    is_carried = np.stack([system.mask(j) & (j in carried) for j in range(n)])
    damped = jnp.where(is_carried, _DAMPING * jnp.sign(diagonal) * _reciprocal(sums), 0)
    damped = jnp.where(on_sides, _reciprocal(diagonal), damped).ravel()
    alone = jnp.where(is_there, 0, _reciprocal(diagonal)).ravel()

    def forward(rhs: Array) -> Array:
        def improve(x: Array, way: Array) -> tuple[Array, None]:
            change = lax.switch(way, ways, (rhs - times(x)).reshape(shape)).ravel()
            return settled(x + jnp.where(is_there.ravel(), change, 0), rhs), None

        def sweep(x: Array, _: None) -> tuple[Array, None]:
            return x + damped * (rhs - times(x)), None

        x = lax.scan(improve, settled(alone * rhs, rhs), jnp.array(sequence))[0]
        return lax.scan(sweep, x, length=_SWEEPS)[0] if carried else x

    return lambda rhs, transposed: jax.vjp(forward, rhs)[1](rhs)[0] if transposed else forward(rhs)
