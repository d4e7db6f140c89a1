"""Letting one piece of code run in NumPy or in JAX.

With concrete numbers, before a run, NumPy has nothing to compile. Inside a compiled program the
same code must be JAX's. By convention the module at hand, `numpy` or `jax.numpy`, is called `xp`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")


def library(array: Any) -> Any:
    """Return the `xp` that an array belongs to."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def while_loop(xp: Any, proceed: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if xp is not np:
        return lax.while_loop(proceed, step, state)
    while proceed(state):
        state = step(state)
    return state


def constant(tree: T) -> T:
    """Return the same values, which no derivative passes through."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if isinstance(a, jax.Array) else a, tree)


def compressed(kept: Any, values: Any, length: int, filling: Any) -> Any:
    """Return the first `length` of the kept values. A JAX array is filled up to that length."""
    if isinstance(values, np.ndarray):
        return values[kept][:length]
    places = jnp.where(kept, jnp.cumsum(kept) - 1, length)
    return jnp.full(length, filling, values.dtype).at[places].set(values, mode="drop")
