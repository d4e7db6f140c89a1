"""Damped Newton iteration on a banded system, differentiated implicitly."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.solver import factored
from .._space.assembly import Data, Operator

_ITERATIONS, _HALVINGS = 60, 40


def _sizes(z: Array) -> Array:
    size = jnp.max(jnp.abs(z), axis=1, keepdims=True)
    return size + 1e-8 * jnp.max(size) + jnp.finfo(z.dtype).tiny ** 0.5


def find_root(rows: Operator, data: Data, t: Any, held: Array, spare: Array, solver: str) -> Array:
    """Solve rows(z) = 0 from z = `held`, and failing that from `spare`. NaN if both fail."""
    eps = float(jnp.finfo(held.dtype).eps)

    def residual(z: Array) -> Array:
        return rows.residual(data, t, z, None, held)

    def jacobian(z: Array) -> Any:
        return rows.jacobian("u", *lax.stop_gradient((data, t, z, None, held)))

    def iterate(residual: Any, start: Array) -> Array:
        def improve(carry: Any) -> Any:
            count, z, before, _ = carry
            matrix, value = jacobian(z), residual(z)
            step = factored(matrix, solver=solver, once=True)[0].apply(-value, False)
            scale = _sizes(jnp.maximum(jnp.abs(z), jnp.abs(z + step)))
            size = jnp.max(jnp.abs(step) / scale)
            # Small, or stalled at the level of rounding error.
            done = (size < eps**0.6) | ((size < eps**0.33) & (size > before / 2))
            weight = jax.tree.map(jnp.abs, matrix) @ (scale + 0 * z)
            now = jnp.sum((value / weight) ** 2)

            def worse(search: tuple[Array, Array]) -> Array:
                return ~(search[1] < now) & (search[0] > 0.5**_HALVINGS) & (size > eps**0.25)

            def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
                share = search[0] / 2
                return share, jnp.sum((residual(z + share * step) / weight) ** 2)

            share = lax.while_loop(worse, halve, (2 + 0 * now, now))[0]
            z = z + jnp.minimum(share, 1) * step
            lost = ~done & (~jnp.isfinite(size) | (count % _ITERATIONS == _ITERATIONS - 1))
            count = jnp.where(lost, (count // _ITERATIONS + 1) * _ITERATIONS, count + 1)
            return count, jnp.where(lost, spare, z), jnp.where(lost, jnp.inf, size), done

        carry = (jnp.array(0), start, jnp.asarray(jnp.inf, start.dtype), jnp.array(False))
        _, z, _, done = lax.while_loop(lambda c: ~c[3] & (c[0] < 2 * _ITERATIONS), improve, carry)
        return jnp.where(done, z, jnp.nan)

    root = iterate(
        lambda z: rows.residual(*lax.stop_gradient((data, t, z, None, held))),
        lax.stop_gradient(held),
    )

    def tangent(product: Any, b: Array) -> Array:
        apply = factored(jacobian(root), solver=solver, once=True)[0].apply
        return lax.custom_linear_solve(
            product, b, lambda _, b: apply(b, False), lambda _, b: apply(b, True)
        )

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, z: z, tangent)
