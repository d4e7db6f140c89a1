"""Consistent states: complete or correct given values so that all constraints hold."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._semidiscrete import Data, Startable
from .backward_euler import BackwardEuler, with_pace
from .newton import find_root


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

    return system.cache.setdefault(key, jax.jit(solve, inline=True))
