"""Upwinding, written as central differences plus a correction to the flux through each face.

The formulas at a face are in `_convection.py`; this finds their coefficients on a line.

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

from .. import _convection as formulas
from .._mesh.coefficients import Matrix, divided, dot, root, trace_of_square
from .._problem.form import Point, along
from .local import Local
from .quadrature import cell_mean, has_rules, series_weights
from .speeds import completed, leading_matrix, mass_matrix, principal
from .stencils import divergence, face_flux, gradients, inner_point
from .structure import Structure, Waves

Open = tuple[bool, bool]
"""For each end, whether waves may enter there with no data of their own."""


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


def _is_averaged(structure: Structure, local: Local, group: Waves) -> bool:
    """Say whether the data of a single row are integrated between the nodes, and not sampled."""
    row, terms = group.rows[0], structure.terms
    return has_rules(local) and bool(
        terms.on_x[row] or terms.flux_on_x[structure.fluxes[row]].any()
    )


def _along_edge(
    structure: Structure, local: Local, group: Waves, s: int, point: Point
) -> tuple[Any, Any]:
    """Return a single row's C and B, averaged between two nodes as its central flux is.

    The Peclet number is then the integral of C/B, which is the potential's difference.
    """
    (i,), (j,), terms = group.rows, group.fields, structure.terms
    points, weights = (local.mesh[f"face {part}"][s] for part in ("points", "weights"))

    def coefficient(order: int) -> Any:
        return jax.vmap(
            lambda x: principal(structure, point._replace(x=x), local.params, order, j)[i]
        )(points)

    if structure.order[i, j] < 2:
        return jnp.sum(weights * coefficient(1)), 0.0
    drifts, bends = coefficient(1), coefficient(2)
    in_series = series_weights(weights, bends)
    whole = (structure.fluxes[i] & terms.flux_sloped & terms.flux_values[:, j]).any()
    return jnp.sum((in_series if whole else weights) * drifts), jnp.sum(in_series * bends)


def _to_face_flux(structure: Structure, local: Local, row: int, s: int) -> Any:
    """Return what turns a drift's mean over two nodes into its value between them.

    A flux without a slope, as in dxx(n) + dx(v*n), is averaged from the nodes. The fitted flux
    starts from the mean of v between the nodes, times that of n.
    """
    form, terms = structure.form, structure.terms
    nodal = structure.fluxes[row] & ~terms.flux_sloped & terms.flux_on_x
    if not nodal.any():
        return 0.0
    point = _face_point(structure, local, s, 0.5)
    middle = point._replace(u=local.between(s, 0.5), frozen=local.frozen_at(s, 0.5))
    changes: list[Any] = [0.0] * len(nodal)
    for k in np.flatnonzero(nodal).tolist():

        def flux(at: Point, k: int = k) -> Any:
            return form.flux(at, local.params)[k]

        mean = cell_mean(local, "face", s, flux, middle, None) if has_rules(local) else flux(middle)
        changes[k] = mean - face_flux(structure, local, s)[k]
    point = completed(structure, point)
    return along(lambda at: form.residual(at, local.params)[row], point, w=tuple(changes))[1]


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
        point = _face_point(structure, local, s, 0.5)
        mass, convection, _, bends = at(point)
        if _is_averaged(structure, local, group):
            drift, bend = _along_edge(structure, local, group, s, point)
            convection, bends = [[drift]], [bend]
        return mass, convection, jnp.abs(convection[0][0]), bends
    # Both nodes count, or a jump through zero speed would stand still without diffusion.
    means = jax.tree.map(lambda p, q: (p + q) / 2, at_node(s), at_node(s + 1))
    return means[0], means[1], root(means[2]), means[3]


def _carried(local: Local, s: int, j: int, length: float, open_ends: Open) -> tuple[Any, Any]:
    """Return the slopes by which field j is carried to the face, from the left and the right."""
    exists, h = [local.mesh["exists"][k] > 0 for k in (s - 1, s + 1)], local.mesh["h"][s]

    def three(source: Local) -> tuple[Any, Any, Any]:
        inner, outer = source.slope(s)[j], (source.slope(k)[j] for k in (s - 1, s + 1))
        a, c = (jnp.where(e, slope, inner) for e, slope in zip(exists, outer, strict=True))
        return a, inner, c

    ripple = formulas.ripple_height(local.ranges[j], local.sizes[j], h, length)
    unit = h / jnp.where(ripple > 0, ripple, 1.0)
    found = formulas.limited_slopes(three(local), [a * unit for a in three(local.coefficients)])
    left, right = (
        jnp.where(exists[side], value, 0.0) if open_ends[side] else value
        for side, value in enumerate(found)
    )
    return left, right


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
            if _is_averaged(structure, local, group):
                drift, own = _along_edge(structure, local, group, s, point)
            fitted = formulas.fitted_diffusion(drift, own, h) * slopes[0]
            return {i: fitted + _to_face_flux(structure, local, i, s)}
        mass, convection, bound, bends = _at_face(structure, local, group, s, not first_order)
        rows = [(a, i) for a, i in enumerate(group.rows) if structure.differential[i]]
        if first_order:
            return {i: -bound * h / 2 * dot(mass[a], slopes) for a, i in rows}
        length = structure.form.x[1] - structure.form.x[0]
        sides = [_carried(local, s, j, length, open_ends) for j in group.fields]
        pairs = [formulas.shift_and_gap(a, *b, h) for a, b in zip(slopes, sides, strict=True)]
        shift, gap = map(list, zip(*pairs, strict=True))
        fluxes = {}
        for a, i in rows:
            flux = dot(convection[a], shift) - bound * dot(mass[a], gap)
            if structure.order[i, group.fields[a]] == 2:
                own = bends[a]
                flux *= formulas.dominance(bound * h * mass[a][a], own)
                if group.drift:
                    flux = _with_fitting(local, s, group.fields[0], convection[0][0], own, flux)
                    flux += _to_face_flux(structure, local, i, s)
            fluxes[i] = flux
        return fluxes

    key = ("dissipation", group, s, first_order)
    return local.at_face(("correction", row), s, lambda: local.once(key, compute)[row])


def _with_fitting(local: Local, s: int, j: int, drift: Any, diffusion: Any, for_waves: Any) -> Any:
    """Blend the fitted flux into the correction for waves."""
    added, state = (
        formulas.fitted_diffusion(drift, diffusion, local.mesh["h"][s]),
        local.coefficients,
    )
    value, slope = state.between(s, 0.5)[j], state.slope(s)[j]
    prevails = formulas.weight_of_waves(drift, diffusion, added, value, slope)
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
