"""The paper's unsplit scheme: (A + tau L_h[u]) (u_new - u)/tau = f(t + tau) - L_h[u] u."""

from typing import Any

from jax import Array

from .._semidiscrete import Data, Semidiscrete, shifted_jacobian
from .poles import checked
from .step import Method, Step, Stepper


def _build(system: Semidiscrete, solver: str, adaptive: bool) -> Stepper:
    # The matrix form freezes its coefficients; elsewhere L_h is the Jacobian.
    rows = system.frozen()

    def step(data: Data, t: Array, h: Array, u: Array, *_: Any) -> Step:
        at = (data, t + h, u, None, u)
        matrix = shifted_jacobian(rows, 1 / h, *at)
        (linear,) = rows.factored(matrix, solver=solver, once=True)
        rhs = -rows.residual(*at)
        return checked(system, solver, data, t, h, u, linear.solve(rhs), rhs)

    return step


LINEARLY_IMPLICIT = Method(_build)
