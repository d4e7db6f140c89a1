"""The generalised conjugate residual method, keeping its last few directions.

`jax.scipy.sparse.linalg.gmres` neither says whether it converged nor stops within a cycle, and it
traces the preconditioner several times. Here that may be a whole direct solve.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

Map = Callable[[Array], Array]


def iterate(product: Map, near: Map, rhs: Array, weights: Array, kept: int, limit: int) -> Array:
    """Solve product(x) = rhs, given `near`, about its inverse. NaN if it does not converge.

    The residual is measured after multiplying it by the `weights`.
    """
    size = jnp.max(jnp.abs(weights * rhs))
    size = jnp.where(size > 0, size, 1)
    first = weights * rhs / size
    goal = jnp.finfo(weights.dtype).eps ** 0.6 * jnp.linalg.norm(first)

    def times(a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def improve(carry: Any) -> Any:
        count, x, residual, source, directions, images = carry
        direction = near(source / weights)
        image = weights * product(direction)
        shares = times(images, image.conj()).conj()
        direction, image = direction - times(shares, directions), image - times(shares, images)
        length = jnp.linalg.norm(image)
        direction, image = direction / length, image / length
        step = jnp.sum(image.conj() * residual)
        directions, images = (
            lax.dynamic_update_index_in_dim(a, b, count % kept, 0)
            for a, b in ((directions, direction), (images, image))
        )
        left = residual - step * image
        # A residual that has hardly changed would give the same direction again, for ever. The
        # image then takes its place (P. Jiranek and M. Rozloznik, Numer. Algorithms 53, 2010).
        source = jnp.where(jnp.linalg.norm(left) < 0.9 * jnp.linalg.norm(residual), left, image)
        return count + 1, x + step * direction, left, source, directions, images

    def unsettled(carry: Any) -> Array:
        return (carry[0] < limit) & (jnp.linalg.norm(carry[2]) > goal)

    blank = jnp.zeros((kept, len(rhs)), rhs.dtype)
    start = (0, 0 * rhs, first, first, blank, blank)
    _, x, residual, *_ = lax.while_loop(unsettled, improve, start)
    # The residual was only updated, and after a breakdown it would no longer be the true one.
    true = jnp.linalg.norm(first - weights * product(x))
    eps, whole = jnp.finfo(weights.dtype).eps, jnp.linalg.norm(first)
    # Rounding may keep the true one of an ill-conditioned matrix far above the goal.
    allowed = jnp.where(jnp.linalg.norm(residual) <= goal, eps**0.15, eps**0.35) * whole
    return jnp.where(true <= allowed, x * size, jnp.nan)
