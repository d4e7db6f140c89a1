"""Elimination for many species that react at a node, and each diffuse by themselves.

The blocks on the diagonal are dense, and those beside it are diagonal. So one small inverse a node
is the whole factorisation, G[k] = (D[k] - lower[k] G[k-1] upper[k-1])^-1, and a solve takes two
products with it. General blocks take about three times the work.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.loop_primitives import node_loop
from .._compiler.segments import stored
from .._compiler.xla_workarounds import magnitude, opaque, reciprocal
from .banded import Banded, singular_below

_at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

_PANEL, _FEWEST_FOR_PANELS = 4, 12
"""XLA:CPU unrolls a short loop of little work, and then gives it no vector instructions. A row's
update by one pivot is such a loop, and one by four is not, unless the row is very short."""


class Factors(NamedTuple):
    """The nodes run along the first axis."""

    columns: Array  # [k, j] is the column j of G[k]
    lower: Array
    upper: Array


def suits(matrix: Banded) -> bool:
    apart = all(s == 0 or (i == j and abs(s) == 1) for i, j, s in matrix.entries)
    matched = {(i, i, 0) for i in range(matrix.size)} <= set(matrix.entries)
    return apart and matched and not matrix.periodic


def factor(matrix: Banded) -> tuple[Factors, Array]:
    """Also say whether every pivot was safe, by the tests that `unpivoted` makes."""
    n = matrix.size
    blocks = matrix.gather([(i, j, 0) for j in range(n) for i in range(n)]).T.reshape(-1, n, n)
    lower, own, upper = (matrix.gather([(i, i, s) for i in range(n)]).T for s in (-1, 0, 1))
    given = opaque((blocks, lower, upper, magnitude(lower), magnitude(upper)))
    columns, pivots, terms = node_loop(_eliminate, *given, bare=True, lanes=False)
    calm = terms <= float(jnp.finfo(own.dtype).eps) ** -0.3 * magnitude(own)
    clear = pivots > singular_below(len(own), own.dtype) * terms
    return Factors(columns, lower, upper), jnp.all(calm & clear)


def _inverted(block: Array, terms: Array) -> tuple[Array, Array, Array]:
    """Return the inverse by Gauss and Jordan, each pivot's size, and the sizes of its terms."""
    index = jnp.arange(len(block), dtype=jnp.int32)

    def clear(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        block, pivots, terms = state
        row, column, here = _at(block, k, 0), _at(block, k, 1), index == k
        pivot = _at(row, k, 0)
        row = stored(jnp.where(here, 1, row) * reciprocal(pivot))
        column = stored(jnp.where(here, -1, column))
        return (
            jnp.where(here[None] | here[:, None], 0, block) - column[:, None] * row[None],
            jnp.where(here, magnitude(pivot), pivots),
            terms + jnp.where(index > k, magnitude(column * row), 0),
        )

    return lax.fori_loop(0, len(block), clear, (block, terms, terms), unroll=2)


def _inverted_in_panels(block: Array, terms: Array) -> tuple[Array, Array, Array]:
    """Do as `_inverted`, with `_PANEL` pivots to each pass over the block."""
    n, spare = len(block), -len(block) % _PANEL
    if n < _FEWEST_FOR_PANELS:
        return _inverted(block, terms)
    if spare:
        whole = jnp.pad(block, (0, spare)) + np.diag(np.arange(n + spare) >= n)
        inverse, pivots, terms = _inverted_in_panels(whole, jnp.pad(terms, (0, spare)))
        return inverse[:n, :n], pivots[:n], terms[:n]
    index, within = jnp.arange(n, dtype=jnp.int32), jnp.arange(_PANEL, dtype=jnp.int32)

    def product(left: Array, right: Array) -> Array:
        parts = [left[:, j, None] * right[None, j] for j in range(_PANEL)]
        return sum(parts[1:], parts[0])

    def clear(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (block, pivots, terms), k = state, _PANEL * count.astype(jnp.int32)
        cut = partial(lax.dynamic_slice_in_dim, slice_size=_PANEL, allow_negative_indices=False)
        rows, here = cut(block, k), (index >= k) & (index < k + _PANEL)
        corner, own_pivots, own_terms = _inverted(cut(rows, k, axis=1), cut(terms, k))
        unit = (index[None] == k + within[:, None]).astype(block.dtype)
        rows = stored(product(corner, stored(jnp.where(here[None], unit, rows))))
        columns = stored(jnp.where(here[:, None], -unit.T, cut(block, k, axis=1)))
        added = sum(magnitude(columns[:, j] * rows[j]) for j in range(_PANEL))
        terms += jnp.where(index >= k + _PANEL, added, 0)
        put = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
        return (
            jnp.where(here[None] | here[:, None], 0, block) - product(columns, rows),
            put(pivots, own_pivots, k),
            put(terms, own_terms, k),
        )

    return lax.fori_loop(0, n // _PANEL, clear, (block, terms, terms))


def _eliminate(blocks: Array, lower: Array, upper: Array, *blanks: Array) -> tuple[Array, ...]:
    def node(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        earlier, blocks, pivots, terms = state
        left, above = _at(lower, k, 0), _at(upper, jnp.maximum(k - 1, 0), 0)
        update = above[:, None] * earlier * left[None]
        own = earlier.ravel()[:: len(earlier) + 1] * above * left
        inverse, *sizes = _inverted_in_panels(_at(blocks, k, 0) - update, magnitude(own))
        return (
            inverse,
            _put(blocks, inverse, k),
            _put(pivots, sizes[0], k),
            _put(terms, sizes[1], k),
        )

    start = (0 * blocks[0], blocks, *blanks)
    return lax.fori_loop(0, len(blocks), node, start)[1:]


def _times(columns: Array, k: Array, vector: Array) -> Array:
    """Written out as a sum of columns, which XLA:CPU computes with vector instructions."""
    n = len(vector)
    # XLA clamps each index that varies. All the columns share this one.
    cut = partial(lax.dynamic_slice, columns, slice_sizes=(1, 1, n), allow_negative_indices=False)
    terms = [cut((k, j, 0))[0, 0] * vector[j] for j in range(n)]
    while len(terms) > 1:
        terms = [*terms[2:], terms[0] + terms[1]]
    return stored(terms[0])


def _there_and_back(columns: Array, lower: Array, upper: Array, b: Array) -> Array:
    nodes = len(b)

    def down(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest = stored(_at(b, k, 0) - _at(lower, k, 0) * state[0])
        found = _times(columns, k, rest)
        return found, _put(state[1], found, k)

    def up(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        k = nodes - 1 - count
        found = _at(y, k, 0) - _times(columns, k, stored(_at(upper, k, 0) * state[0]))
        return found, _put(state[1], found, k)

    # At the first node of either sweep, the neighbour's coefficient is zero.
    y = lax.fori_loop(0, nodes, down, (lower[0], b))[1]
    return lax.fori_loop(0, nodes, up, (upper[-1], b))[1]


def solve(factors: Factors, rhs: Array, transposed: bool = False) -> Array:
    columns, lower, upper = factors
    if transposed:  # The corners that roll round are zero.
        columns, lower, upper = columns.mT, jnp.roll(upper, 1, 0), jnp.roll(lower, -1, 0)
    given = opaque((lower, upper, rhs.T))
    return node_loop(_there_and_back, columns, *given, bare=True, lanes=False).T
