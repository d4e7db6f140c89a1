"""Consistent states: complete or correct given values so that all constraints hold."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._semidiscrete import Data, Startable
from .backward_euler import BackwardEuler, with_pace
from .newton import find_root

_JUMP_PER_DRIFT = 10
"""A row has jumped if it moves so many times as far in two short steps as in the third."""

_NO_JUMP = 1e-3
"""The share of a row's size by which a start may be corrected for the grid's error alone."""


def consistent(system: Startable, given: frozenset[int], solver: str) -> Callable[..., Array]:
    """Return (data, t, values) -> state, where the rows not `given` are only guesses."""
    key = ("consistent", given, solver)
    if key in system.cache:
        return system.cache[key]
    n, (operator, size) = system.size, system.start_equations(given)
    guessed = np.array([j < n and j not in given for j in range(size)])[:, None]
    settling_step = system.traits.settling_step
    whole: Any = settling_step and BackwardEuler(system.equations)  # else it need not be traced

    def solve(data: Data, t: Any, values: Array) -> Array:
        state = values
        if operator is not None:
            held = jnp.pad(values, ((0, size - n), (0, 0)))
            spare = lax.stop_gradient(held + guessed)
            state = find_root(operator, data, t, held, spare, solver, system.traits.noisy)[:n]
        if settling_step is None:
            return state
        step = settling_step(data.mesh)

        # A multiplier follows from its constraint's derivative, which steps take without being
        # told. The first removes any jump, and from the next two we go back to the start.
        def advance(u: Array, k: Array) -> tuple[Array, Array]:
            paced = with_pace(data, jnp.asarray(1 / step, u.dtype))
            u = find_root(whole, paced, t + k * step, u, u + guessed[:n], solver, noisy=True)
            return u, u

        state = jnp.where(jnp.isfinite(state).all(), state, values)
        states = lax.scan(advance, state, jnp.arange(1, 4, dtype=state.dtype))[1]
        return states[1] - 2 * (states[2] - states[1])

    if impulse := system.impulse(given):
        evolves = ~np.isin(np.arange(n), system.traits.massless)[:, None]
        step = BackwardEuler(impulse.equations, sees_held=True)
        solve = partial(_after_impulse, step, impulse.length, evolves, solver, solve)
    return system.cache.setdefault(key, jax.jit(solve, inline=True))


def _after_impulse(
    step: Any,
    length: float,
    evolves: np.ndarray,
    solver: str,
    solve: Callable[..., Array],
    data: Data,
    t: Any,
    values: Array,
) -> Array:
    """Move the evolving rows as a jump does, and then `solve` for a consistent state.

    The other rows hold the impulse divided by the step's length, and are no use as guesses. If the
    equations are not linear in those, the step may fail, which is harmless where nothing jumps.
    """
    paced = with_pace(data, jnp.asarray(1 / length, values.dtype))

    def advance(u: Array, k: Array) -> tuple[Array, Array]:
        moved = find_root(step, paced, t + k * length, u, u + ~evolves, solver, noisy=True)
        return (jnp.where(evolves, moved, values),) * 2

    # A rate that evolves holds the first step's impulse too, until the second has removed it.
    _, after, later = lax.scan(advance, values, jnp.arange(1, 4, dtype=values.dtype))[1]
    found = jnp.isfinite(later).all()
    # A row that starts at zero must not take its size from what it gains in an instant. It keeps
    # its values, but not their derivatives: with other parameters it may jump.
    drifts = _largest(after - values) <= _JUMP_PER_DRIFT * _largest(later - after)
    moved = after + lax.stop_gradient(jnp.where(drifts, values - after, 0))
    state = solve(data, t, jnp.where(found, moved, values))
    stays = ~evolves | (_largest(state - values) <= _NO_JUMP * _largest(values))
    return jnp.where(found | stays.all(), state, jnp.nan)


def _largest(rows: Array) -> Array:
    return jnp.abs(lax.stop_gradient(rows)).max(axis=1, keepdims=True)
