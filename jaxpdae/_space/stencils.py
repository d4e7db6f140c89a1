"""Difference formulas at inner nodes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._convection import LEAN
from .._problem.form import Point, Pointwise, Values, along, replaced
from .local import Local, blend
from .quadrature import Place, cell_mean, face_data, has_rules, path_mean
from .refraction import slopes_at
from .structure import Structure

Halves = Sequence[tuple[int, Any]]
"""The intervals that a node's cell reaches into, with the share of the cell in each."""


def _first(slot: str, holds: np.ndarray) -> Place | None:
    return (slot, int(np.argmax(holds))) if holds.any() else None


def _entry(function: Pointwise, params: Any, k: int) -> Callable[[Point], Any]:
    return lambda at: function(at, params)[k]


def _at_node(
    local: Local, s: int, function: Pointwise, point: Point, on_x: np.ndarray, fields: np.ndarray
) -> Values:
    """Evaluate potentials or fluxes at a node, whose state stands for its whole cell."""
    values = function(point, local.params)
    for k in np.flatnonzero(on_x).tolist() if has_rules(local) else ():
        one = _entry(function, local.params, k)
        values = replaced(
            values, k, cell_mean(local, "cell", s, one, point, _first("u", fields[k]))
        )
    return values


def _ends(structure: Structure, local: Local, s: int) -> tuple[Point, ...] | None:
    """Return `Point.around` for the interval from node s to node s + 1."""
    if not structure.form.graph.may_jump:
        return None
    return tuple(Point(None, local.mesh["x"][k], local.u[k]) for k in (s, s + 1))


def _neighbours(structure: Structure, local: Local, s: int) -> tuple[Point, ...] | None:
    """Return `Point.around` for node s. The slopes are carried on from its two faces."""
    if not structure.form.graph.may_jump:
        return None
    faces = local.slope(s - 1), local.slope(s)
    return tuple(
        Point(None, local.mesh["x"][s + k], local.u[s + k], ux=blend(*faces, k + 0.5))
        for k in (-1, 0, 1)
    )


def potentials(structure: Structure, local: Local, s: int) -> Values:
    def compute() -> Values:
        point, terms = local.point(local.mesh["beside x"][s], local.u[s]), structure.terms
        function = structure.form.potentials
        return _at_node(local, s, function, point, terms.potential_on_x, terms.potential_values)

    return local.once(("potentials", s), compute) if structure.form.potential_count else ()


def gradients(structure: Structure, local: Local, s: int) -> Values:
    """Return the potentials' difference quotients between the nodes s and s + 1."""
    pairs = zip(potentials(structure, local, s), potentials(structure, local, s + 1), strict=True)
    return tuple((b - a) * local.mesh["1/h"][s] for a, b in pairs)


def nodal_flux(structure: Structure, local: Local, s: int, slope: Values, x: Any = None) -> Values:
    """Return the fluxes at a node: at `x`, or else as the mean over its cell."""
    terms, place = structure.terms, local.mesh["x"][s] if x is None else x
    point = local.point(place, local.u[s], ux=slope, frozen=local.frozen_at(s))
    averaged = terms.flux_on_x & ~terms.flux_sloped & (x is None)
    return _at_node(local, s, structure.form.flux, point, averaged, terms.flux_values)


def sloped_flux(structure: Structure, local: Local, s: int, lean: float) -> Values:
    form, terms = structure.form, structure.terms
    point = local.point(
        local.mesh["face"][s],
        local.between(s, lean),
        ux=local.slope(s),
        g=gradients(structure, local, s),
        frozen=local.frozen_at(s, lean),
        around=_ends(structure, local, s),
    )

    def flux(at: Point, params: Any) -> Values:
        values = form.flux(at, params)
        if lean != 0.5 or not terms.flux_is_nonlinear.any():
            return values
        signals, ends = (
            form.graph.jumps_with_fields(form.graph.fluxes),
            (local.u[s], local.u[s + 1]),
        )
        means = path_mean(lambda at: form.flux(at, params), signals, params, at, *ends)
        return tuple(
            m if b else v for m, v, b in zip(means, values, terms.flux_is_nonlinear, strict=True)
        )

    values = flux(point, local.params)
    averaged = terms.flux_on_x & terms.flux_sloped & has_rules(local)
    for k in np.flatnonzero(averaged).tolist():
        one, by = _entry(flux, local.params, k), structure.flux_top(k)
        values = replaced(values, k, cell_mean(local, "face", s, one, point, by))
    return values


def face_flux(structure: Structure, local: Local, s: int, lean: float = 0.5) -> Values:
    """Return the fluxes through the face between the nodes s and s + 1."""

    def inner(k: int) -> Any:
        return local.once(("sloped", s, lean), lambda: sloped_flux(structure, local, s, lean))[k]

    def compute() -> Values:
        sloped: Any = structure.terms.flux_sloped
        inside = [
            local.at_face(("flux", k, lean), s, partial(inner, k)) if has_slope else None
            for k, has_slope in enumerate(sloped)
        ]
        if sloped.all():
            return tuple(inside)
        # Without a slope in it, a flux is averaged from the nodes, as in the paper.
        left, right = (nodal_flux(structure, local, k, local.slope(s)) for k in (s, s + 1))
        nodal = blend(left, right, lean)
        return tuple(a if d else b for a, b, d in zip(inside, nodal, sloped, strict=True))

    return local.once(("flux", s, lean), compute)


def divergence(local: Local, left: Any, right: Any, radial: bool, s: int = 0) -> Any:
    if not radial:
        return (right - left) * local.mesh["1/width"][s]
    area = local.mesh["area"]
    return (area[s] * right - area[s - 1] * left) * local.mesh["1/volume"][s]


def inner_point(structure: Structure, local: Local, formula: str, s: int = 0) -> Point:
    def compute() -> Point:
        form, lean, mesh = structure.form, LEAN[formula], local.mesh
        before, after = local.slope(s - 1), local.slope(s)
        faces = (face_flux(structure, local, k, lean) for k in (s - 1, s))
        share = mesh["left share"][s] if formula == "central" else lean
        return local.point(
            mesh["beside x" if form.x[0] < 0 < form.x[1] else "x"][s],
            local.u[s],
            ut=local.ut[s],
            ux=blend(before, after, share),
            uxx=tuple(
                divergence(local, a, b, False, s) for a, b in zip(before, after, strict=True)
            ),
            w=tuple(
                divergence(local, a, b, radial and form.power > 0, s)
                for a, b, radial in zip(*faces, form.radial, strict=True)
            ),
            frozen=local.frozen_at(s),
            g=blend(gradients(structure, local, s - 1), gradients(structure, local, s), share),
            around=_neighbours(structure, local, s),
        )

    return local.once(("point", formula, s), compute)


def _half_gradients(structure: Structure, local: Local, s: int) -> Values:
    """Return the slopes of data between node 0 and the face s.

    The face takes the mean that a flux would, so that k*dxx(u) + dx(k)*dx(u) is dx(k*dx(u)).
    """
    form, found = structure.form, gradients(structure, local, s)
    at_node, face = potentials(structure, local, 0), local.mesh["face"][s]
    for m in np.flatnonzero(~structure.terms.potential_values.any(axis=1)).tolist():

        def data(x: Any, m: int = m) -> Any:
            return form.potentials(local.point(x, local.u[0]), local.params)[m]

        value = face_data(local, s, data) if has_rules(local) else data(face)
        slope = (value - at_node[m]) * local.mesh["1/h"][s] * (2 if s == 0 else -2)
        found = replaced(found, m, slope)
    return found


def _refracted(structure: Structure, local: Local, row: int) -> dict[int, int]:
    """Return the other fields whose slopes in a row may jump with the data, and their fluxes."""
    terms = structure.terms
    if not (local.jumps and has_rules(local) and terms.on_x[row]) or terms.gradients[row]:
        return {}
    own = structure.lead[row] if structure.needs(row) else None
    return {j: k for j, k in structure.conducted.items() if terms.slopes[row, j] and j != own}


def _slopes_at(structure: Structure, local: Local, row: int, s: int, x: Any) -> Values:
    """Return the slopes at x, for the fluxes through the face s."""
    if not (fluxes := _refracted(structure, local, row)):
        return local.slope(s)
    state = {"ux": local.slope(s), "frozen": local.frozen_at(s, 0.5)}
    face = local.point(local.mesh["face"][s], local.between(s, 0.5), **state)
    rule = local.mesh["face points"][s], local.mesh["face weights"][s]
    return slopes_at(structure.form, local.params, fluxes, face, rule, x)


def _by_halves(
    structure: Structure, local: Local, row: int, halves: Halves, own_x: bool
) -> Callable[[Point], Any]:
    """Return the equation with its terms in the slopes taken on each half of the cell.

    There a slope meets the fields and data of its own face. That makes u*dx(u), v*dx(u) and
    dx(n)*dx(V) + n*dxx(V) the differences of fluxes that they are on paper, so they conserve what
    those do.
    """
    terms, residual = structure.terms, _entry(structure.form.residual, local.params, row)
    slopes = {
        s: {"ux": local.slope(s), "g": _half_gradients(structure, local, s)}
        if terms.gradients[row]
        else {"ux": local.slope(s)}
        for s, _ in halves
    }
    places = {s: (local.between(s, 0.5), local.frozen_at(s, 0.5)) for s, _ in halves}

    def equation(point: Point) -> Any:
        if terms.slope_degree[row] == 0 and not terms.gradients[row]:
            parts = ([share * slope for slope in slopes[s]["ux"]] for s, share in halves)
            return residual(point._replace(ux=tuple(map(sum, zip(*parts, strict=True)))))
        zeros = structure.form.zero_point()
        flat = point._replace(ux=zeros.ux, g=(zeros.t,) * structure.form.potential_count)
        total = residual(flat)
        for s, share in halves:
            x = point.x if own_x else local.mesh["face"][s]
            face = flat._replace(x=x, u=places[s][0], frozen=places[s][1])
            own = slopes[s] | {"ux": _slopes_at(structure, local, row, s, x)}
            if terms.slope_degree[row] <= 1:

                def carried(at: Point, own: Any = own) -> Any:
                    return along(residual, at, **own)[1]

                steep = has_rules(local) and terms.on_x[row] and not structure.has_pole(row)
                if steep and not own_x:
                    total += share * cell_mean(local, "face", s, carried, face, None)
                else:
                    total += share * carried(face)
            else:
                total += share * (residual(face._replace(**own)) - residual(face))
        return total

    return equation


def _with_own_slopes(structure: Structure, local: Local, row: int, point: Point) -> Any:
    """Evaluate a row in an inner node's cell, with the slopes of the material at the point."""
    share = local.mesh["left share"][0]
    before, after = (_slopes_at(structure, local, row, s, point.x) for s in (-1, 0))
    own, plain = blend(before, after, share), blend(local.slope(-1), local.slope(0), share)
    slopes = (g + a - b for g, a, b in zip(point.ux, own, plain, strict=True))
    return structure.form.residual(point._replace(ux=tuple(slopes)), local.params)[row]


def node_equation(
    structure: Structure, local: Local, row: int, point: Point, halves: Halves | None, key: Any
) -> Any:
    """Evaluate a row at node 0, with its data averaged over the cell where there are rules.

    `key` names the point, so that rows can share work; None if it has no name. That of an inner
    node is its formula.
    """
    terms, form = structure.terms, structure.form
    averaged = has_rules(local) and bool(terms.on_x[row] and structure.spatial[row])
    if halves and terms.sloped[row] and terms.slope_degree[row] < 3:
        own_x = bool(terms.gradients[row]) or (averaged and local.jumps)
        equation = _by_halves(structure, local, row, halves, own_x)
    elif averaged and isinstance(key, str) and _refracted(structure, local, row):
        equation = partial(_with_own_slopes, structure, local, row)
    elif averaged or key is None:
        equation = _entry(form.residual, local.params, row)
    else:
        return local.once(("residual", key), lambda: form.residual(point, local.params))[row]
    if not averaged:
        return equation(point)
    by = None if terms.gradients[row] else structure.top(row)
    return cell_mean(local, "cell", 0, equation, point, by)


def inner_equation(structure: Structure, local: Local, formula: str, row: int, split: bool) -> Any:
    """With `split`, the terms in the slopes are taken on each half of the cell."""
    point, share = inner_point(structure, local, formula), local.mesh["left share"][0]
    halves = [(-1, share), (0, 1 - share)] if split else None
    return node_equation(structure, local, row, point, halves, formula)


def interval_equation(structure: Structure, local: Local, s: int, share: float, row: int) -> Any:
    """Evaluate a first-order constraint on the interval from node s to node s + 1.

    With share = 0.5 this is the box scheme, of second order and free of odd-even modes.
    """
    form, mesh = structure.form, local.mesh

    def compute() -> Point:
        slope, h = local.slope(s), mesh["h"][s]
        a = mesh["face"][s] - h / 2
        b, m = a + h, form.power
        volume = h * sum(a**k * b ** (m - k) for k in range(m + 1)) / (m + 1)
        fluxes = (nodal_flux(structure, local, k, slope, mesh["x"][k]) for k in (s, s + 1))
        w = tuple(
            (b**m * right - a**m * left) / volume
            if radial and m
            else (right - left) * mesh["1/h"][s]
            for left, right, radial in zip(*fluxes, form.radial, strict=True)
        )
        zeros = (jnp.zeros(()),) * form.size
        return local.point(
            mesh["face"][s] if share == 0.5 else mesh["x"][s + int(share)],
            local.between(s, share),
            ut=zeros,
            ux=slope,
            uxx=zeros,
            w=w,
            frozen=local.frozen_at(s, share),
            around=_ends(structure, local, s),
            g=gradients(structure, local, s),
        )

    point = local.once(("interval", s, share), compute)
    if has_rules(local) and structure.terms.on_x[row]:
        equation = _entry(form.residual, local.params, row)
        return cell_mean(local, "face", s, equation, point, structure.top(row))
    return local.once(("box", s, share), lambda: form.residual(point, local.params))[row]
