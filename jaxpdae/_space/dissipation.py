"""Upwinding, written as central differences plus a correction to the flux through each face.

The correction is a flux, so it conserves whatever the central part does. It comes from the
coefficients M, C and B of u_t, u_x and u_xx in an equation, so it is the same however the equation
is typed. It is one of three:

- For waves, each field is carried to the face from both sides by the third-order upwind-biased
  formula, and the gap between the two values is damped at the local wave speed. A limiter acts only
  where a field is rough on the scale of the grid. Diffusion that is strong enough switches it off.
- For drift against diffusion it gives Scharfetter and Gummel's flux, which is exact for the
  exponential profiles of equilibrium and keeps densities positive.
- "upwind" is the first-order formula.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._problem.form import Point
from .local import Local
from .speeds import (
    Matrix,
    divided,
    dot,
    leading_matrix,
    mass_matrix,
    principal,
    root,
    trace_of_square,
)
from .stencils import divergence, gradients, inner_point
from .structure import Structure, Waves

Open = tuple[bool, bool]
"""For each end, whether waves may enter there with no data of their own."""

_ROUGH = 1e-3
"""The third difference, over a field's range, from which the limiter acts; less on fine grids."""


def _share(part: Any, rest: Any) -> Any:
    """Return part^2/(part^2 + rest^2), for any units."""
    size = lax.stop_gradient(jnp.abs(part) + jnp.abs(rest))
    inverse = 1 / jnp.where(size > 0, size, 1.0)
    part, rest = (part * inverse) ** 2, (rest * inverse) ** 2
    return part / jnp.where(size > 0, part + rest, 1.0)


def _face_point(structure: Structure, local: Local, s: int, share: float) -> Point:
    state, g = local.coefficients, gradients(structure, local.coefficients, s)
    return local.point(local.mesh["face"][s], state.between(s, share), ux=state.slope(s), g=g)


def _coefficients(
    structure: Structure, group: Waves, point: Point, params: Any
) -> tuple[Matrix, Matrix, Any]:
    """Return (M, C, square), such that root(square) M is the mass times a bound on the speeds."""
    convection = leading_matrix(structure, group, point, params, 1)
    if len(convection) == 1 and structure.mass_varies:
        # No division by the mass, which may vanish. It cannot change its sign.
        (i,), (j,) = group.rows, group.fields
        samples = structure.samples.equations.A[structure.samples.inner, i, j]
        return [[-1.0 if samples.sum() < 0 else 1.0]], convection, convection[0][0] ** 2
    mass = mass_matrix(structure, group, point, params)
    if len(mass) == 1:
        return [[jnp.sign(mass[0][0])]], convection, convection[0][0] ** 2
    return mass, convection, trace_of_square(divided(mass, convection))


def _at_face(structure: Structure, local: Local, group: Waves, s: int, diffusion: bool) -> Any:
    """Return M, C, the bound and, if wanted, each row's B for its own field."""

    def at(point: Point) -> list[Any]:
        bends = [
            principal(structure, point, local.params, 2, j)[i]
            if diffusion and structure.order[i, j] == 2
            else 0.0
            for i, j in zip(group.rows, group.fields, strict=True)
        ]
        return [*_coefficients(structure, group, point, local.params), bends]

    def at_node(k: int) -> list[Any]:
        point = _face_point(structure, local, s, float(k - s))
        if group.sloped:
            return at(point)
        point = point._replace(x=local.mesh["beside x"][k])
        return local.once(("coefficients", group, k, diffusion), lambda: at(point))

    smoothed = structure.order[group.rows[0], group.fields[0]] == 2 and structure.diffusion_varies
    if len(group.rows) == 1 and (smoothed or not group.nonlinear):
        mass, convection, _, bends = at(_face_point(structure, local, s, 0.5))
        return mass, convection, jnp.abs(convection[0][0]), bends
    # Both nodes count, or a jump through zero speed would stand still without diffusion.
    means = jax.tree.map(lambda p, q: (p + q) / 2, at_node(s), at_node(s + 1))
    return means[0], means[1], root(means[2]), means[3]


def _carried(local: Local, s: int, j: int, length: float, open_ends: Open) -> tuple[Any, Any]:
    """Return the slopes by which a field is carried to the face, from the left and the right.

    Unlimited, each is (outer + 2 inner)/3. Where the field is rough this is multiplied by
    3 outer inner/(2 outer^2 - outer inner + 2 inner^2), Koren's differentiable limiter.
    """
    exists, h = [local.mesh["exists"][k] > 0 for k in (s - 1, s + 1)], local.mesh["h"][s]

    def three(source: Local) -> tuple[Any, Any, Any]:
        inner, outer = source.slope(s)[j], (source.slope(k)[j] for k in (s - 1, s + 1))
        a, c = (jnp.where(e, slope, inner) for e, slope in zip(exists, outer, strict=True))
        return a, inner, c

    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    rough = local.ranges[j] * _ROUGH * jnp.minimum(400 * h / length, 1) + eps**0.6 * local.sizes[j]
    unit = h / jnp.where(rough > 0, rough, 1.0)
    a, b, c = (slope * unit for slope in three(local.coefficients))
    # The second differences keep it acting where the third passes through zero within a front.
    third = (a - 2 * b + c) ** 2 + ((a - b) ** 2 + (b - c) ** 2) / 100
    acting = (third / (1 + third)) ** 2
    slopes, found = three(local), []
    for side, outer in enumerate((a, c)):
        gap = 2 * (outer - b) ** 2
        kept = 1 - acting * gap / (gap + 3 * outer * b + 0.1)
        value = kept * (slopes[2 * side] + 2 * slopes[1]) / 3
        found.append(jnp.where(exists[side], value, 0.0) if open_ends[side] else value)
    return found[0], found[1]


def _fitted(convection: Any, diffusion: Any, h: Any) -> Any:
    """Return what turns B into B z coth(z), where z = C h/2B is half the cell's Peclet number."""
    half = convection * h / 2
    strong = jnp.abs(half) > 1e8 * jnp.abs(diffusion)
    z = half / jnp.where(strong | (diffusion == 0), 1.0, diffusion)
    small = jnp.abs(z) < 0.05
    safe = jnp.where(small, 1.0, z)
    series = z * (1 / 3 - z**2 * (1 / 45 - z**2 * 2 / 945))
    fitted = half * jnp.where(small, series, 1 / jnp.tanh(safe) - 1 / safe)
    return jnp.where(strong, jnp.abs(half) * jnp.sign(diffusion), fitted)


def face_dissipation(
    structure: Structure,
    local: Local,
    group: Waves,
    row: int,
    s: int,
    first_order: bool,
    open_ends: Open,
) -> Any:
    """Return the correction to a row's flux through the face after node s."""

    def compute() -> dict[int, Any]:
        h, slopes = local.mesh["h"][s], [local.slope(s)[j] for j in group.fields]
        if not structure.differential[list(group.rows)].any():
            (i,), (j,), point = group.rows, group.fields, _face_point(structure, local, s, 0.5)
            drift, own = (principal(structure, point, local.params, k, j)[i] for k in (1, 2))
            return {i: _fitted(drift, own, h) * slopes[0]}
        mass, convection, bound, bends = _at_face(structure, local, group, s, not first_order)
        rows = [(a, i) for a, i in enumerate(group.rows) if structure.differential[i]]
        if first_order:
            return {i: -bound * h / 2 * dot(mass[a], slopes) for a, i in rows}
        length = structure.form.x[1] - structure.form.x[0]
        sides = [_carried(local, s, j, length, open_ends) for j in group.fields]
        shift = [left - right for left, right in sides]
        gap = [2 * slope - sum(pair) for slope, pair in zip(slopes, sides, strict=True)]
        fluxes = {}
        for a, i in rows:
            flux = h / 4 * (dot(convection[a], shift) - bound * dot(mass[a], gap))
            if structure.order[i, group.fields[a]] == 2:
                own = bends[a]
                flux *= _share(bound * h * mass[a][a], own)
                if group.drift:
                    flux = _with_fitting(local, s, group.fields[0], convection[0][0], own, flux)
            fluxes[i] = flux
        return fluxes

    key = ("dissipation", group, s, first_order)
    return local.at_face(("correction", row), s, lambda: local.once(key, compute)[row])


def _with_fitting(local: Local, s: int, j: int, drift: Any, diffusion: Any, for_waves: Any) -> Any:
    """Take the fitted flux where drift and diffusion nearly cancel, as it is exact there.

    Where drift prevails it is only of first order, and gives way to the formula for waves.
    """
    added, state = _fitted(drift, diffusion, local.mesh["h"][s]), local.coefficients
    diffusive = (diffusion + added) * state.slope(s)[j]
    prevails = _share(drift * state.between(s, 0.5)[j] + diffusive, diffusive) ** 2
    prevails = jnp.where(diffusion == 0, 1.0, prevails)
    return prevails * for_waves + (1 - prevails) * added * local.slope(s)[j]


def is_conservative(structure: Structure, row: int) -> bool:
    return bool(structure.fluxes[row].any())


def is_radial(structure: Structure, row: int) -> bool:
    radial = np.array(structure.form.radial, bool)
    return structure.form.power > 0 and bool((structure.fluxes[row] & radial).any())


def inner_dissipation(
    structure: Structure, local: Local, group: Waves, row: int, first_order: bool, open_ends: Open
) -> Any:
    if first_order and not is_conservative(structure, row):
        # At the node's own speed, this turns the central formula into the one-sided one.
        point = inner_point(structure, local.coefficients, "central")
        mass, convection, square = _coefficients(structure, group, point, local.params)
        bound = jnp.abs(convection[0][0]) if len(mass) == 1 else root(square)
        share = local.mesh["left share"][0]
        bends = [local.slope(0)[j] - local.slope(-1)[j] for j in group.fields]
        return -bound * jnp.maximum(share, 1 - share) * dot(mass[group.rows.index(row)], bends)
    left, right = (
        face_dissipation(structure, local, group, row, s, first_order, open_ends) for s in (-1, 0)
    )
    return divergence(local, left, right, is_radial(structure, row))
