"""Radau IIA of order 5, for index 2 and for a mass matrix that varies or degenerates.

Collocation is applied to R(t, u, u_t) = 0 as it stands. The simplified Newton iteration splits
into one real and one complex banded system (Hairer and Wanner, Solving ODEs II, section IV.8).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.solver import Factored
from .._semidiscrete import Data, Steppable
from .newton import rounding_noise
from .step import Keeping, Method, Step, Stepper, Tolerance, error_norm, verified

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

_ROUGHLY = 3e-3
"""The accuracy of a solve that is an iteration itself. Newton's would not gain by a higher one."""

_SHARES = (0.7, 1.15)
"""Of the step that factors were made for. Each iteration then leaves at most 0.3 of the error."""

_FURTHEST_GUESS = 1.5
"""In steps: how far the last step's polynomial is a better guess than its last slope."""


class _Factors(NamedTuple):
    real: Factored
    pair: Factored
    noise: Any  # what rounding adds to the tolerance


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
    update: Callable[[Array], Array],
    start: Array,
    scale: Callable[[Array], Array],
    limit: int,
    by_rate: bool = False,
) -> tuple[Array, tuple[Array, Array]]:
    """Add `update(z)` to z until it is small against `scale(z)`; return z, what is left, the count.

    What is left is taken to be the last update, or `by_rate` the next ones.
    """

    def left(count: Array, size: Array, before: Array) -> Array:
        return size * jnp.where(count > 1, jnp.fmin(2 * size / before, 1), 1) if by_rate else size

    def unsettled(carry: tuple[Array, ...]) -> Array:
        count, _, size, before = carry
        going = (count < limit) & ((count < 4) | (size < before))
        return (left(count, size, before) > _SETTLED) & going

    def improve(carry: Any) -> Any:
        count, z, before, _ = carry
        change = update(z)
        return count + 1, z + change, error_norm(change, scale(z + change)), before

    large = jnp.asarray(jnp.inf, start.dtype)
    count, z, *sizes = lax.while_loop(unsettled, improve, (jnp.array(0), start, large, large))
    return z, (left(count, *sizes), count.astype(start.dtype))


def _factors(system: Any, solver: str, adaptive: bool, h: Array, *at: Any) -> _Factors:
    """`at` are the data, the time, the state and its rate."""
    rows, (at, h) = system.equations, lax.stop_gradient((at, h))
    jacobian, mass = rows.jacobian("u", *at), rows.jacobian("ut", *at)
    shifted = jacobian + mass * (float(_SHIFTS[0].real) / h)
    both = shifted, jacobian * (1 + 0j) + mass * (complex(_SHIFTS[1]) / h)
    if adaptive and system.traits.price:
        real, pair = (a.of(b, _ROUGHLY) for a, b in zip(rows.inverses(*both), both, strict=True))
    else:
        real, pair = rows.factored(*both, solver=solver)
    noise = 100 * rounding_noise(shifted, real, at[2]) if system.traits.index == 2 else 0.0
    return _Factors(real, pair, noise)


def _carried_on(stages: Array, ratio: Array) -> Array:
    """Return the stages that a step's polynomial gives the next, which is `ratio` times as long."""
    powers = (1 + ratio * _NODES[:, None]) ** _POWERS[None] - 1
    weights = jnp.sum(powers[:, :, None] * _TO_POWERS[None], axis=1).astype(stages.dtype)
    return jnp.sum(weights[:, :, None, None] * stages[None], axis=1)


def _build(system: Steppable, solver: str, adaptive: bool) -> Stepper:
    rows, traits = system.equations, system.traits

    def step(
        data: Data,
        t: Array,
        h: Array,
        u: Array,
        rate: Array,
        tolerance: Tolerance,
        estimate: bool,
        kept: _Factors | None = None,
        last: Any = None,
        hint: Any = None,
    ) -> Step:
        real, pair, noise = kept or _factors(system, solver, adaptive, h, data, t, u, rate)
        inverse, width = partial(_approximate_inverse, real, pair), lax.stop_gradient(h)
        nodes = jnp.asarray(_NODES, u.dtype)

        def defect(z: Array) -> Array:
            residual = jax.vmap(rows.residual, in_axes=(None, 0, 0, 0))
            return residual(data, t + h * nodes, u[None] + z, _mix_all(_RATES, z) / h)

        def scale(z: Array) -> Array:
            return (tolerance.scale(u, u + z[2]) + noise)[None]

        def newton(defect: Any, guess: Array) -> Any:
            # A step that is replayed must converge, though it lacks the first time's hint.
            limit = 10 if adaptive and (estimate or not traits.price) else 60
            return _iterate(lambda z: inverse(-defect(z), False), guess, scale, limit, bool(kept))

        def linear(transposed: bool, product: Any, b: Array) -> Array:
            def relative(z: Array) -> Array:
                size = jnp.max(jnp.abs(z), axis=(0, 2), keepdims=True)
                return tolerance.rtol * size + jnp.finfo(z.dtype).tiny

            return _iterate(lambda z: inverse(b - product(z), transposed), 0 * b, relative, 60)[0]

        def tangent(product: Any, b: Array) -> Array:
            return lax.custom_linear_solve(
                product, b, partial(linear, False), partial(linear, True)
            )

        guess = width * nodes[:, None, None] * lax.stop_gradient(rate)[None]
        if kept:
            near = width < _FURTHEST_GUESS * last
            guess = jnp.where(near, _carried_on(hint, width / jnp.where(near, last, 1)), guess)
        z, (left, count) = lax.custom_root(defect, guess, newton, tangent, has_aux=True)
        error: Any = 0.0
        if estimate:
            state, slope = (_mix(_weights(_PROBE, derivative), z) for derivative in (False, True))
            if traits.index == 2 and traits.massless:
                # A multiplier starts with the last step's error, which no shorter step can mend.
                # The stages do not depend on it, so they alone are judged.
                free = np.isin(np.arange(len(u)), traits.massless)[:, None]
                state = jnp.where(free, _mix(_THROUGH_STAGES, z), state)

            def correction(push: Any) -> Array:
                moved = u + state + push, (slope + float(_SHIFTS[0].real) * push) / h
                defect = rows.residual(data, t + _PROBE * h, *moved)
                return real.apply(lax.stop_gradient(defect), False)

            push = lax.stop_gradient(scale(z)[0])
            if traits.polynomial and (traits.constant or not kept):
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
        taken = Step(z[2], tuple(_mix(row, z) for row in _BENDS), error, converged, following)
        return taken._replace(effort=1 + count, hint=z) if kept else taken

    return step


def _keeping(system: Steppable, adaptive: bool) -> Keeping | None:
    """A fixed step could not be tried again where old factors fail."""
    if not (system.traits.price and (adaptive or system.traits.constant)):
        return None
    step = _build(system, "", adaptive)

    def stepper(data: Data, t: Array, held: Array, u: Array, rate: Array) -> Stepper:
        return partial(step, kept=_factors(system, "", adaptive, held, data, t, u, rate))

    shares = _SHARES if adaptive else (0.999, 1.001)
    return Keeping(
        stepper, shares, system.traits.price, lambda u: jnp.zeros((3, *u.shape), u.dtype)
    )


RADAU = Method(_build, error_order=4, remembers=True, cost=25, keeps=_keeping)
