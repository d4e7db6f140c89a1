"""Block cyclic reduction: log2(nodes) levels of array operations, and no loop along the nodes.

It serves GPUs, where each pass of a loop launches kernels. As many nodes as the stencils reach form
one block, so that the matrix is block tridiagonal. Each level eliminates the even blocks, which
leaves such a matrix for the odd ones.

A GPU's time goes into launches and into reading memory. So a solve takes two kernels a level, and
the couplings between blocks keep only their rows and columns that are not structurally zero, which
elimination does not fill. Arrays are (rows, columns, blocks).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.xla_workarounds import magnitude
from .banded import WRITTEN_OUT_ENTRIES, Banded, singular_below
from .small_blocks import (
    LARGEST_SMALL_BLOCK,
    diagonal_of,
    end_of_kernel,
    every_other,
    inverse_in_order,
    inverse_with_pivoting,
    moved,
    placed,
    product,
    taken,
    times,
)

_SPARSE = 0.4
"""The share of a dense coupling's entries below which reading only those pays for a kernel more."""

_DENSE_TOP = 26
"""Unknowns. So few are solved for by one product with their inverse, which spares each solve the
launches of several levels and reads little more."""


class Sides(NamedTuple):
    """The places in a block that meet the block before it, and the one after it."""

    before: range
    after: range


class Sparse(NamedTuple):
    """The odd blocks' couplings entry by entry. Before any elimination they have few."""

    entries: list[list[int]]  # 0 for the lower coupling or 1 for the upper, the row, the column
    values: Array  # (entries, odd blocks)


class Level(NamedTuple):
    """For each even block D. Each pair is for the next odd block, and for the previous one."""

    inverse: Array
    outward: tuple[Array, ...] = ()  # R D^-1, where R is that neighbour's coupling to D
    inward: tuple[Array, ...] = ()  # D^-1 S, where S is D's coupling to that neighbour
    sparse: Sparse | None = None  # R, if a solve is to read that in place of `outward`


class Factors(NamedTuple):
    levels: list[Level]
    order: np.ndarray  # the unknown at each place of a block
    rows: Sides
    columns: Sides


def _grouped(values: Array, reach: int) -> Array:
    """Turn (rows, nodes) into (reach * rows, blocks), with zeros for nodes beyond the last."""
    count = -(-values.shape[1] // reach)
    values = moved(values, 0, count * reach).reshape(len(values), count, reach)
    return values.transpose(2, 0, 1).reshape(-1, count)


class _Tridiagonal:
    """A matrix cut into blocks, whose entries are gathered from its diagonals as they are needed.

    The unknowns that take part in all couplings are put in the middle of a block, and those with
    the fewest outermost. So the couplings are plain slices, which XLA fuses.
    """

    def __init__(self, matrix: Banded) -> None:
        n, reach, count = matrix.size, matrix.reach, len(matrix.entries)
        nodes, zeros = matrix.values.shape[1], reach * count
        # For each entry of the lower, diagonal and upper block, its row in `values`.
        source = np.full((3, n * reach, n * reach), zeros, np.int32)
        for e, (i, j, s) in enumerate(matrix.entries):
            for r in range(reach):
                block, c = divmod(r + s, reach)
                source[1 + block, r * n + i, c * n + j] = r * count + e
        below, _, above = source < zeros
        meets = np.array([below.any(1), above.any(1), above.any(0), below.any(0)])
        uses, lean = meets.sum(0), np.array([-1, 1, -1, 1]) @ meets
        # First come the unknowns that meet the block before, then both blocks, then the next.
        self.order = np.argsort(np.where(uses, lean / np.maximum(uses, 1) ** 2, -2), kind="stable")
        used = (np.flatnonzero(flags[self.order]).tolist() or [0] for flags in meets)
        spans = [range(places[0], places[-1] + 1) for places in used]
        self.rows, self.columns = Sides(*spans[:2]), Sides(*spans[2:])
        self._source, self._zeros = source[:, self.order][:, :, self.order], zeros
        self._values = end_of_kernel(jnp.pad(_grouped(matrix.values, reach), ((0, 1), (0, 0))))
        # A node beyond the last gets the rows of the identity.
        self.blocks = blocks = self._values.shape[1]
        self._beyond = self.order[:, None] // n + reach * np.arange(blocks)[None] >= nodes

    def diagonal(self, first: int = 0, step: int = 1) -> Array:
        """Return the diagonal blocks `first::step`."""
        ones = self._beyond[:, None, first::step] & np.eye(len(self.order), dtype=bool)[..., None]
        values = lax.slice_in_dim(self._values, first, None, step, axis=1)
        return jnp.where(ones, 1, values[self._source[1]])

    def main_diagonal(self) -> Array:
        return jnp.where(self._beyond, 1, self._values[np.diag(self._source[1])])

    def couplings(self) -> tuple[Array, Array]:
        lower = self._source[0][np.ix_(self.rows.before, self.columns.after)]
        upper = self._source[2][np.ix_(self.rows.after, self.columns.before)]
        return end_of_kernel((self._values[lower], self._values[upper]))

    def sparse(self) -> Sparse | None:
        outer = self._source[::2]
        entries = np.argwhere(outer < self._zeros)
        dense = len(self.order) * sum(map(len, self.rows))
        if not 0 < len(entries) < min(_SPARSE * dense, WRITTEN_OUT_ENTRIES):
            return None
        values = every_other(self._values[outer[tuple(entries.T)]], 1)
        return Sparse(entries.tolist(), end_of_kernel(values))


def factor(matrix: Banded, pivoting: bool) -> tuple[Factors, Array]:
    """Factor a matrix that is not periodic; also say whether every pivot block was safe.

    With `pivoting`, rows are exchanged within each block, at several times the cost.
    """
    cut = _Tridiagonal(matrix)
    rows, columns, sparse = cut.rows, cut.columns, cut.sparse()
    even, odd, (lower, upper) = cut.diagonal(0, 2), cut.diagonal(1, 2), cut.couplings()
    size, noise = len(even), singular_below(matrix.values.shape[1], even.dtype)
    pivoting = size > LARGEST_SMALL_BLOCK or (pivoting and size > 1)

    def sizes(blocks: Array) -> Array:
        """Of the entries that can become pivots."""
        return magnitude(blocks if pivoting else diagonal_of(blocks))

    # `terms` adds up the sizes that those entries have had, to show growth and cancellation.
    terms = original = end_of_kernel(magnitude(cut.diagonal() if pivoting else cut.main_diagonal()))
    levels, safe = list[Level](), []
    inverted = _pivoted if pivoting else _unpivoted
    while True:
        evens, odds = even.shape[-1], odd.shape[-1]
        inverse, sound = inverted(noise, even, every_other(terms, 0), every_other(original, 0))
        safe.append(sound)
        if not odds:
            factors = Factors([*levels, Level(inverse)], cut.order, rows, columns)
            return _with_dense_top(factors, cut.blocks), jnp.hstack(safe).all()
        of_next = moved(every_other(lower, 1), 0, evens)
        of_previous = moved(every_other(upper, 1), 1, evens)
        outward = (
            product(of_next, taken(inverse, columns.after)),
            product(of_previous, taken(inverse, columns.before)),
        )
        inward = (
            product(taken(inverse, rows.after, 1), every_other(upper, 0)),
            product(taken(inverse, rows.before, 1), every_other(lower, 0)),
        )
        if sparse is None:
            outward, inward = end_of_kernel((outward, inward))
        else:  # Only a transposed solve needs `outward`, and XLA drops what nothing needs.
            outward, inward = end_of_kernel(outward), end_of_kernel(inward)
        levels.append(Level(inverse, outward, inward, sparse))
        sparse = None
        # From here on all arrays belong to the odd blocks.
        left = [taken(moved(a, 0, odds), columns.after) for a in inward]
        right = [taken(moved(a, -1, odds), columns.before) for a in inward]
        lower, upper, terms, original = (every_other(a, 1) for a in (lower, upper, terms, original))
        first = placed(product(lower, left[0]), size, rows.before, columns.before)
        second = placed(product(upper, right[1]), size, rows.after, columns.after)
        lower, upper = -product(lower, left[1]), -product(upper, right[0])
        lower, diagonal, upper = end_of_kernel((lower, odd - first - second, upper))
        even, odd = every_other(diagonal, 0), every_other(diagonal, 1)
        terms = end_of_kernel(terms + sizes(diagonal))


def _with_dense_top(factors: Factors, blocks: int) -> Factors:
    """Replace the last levels by the inverse of the matrix that they stand for."""
    levels, size = factors.levels, len(factors.order)
    first = next((k for k in range(len(levels)) if size * (blocks >> k) <= _DENSE_TOP), None)
    if first is None or first >= len(levels) - 1:
        return factors
    count, top = blocks >> first, factors._replace(levels=levels[first:])
    units = np.eye(size * count, dtype=levels[0].inverse.dtype).reshape(-1, size, count)
    columns = jax.vmap(lambda b: _reduced(top, b, False))(units).reshape(size * count, -1, 1)
    return factors._replace(levels=[*levels[:first], Level(end_of_kernel(columns.swapaxes(0, 1)))])


def _growth_limit(like: Array) -> float:
    """A pivot may lose three tenths of its digits, as in the other solvers."""
    return float(jnp.finfo(like.dtype).eps) ** -0.3


def _unpivoted(noise: float, blocks: Array, terms: Array, original: Array) -> tuple[Array, Array]:
    """Return the inverses, and which rows are safe. Units do not matter to this test."""
    inverse, terms = inverse_in_order(blocks, terms, noise)
    return inverse, terms <= _growth_limit(terms) * original


def _pivoted(noise: float, blocks: Array, terms: Array, original: Array) -> tuple[Array, Array]:
    inverse = inverse_with_pivoting(blocks)
    calm = terms.max(axis=1) <= _growth_limit(terms) * original.max(axis=1)
    condition = jnp.sum(magnitude(inverse) * terms.swapaxes(0, 1), axis=1)
    return inverse, calm & (condition * noise < 1)


def solve(factors: Factors, rhs: Array, transposed: bool = False) -> Array:
    """Solve for a right-hand side of shape (n, nodes)."""
    (n, nodes), (levels, order, rows, columns) = rhs.shape, factors
    if transposed:
        levels = [Level(level.inverse, level.inward, level.outward) for level in levels]
        rows, columns = columns, rows
    reach = len(order) // n
    b = end_of_kernel(_reordered(_grouped(rhs, reach), order))
    x = _reduced(Factors(levels, order, rows, columns), b, transposed)
    x = _reordered(x, np.argsort(order))
    return x.reshape(reach, n, -1).transpose(1, 2, 0).reshape(n, -1)[:, :nodes]


def _reordered(values: Array, order: np.ndarray) -> Array:
    return values if (np.diff(order) > 0).all() else values[order]


def _reduced(factors: Factors, b: Array, transposed: bool) -> Array:
    (level, *further), _, rows, columns = factors
    if not further:
        return end_of_kernel(times(level.inverse, b.reshape(-1, 1), transposed)).reshape(b.shape)
    (size, count), even = b.shape, every_other(b, 0)
    alone = times(level.inverse, even, transposed)
    evens, odds, odd = (count + 1) // 2, count // 2, every_other(b, 1)
    if level.sparse is None:
        for outward, places, by in zip(level.outward, rows, (0, -1), strict=True):
            odd = odd - placed(moved(times(outward, even, transposed), by, odds), size, places)
    else:
        alone, left = end_of_kernel(alone), list(jnp.unstack(odd))
        for (k, i, j), values in zip(
            level.sparse.entries, jnp.unstack(level.sparse.values), strict=True
        ):
            left[i] = left[i] - values * moved(alone[j], -k, odds)
        odd = jnp.stack(left)
    odd = _reduced(factors._replace(levels=further), end_of_kernel(odd), transposed)
    for inward, places, by in zip(level.inward, columns, (0, 1), strict=True):
        # Cutting the vector in place of padding the blocks would take a kernel in a large batch.
        whole = placed(
            inward, size, *((places, range(size)) if transposed else (range(size), places))
        )
        alone = alone - times(whole, moved(odd, by, evens), transposed)
    both = end_of_kernel(jnp.stack([alone, moved(odd, 0, evens)], axis=-1))
    return both.reshape(size, -1)[:, :count]
