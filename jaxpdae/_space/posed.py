"""A test, cheap enough for every run, for equations whose short waves grow without bound.

It looks at the leading coefficients of each group of coupled equations. Diffusion must not run
backwards, and the speeds of waves must be real. It passes over groups that other equations may
rescue, as a fourth derivative does for a backward second one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.graphs import components
from .._mesh.coefficients import divided
from .._mesh.posedness import GROWTH, LARGEST_GROUP, OF_THE_LARGEST, diffusion_margins, wave_margins
from .._problem.form import Point
from .._semidiscrete import Data
from .grid import REACH
from .speeds import leading_matrix, mass_matrix, speed_matrix
from .structure import Structure, Waves
from .system import System


class Suspect(NamedTuple):
    group: Waves
    order: int  # 2 for diffusion, 1 for waves
    varies: bool  # in the course of a run


def _stands_alone(structure: Structure, group: Waves) -> bool:
    """Say whether all other fields under a derivative in the group evolve, or are smoothed."""
    rows = list(group.rows)
    held = (structure.order[rows] > 0).any(axis=0) | structure.mass[rows].any(axis=0)
    for j in (j for j in np.flatnonzero(held).tolist() if j not in group.fields):
        i = structure.own.index(j)
        elliptic = structure.order[i, j] == 2 and np.sum(structure.order[i] > 0) == 1
        if not (structure.differential[i] or elliptic) or structure.mass[rows, j].any():
            return False
    return True


def suspects(system: System) -> list[Suspect]:
    structure, found = system.structure, []
    links = ((structure.order == 2) | structure.mass) & structure.differential[:, None]
    links |= (structure.order == 0) & structure.pointwise[:, None]
    for rows in components(links[:, list(structure.own)]) if system.index < 2 else ():
        group = Waves(rows, tuple(structure.own[i] for i in rows))
        diffuses = (structure.order[np.ix_(*(group.rows, group.fields))] == 2).any()
        if diffuses and structure.differential[list(rows)].any():
            found.append(Suspect(group, 2, structure.diffusion_varies or structure.mass_varies))
    for group in system.closure.hyperbolic or structure.waves(first_order_only=True):
        if structure.order[list(group.rows)].max() == 1 and system.index < 2 < len(group.rows) + 1:
            varies = group.nonlinear or not structure.autonomous or bool(system.form.scalars.names)
            found.append(Suspect(group, 1, varies))
    return [
        suspect
        for suspect in found
        if len(suspect.group.rows) <= LARGEST_GROUP and _stands_alone(structure, suspect.group)
    ]


def _margins(structure: Structure, suspect: Suspect, point: Point, params: Any) -> Array:
    """Return numbers that must not be negative: diffusivities, or the spread of the speeds."""
    group = suspect.group
    if suspect.order == 1:
        count = int(structure.differential[list(group.rows)].sum())
        return wave_margins(speed_matrix(structure, group, point, params), count)
    mass = mass_matrix(structure, group, point, params)
    return diffusion_margins(divided(mass, leading_matrix(structure, group, point, params, 2)))


def nothing_seen(suspect: Suspect) -> Array:
    """Return the `largest` that `ill_posed_at` starts a run with: a zero for each margin."""
    return jnp.zeros(len(suspect.group.rows) if suspect.order == 2 else 1)


def ill_posed_at(
    system: System, suspect: Suspect, data: Data, t: Array, u: Array, span: Any, largest: Any = 0.0
) -> tuple[Array, Array]:
    """Return a mask of the intervals, and the `largest` size of each margin, now or before."""
    mesh = {name: data.mesh[name][REACH : REACH + u.shape[1] - 1] for name in ("face", "1/h")}
    sizes = None if data.sizes is None else tuple(data.sizes)

    def at(x: Array, u: Array, slope: Array) -> Array:
        point = Point(t, x, (), ux=tuple(slope[: system.size]), sizes=sizes).holding(u, system.size)
        return _margins(system.structure, suspect, point, data.params)

    middle, slopes = (u[:, 1:] + u[:, :-1]) / 2, jnp.diff(u) * mesh["1/h"][None]
    margins = jax.vmap(at, (0, 1, 1), 1)(mesh["face"], middle, slopes)
    margins = jnp.where(jnp.isfinite(margins), margins, 0)
    largest = jnp.maximum(largest, jnp.abs(margins).max(axis=1))
    growth = -margins * (span * mesh["1/h"] ** suspect.order)[None]
    wrong = (margins < -OF_THE_LARGEST * largest[:, None]) & (growth > GROWTH)
    return wrong.any(axis=0), largest
