"""The leading coefficients of a group of equations at a point: its waves and its diffusion."""

from typing import Any

import jax.numpy as jnp

from .._mesh.coefficients import Matrix, divided
from .._problem.form import Point, Values, along, partial_derivative, replaced
from .structure import Structure, Waves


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


def speed_matrix(structure: Structure, group: Waves, point: Point, params: Any) -> Matrix:
    """Return K in v_t + K v_x = 0, whose eigenvalues are the speeds of the waves."""
    convection = leading_matrix(structure, group, point, params, 1)
    return divided(mass_matrix(structure, group, point, params), convection)
