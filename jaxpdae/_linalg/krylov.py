"""The generalised conjugate residual method, keeping its last few directions.

`jax.scipy.sparse.linalg.gmres` neither says whether it converged nor stops within a cycle, and it
traces the preconditioner several times. Here that may be a whole direct solve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

Map = Callable[[Array], Array]

_GROUP = 8
"""Directions that are taken out of a new one at a time. Only the groups in use cost anything."""

_MOST_PASSES = 4
"""Of iterative refinement, with the first solve."""


class _Refinement(NamedTuple):
    passes: Array
    x: Array
    residual: Array  # the true one, weighted
    still: Array  # the last correction was small
    accepted: Array
    may_improve: Array


def iterate(
    product: Map,
    near: Map,
    rhs: Array,
    scales: tuple[Array, Array],
    kept: int,
    limit: int,
    accuracy: Any = None,
) -> Array:
    """Solve product(x) = rhs, given `near`, about its inverse. NaN if it does not converge.

    The iteration only updates its residual, and with an ill-conditioned matrix rounding may keep
    the true one far above that. The result then says little about its own error. So it is refined
    from the true residual until that is small, or until two corrections in a row are. One alone may
    be small by chance, where the residual is all rounding.

    Args:
        scales: of the rows and the columns. Residuals are multiplied by the first before they are
            measured, and solutions are divided by the second.
        kept: how many directions are kept.
        limit: the most iterations of one pass.
        accuracy: the factor by which the residual must fall; zero for as far as rounding allows.
            It is for callers that correct the result themselves, as Newton's method does, and
            spares them the refinement.
    """
    (weights, units), is_final = scales, accuracy is None
    size, eps = jnp.max(jnp.abs(weights * rhs)), jnp.finfo(weights.dtype).eps
    size = jnp.where(size > 0, size, 1)
    first = weights * rhs / size
    whole = jnp.linalg.norm(first)
    goal = jnp.maximum(0.0 if is_final else accuracy, eps**0.6) * whole

    def refine(now: _Refinement) -> _Refinement:
        change, converged = _descend(product, near, now.residual, weights, kept, limit, goal)
        x = now.x + change
        residual = first - weights * product(x)
        still = jnp.linalg.norm(change / units) <= eps**0.25 * jnp.linalg.norm(x / units)
        trusted = converged & still & now.still if is_final else converged
        allowed = jnp.where(trusted, eps**0.15, eps**0.35) * whole + 2 * goal
        accepted = jnp.linalg.norm(residual) <= allowed
        return _Refinement(now.passes + 1, x, residual, still, accepted, converged & ~accepted)

    def goes_on(now: _Refinement) -> Array:
        return now.may_improve & (now.passes < _MOST_PASSES)

    no = jnp.array(False)
    start = _Refinement(jnp.array(0), 0 * rhs, first, no, no, ~no)
    last = lax.while_loop(goes_on, refine, start) if is_final else refine(start)
    return jnp.where(last.accepted, last.x * size, jnp.nan)


def _descend(
    product: Map, near: Map, first: Array, weights: Array, kept: int, limit: int, goal: Array
) -> tuple[Array, Array]:
    """Return the x that removes a weighted residual, and whether the updated one met the goal."""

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

    blank = jnp.zeros((kept, len(first)), first.dtype)
    start = (0, 0 * first, first, first, blank, blank)
    _, x, residual, *_ = lax.while_loop(unsettled, improve, start)
    return x, jnp.linalg.norm(residual) <= goal
