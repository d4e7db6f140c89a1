"""The paper's fractional-step splitting with approximate factorisation.

    (A + tau L1) w = f(t + tau) - L_h[u] u,    (I + tau L2) (u_new - u)/tau = w,

where L1 holds the algebraic rows and A L2 the differential ones. The second system is solved as
(E + tau L_diff) v = E w, with E the mass matrix completed to a regular one, which also serves a
mass matrix that is not diagonal. Both are block triangular, and the sweep solves only their
diagonal blocks.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._semidiscrete import Data, Semidiscrete
from .poles import checked
from .step import Method, Step, Stepper


def _build(system: Semidiscrete, solver: str, adaptive: bool) -> Stepper:
    whole, factors = system.frozen(), system.factors_of_splitting()
    first, left, second = factors["first"], factors["mass"], factors["second"]

    def step(data: Data, t: Array, h: Array, u: Array, *_: Any) -> Step:
        rhs = -whole.residual(data, t + h, u, None, u)
        per_step = (data, t + h, u, jnp.full_like(u, 1 / h), u)
        mass = left.jacobian("u", *per_step)
        matrices = (factor.jacobian("u", *per_step) for factor in (first, second))
        algebraic, differential = whole.factored(*matrices, solver=solver, once=True)
        change = differential.solve(mass @ algebraic.solve(rhs))
        return checked(system, solver, data, t, h, u, change, rhs)

    return step


SPLITTING = Method(_build)
