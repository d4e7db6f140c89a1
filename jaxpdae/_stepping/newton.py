"""Damped Newton iteration on a semi-discrete system, differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.solver import Factored
from .._semidiscrete import Data, Equations, Matrix

_ITERATIONS, _HALVINGS = 60, 40


def _relative(change: Array, z: Array, step: Array) -> Array:
    """Divide by each field's size along the step."""
    size = jnp.max(jnp.maximum(jnp.abs(z), jnp.abs(z + step)), axis=1, keepdims=True)
    return change / (size + 1e-8 * jnp.max(size) + jnp.finfo(z.dtype).tiny ** 0.5)


def _damped(
    correction: Callable[[Array], Array], z: Array, relative: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """Return the Newton step, and the share of it after which a shorter step would be left.

    This is Deuflhard's natural monotonicity test. A norm of the residual would depend on how the
    rows are scaled, and stalls where elliptic rows meet algebraic ones on a fine grid. The first
    pass finds the step itself, so that the solve is compiled only once.
    """

    def trial(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, share, _ = search
        left, first = correction(z + share * step), share == 0
        step = jnp.where(first, left, step)
        after, now = (jnp.sum(relative(a, step) ** 2) for a in (left, step))
        long = jnp.max(relative(step, step)) > jnp.finfo(z.dtype).eps ** 0.25
        again = jnp.where(first, long, ~(after < now) & (share > 0.5**_HALVINGS))
        return step, jnp.where(first, 1, jnp.where(again, share / 2, share)), again

    start = jnp.zeros_like(z), jnp.zeros((), z.dtype), jnp.array(True)
    return lax.while_loop(lambda search: search[2], trial, start)[:2]


def rounding_noise(matrix: Matrix, inverse: Factored, u: Array) -> Array:
    """Estimate how far rounding moves each field. Index 2 amplifies it by 1/h."""
    terms = jax.tree.map(jnp.abs, matrix) @ jnp.abs(u)
    signs = jnp.cos(jnp.arange(u.size, dtype=u.dtype) ** 2).reshape(u.shape)
    response = inverse.apply(jnp.finfo(u.dtype).eps * terms * signs, False)
    return jnp.max(jnp.abs(response), axis=1, keepdims=True)


def find_root(
    rows: Equations, data: Data, t: Any, held: Array, spare: Array, solver: str, noisy: bool = False
) -> Array:
    """Solve rows(z) = 0 from z = `held`, and failing that from `spare`. NaN if both fail.

    In a `noisy` system some row may be no larger than its own rounding error.
    """
    given = (data, jnp.asarray(t, float), held)
    return _root(rows, solver, noisy, given, lax.stop_gradient(spare))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _root(
    rows: Equations, solver: str, noisy: bool, given: tuple[Data, Array, Array], spare: Array
) -> Array:
    data, t, held = given
    eps = float(jnp.finfo(held.dtype).eps)

    def jacobian(z: Array) -> Any:
        return rows.jacobian("u", data, t, z, None, held)

    def iterate(residual: Any, start: Array) -> Array:
        def improve(carry: Any) -> Any:
            count, z, before, _ = carry
            (factors,) = rows.factored(jacobian(z), solver=solver, once=not noisy)
            noise = 10 * rounding_noise(factors.matrix, factors, z) if noisy else 0.0

            def relative(change: Array, step: Array) -> Array:
                return _relative(jnp.maximum(jnp.abs(change) - noise, 0), z, step)

            step, share = _damped(lambda z: factors.apply(-residual(z), False), z, relative)
            size = jnp.max(relative(step, step))
            # Small, or stalled at the level of rounding error.
            done = (size < eps**0.6) | ((size < eps**0.33) & (size > before / 2))
            z = z + share * step
            lost = ~done & (~jnp.isfinite(size) | (count % _ITERATIONS == _ITERATIONS - 1))
            count = jnp.where(lost, (count // _ITERATIONS + 1) * _ITERATIONS, count + 1)
            return count, jnp.where(lost, spare, z), jnp.where(lost, jnp.inf, size), done

        carry = (jnp.array(0), start, jnp.asarray(jnp.inf, start.dtype), jnp.array(False))
        _, z, _, done = lax.while_loop(lambda c: ~c[3] & (c[0] < 2 * _ITERATIONS), improve, carry)
        return jnp.where(done, z, jnp.nan)

    return iterate(lambda z: rows.residual(data, t, z, None, held), held)


@_root.defjvp
def _root_jvp(
    rows: Equations, solver: str, noisy: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """The implicit function theorem. It is traced only if a derivative is asked for."""
    root, (data, t, held) = _root(rows, solver, noisy, *primals), primals[0]

    def residual(given: tuple[Data, Array, Array]) -> Array:
        return rows.residual(given[0], given[1], root, None, given[2])

    change = jax.jvp(residual, primals[:1], tangents[:1])[1]
    (matrix,) = rows.factored(
        rows.jacobian("u", data, t, root, None, held), solver=solver, once=True
    )
    return root, matrix.solve(-change)
