"""Consistent states: complete or correct given values so that all constraints hold."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._semidiscrete import Data, Semidiscrete
from .newton import find_root


def consistent(system: Semidiscrete, given: frozenset[int], solver: str) -> Callable[..., Array]:
    """Return (data, t, values) -> state, where the rows not `given` are only guesses."""
    key = ("consistent", given, solver)
    if key in system.cache:
        return system.cache[key]
    n, (operator, size) = system.size, system.start_equations(given)
    guessed = np.array([j < n and j not in given for j in range(size)])[:, None]

    def solve(data: Data, t: Any, values: Array) -> Array:
        held = jnp.pad(values, ((0, size - n), (0, 0)))
        spare = jax.lax.stop_gradient(held + guessed)
        return find_root(operator, data, t, held, spare, solver)[:n]

    return system.cache.setdefault(key, jax.jit(solve, inline=True))
