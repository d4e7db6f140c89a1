"""Rodas5P, a Rosenbrock method of order 5 for index 1 and a mass matrix that is constant in time.

Coefficients: G. Steinebach, BIT Numerical Mathematics 63 (2023), article 27.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.segments import stored
from .._compiler.xla_workarounds import largest
from .._linalg.solver import Factored
from .._semidiscrete import Data, Steppable, shifted_jacobian
from .step import Keeping, Method, Step, Stepper, Tolerance, dense, error_norm, verified

# fmt: off
_GAMMA = 0.21193756319429014
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946, 1.0),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946, 1.0, 1.0),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
_H = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
_TIMES, _D = (
    (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0,
     1.0, 1.0),
    (0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
     2.325825639765069, 0.0, 0.0, 0.0),
)
# fmt: on


_DIVERGED = 0.25
"""The share of a field's size that the error estimate of a fixed step may reach."""

_MOST_FUSED_RATES = 4
"""With more rows, the residual's loop would get no vector instructions if it formed the rates."""


def _tables() -> tuple[np.ndarray, ...]:
    """Append a ninth stage that solves for the defect of the dense output at mid-step.

    The embedded estimate is blind to it in algebraic fields, which are exact at a step's end.
    A tenth repeats the ninth at a pushed state, to verify the Jacobian.
    """
    a, c = (np.array([[*row, *[0.0] * (8 - len(row))] for row in table]) for table in (_A, _C))
    change, bends = a[7] + np.eye(8)[7], np.array(_H)
    middle = dense(np.zeros(8), change, tuple(bends), 0.5)  # type: ignore[arg-type]
    rate = change + (bends[1] + bends[2]) / 4
    weights = np.hstack([np.vstack([a, middle, middle]), np.vstack([-c, rate, rate])])
    return weights, np.array([*_TIMES, 0.5, 0.5]), np.array([*_D, 0.0, 0.0]), change, bends


*_STAGES, _CHANGE, _BENDS = _tables()


def _combine(weights: Any, stages: Sequence[Array]) -> Array:
    return sum((weights[j] * stages[j] for j in range(1, 8)), weights[0] * stages[0])


@partial(jax.checkpoint, prevent_cse=False)
def _state_and_rate(u: Array, pace: Array, weights: Array, stages: Array) -> tuple[Array, Array]:
    """A checkpoint, or reverse mode would keep each weight in an array of its own."""
    earlier = jnp.unstack(stages)
    return u + _combine(weights[:8], earlier), pace * _combine(weights[8:], earlier)


def _build(system: Steppable, solver: str, adaptive: bool) -> Stepper:
    rows, steep = system.equations, not system.traits.polynomial

    def step(
        data: Data,
        t: Array,
        h: Array,
        u: Array,
        _: None,
        tolerance: Tolerance,
        estimate: bool,
        matrix: Factored | None = None,
    ) -> Step:
        if matrix is None:
            shifted = shifted_jacobian(rows, 1 / (_GAMMA * h), data, t, u)
            (matrix,) = rows.factored(shifted, solver=solver)
        drift: Any = 0.0
        if not system.traits.autonomous:
            drift = jax.jvp(lambda t: rows.residual(data, t, u), (t,), (h,))[1]
            # Data such as sqrt(t) have no slope at the start. The estimate then shortens the step.
            drift = jnp.where(jnp.isfinite(drift), drift, 0)

        push, pace = lax.stop_gradient(tolerance.scale(u)), 1 / h

        def stage(stages: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
            i, weights, time, d = row
            state, rate = _state_and_rate(u, pace, weights, stages)
            if steep and estimate:
                pushed = jnp.where(i == 9, system.in_use(data, push), 0)
                state, rate = state + pushed, rate + pushed * (1 / (_GAMMA * h))
            state, rate = stored(state), stored(rate) if len(u) > _MOST_FUSED_RATES else rate
            k = matrix.solve(-rows.residual(data, t + time * h, state, rate) - d * drift)
            return lax.dynamic_update_index_in_dim(
                stages, k, i, 0, allow_negative_indices=False
            ), None

        count = 9 + steep if estimate else 8
        table = (np.arange(count), *(jnp.asarray(a[:count], u.dtype) for a in _STAGES))
        stages = lax.scan(stage, jnp.zeros((count, *u.shape), u.dtype), table)[0]
        each = jnp.unstack(stages)
        change = _combine(_CHANGE.tolist(), each)
        bends = tuple(_combine(row, each) for row in _BENDS.tolist())
        if not estimate:
            # Too long a fixed step can diverge within its stages, yet end on finite values.
            old, new, error = lax.stop_gradient((abs(u), abs(u + change), abs(each[7])))
            size = jnp.maximum(largest(jnp.maximum(old, new)), tolerance.typical)
            return Step(change, bends, largest(largest(error) / (_DIVERGED * size)))
        errors = stages[7:9]
        if steep:
            checked = system.in_use(data, verified(each[8], push, each[8] - each[9]))
            errors = jnp.stack([each[7], checked])
        return Step(change, bends, error_norm(errors, tolerance.scale(u, u + change)[None]))

    return step


def _keeping(system: Any, adaptive: bool) -> Keeping | None:
    """The method needs its exact matrix, which only constant Jacobians leave the same."""
    if not (system.traits.price and system.traits.constant):
        return None
    rows, step = system.equations, _build(system, "", adaptive)

    def stepper(data: Data, t: Array, held: Array, u: Array, _: None) -> Stepper:
        jacobian, mass = (rows.jacobian(by, data, t, u) for by in ("u", "ut"))
        (inverse,) = rows.inverses(jacobian + mass * (1 / (_GAMMA * held)))

        def with_these(data: Data, t: Array, h: Array, *more: Any, **_: Any) -> Step:
            matrix = inverse.of(jacobian + mass * (1 / (_GAMMA * h)))
            return step(data, t, h, *more, matrix)._replace(effort=1.0)

        return with_these

    return Keeping(stepper, (0.999, 1.001), system.traits.price)


RODAS5P = Method(_build, error_order=5, cost=10, keeps=_keeping)
