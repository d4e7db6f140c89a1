"""Band LU with partial pivoting: slower than the sweep, and safe for any regular matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._compiler.loop_primitives import node_loop
from .._compiler.xla_workarounds import largest, magnitude, opaque, reciprocal
from .banded import singular_below


class Factors(NamedTuple):
    """One row for each scalar unknown, numbered node by node."""

    row_scale: Array  # (rows,)
    swaps: Array  # (rows,) how far below the diagonal the pivot was found
    multipliers: Array  # (rows, band)
    inverse: Array  # (rows,) of the pivots; NaN where the matrix is singular
    upper: Array  # (rows, 2 band), divided by the pivots


def factor(blocks: Array) -> Factors:
    """Factor blocks of shape (offsets, n, n, nodes)."""
    width, n, _, nodes = blocks.shape
    band = (width // 2 + 1) * n - 1
    rows = blocks.transpose(3, 1, 0, 2).reshape(nodes, n, width * n)
    skewed = [jnp.pad(rows[:, i], ((0, 0), (n - 1 - i, i))) for i in range(n)]
    rows = opaque(jnp.stack(skewed, axis=1).reshape(nodes * n, 2 * band + 1))
    row_scale = (1 / largest(magnitude(rows))).astype(rows.dtype)
    rows = jnp.pad(rows * row_scale[:, None], ((0, band), (0, 0)))
    source = jnp.arange(2 * band + 1)[None] + band - jnp.arange(band)[:, None]
    first = jnp.take_along_axis(rows[:band], source, axis=1, mode="fill", fill_value=0)
    noise = opaque(jnp.asarray(singular_below(nodes, rows.dtype), rows.real.dtype))
    return Factors(row_scale, *node_loop(_eliminate, first, rows[band:], noise))


def _eliminate(first: Array, following: Array, noise: Array) -> tuple[Array, ...]:
    band = len(first)

    def column(carry: tuple[Array, Array], incoming: Array) -> tuple[tuple, tuple]:
        # `terms` holds the largest term that went into each entry, to recognise cancellation.
        window = jnp.concatenate([carry[0], incoming[None]])
        terms = jnp.concatenate([carry[1], magnitude(incoming)[None]])
        size = magnitude(window[:, 0])
        size = jnp.where(size > noise * terms[:, 0], size, 0)
        best = jnp.argmax(size).astype(jnp.int32)
        pivot_row = lax.dynamic_index_in_dim(window, best, keepdims=False)
        inverse = jnp.where(size.max() > 0, reciprocal(pivot_row[0]), jnp.nan)
        moved = (jnp.arange(1, band + 1) == best)[:, None]
        rest = jnp.where(moved, window[:1], window[1:])
        terms = jnp.where(moved, terms[:1], terms[1:])
        upper = pivot_row[1:] * inverse
        update = rest[:, :1] * upper[None]
        carry = (_slide(rest[:, 1:] - update), _slide(jnp.maximum(terms[:, 1:], magnitude(update))))
        return carry, (best, rest[:, 0] * inverse, inverse, upper)

    return lax.scan(column, (first, magnitude(first)), following)[1]


def _slide(window: Array) -> Array:
    return jnp.pad(window, ((0, 0), (0, 1)))


def solve(factors: Factors, rhs: Array, transposed: bool = False) -> Array:
    """Solve for a right-hand side of shape (n, nodes)."""
    loop = _solve_transposed if transposed else _solve
    flat = node_loop(loop, opaque(rhs.T.reshape(-1)), *factors)
    return flat.reshape(rhs.shape[::-1]).T


def _swap(window: Array, best: Array) -> Array:
    place = jnp.arange(len(window))
    chosen = lax.dynamic_index_in_dim(window, best, keepdims=False)
    return jnp.where(place == 0, chosen, jnp.where(place == best, window[0], window))


def _solve(rhs: Array, *parts: Array) -> Array:
    factors = Factors(*parts)
    band = factors.multipliers.shape[1]

    def forward(window: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        incoming, best, multipliers = row
        window = _swap(jnp.append(window, incoming), best)
        return window[1:] - multipliers * window[0], window[0]

    def backward(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        x = row[0] - jnp.sum(row[1] * later)
        return jnp.append(x, later[:-1]), x

    rhs = jnp.pad(rhs * factors.row_scale, (0, band))
    y = lax.scan(forward, rhs[:band], (rhs[band:], factors.swaps, factors.multipliers))[1]
    start = jnp.zeros(2 * band, rhs.dtype)
    return lax.scan(backward, start, (y * factors.inverse, factors.upper), reverse=True)[1]


def _solve_transposed(rhs: Array, *parts: Array) -> Array:
    factors = Factors(*parts)
    band = factors.multipliers.shape[1]

    def forward(owed: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        y = row[0] - owed[0]
        return jnp.pad(owed[1:], (0, 1)) + row[1] * y, y

    def backward(window: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        y, best, multipliers = row
        window = _swap(jnp.append(y - jnp.sum(multipliers * window), window), best)
        return window[:-1], window[-1]

    y = lax.scan(forward, jnp.zeros(2 * band, rhs.dtype), (rhs, factors.upper))[1]
    rows = (y * factors.inverse, factors.swaps, factors.multipliers)
    first, others = lax.scan(backward, jnp.zeros(band, rhs.dtype), rows, reverse=True)
    return jnp.concatenate([first, others])[: len(rhs)] * factors.row_scale
