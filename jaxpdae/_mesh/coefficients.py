"""Small matrices of the coefficients of coupled equations, written out entry by entry."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._linalg.graphs import components
from .._linalg.small import solve_small

Matrix = list[list[Any]]
"""Rows of scalars. An entry that is zero for any state is the Python number 0.0."""


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, float) and entry == 0


def dot(row: list[Any], values: list[Any]) -> Any:
    pairs = zip(row, values, strict=True)
    terms = [a * b for a, b in pairs if not (_is_zero(a) or _is_zero(b))]
    return sum(terms[1:], terms[0]) if terms else 0.0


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
