"""The leading coefficients of a group of equations at a point: its waves and its diffusion."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._linalg.graphs import components
from .._linalg.small import solve_small
from .._problem.form import Point, Values, along, partial_derivative, replaced
from .structure import Structure, Waves

Matrix = list[list[Any]]
"""Rows of scalars. An entry that is zero for any state is the Python number 0.0."""


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, float) and entry == 0


def dot(row: list[Any], values: list[Any]) -> Any:
    pairs = zip(row, values, strict=True)
    terms = [a * b for a, b in pairs if not (_is_zero(a) or _is_zero(b))]
    return sum(terms[1:], terms[0]) if terms else 0.0


def completed(structure: Structure, point: Point) -> Point:
    zero = structure.form.zero_point()
    return point._replace(ut=zero.ut, uxx=zero.uxx, w=zero.w, frozen=None)


def principal(structure: Structure, point: Point, params: Any, order: int, j: int) -> Values:
    """Return the coefficient of field j's x-derivative of the given order in each equation."""
    form, (inside, outside) = structure.form, ("u", "ux", "uxx")[order - 1 : order + 1]
    point = completed(structure, point)
    # The potentials' slopes are given for the drift that they drive, but hide their diffusion.
    point = point._replace(g=None) if order == 2 else point

    def residual(at: Point) -> Values:
        return form.residual(at, params)

    direct = partial_derivative(residual, point, outside, j)
    if not point.w:
        return direct
    flat = point
    if order == 1:  # D(u) u_x holds u but carries nothing
        zero, own = jnp.zeros(()), structure.terms.potential_values[:, j]
        g = point.g and tuple(zero if held else g for g, held in zip(point.g, own, strict=True))
        flat = point._replace(ux=replaced(point.ux, j, zero), g=g)
    w = partial_derivative(lambda at: form.flux(at, params), flat, inside, j)
    return tuple(a + b for a, b in zip(direct, along(residual, point, w=w)[1], strict=True))


def mass_matrix(structure: Structure, group: Waves, point: Point, params: Any) -> Matrix:
    """Return the group's M in M v_t; pointwise constraints enter differentiated."""
    point, differential = completed(structure, point), structure.differential

    def by(slot: str) -> list[Values]:
        return [
            partial_derivative(lambda at: structure.form.residual(at, params), point, slot, j)
            for j in group.fields
        ]

    rate = by("ut")
    value = rate if differential[list(group.rows)].all() else by("u")
    present = structure.inertia
    return [
        [
            column[i] if present[i, j] else 0.0
            for j, column in zip(group.fields, rate if differential[i] else value, strict=True)
        ]
        for i in group.rows
    ]


def leading_matrix(
    structure: Structure, group: Waves, point: Point, params: Any, order: int
) -> Matrix:
    """Return the group's C in C v_x, or its B in B v_xx."""
    columns = [principal(structure, point, params, order, j) for j in group.fields]
    return [
        [
            column[i] if structure.order[i, j] >= order else 0.0
            for j, column in zip(group.fields, columns, strict=True)
        ]
        for i in group.rows
    ]


def divided(mass: Matrix, other: Matrix) -> Matrix:
    """Return mass^-1 other; by substitution where the mass is triangular, as it mostly is."""
    order = components(np.array([[not _is_zero(entry) for entry in row] for row in mass]))
    if len(order) < len(mass) or any(_is_zero(row[a]) for a, row in enumerate(mass)):
        return solve_small(mass, other)
    found: Matrix = [[0.0] * len(other[0]) for _ in mass]
    for (a,) in order:
        left = [value - dot(mass[a], [row[c] for row in found]) for c, value in enumerate(other[a])]
        found[a] = [0.0 if _is_zero(value) else value / mass[a][a] for value in left]
    return found


def speed_matrix(structure: Structure, group: Waves, point: Point, params: Any) -> Matrix:
    """Return K in v_t + K v_x = 0, whose eigenvalues are the speeds of the waves."""
    convection = leading_matrix(structure, group, point, params, 1)
    return divided(mass_matrix(structure, group, point, params), convection)


def trace_of_square(matrix: Matrix) -> Any:
    """Return the sum of the squared eigenvalues, which is smooth and needs no eigenvectors."""
    return sum(dot(row, [other[a] for other in matrix]) for a, row in enumerate(matrix))


def root(square: Any) -> Any:
    """Return the root of the magnitude, with the derivative zero at zero."""
    square = jnp.abs(square)
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


def characteristic_polynomial(matrix: Matrix) -> list[Any]:
    """Return the coefficients of det(z - matrix) after the leading 1 (Faddeev and LeVerrier)."""
    size, coefficients = range(len(matrix)), []
    power = matrix
    for k in size:
        coefficients.append(-sum(power[a][a] for a in size) / (k + 1))
        shifted = [
            [power[a][b] + coefficients[-1] if a == b else power[a][b] for a in size] for b in size
        ]
        power = (
            [[dot(row, column) for column in shifted] for row in matrix] if k + 1 in size else power
        )
    return coefficients
