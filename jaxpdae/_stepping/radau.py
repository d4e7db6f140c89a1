"""Radau IIA of order 5, for index 2 and for a mass matrix that varies or degenerates.

Collocation is applied to R(t, u, u_t) = 0 as it stands. The simplified Newton iteration splits
into one real and one complex banded system (Hairer and Wanner, Solving ODEs II, section IV.8).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.solver import Factored
from .._semidiscrete import Data, Steppable
from .newton import rounding_noise
from .step import Method, Step, Stepper, Tolerance, error_norm, verified

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = np.arange(1, 4)
_TO_POWERS = np.linalg.inv(_NODES[:, None] ** _POWERS)


def _weights(s: Any, derivative: bool) -> np.ndarray:
    """Weights of the stages' increments in the collocation polynomial, or its slope, at s."""
    s = np.asarray(s)[..., None]
    return (_POWERS * s ** (_POWERS - 1) if derivative else s**_POWERS) @ _TO_POWERS


_RATES = _weights(_NODES, True)
_values, _vectors = np.linalg.eig(_RATES)
_order = np.argsort(np.abs(_values.imag) - _values.imag / 2)  # the real one, then the upper
_SHIFTS, _FROM_MODES = _values[_order], _vectors[:, _order]
_TO_MODES = np.linalg.inv(_FROM_MODES)
_BENDS = np.array([-_TO_POWERS[1] - _TO_POWERS[2], -_TO_POWERS[2]])
_PROBE = 0.35  # about where the defect between the collocation points is largest
_THROUGH_STAGES = _PROBE ** np.arange(3) @ np.linalg.inv(_NODES[:, None] ** np.arange(3))
_SETTLED = 0.03


def _mix(weights: np.ndarray, stages: Any) -> Array:
    return sum(w * stage for w, stage in zip(weights.tolist(), stages, strict=True))  # type: ignore[return-value]


def _mix_all(matrix: np.ndarray, stages: Array) -> Array:
    return jnp.stack([_mix(row, stages) for row in matrix])


def _approximate_inverse(real: Factored, pair: Factored, b: Array, transposed: bool) -> Array:
    there, back = (_FROM_MODES.T, _TO_MODES.T) if transposed else (_TO_MODES, _FROM_MODES)
    first = real.apply(_mix(there[0].real, b), transposed)
    second = pair.apply(lax.complex(_mix(there[1].real, b), _mix(there[1].imag, b)), transposed)
    weights = np.stack([back[:, 0].real, 2 * back[:, 1].real, -2 * back[:, 1].imag], axis=1)
    return _mix_all(weights, (first, second.real, second.imag))  # type: ignore[arg-type]


def _iterate(
    update: Callable[[Array], Array], start: Array, scale: Callable[[Array], Array], limit: int
) -> tuple[Array, Array]:
    """Add `update(z)` to z until it is small against `scale(z)`; return z and what is left."""

    def unsettled(carry: tuple[Array, ...]) -> Array:
        count, _, size, before = carry
        return (size > _SETTLED) & (count < limit) & ((count < 4) | (size < before))

    def improve(carry: Any) -> Any:
        count, z, before, _ = carry
        change = update(z)
        return count + 1, z + change, error_norm(change, scale(z + change)), before

    large = jnp.asarray(jnp.inf, start.dtype)
    return lax.while_loop(unsettled, improve, (jnp.array(0), start, large, large))[1:3]


def _build(system: Steppable, solver: str, adaptive: bool) -> Stepper:
    rows = system.equations

    def step(
        data: Data, t: Array, h: Array, u: Array, rate: Array, tolerance: Tolerance, estimate: bool
    ) -> Step:
        at, width = lax.stop_gradient(((data, t, u, rate), h))
        jacobian, mass = rows.jacobian("u", *at), rows.jacobian("ut", *at)
        shifted = jacobian + mass * (float(_SHIFTS[0].real) / width)
        turned = jacobian * (1 + 0j) + mass * (complex(_SHIFTS[1]) / width)
        real, pair = rows.factored(shifted, turned, solver=solver)
        inverse = partial(_approximate_inverse, real, pair)
        noise = 100 * rounding_noise(shifted, real, at[2]) if system.traits.index == 2 else 0.0
        nodes = jnp.asarray(_NODES, u.dtype)

        def defect(z: Array) -> Array:
            residual = jax.vmap(rows.residual, in_axes=(None, 0, 0, 0))
            return residual(data, t + h * nodes, u[None] + z, _mix_all(_RATES, z) / h)

        def scale(z: Array) -> Array:
            return (tolerance.scale(u, u + z[2]) + noise)[None]

        def newton(defect: Any, guess: Array) -> tuple[Array, Array]:
            limit = 10 if adaptive else 60
            return _iterate(lambda z: inverse(-defect(z), False), guess, scale, limit)

        def linear(transposed: bool, product: Any, b: Array) -> Array:
            def relative(z: Array) -> Array:
                size = jnp.max(jnp.abs(z), axis=(0, 2), keepdims=True)
                return tolerance.rtol * size + jnp.finfo(z.dtype).tiny

            return _iterate(lambda z: inverse(b - product(z), transposed), 0 * b, relative, 60)[0]

        def tangent(product: Any, b: Array) -> Array:
            return lax.custom_linear_solve(
                product, b, partial(linear, False), partial(linear, True)
            )

        guess = width * nodes[:, None, None] * at[3][None]
        z, left = lax.custom_root(defect, guess, newton, tangent, has_aux=True)
        error: Any = 0.0
        if estimate:
            state, slope = (_mix(_weights(_PROBE, derivative), z) for derivative in (False, True))
            if system.traits.index == 2 and system.traits.massless:
                # A multiplier starts with the last step's error, which no shorter step can mend.
                # The stages do not depend on it, so they alone are judged.
                free = np.isin(np.arange(len(u)), system.traits.massless)[:, None]
                state = jnp.where(free, _mix(_THROUGH_STAGES, z), state)

            def correction(push: Any) -> Array:
                moved = u + state + push, (slope + float(_SHIFTS[0].real) * push) / h
                defect = rows.residual(data, t + _PROBE * h, *moved)
                return real.apply(lax.stop_gradient(defect), False)

            push = lax.stop_gradient(scale(z)[0])
            if system.traits.polynomial:
                found = correction(0.0)
            else:
                found, pushed = lax.map(
                    correction, jnp.stack([0 * push, system.in_use(data, push)])
                )
                found = system.in_use(data, verified(found, push, pushed - found))
            error = error_norm(found, push)
        # A fixed step iterates to rounding level, where the corrections may stall a little early.
        converged = left <= (_SETTLED if adaptive else 100.0)
        following = lax.stop_gradient(_mix(_RATES[2], z) / h)
        return Step(z[2], tuple(_mix(row, z) for row in _BENDS), error, converged, following)

    return step


RADAU = Method(_build, error_order=4, remembers=True, cost=25)
