"""Upwinding, written as central differences plus dissipation at the local wave speed."""

from typing import Any

import jax.numpy as jnp

from .._linalg.small import solve_small
from .._problem.form import Point, Values, along, partial_derivative
from .local import Local
from .stencils import divergence, inner_point
from .structure import Structure, Waves


def _floor() -> float:
    """Return a square that is negligible, yet whose inverse powers do not overflow."""
    return 1e-40 if jnp.result_type(float) == jnp.float64 else 1e-10


def _completed(structure: Structure, point: Point) -> Point:
    zero = structure.form.zero_point()
    return point._replace(ut=zero.ut, uxx=zero.uxx, w=zero.w, frozen=None)


def _principal(structure: Structure, point: Point, params: Any, order: int, j: int) -> Values:
    """Return the coefficient of field j's x-derivative of the given order in each equation."""
    form, (inside, outside) = structure.form, ("u", "ux", "uxx")[order - 1 : order + 1]
    w = partial_derivative(lambda at: form.flux(at, params), point, inside, j)

    def residual(at: Point) -> Values:
        return form.residual(at, params)

    direct = partial_derivative(residual, point, outside, j)
    through = along(residual, point, w=w)[1] if w else [0.0] * form.size
    return tuple(a + b for a, b in zip(direct, through, strict=True))


def wave_matrices(
    structure: Structure, group: Waves, point: Point, params: Any
) -> tuple[list[list[Any]], list[list[Any]]]:
    """Return the group's M and C in M v_t + C v_x = 0; constraints enter differentiated."""
    point = _completed(structure, point)

    def by(slot: str) -> list[Values]:
        return [
            partial_derivative(lambda at: structure.form.residual(at, params), point, slot, j)
            for j in group.fields
        ]

    rate = by("ut")
    value = rate if structure.differential[list(group.rows)].all() else by("u")
    slope = [_principal(structure, point, params, 1, j) for j in group.fields]
    mass = [[c[i] for c in (rate if structure.differential[i] else value)] for i in group.rows]
    return mass, [[column[i] for column in slope] for i in group.rows]


def _viscosities(
    structure: Structure, group: Waves, points: list[Point], params: Any
) -> tuple[list[list[Any]], Any]:
    """Return (M, bound) such that bound * M is the mass matrix times a bound on the speeds."""
    matrices = [wave_matrices(structure, group, point, params) for point in points]
    mass = matrices[0][0]
    if len(group.rows) == 1:
        # No division by the mass, which may vanish.
        mass, speeds = [[jnp.sign(mass[0][0])]], [c for _, c in matrices]
        if len(points) == 1:
            return mass, jnp.abs(speeds[0][0][0])
    else:
        speeds = [solve_small(m, c) for m, c in matrices]
    # The trace of K^2 is the sum of the squared speeds: smooth, and free of eigenvectors.
    size = range(len(group.rows))
    square = sum(k[a][b] * k[b][a] for k in speeds for a in size for b in size) / len(points)
    square = jnp.abs(square)
    return mass, jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


def _rough_slope(local: Local, s: int, j: int, length: float) -> Any:
    """Return the part of a face's slope that its neighbours do not explain.

    It is O(h^2) where the field is smooth, extrema included, and the whole slope at a jump.
    """

    def three(source: Local) -> tuple[Any, Any, Any]:
        middle = source.slope(s)[j]
        a, c = (
            jnp.where(local.mesh["exists"][k] > 0, source.slope(k)[j], middle)
            for k in (s - 1, s + 1)
        )
        return a, middle, c

    a, b, c = three(local.coefficients)
    # Slopes that are gentle for the field's size never count as rough. Else the limiter would
    # switch on at smooth extrema, and keep itself on through the kinks that it makes.
    value = local.coefficients.between(s, 0.5)[j]
    gentle = (local.ranges[j] ** 2 + value**2) / length**2 + _floor()
    roughness = ((a - 2 * b + c) ** 2 + (a - c) ** 2 / 2) / (a * a + b * b + c * c + gentle)
    a, b, c = three(local)
    return b - (a + c) / (2 + 2 * (7 * roughness) ** 4)


def face_dissipation(
    structure: Structure, local: Local, group: Waves, s: int, first_order: bool
) -> dict[int, Any]:
    """Return for each row of the group the dissipative flux through the face after node s."""

    def compute() -> dict[int, Any]:
        state, h = local.coefficients, local.mesh["h"][s]
        length = structure.form.x[1] - structure.form.x[0]
        points = [
            Point(local.t, local.mesh["face"][s], state.between(s, share), ux=state.slope(s))
            for share in (0.5, 0.0, 1.0)
        ]
        # The ends count too, or a jump through zero speed would stand still.
        mass, bound = _viscosities(structure, group, points, local.params)
        slopes = [
            local.slope(s)[j] if first_order else _rough_slope(local, s, j, length)
            for j in group.fields
        ]
        fluxes = {}
        for a, i in enumerate(group.rows):
            strength = bound * h / 2
            if not first_order and structure.order[i, group.fields[a]] == 2:
                # Add only what the equation's own diffusion lacks.
                point = _completed(structure, points[0])
                diffusion = _principal(structure, point, local.params, 2, group.fields[a])[i]
                diffusion = jnp.abs(diffusion / mass[a][a] if len(mass) > 1 else diffusion)
                strength = jnp.where(strength > diffusion, strength - diffusion, 0.0)
            present = structure.mass[i, list(group.fields)]
            terms = [m * d for m, d, has in zip(mass[a], slopes, present, strict=True) if has]
            fluxes[i] = -strength * sum(terms)
        return fluxes

    return local.once(("dissipation", group, s, first_order), compute)


def is_conservative(structure: Structure, row: int) -> bool:
    return bool(structure.fluxes[row].any())


def is_radial(structure: Structure, row: int) -> bool:
    return structure.form.power > 0 and bool((structure.fluxes[row] & structure.form.radial).any())


def inner_dissipation(
    structure: Structure, local: Local, group: Waves, row: int, first_order: bool
) -> Any:
    if first_order and not is_conservative(structure, row):
        # At the node's own speed, this turns the central formula into the one-sided one.
        point = inner_point(structure, local.coefficients, "central")
        mass, bound = _viscosities(structure, group, [point], local.params)
        share = local.mesh["left share"][0]
        bends = [local.slope(0)[j] - local.slope(-1)[j] for j in group.fields]
        weighted = sum(m * b for m, b in zip(mass[group.rows.index(row)], bends, strict=True))
        return -bound * jnp.maximum(share, 1 - share) * weighted
    left, right = (face_dissipation(structure, local, group, s, first_order)[row] for s in (-1, 0))
    return divergence(local, left, right, is_radial(structure, row))
