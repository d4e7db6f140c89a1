"""Preconditioned conjugate gradients, with implicit derivatives.

`jax.scipy.sparse.linalg.cg` does not say whether it converged, and it measures the plain residual,
which for a singular matrix may hold a part that no solution removes.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

Map = Callable[[Array], Array]

_MOST_ITERATIONS = 2000
"""They grow like the root of the condition number. So many are sure to serve up to 20,000."""


def solved(product: Map, near: Map, rhs: Array) -> Array:
    """Solve product(x) = rhs, given `near`, about its inverse. NaN if it does not converge.

    Both are symmetric, and definite with either sign but for a null space that they share.
    """
    accuracy = jnp.finfo(rhs.dtype).eps ** 0.7

    def iterate(product: Map, rhs: Array) -> Array:
        size = jnp.abs(rhs).max()
        size = jnp.where(size > 0, size, 1)

        def improve(carry: Any) -> Any:
            count, x, residual, direction, before, goal = carry
            image = near(residual)
            energy = jnp.sum(residual * image)
            goal = jnp.where(count == 0, accuracy**2 * jnp.abs(energy), goal)
            direction = image + energy / before * direction
            image = product(direction)
            step = jnp.where(energy == 0, 0, energy / jnp.sum(direction * image))
            return count + 1, x + step * direction, residual - step * image, direction, energy, goal

        def unsettled(carry: Any) -> Array:
            return (carry[0] < _MOST_ITERATIONS) & (jnp.abs(carry[4]) > carry[5])

        zeros, one = jnp.zeros_like(rhs), jnp.ones_like(size)
        start = 0, zeros, rhs / size, zeros, one, 0 * one
        _, x, *_, energy, goal = lax.while_loop(unsettled, improve, start)
        return jnp.where(jnp.abs(energy) <= goal, x * size, jnp.nan)

    return lax.custom_linear_solve(product, rhs, iterate, symmetric=True)
