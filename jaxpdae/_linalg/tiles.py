"""The factors of a sparse matrix as small square tiles, and solving with them.

Eliminating a part's own unknowns x1 from A11 x1 + A12 x2 = y1 leaves three dense blocks:

    x1 += inv(A11) y1        y2 -= A21 inv(A11) y1        and later        x1 -= inv(A11) A12 x2

With y and x in one vector, each says "add a block times some entries to some others". So the blocks
are cut into tiles of one size, and a whole solve is one short loop over bundles of tiles. It
compiles as quickly for any grid, and no part is padded to the size of the largest. Run backwards,
the loop solves with the transposed matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.xla_workarounds import apart
from .dissection import Tree

_WIDTHS = (8, 16, 32)
_COST_OF_A_ROW = 8
"""Fetching an entry of the vector and adding to another takes as long as so many products."""

_BUNDLES_A_WAVE = 8
"""On average. The last one of each is filled up with zeros, which thus waste a sixteenth."""

_MOST_IN_CACHE = 2**16
"""Entries of a bundle on a CPU."""


class Tiling(NamedTuple):
    """Places in the vector [y, x, one spare entry], each (bundles, tiles in one, width)."""

    targets: Any
    sources: Any


class Cut(NamedTuple):
    """For each tile: its part, its row and column in that part's front, and where it is kept.

    Rows and columns count tiles, and begin again with the ring.
    """

    parts: np.ndarray
    rows: np.ndarray
    in_ring_rows: np.ndarray
    columns: np.ndarray
    in_ring_columns: np.ndarray
    slots: np.ndarray


def _counts(tree: Tree, width: int) -> tuple[np.ndarray, np.ndarray]:
    return -(-tree.own.lengths // width), -(-tree.ring.lengths // width)


def _cost(tree: Tree, width: int) -> int:
    own, ring = _counts(tree, width)
    return int(np.sum(own * (own + 2 * ring))) * width * (width + _COST_OF_A_ROW)


def _within(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths in a row, return each entry's run and its rank in that."""
    runs = np.repeat(np.arange(len(lengths)), lengths)
    return runs, np.arange(len(runs)) - (np.cumsum(lengths) - lengths)[runs]


def tiled(tree: Tree, on_cpu: bool) -> tuple[Tiling, Cut]:
    size, width = len(tree.owners), min(_WIDTHS, key=lambda width: _cost(tree, width))
    own, ring = _counts(tree, width)
    # The unknowns of each part in groups of one width: first its own, and then its ring.
    first = np.cumsum(own + ring) - (own + ring)
    groups = np.full((np.sum(own + ring), width), -1, np.int32)
    for lists, start in ((tree.own, first), (tree.ring, first + own)):
        groups.ravel()[start[lists.parts] * width + lists.ranks] = lists.unknowns

    found = []
    for below, beside in ((0, 0), (1, 0), (0, 1)):
        high, wide = ring if below else own, ring if beside else own
        parts, ranks = _within(high * wide)
        rows, columns = np.divmod(ranks, wide[parts])
        found.append((parts, rows, 0 * parts + below, columns, 0 * parts + beside))
    parts, rows, in_rows, columns, in_columns = map(np.concatenate, zip(*found, strict=True))

    # The tiles of one wave do not depend on each other. Waves go up the tree and down again.
    waves = tree.depths.max() + np.where(in_columns, 1 + tree.depths[parts], -tree.depths[parts])
    counts = np.bincount(waves)
    bundle = -(-len(parts) // (len(counts) * _BUNDLES_A_WAVE))
    bundle = min(bundle, _MOST_IN_CACHE // width**2) if on_cpu else bundle
    room = -(-counts // bundle) * bundle
    order, slots = np.lexsort((parts, waves)), np.empty(len(parts), int)
    slots[order] = (np.cumsum(room) - room)[waves[order]] + _within(counts)[1]

    def places(ranks: np.ndarray, in_ring: np.ndarray, in_x: np.ndarray) -> np.ndarray:
        unknowns = groups[first[parts] + in_ring * own[parts] + ranks]
        every = np.full((room.sum(), width), 2 * size, np.int32)
        every[slots] = np.where(unknowns < 0, 2 * size, unknowns + size * in_x[:, None])
        return every.reshape(-1, bundle, width)

    tiling = Tiling(places(rows, in_rows, 1 - in_rows), places(columns, in_columns, in_columns))
    return tiling, Cut(parts, rows, in_rows, columns, in_columns, slots)


def planes_of(values: Array) -> Array:
    """Return real and any imaginary parts along a new first axis, for vector instructions."""
    return jnp.stack([values.real, values.imag]) if jnp.iscomplexobj(values) else values[None]


def _products(tiles: Array, vectors: Array, transposed: bool) -> Array:
    """Multiply (tiles, planes, columns, rows) by (planes, tiles, width)."""

    def product(i: int, j: int) -> Array:
        columns = jnp.unstack(tiles[:, i], axis=2 if transposed else 1)
        terms = [column * vectors[j, :, k, None] for k, column in enumerate(columns)]
        return sum(terms[1:], terms[0])

    if len(vectors) == 1:
        return product(0, 0)
    return lax.complex(product(0, 0) - product(1, 1), product(0, 1) + product(1, 0))


def solve(tiles: Array, tiling: Tiling, rhs: Array, transposed: bool) -> Array:
    """`tiles` is (slots, planes, columns, rows), and zero wherever a tile is padded."""
    sources, targets = tiling if transposed else tiling[::-1]

    def add(work: Array, bundle: tuple[Array, Array, Array]) -> tuple[Array, None]:
        these, source, target = bundle
        taken = planes_of(work.at[source].get(mode="promise_in_bounds"))
        found = apart(lambda a: a, _products(these, lax.optimization_barrier(taken), transposed))
        return work.at[target].add(found, mode="promise_in_bounds"), None

    size, bundles = len(rhs), tiles.reshape(len(sources), -1, *tiles.shape[1:])
    work = jnp.pad(rhs, (size, 1) if transposed else (0, size + 1))
    work = lax.scan(add, work, (bundles, sources, targets), reverse=transposed)[0]
    return work[:size] if transposed else work[size:-1]
