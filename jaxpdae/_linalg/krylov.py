"""The generalised conjugate residual method, keeping its last few directions.

`jax.scipy.sparse.linalg.gmres` neither says whether it converged nor stops within a cycle, and it
traces the preconditioner several times. Here that may be a whole direct solve.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

Map = Callable[[Array], Array]

_GROUP = 8
"""Directions that are taken out of a new one at a time. Only the groups in use cost anything."""


def iterate(
    product: Map, near: Map, rhs: Array, weights: Array, kept: int, limit: int, accuracy: Any = 0.0
) -> Array:
    """Solve product(x) = rhs, given `near`, about its inverse. NaN if it does not converge.

    The residual is measured after multiplying it by the `weights`. It must fall by the factor
    `accuracy`, or as far as rounding is sure to allow.
    """
    size, eps = jnp.max(jnp.abs(weights * rhs)), jnp.finfo(weights.dtype).eps
    size = jnp.where(size > 0, size, 1)
    first = weights * rhs / size
    whole = jnp.linalg.norm(first)
    goal = jnp.maximum(accuracy, eps**0.6) * whole

    def times(a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

    def improve(carry: Any) -> Any:
        count, x, residual, source, directions, images = carry

        def without(group: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            old = [
                lax.dynamic_slice_in_dim(a, group * _GROUP, _GROUP) for a in (directions, images)
            ]
            shares = times(old[1], pair[1].conj()).conj()
            return pair[0] - times(shares, old[0]), pair[1] - times(shares, old[1])

        direction = near(source / weights)
        groups = (jnp.minimum(count, kept) + _GROUP - 1) // _GROUP
        pair = direction, weights * product(direction)
        direction, image = lax.fori_loop(0, groups, without, pair)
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
    # Rounding may keep the true one of an ill-conditioned matrix far above the goal.
    allowed = jnp.where(jnp.linalg.norm(residual) <= goal, eps**0.15, eps**0.35) * whole
    return jnp.where(true <= allowed + 2 * goal, x * size, jnp.nan)
