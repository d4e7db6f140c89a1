"""Block-banded matrices stored by their structurally nonzero diagonals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.nodewise import Read, Run, each_row, nodewise, sums_by_key
from .._compiler.segments import padded, window

Entry = tuple[int, int, int]
"""(i, j, s): row i at node k meets column j at node k + s."""

WRITTEN_OUT_ENTRIES = 100
"""Up to this many diagonals, formulas name each. More would make the program too long."""


def singular_below(nodes: int, dtype: Any) -> float:
    """Return the share of its terms below which a pivot is rounding error."""
    eps = float(jnp.finfo(dtype).eps)
    return min(4 * nodes * eps, eps**0.5 / 8)


def shift(values: Array, offset: int, periodic: bool = False) -> Array:
    """Return values[..., k + offset], wrapped round or filled with zeros."""
    # Not .at[].set: XLA:CPU miscompiles an overlapping in-place shift (openxla/xla#49176).
    start = max(offset, 0)
    return window(padded(values, start - offset, start, periodic), start, start + values.shape[-1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Banded:
    """A matrix acting on arrays of shape (size, nodes).

    `values[e, k]` is the coefficient `entries[e]` in the row of node k. Unless the matrix is
    periodic, coefficients that would reach outside the nodes are zero.
    """

    values: Array
    entries: tuple[Entry, ...] = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    periodic: bool = field(default=False, metadata={"static": True})
    homes: tuple[int, ...] = field(default=(), metadata={"static": True})
    """The region of each row, if several are stacked; see `unfolding.py`."""

    @classmethod
    def of(cls, diagonals: Mapping[Entry, Array], size: int, periodic: bool = False) -> "Banded":
        return cls(jnp.stack(list(diagonals.values())), tuple(diagonals), size, periodic)

    @property
    def reach(self) -> int:
        return max([1, *(abs(s) for _, _, s in self.entries)])

    @property
    def written_out(self) -> bool:
        return len(self.entries) <= WRITTEN_OUT_ENTRIES

    def diagonals(self) -> dict[Entry, Array]:
        return {entry: self.diagonal(entry) for entry in self.entries}

    def diagonal(self, entry: Entry) -> Array:
        return lax.index_in_dim(self.values, self.entries.index(entry), 0, keepdims=False)

    def gather(self, entries: Sequence[Entry]) -> Array:
        """Return the given diagonals as one array (entries, nodes), absent ones as zeros."""
        if tuple(entries) == self.entries:
            return self.values
        where = {entry: e for e, entry in enumerate(self.entries)}
        index = np.array([where.get(entry, len(where)) for entry in entries], np.int32)
        values = jnp.pad(self.values, ((0, 1), (0, 0))) if len(where) in index else self.values
        return values[index]

    def blocks(self) -> Array:
        """Return dense blocks of shape (2 reach + 1, size, size, nodes)."""
        n, offsets = self.size, range(-self.reach, self.reach + 1)
        wanted = [(i, j, s) for s in offsets for i in range(n) for j in range(n)]
        return self.gather(wanted).reshape(len(offsets), n, n, -1)

    def __matmul__(self, vector: Array) -> Array:
        if not self.written_out:
            offsets = range(-self.reach, self.reach + 1)
            shifted = jnp.stack([shift(vector, s, self.periodic) for s in offsets])
            return jnp.sum(self.blocks() * shifted[:, None], axis=(0, 2))
        if not self.entries:
            return jnp.zeros_like(vector)
        reach = max(abs(s) for _, _, s in self.entries)
        wide = padded(vector, reach, reach, self.periodic)
        places = list(dict.fromkeys((j, s) for _, j, s in self.entries))

        def products(*values: Array) -> list[Any]:
            near = dict(zip(places, values[len(self.entries) :], strict=True))
            terms = (
                (i, a * near[j, s]) for (i, j, s), a in zip(self.entries, values, strict=False)
            )
            rows = sums_by_key(terms)
            return [rows.get(i, 0.0) for i in range(self.size)]

        reads = [*each_row(self.values), *(Read(wide, j, reach + s) for j, s in places)]
        return nodewise(Run.of(vector.shape[1], products, reads))

    def __mul__(self, factor: Array | complex) -> "Banded":
        return replace(self, values=self.values * factor)

    def __add__(self, other: "Banded") -> "Banded":
        if not (self.entries and other.entries):
            return self if self.entries else other
        both = self.entries + other.entries
        entries = tuple(dict.fromkeys(both))
        if len(entries) > WRITTEN_OUT_ENTRIES:
            return replace(
                self, values=self.gather(entries) + other.gather(entries), entries=entries
            )

        def sums(*values: Array) -> list[Array]:
            return list(sums_by_key(zip(both, values, strict=True)).values())

        run = Run.of(self.values.shape[1], sums, each_row(self.values) + each_row(other.values))
        return replace(self, values=nodewise(run), entries=entries)


def fold(blocks: Array) -> Array:
    """Turn periodic blocks (offsets, n, n, m) into plain ones (offsets, 2n, 2n, ceil(m/2)).

    Node k is paired with node m - 1 - k, which brings the corners next to the diagonal. An odd
    count is made even by a node with an identity row.
    """
    width, n, _, nodes = blocks.shape
    reach, half = width // 2, (nodes + 1) // 2
    position = jnp.arange(half)
    identity = jnp.eye(n, dtype=blocks.dtype)[None, :, :, None]
    identity = jnp.pad(identity, ((reach, reach), (0, 0), (0, 0), (0, 0)))
    second = jnp.concatenate([blocks[..., half:][..., ::-1], identity], axis=-1)[..., :half]
    rows = []
    for side, part in enumerate((blocks[..., :half], second)):
        node = nodes - 1 - position if side else position
        target = (node[None] + jnp.arange(-reach, reach + 1)[:, None]) % nodes
        far = target >= half
        offset = jnp.where(far, nodes - 1 - target, target) - position[None]
        if side:
            filler = (node < half)[None]
            far, offset = far | filler, jnp.where(filler, 0, offset)
        lands = offset[None] == jnp.arange(-reach, reach + 1)[:, None, None]
        halves = [
            jnp.where((lands & (far == bool(h))[None])[:, :, None, None], part[None], 0).sum(1)
            for h in (0, 1)
        ]
        rows.append(jnp.concatenate(halves, axis=2))
    return jnp.concatenate(rows, axis=1)


def fold_vector(vector: Array) -> Array:
    """Order a vector (n, m) as `fold` orders the matrix."""
    nodes = vector.shape[1]
    half = (nodes + 1) // 2
    second = jnp.pad(vector[:, half:][:, ::-1], ((0, 0), (0, 2 * half - nodes)))
    return jnp.concatenate([vector[:, :half], second])


def unfold_vector(folded: Array, nodes: int) -> Array:
    n = folded.shape[0] // 2
    return jnp.concatenate([folded[:n], folded[n:, : nodes // 2][:, ::-1]], axis=1)
