"""Block cyclic reduction: log2(nodes) levels of batched array operations, and no loop.

It serves GPUs, where each pass of a loop launches a kernel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._compiler.xla_workarounds import magnitude
from .thomas import grouped, pivots_are_safe, product, tridiagonal, ungrouped


class Level(NamedTuple):
    """The elimination of the even blocks. Arrays are (blocks, size, size)."""

    inverse: Array  # of the even diagonal blocks
    even_lower: Array
    even_upper: Array
    odd_lower: Array
    odd_upper: Array


def _from_left(even: Array, count: int) -> Array:
    return even[:count]


def _from_right(even: Array, count: int) -> Array:
    return jnp.pad(even, ((0, 1), (0, 0), (0, 0)))[1 : count + 1]


def factor(blocks: Array) -> tuple[list[Level], Array]:
    """Factor blocks (offsets, n, n, nodes); also say whether every pivot block was safe."""
    lower, diagonal, upper = tridiagonal(blocks)
    terms = original = magnitude(diagonal)
    levels, safe = [], jnp.array(True)
    while len(diagonal):
        count = len(diagonal) // 2
        inverse = jnp.linalg.inv(diagonal[::2])
        safe &= pivots_are_safe(inverse, terms[::2], original[::2], blocks.shape[-1])
        level = Level(inverse, lower[::2], upper[::2], lower[1::2], upper[1::2])
        levels.append(level)
        left = product(level.odd_lower, _from_left(inverse, count))
        right = product(level.odd_upper, _from_right(inverse, count))
        first = product(left, _from_left(level.even_upper, count))
        second = product(right, _from_right(level.even_lower, count))
        diagonal = diagonal[1::2] - first - second
        terms, original = terms[1::2] + magnitude(first) + magnitude(second), original[1::2]
        lower = -product(left, _from_left(level.even_lower, count))
        upper = -product(right, _from_right(level.even_upper, count))
    return levels, safe


def _transpose(level: Level) -> Level:
    evens, odds = len(level.inverse), len(level.odd_lower)
    before, after = _spread(level.odd_upper, level.odd_lower, evens)
    odd_lower, odd_upper = _from_left(level.even_upper, odds), _from_right(level.even_lower, odds)
    return Level(*(a.mT for a in (level.inverse, before, after, odd_lower, odd_upper)))


def _spread(left: Array, right: Array, evens: int) -> tuple[Array, Array]:
    """Give each even block its odd neighbours, from `left` on its left and `right` on its right."""
    return (
        jnp.pad(left, ((1, 0), (0, 0), (0, 0)))[:evens],
        jnp.pad(right, ((0, 1), (0, 0), (0, 0)))[:evens],
    )


def _apply(blocks: Array, vectors: Array) -> Array:
    return jnp.sum(blocks * vectors.mT, axis=2, keepdims=True)


def solve(levels: list[Level], rhs: Array, transposed: bool = False) -> Array:
    """Solve for a right-hand side of shape (n, nodes)."""
    b = grouped(rhs, levels[0].inverse.shape[1])[:, :, None]
    x = _reduce([_transpose(level) for level in levels] if transposed else levels, b)
    return ungrouped(x, rhs)


def _reduce(levels: list[Level], b: Array) -> Array:
    level, count = levels[0], len(b) // 2
    y = _apply(level.inverse, b[::2])
    if not count:
        return y
    odd = b[1::2] - _apply(level.odd_lower, _from_left(y, count))
    odd = _reduce(levels[1:], odd - _apply(level.odd_upper, _from_right(y, count)))
    before, after = _spread(odd, odd, len(y))
    even = y - _apply(
        level.inverse, _apply(level.even_lower, before) + _apply(level.even_upper, after)
    )
    return jnp.stack([even, after], axis=1).reshape(-1, *b.shape[1:])[: len(b)]
