"""The paper's fractional-step splitting with approximate factorisation.

    (A + tau L1) w = f(t + tau) - L_h[u] u,    (I + tau L2) (u_new - u)/tau = w,

where L1 holds the algebraic rows and A L2 the differential ones. The second system is solved as
(E + tau L_diff) v = E w, with E the mass matrix completed to a regular one, which also serves a
mass matrix that is not diagonal. Both are block triangular, and the sweep solves only their
diagonal blocks.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._linalg.solver import factored
from .._space.assembly import Data
from .._space.local import Local, Stencil
from .._space.rows import INSIDE, Row
from .._space.stencils import inner_point
from .._space.system import System
from .step import Method, Step, Stepper


def _mass_only(stencil: Stencil, local: Local) -> Any:
    """Return A u/tau: the row's mass terms alone. The step arrives in the place of u_t."""
    state = local.but(u=local.held)
    scaled = {
        s: tuple(a * b for a, b in zip(local.u[s], local.ut[s], strict=True)) for s in local.u
    }
    return state.rate_of(stencil, ut=scaled)


def _unit(slot: int, local: Local) -> Any:
    return local.u[0][slot]


def _by_rows(system: System) -> tuple[dict, dict, dict]:
    """Return stencils whose Jacobians are A/tau + L1, E/tau and L_diff."""

    def completion(slot: int, row: Row) -> Stencil:
        if row.differential:
            return partial(_mass_only, row.stencil)
        # A condition on a differential field holds for v as it does for w.
        follows = system.rows.sites[INSIDE][slot].differential and row.spatial[slot] != 0
        return row.stencil if follows else partial(_unit, slot)

    first, left, second = {}, {}, {}
    for site, rows in system.rows.sites.items():
        left[site] = {slot: completion(slot, row) for slot, row in enumerate(rows)}
        first[site] = {
            j: left[site][j] if r.differential else r.stencil for j, r in enumerate(rows)
        }
        second[site] = {slot: row.stencil for slot, row in enumerate(rows) if row.differential}
    return first, left, second


def _by_partition(system: System) -> tuple[dict, dict, dict]:
    """Return stencils whose Jacobians are A/tau + L - A L2, I/tau and the user's L2."""
    partition, fields = system.original.partition, range(system.size)
    assert partition is not None

    def second(i: int, local: Local) -> Any:
        return partition(
            inner_point(system.structure, local, system.rows.formula(i)), local.params
        )[i]

    def first(site: int, row: Row, local: Local) -> Any:
        rate = tuple(
            local.u[0][i] * local.ut[0][i] - (second(i, local) if site == INSIDE else 0.0)
            for i in fields
        )
        return row.stencil(local.but(ut=dict.fromkeys(local.ut, rate)))

    def identity(i: int, local: Local) -> Any:
        return local.u[0][i] * local.ut[0][i]

    sites = system.rows.sites
    return (
        {s: {j: partial(first, s, row) for j, row in enumerate(sites[s])} for s in sites},
        {s: {i: partial(identity, i) for i in fields} for s in sites},
        {INSIDE: {i: partial(second, i) for i in fields}},
    )


def _build(system: System, solver: str, adaptive: bool) -> Stepper:
    frozen = system.form.matrix_form
    stencils = _by_partition(system) if system.original.partition else _by_rows(system)
    first, left, second = (system.operator(part, frozen) for part in stencils)
    whole = system.part(lambda slot, row: True, frozen)

    def step(data: Data, t: Array, h: Array, u: Array, *_: Any) -> Step:
        rhs = -whole.residual(data, t + h, u, None, u)
        per_step = (data, t + h, u, jnp.full_like(u, 1 / h), u)
        mass = left.jacobian("u", *per_step)
        matrices = (
            first.jacobian("u", *per_step),
            mass + second.jacobian("u", data, t + h, u, None, u),
        )
        algebraic, differential = factored(*matrices, solver=solver, once=True)
        return Step(differential.solve(mass @ algebraic.solve(rhs)))

    return step


SPLITTING = Method(_build)
