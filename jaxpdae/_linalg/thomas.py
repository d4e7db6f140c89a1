"""Block-tridiagonal elimination in array operations, for blocks too large to write out."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._compiler.xla_workarounds import magnitude
from .banded import singular_below


def tridiagonal(blocks: Array) -> tuple[Array, Array, Array]:
    """Group `reach` nodes into one, so that only neighbours are coupled."""
    width, n, _, nodes = blocks.shape
    reach = width // 2
    filler = jnp.zeros((width, n, n, -nodes % reach), blocks.dtype)
    filler = filler.at[reach].set(jnp.eye(n, dtype=blocks.dtype)[:, :, None])
    rows = jnp.concatenate([blocks, filler], axis=-1).transpose(3, 1, 0, 2)
    rows = rows.reshape(-1, reach, n, width * n)
    skewed = [
        jnp.pad(rows[:, r], ((0, 0), (0, 0), (r * n, (reach - 1 - r) * n))) for r in range(reach)
    ]
    lower, diagonal, upper = jnp.split(jnp.concatenate(skewed, axis=1), 3, axis=2)
    return lower, diagonal, upper


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def pivots_are_safe(inverse: Array, terms: Array, original: Array, nodes: int) -> Array:
    """Check pivot blocks for growth and cancellation; `terms` adds up the sizes of their terms."""
    growth_limit = float(jnp.finfo(terms.dtype).eps) ** -0.3
    condition = jnp.sum(magnitude(inverse) * terms.mT, axis=2)
    calm = terms.max(axis=2) <= growth_limit * original.max(axis=2)
    return jnp.all(calm & (condition * singular_below(nodes, terms.dtype) < 1))


def grouped(rhs: Array, size: int) -> Array:
    """Turn (n, nodes) into (groups, size), to match `tridiagonal`."""
    flat = rhs.T.reshape(-1)
    return jnp.pad(flat, (0, -len(flat) % size)).reshape(-1, size)


def ungrouped(x: Array, like: Array) -> Array:
    return x.reshape(-1)[: like.size].reshape(like.shape[::-1]).T


def factor(blocks: Array) -> tuple[tuple[Array, Array, Array], Array]:
    """Factor blocks (offsets, n, n, nodes); also say whether every pivot block was safe."""

    def group(above: Array, row: Any) -> tuple[Array, Any]:
        update = product(row[0], above)
        inverse = jnp.linalg.inv(row[1] - update)
        above = product(inverse, row[2])
        return above, (inverse, above, magnitude(update))

    lower, diagonal, upper = rows = tridiagonal(blocks)
    _, (inverse, upper, growth) = lax.scan(group, jnp.zeros_like(upper[0]), rows)
    original = magnitude(diagonal)
    safe = pivots_are_safe(inverse, original + growth, original, blocks.shape[-1])
    return (inverse, product(inverse, lower), upper), safe


def solve(factors: tuple[Array, Array, Array], rhs: Array, transposed: bool = False) -> Array:
    inverse, lower, upper = factors
    b = grouped(rhs, inverse.shape[1])
    if transposed:
        lower, upper = jnp.roll(upper, 1, axis=0).mT, jnp.roll(lower, -1, axis=0).mT
    else:
        b = jnp.sum(inverse * b[:, None], axis=2)

    def substitute(known: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[1] - jnp.sum(row[0] * known[None], axis=1)
        return x, x

    y = lax.scan(substitute, jnp.zeros_like(b[0]), (lower, b))[1]
    x = lax.scan(substitute, jnp.zeros_like(b[0]), (upper, y), reverse=True)[1]
    return ungrouped(jnp.sum(inverse * x[:, :, None], axis=1) if transposed else x, rhs)
