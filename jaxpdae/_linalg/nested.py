"""A matrix along x with a banded block along r at each node, such as a particle's.

    [ A  B ] [ q ]   [ f ]        Y = A^-T C^T,  S = E - Y^T B
    [ C  E ] [ u ] = [ g ]        u = S^-1 (g - Y^T f),  q = A^-1 (f - B u)

B and C join a block to its own node alone, so S has the band of E. Work and memory are linear in
the nodes along both axes. C has one row for each *reading*: a `surface` or an `inner_mean`.

A state has the outer rows, and then for each inner field a row for each node along r. The nodes
along x are the *lanes* of a block.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.nodewise import sums_by_key
from .._compiler.segments import stored
from .banded import Banded
from .bordered import Bordered
from .solver import Factored, Solve, factored


class Wiring(NamedTuple):
    """Where a block lies in a state, and what joins it to the outer rows.

    A block's matrix has a row for each field and then each reading. Its columns are the fields, and
    -1 - b for the b-th of the values that it borrows.
    """

    first: int  # row of the state
    nodes: int  # along r
    homes: tuple[int, ...]  # of its fields; those of different regions do not meet
    borrowed: tuple[int | None, ...]  # outer rows; None for what is no unknown
    readings: tuple[tuple[int, int], ...]  # the outer row that each is added to, and its region

    @property
    def size(self) -> int:
        return len(self.homes)

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.size * self.nodes)

    def of(self, state: Any) -> Any:
        """Return (..., fields, nodes, lanes) from states (..., rows, lanes)."""
        return state[..., self.rows, :].reshape(*state.shape[:-2], self.size, self.nodes, -1)


def added_to(outer: Array, parts: Sequence[tuple[int, Array]]) -> Array:
    """Add each of some arrays along x to one row."""
    for row, part in parts:
        outer = outer + jnp.where(np.arange(len(outer))[:, None] == row, part[None], 0)
    return outer


def joined(outer: Array, inner: Sequence[Array]) -> Array:
    return jnp.concatenate([outer, *(part.reshape(-1, outer.shape[1]) for part in inner)])


def _moved(values: Array, offset: int) -> Array:
    """Return values[k + offset] along the first axis, filled with zeros."""
    return lax.pad(values, jnp.zeros((), values.dtype), [(-offset, offset, 0), (0, 0, 0)])


def _total(terms: dict[int, Array], count: int, like: Array) -> Array:
    return jnp.stack([terms.get(i, jnp.zeros_like(like)) for i in range(count)])


class _Block(NamedTuple):
    wiring: Wiring
    matrix: Banded

    def entries(
        self, inner_rows: bool, inner_columns: bool
    ) -> Iterator[tuple[int, int, int, Array]]:
        """Yield (i, j, offset, values (nodes, lanes)) of A, B, C or the part of E.

        Readings are counted from zero, and a borrowed value's j is its outer row.
        """
        n, borrowed = self.wiring.size, self.wiring.borrowed
        for (i, j, s), values in self.matrix.diagonals().items():
            column = j if j >= 0 else borrowed[-1 - j]
            if (i < n, j >= 0) == (inner_rows, inner_columns) and column is not None:
                yield i if i < n else i - n, column, s, values.reshape(self.wiring.nodes, -1)

    def times(self, inner_rows: bool, q: Array | None, outer: Array) -> dict[int, Array]:
        terms = [(i, a * outer[j][None]) for i, j, _, a in self.entries(inner_rows, False)]
        if q is not None:
            terms += [(i, a * _moved(q[j], s)) for i, j, s, a in self.entries(inner_rows, True)]
        return sums_by_key(terms)

    def in_one_line(self) -> Banded:
        """Return A, with the lanes one after another."""
        n, entries = self.wiring.size, self.matrix.entries
        own = tuple(entry for entry in entries if entry[0] < n and entry[1] >= 0)
        return Banded(_lined_up(self.matrix.gather(own), self.wiring.nodes), own, n)


def _lined_up(values: Array, nodes: int) -> Array:
    return values.reshape(len(values), nodes, -1).swapaxes(1, 2).reshape(len(values), -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nested:
    outer: Any  # `Banded` or `Bordered`
    inner: tuple[Banded, ...]  # whose points are the nodes along r, each with all lanes
    wirings: tuple[Wiring, ...] = field(metadata={"static": True})

    @property
    def blocks(self) -> list[_Block]:
        return list(map(_Block, self.wirings, self.inner))

    def __mul__(self, factor: Any) -> "Nested":
        return jax.tree.map(lambda value: value * factor, self)

    def __add__(self, other: "Nested") -> "Nested":
        inner = tuple(a + b for a, b in zip(self.inner, other.inner, strict=True))
        return Nested(self.outer + other.outer, inner, self.wirings)

    def __matmul__(self, state: Array) -> Array:
        outer, inner, readings = state[: self.wirings[0].first], [], []
        for block in self.blocks:
            q = block.wiring.of(state)
            inner.append(_total(block.times(True, q, outer), len(q), q[0]))
            sums = block.times(False, q, outer).items()
            readings += [(block.wiring.readings[m][0], a.sum(axis=0)) for m, a in sums]
        return joined(added_to(self.outer @ outer, readings), inner)


class _Eliminated:
    """A block with the factors of its A."""

    def __init__(self, block: _Block, factors: Solve) -> None:
        self.block, self.wiring, self._factors = block, block.wiring, factors
        homes, readings = self.wiring.homes, self.wiring.readings
        self.like = block.matrix.values[0].reshape(self.wiring.nodes, -1)
        # Readings of different regions share a solve.
        turns = [[k for _, k in readings[:m]].count(k) for m, (_, k) in enumerate(readings)]
        self.weights: dict[tuple[int, int], Array] = {}
        """Y, by reading and field."""
        if not readings:
            return
        terms = (((turns[m], j), _moved(a, -s)) for m, j, s, a in block.entries(False, True))
        sums = sums_by_key(terms)
        zeros, count = jnp.zeros_like(self.like), 1 + max(turns)
        given = jnp.array(
            [[sums.get((c, j), zeros) for j in range(len(homes))] for c in range(count)]
        )
        found = stored(lax.map(lambda rhs: self.solve(rhs, True), given))
        for m, (_, k) in enumerate(readings):
            self.weights |= {
                (m, i): found[turns[m], i] for i, home in enumerate(homes) if home == k
            }

    def solve(self, rhs: Array, transposed: bool) -> Array:
        found = self._factors(_lined_up(rhs, self.wiring.nodes), transposed)
        return found.reshape(len(rhs), -1, self.wiring.nodes).swapaxes(1, 2)

    def complement(self) -> dict[tuple[int, int], Array]:
        """Return what the block adds to the outer matrix, by row and column."""
        terms = [((m, j), a) for m, j, _, a in self.block.entries(False, False)]
        for i, j, _, a in self.block.entries(True, False):
            terms += [((m, j), -y * a) for (m, own), y in self.weights.items() if own == i]
        sums = sums_by_key(terms)
        found = jnp.unstack(jnp.stack(list(sums.values())).sum(axis=1)) if sums else ()
        return {(self.wiring.readings[m][0], j): a for (m, j), a in zip(sums, found, strict=True)}

    def handed_out(self, f: Array) -> list[tuple[int, Array]]:
        """Return -Y^T f, which the elimination adds to the outer right-hand side, by row."""
        terms = sums_by_key((m, y * f[i]) for (m, i), y in self.weights.items())
        return [(self.wiring.readings[m][0], -a.sum(axis=0)) for m, a in terms.items()]

    def inside(self, f: Array, u: Array) -> Array:
        return self.solve(f - _total(self.block.times(True, None, u), len(f), f[0]), False)

    def handed_back(self, z: Array) -> list[tuple[int, Array]]:
        """Return -B^T z, the same for a transposed solve, where z = A^-T f."""
        terms = sums_by_key((j, a * z[i]) for i, j, _, a in self.block.entries(True, False))
        return [(j, -a.sum(axis=0)) for j, a in terms.items()]

    def inside_transposed(self, z: Array, u: Array) -> Array:
        rows = [row for row, _ in self.wiring.readings]
        terms = sums_by_key((i, y * u[rows[m]][None]) for (m, i), y in self.weights.items())
        return z - _total(terms, len(z), z[0])


def _with_entries(outer: Any, added: dict[tuple[int, int], Array]) -> Any:
    band = outer.band if isinstance(outer, Bordered) else outer
    if within := {(i, j, 0): a for (i, j), a in added.items() if j < band.size}:
        band += Banded(jnp.stack(list(within.values())), tuple(within), band.size, band.periodic)
    if not isinstance(outer, Bordered):
        return band
    columns = dict(outer.columns)
    for (i, j), a in added.items():
        if j >= band.size:
            blank = jnp.zeros((band.size, len(a)), a.dtype)
            columns[j - band.size] = added_to(columns.get(j - band.size, blank), [(i, a)])
    return Bordered(band, columns, outer.rows, outer.corner, outer.anchors)


def _solver(blocks: Sequence[_Eliminated], outer: Solve) -> Solve:
    def solve(rhs: Array, transposed: bool) -> Array:
        given = [(block, block.wiring.of(rhs)) for block in blocks]
        g = rhs[: blocks[0].wiring.first]
        if transposed:
            given = [(block, block.solve(f, True)) for block, f in given]
            u = outer(added_to(g, [part for b, z in given for part in b.handed_back(z)]), True)
            return joined(u, [block.inside_transposed(z, u) for block, z in given])
        u = outer(added_to(g, [part for b, f in given for part in b.handed_out(f)]), False)
        return joined(u, [block.inside(f, u) for block, f in given])

    return solve


def factored_inside_out(
    of_outer: Callable[..., list[Factored]], *matrices: Nested, solver: str, once: bool = False
) -> list[Factored]:
    """As `solver.factored`; `of_outer` is that function for the outer matrices."""
    fixed = lax.stop_gradient(matrices)
    lines = (block.in_one_line() for matrix in fixed for block in matrix.blocks)
    factors = iter(factored(*lines, solver=solver))
    blocks = [[_Eliminated(block, next(factors).apply) for block in m.blocks] for m in fixed]
    complements = (
        _with_entries(matrix.outer, {key: a for b in own for key, a in b.complement().items()})
        for matrix, own in zip(fixed, blocks, strict=True)
    )
    outer = of_outer(*complements, solver=solver, once=once)
    return [
        Factored(given, _solver(own, found.apply))
        for given, own, found in zip(matrices, blocks, outer, strict=True)
    ]
