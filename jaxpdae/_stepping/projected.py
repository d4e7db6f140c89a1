"""The splitting in two and three dimensions: two methods for u_t = rate(t, u).

The rate is already projected onto the constraints, so both keep their order and their estimates.
Where diffusion is no faster than convection or reaction, Kutta's explicit 3/8 rule of order 4 is
the cheapest. Otherwise diffusion is implicit, in a W-method: a Rosenbrock method whose order holds
for any matrix W in place of the Jacobian. We use ROS34PW2, of order 3 (J. Rang and L. Angermann,
BIT Numerical Mathematics 45, 2005).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._semidiscrete import Data, Projected
from .step import Method, Step, Stepper, Tolerance, error_norm

STABLE_STEP = 2.7
"""The longest explicit step, times the fastest rate of decay."""

_KUTTA = ((1 / 3,), (-1 / 3, 1.0), (1.0, -1.0, 1.0), (1 / 8, 3 / 8, 3 / 8, 1 / 8))
_KUTTA_ERROR = (1 / 24, -1 / 8, 1 / 8, 1 / 8, -1 / 6)

_GAMMA = 0.43586652150845900
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMAS = _GAMMA * np.eye(4) + np.array(
    [
        [0, 0, 0, 0],
        [-0.87173304301691801, 0, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, 0, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
    ]
)
_WEIGHTS = _ALPHA[3] + _GAMMAS[3]
_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.21793326075422950])


def _bend() -> np.ndarray:
    """Return the weights of a dense output of order 2 that is right for stiff components too."""
    times, stiff = _ALPHA.sum(axis=1), np.linalg.inv(_ALPHA + _GAMMAS).sum(axis=1)
    return np.linalg.solve(
        np.stack([np.ones(4), times, _GAMMAS.sum(axis=1), stiff]), [0, -0.5, 0, 0]
    )


# The stages are changed as by Hairer and Wanner (section IV.7), which spares products with W.
_BACK = np.linalg.inv(_GAMMAS)
_STAGES = (_ALPHA @ _BACK, np.eye(4) - _GAMMA * _BACK, _ALPHA.sum(axis=1), _GAMMAS.sum(axis=1))
_RESULTS = np.stack([_WEIGHTS, _bend(), _WEIGHTS - _EMBEDDED]) @ _BACK


def _sum(weights: Any, trees: Any, start: Any = None) -> Any:
    def combined(*arrays: Array) -> Array:
        parts = [weight * array for weight, array in zip(weights, arrays, strict=False)]
        return sum(parts[1:], parts[0])

    total = jax.tree.map(combined, *trees)
    return total if start is None else jax.tree.map(jnp.add, start, total)


def _judged(error: Array, u: Array, change: Array, tolerance: Tolerance, estimate: bool) -> Array:
    if estimate:
        return error_norm(error, tolerance.scale(u, u + change))
    # A fixed step that is too long for its explicit terms diverges, with finite values at first.
    size = jnp.maximum(jnp.abs(u).max(axis=1), tolerance.typical)
    return lax.stop_gradient(jnp.max(jnp.abs(error).max(axis=1) / size))


def _explicit(system: Projected, solver: str, adaptive: bool) -> Stepper:
    rate = jax.jit(system.rate)

    def step(
        data: Data, t: Array, h: Array, u: Array, first: Array, tolerance: Tolerance, estimate: bool
    ) -> Step:
        start = system.unpacked(u)
        # The last rate of one step is the first of the next, unless the data may jump between them.
        rates = [system.unpacked(first) if system.autonomous else rate(data, t, start)]
        for row in _KUTTA:
            rates.append(rate(data, t + sum(row) * h, _sum([h * a for a in row], rates, start)))
        change, error = (
            system.packed(_sum([h * b for b in row], rates)) for row in (_KUTTA[3], _KUTTA_ERROR)
        )
        first, last = (
            first if system.autonomous else system.packed(rates[0]),
            system.packed(rates[4]),
        )
        bends = h * first - change, 2 * change - h * (first + last)
        return Step(change, bends, _judged(error, u, change, tolerance, estimate), memory=last)

    return step


def _implicit(system: Projected, solver: str, adaptive: bool) -> Stepper:
    def step(
        data: Data, t: Array, h: Array, u: Array, _: None, tolerance: Tolerance, estimate: bool
    ) -> Step:
        start, drift = system.unpacked(u), None
        if not system.autonomous:
            drift = jax.jvp(lambda t: system.rate(data, t, start), (t,), (h,))[1]
            drift = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), drift)

        def stage(stages: Any, row: tuple[Array, ...]) -> tuple[Any, None]:
            i, a, c, time, d = row
            earlier = [jax.tree.map(lambda s, k=k: s[k], stages) for k in range(3)]
            rate = system.rate(data, t + time * h, _sum(a, earlier, start))
            rate = rate if drift is None else _sum([d], [drift], rate)
            found = system.smoothed(data, _GAMMA * h, _sum([_GAMMA * h, *c], [rate, *earlier]))
            return jax.tree.map(
                lambda s, new: lax.dynamic_update_index_in_dim(s, new, i, 0), stages, found
            ), None

        blank = jax.tree.map(lambda a: jnp.zeros((4, *a.shape), a.dtype), start)
        stages = lax.scan(
            stage, blank, (jnp.arange(4), *(jnp.asarray(a, u.dtype) for a in _STAGES))
        )[0]
        each = [jax.tree.map(lambda s, k=k: s[k], stages) for k in range(4)]
        change, bend, error = (system.packed(_sum(row, each)) for row in _RESULTS.tolist())
        return Step(change, (bend,), _judged(error, u, change, tolerance, estimate))

    return step


EXPLICIT = Method(_explicit, error_order=4, remembers=True, cost=4, on_edge=True)
DIFFUSIVE = Method(_implicit, error_order=3, cost=10, on_edge=True)
