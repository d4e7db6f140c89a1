"""A diagonally implicit method of order 2, for a capacity that vanishes, jumps or peaks.

Where a soil saturates, its capacity M(u) falls to zero and the pressure u jumps, so no polynomial
in time can follow u. What stays smooth is the amount stored, the integral of M du. This method
steps that amount, which also conserves it, and controls its error in place of that of u (M. A.
Celia, E. T. Bouloutas and R. L. Zarba, Water Resources Research 26, 1990). Its two stages are
Alexander's L-stable pair, each solved by Newton's method with a fresh Jacobian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._semidiscrete import Data, Matrix, Semidiscrete
from .step import Method, Step, Stepper, Tolerance, error_norm
from .stored import InPieces, Straight, held_at_cuts

_GAMMA = 1 - 0.5**0.5
_ITERATIONS = 12


class _Stage(NamedTuple):
    """All that is given in one stage's equation."""

    data: Data
    t: Array
    h: Array
    u: Array  # at the start of the step
    known: Array  # the amount that the earlier stage contributes
    cuts: dict[int, Array]  # by row, for sharp capacities


def _predicted(u: Array, change: Array, factor: float, levels: Array) -> Array:
    """Carry a change on, but not through the `levels` at which the rows saturate."""
    gap = u - levels
    ratio = factor * change / jnp.where(gap == 0, 1, gap)
    return jnp.where(ratio < 0, levels + gap / (1 - jnp.minimum(ratio, 0)), u + factor * change)


def _build(system: Semidiscrete, solver: str, adaptive: bool) -> Stepper:
    flow = system.equations
    storage = InPieces(system) if system.traits.capacities else Straight(system)
    saturation = dict(system.traits.saturation)

    def levels(u: Array) -> Array:
        """Return the value at which each row saturates, or else zero."""
        return jnp.array([[saturation.get(row, 0.0)] for row in range(len(u))], u.dtype)

    def defect(given: _Stage, z: Array) -> Array:
        data, t, h, u, known, cuts = given
        return (storage.amount(data, t, u, z, cuts) - known) / h + flow.residual(data, t, z)

    def matrix(given: _Stage, z: Array) -> Matrix:
        data, t, h, u, *_ = given
        return storage.slope(data, t, u, z) * (1 / h) + flow.jacobian("u", data, t, z)

    @jax.custom_jvp
    def stage(given: _Stage, guess: Array, scale: Array) -> tuple[Array, Array]:
        """Return the stage's state, and the error that is left in it against `scale`."""

        def improve(carry: Any) -> Any:
            count, z, before, _ = carry
            inverse = flow.factored(matrix(given, z), solver=solver, once=True)[0].apply
            change = inverse(-defect(given, z), False)
            size = error_norm(change, scale)
            # Far from the root, a capacity that varies by powers of ten makes Newton overshoot.
            gap = jnp.abs(z - levels(z))
            reach = gap / 2 + jnp.max(gap, axis=1, keepdims=True) / 20 + 1e3 * scale
            left = size * jnp.where(count > 0, jnp.minimum(2 * size / before, 1), 1)
            if given.cuts:
                margin = 8 * jnp.finfo(z.dtype).eps * jnp.abs(z).max(axis=1) + 1e-6 * scale[:, 0]
                new = held_at_cuts(z, change, margin, given.cuts)
                return count + 1, new, size, jnp.where((new == z + change).all(), size, jnp.inf)
            return count + 1, z + jnp.clip(change, -reach, reach), size, left

        limit = _ITERATIONS * (1 if adaptive else 10) * (3 if given.cuts else 1)
        large = jnp.asarray(jnp.inf, guess.dtype)
        start = (jnp.array(0), guess, large, large)
        found = lax.while_loop(lambda c: (c[3] > 1) & (c[0] < limit), improve, start)
        return found[1], found[3]

    @stage.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        z, left = stage(*primals)
        change = jax.jvp(lambda given: defect(given, z), primals[:1], tangents[:1])[1]
        (exact,) = flow.factored(matrix(primals[0], z), solver=solver, once=True)
        return (z, left), (exact.solve(-change), jnp.zeros_like(left))

    def error_of(
        data: Data, t: Array, states: Any, amounts: Array, cuts: Any, tolerance: Tolerance
    ) -> Array:
        (u, middle, new), (first, whole), accuracy = states, amounts, tolerance.rtol**0.5
        # The integrals along two ways differ where the quadrature is too coarse.
        missed = whole - first - storage.amount(data, t, middle, new, cuts)
        astray: Any = 0.0
        if cuts:
            # Errors count against what is stored between the lowest value and the highest.
            reach = data.ranges[:, None] + tolerance.atol / accuracy
            low, high = (a(axis=1, keepdims=True) + 0 * u for a in (new.min, new.max))
            held = storage.amount(data, t, low - reach, high + reach, cuts) / 3
            # Frames lie on the straight line through a step, which the first stage must be near.
            bend = system.in_use(data, middle - u - _GAMMA * (new - u))
            stores = flow.jacobian("ut", data, t, new) @ jnp.ones_like(new) != 0
            bend = jnp.where(stores, bend, 0)  # without a capacity, a value may jump
            astray = error_norm(bend, accuracy / 4 * reach + tolerance.scale(new))
        else:
            gap = jnp.abs(new - levels(u)) + tolerance.atol / accuracy
            held = flow.jacobian("ut", data, t, new) @ gap
        allowed = accuracy * sum(jnp.abs(a).max(axis=1, keepdims=True) for a in (held, whole))
        allowed += jnp.finfo(u.dtype).tiny ** 0.5
        errors = jnp.stack([(whole - first / _GAMMA) / 2, 10 * missed])
        return jnp.maximum(error_norm(errors, allowed[None]), astray)

    def step(
        data: Data, t: Array, h: Array, u: Array, rate: Array, tolerance: Tolerance, estimate: bool
    ) -> Step:
        # The estimate is that of a first-order method, so it is allowed to be larger.
        accuracy = tolerance.rtol**0.5
        scale = 0.02 * accuracy * tolerance.typical[:, None]
        cuts: dict[int, Array] = {}
        complete = jnp.array(True)
        if isinstance(storage, InPieces):
            cuts, complete = storage.cuts(data.params, u, tolerance.typical)
            scale = tolerance.rtol * tolerance.typical[:, None]

        def next_stage(carry: Any, share: Array) -> tuple[Any, Any]:
            guess, amount = carry
            given = _Stage(data, t + share * h, _GAMMA * h, u, amount * (1 / _GAMMA - 1), cuts)
            z, left = stage(given, lax.stop_gradient(guess), scale)
            amount = storage.amount(data, t + share * h, u, z, cuts)
            return (_predicted(u, z - u, 1 / _GAMMA, levels(u)), amount), (z, amount, left)

        shares = jnp.array([_GAMMA, 1.0], u.dtype)
        first_guess = _predicted(u, h * rate, _GAMMA, levels(u))
        states, amounts, left = lax.scan(next_stage, (first_guess, 0 * u), shares)[1]
        new = states[1]
        error: Any = 0.0
        if estimate:
            fixed = lax.stop_gradient((data, t + h, (u, *states), amounts, cuts))
            error = error_of(*fixed, tolerance)
        for row, values in cuts.items():
            complete &= (new[row].min() > values[0]) & (new[row].max() < values[-1])
        rate = lax.stop_gradient((new - states[0]) / ((1 - _GAMMA) * h))
        return Step(new - u, (), error, (left.max() < (1 if adaptive else 100)) & complete, rate)

    return step


SDIRK = Method(_build, error_order=2, remembers=True, cost=40)
