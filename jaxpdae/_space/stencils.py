"""Difference formulas at inner nodes."""

from typing import Any

import jax.numpy as jnp

from .._problem.form import Point, Values
from .local import Local, blend
from .structure import Structure

LEAN = {"central": 0.5, "forward": 1.0, "backward": 0.0}
"""Where between two nodes each formula takes the value that crosses their face."""


def nodal_flux(structure: Structure, local: Local, s: int, slope: Values, x: Any = None) -> Values:
    x = local.mesh["x"][s] if x is None else x
    point = Point(local.t, x, local.u[s], ux=slope, frozen=local.frozen_at(s))
    return structure.form.flux(point, local.params)


def face_flux(structure: Structure, local: Local, s: int, lean: float = 0.5) -> Values:
    """Return the fluxes through the face between the nodes s and s + 1."""

    def compute() -> Values:
        slope, face = local.slope(s), local.mesh["face"][s]
        point = Point(local.t, face, local.between(s, lean), ux=slope)
        inside = structure.form.flux(point._replace(frozen=local.frozen_at(s, lean)), local.params)
        # Without a slope in it, a flux is averaged from the nodes, as in the paper.
        nodal = blend(*(nodal_flux(structure, local, k, slope) for k in (s, s + 1)), lean)  # type: ignore[call-arg]
        diffusive: Any = structure.flux_slopes.any(axis=1)
        return tuple(a if d else b for a, b, d in zip(inside, nodal, diffusive, strict=True))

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
        return Point(
            local.t,
            mesh["x"][s],
            local.u[s],
            local.ut[s],
            blend(before, after, mesh["left share"][s] if formula == "central" else lean),
            tuple(divergence(local, a, b, False, s) for a, b in zip(before, after, strict=True)),
            tuple(
                divergence(local, a, b, radial and form.power > 0, s)
                for a, b, radial in zip(*faces, form.radial, strict=True)
            ),
            local.frozen_at(s),
        )

    return local.once(("point", formula, s), compute)


def sliver(local: Local, s: int) -> Any:
    """Return a step into interval s that clears the rounding error in a node's position."""
    return local.mesh["h"][s] * float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3)


def inner_equation(structure: Structure, local: Local, formula: str, row: int) -> Any:
    point = inner_point(structure, local, formula)

    def at(key: str, x: Any) -> Any:
        residual = structure.form.residual
        return local.once((key, formula), lambda: residual(point._replace(x=x), local.params))[row]

    if not structure.jumps[row]:
        return at("node", point.x)
    # A coefficient that jumps at the node counts with each half of the cell.
    # At the seam of a periodic domain the left half lies at the far end.
    before = local.mesh["face"][-1] + local.mesh["h"][-1] / 2 - sliver(local, -1)
    left, right = at("left", before), at("right", point.x + sliver(local, 0))
    return right + local.mesh["left share"][0] * (left - right)


def interval_equation(structure: Structure, local: Local, s: int, share: float, row: int) -> Any:
    """Evaluate a first-order constraint on the interval from node s to node s + 1.

    With share = 0.5 this is the box scheme, of second order and free of odd-even modes.
    """

    def compute() -> Values:
        form, mesh, slope = structure.form, local.mesh, local.slope(s)
        a, h = mesh["face"][s] - mesh["h"][s] / 2, mesh["h"][s]
        b, m = a + h, form.power
        volume = h * sum(a**k * b ** (m - k) for k in range(m + 1)) / (m + 1)
        fluxes = (nodal_flux(structure, local, k, slope) for k in (s, s + 1))
        w = tuple(
            (b**m * right - a**m * left) / volume
            if radial and m
            else (right - left) * mesh["1/h"][s]
            for left, right, radial in zip(*fluxes, form.radial, strict=True)
        )
        zeros = (jnp.zeros(()),) * form.size
        x = mesh["face"][s] if share == 0.5 else mesh["x"][s + int(share)]
        point = Point(local.t, x, local.between(s, share), zeros, slope, zeros, w)
        return form.residual(point._replace(frozen=local.frozen_at(s, share)), local.params)

    return local.once(("interval", s, share), compute)[row]
