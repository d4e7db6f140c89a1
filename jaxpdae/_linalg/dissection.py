"""A sparse direct solver by nested dissection (A. George, SIAM J. Numer. Anal. 10, 1973).

The unknowns are cut in two by a *separator*, without which the halves do not touch, and each half
is cut again. Elimination goes the other way, from the smallest parts up. A part's *front* is a
dense matrix over its *own* unknowns and its *ring*, those of later separators that it touches.
Eliminating the former leaves an update on the latter, which is added to the parent's front. The
fronts of one level are padded to one size, so that a level is a few batched operations. Pivots are
sought within a part's own unknowns only.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

_LEAF = 48
"""About how many unknowns a part has at most, if it is not cut again."""


class Level(NamedTuple):
    """Index arrays with one row for each part. An index beyond the end stands for padding."""

    own: Any  # the unknowns
    rows: Any  # the matrix entries in the front's own rows
    columns: Any  # and those below them
    children: Any  # (parts, 2, front): where each child's ring has that unknown
    in_parent: Any  # where the parent's front has each unknown of the ring


class Plan(NamedTuple):
    levels: list[Level]  # the smallest parts first
    position: Any  # of each unknown among all levels' own


class Factors(NamedTuple):
    inverse: Array  # of the own block
    below: Array
    beside: Array  # already multiplied by the inverse


def _cuts(pattern: sparse.csr_array, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each unknown the depth and the number of the part that owns it."""
    size = pattern.shape[0]
    rows, columns = sparse.triu(pattern, 1).nonzero()
    deepest = max(0, int(np.ceil(np.log2(size / _LEAF))) - 1)
    depth, part = np.full(size, deepest), np.zeros(size, int)
    low = np.zeros(places.shape)
    widths = places.max(axis=1) + 1.0
    for level in range(deepest):
        axis = int(np.argmax(widths))
        widths[axis] /= 2
        upper = places[axis] >= 2 * np.round((low[axis] + widths[axis]) / 2)
        crossing = upper[rows] != upper[columns]
        ends = np.stack([rows[crossing], columns[crossing]])
        depth[min((np.unique(ends[upper[ends] == side]) for side in (0, 1)), key=len)] = level
        free = depth > level
        part, low[axis] = np.where(free, 2 * part + upper, part), low[axis] + upper * widths[axis]
        kept = free[rows] & free[columns]
        rows, columns = rows[kept], columns[kept]
    return depth, part


class _Lists:
    """A sorted list of unknowns for each part of a level."""

    def __init__(self, parts: np.ndarray, unknowns: np.ndarray, count: int, size: int) -> None:
        self.keys, self.size = np.unique(parts * size + unknowns), size
        self.parts, self.unknowns = np.divmod(self.keys, size)
        self.starts = np.searchsorted(self.parts, np.arange(count + 1))
        self.width = max(1, int(np.diff(self.starts).max()))
        self.ranks = np.arange(len(self.keys)) - self.starts[self.parts]

    def rank(self, parts: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.keys, parts * self.size + unknowns) - self.starts[parts]


def plan(pattern: sparse.csr_array, table: np.ndarray, places: np.ndarray) -> Plan:
    """`pattern` is symmetric, and `table` holds the column of each stored entry (see `Sparse`)."""
    size, (depth, part) = pattern.shape[0], _cuts(pattern, places)
    real = table != np.arange(size)
    real[0] = True
    entries = np.flatnonzero(real)
    rows, columns, zero = entries % size, table.ravel()[entries], table.size
    first = np.where(depth[rows] >= depth[columns], rows, columns)  # to be eliminated
    levels: list[Level] = []
    position, done, below = np.zeros(size, int), 0, None
    for level in range(depth.max(), -1, -1):
        count, mine = 2**level, np.flatnonzero(depth == level)
        own, here = _Lists(part[mine], mine, count, size), depth[first] == level
        i, j, entry, owner = rows[here], columns[here], entries[here], part[first[here]]
        touched = [(owner, j), *([(below.parts // 2, below.unknowns)] if below else [])]
        parts, unknowns = map(np.concatenate, zip(*touched, strict=True))
        later = depth[unknowns] < level
        ring = _Lists(parts[later], unknowns[later], count, size)

        def in_front(
            parts: Any, unknowns: Any, lists: Any = (own, ring), level: int = level
        ) -> Any:
            inner, outer = (one.rank(parts, unknowns) for one in lists)
            return np.where(depth[unknowns] == level, inner, lists[0].width + outer)

        front, a, b = own.width + ring.width, in_front(owner, i), in_front(owner, j)
        listed = np.full((count, own.width), size)
        listed[own.parts, own.ranks] = own.unknowns
        top, left = (
            np.full((count, own.width, front), zero),
            np.full((count, ring.width, own.width), zero),
        )
        top[:, np.arange(own.width), np.arange(own.width)] += listed == size  # a one, for padding
        upper = a < own.width
        top[owner[upper], a[upper], b[upper]] = entry[upper]
        left[owner[~upper], a[~upper] - own.width, b[~upper]] = entry[~upper]
        children = None
        if below:
            found = in_front(below.parts // 2, below.unknowns)
            children = np.full((count, 2, front), below.width)
            children[below.parts // 2, below.parts % 2, found] = below.ranks
            levels[-1].in_parent[below.parts, below.ranks] = found
        levels.append(Level(listed, top, left, children, np.full((count, ring.width), 2**30)))
        position[own.unknowns] = done + own.parts * own.width + own.ranks
        done, below = done + listed.size, ring
    return Plan(levels, position)


def _taken(values: Array, index: Array, axis: int = 0) -> Array:
    return jnp.take(values, index, axis=axis, mode="fill", fill_value=0)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _applied(matrices: Array, vectors: Array, transposed: bool) -> Array:
    return jnp.einsum(
        "pji,pj->pi" if transposed else "pij,pj->pi", matrices, vectors, precision="highest"
    )


def factor(values: Array, plan: Plan) -> list[Factors]:
    entries = jnp.concatenate([values.ravel(), jnp.array([0, 1], values.dtype)])
    found, update = [], None
    for level in plan.levels:
        top, left = (
            entries.at[index].get(mode="promise_in_bounds") for index in (level.rows, level.columns)
        )
        own, rest = top.shape[1], jnp.zeros((), values.dtype)
        if update is not None:
            spread = jax.vmap(lambda u, index: _taken(_taken(u, index), index, 1))
            front = jnp.add(*(spread(update[k::2], level.children[:, k]) for k in (0, 1)))
            top, left, rest = (
                top + front[:, :own],
                left + front[:, own:, :own],
                front[:, own:, own:],
            )
        inverse = jnp.linalg.inv(top[:, :, :own])
        found.append(Factors(inverse, left, _product(inverse, top[:, :, own:])))
        update = rest - _product(left, found[-1].beside)
    return found


def solve(factors: list[Factors], plan: Plan, rhs: Array, transposed: bool) -> Array:
    halfway, update = [], None
    for (inverse, below, beside), level in zip(factors, plan.levels, strict=True):
        own, ring = _taken(rhs, level.own), jnp.zeros((), rhs.dtype)
        if update is not None:
            front = jnp.add(*(jax.vmap(_taken)(update[k::2], level.children[:, k]) for k in (0, 1)))
            own, ring = own + front[:, : own.shape[1]], front[:, own.shape[1] :]
        halfway.append(own if transposed else _applied(inverse, own, False))
        update = ring - _applied(beside if transposed else below, halfway[-1], transposed)
    solved, parent = [], None
    for (inverse, below, beside), level, own in reversed(
        list(zip(factors, plan.levels, halfway, strict=True))
    ):
        if parent is None:
            ring = jnp.zeros(level.in_parent.shape, rhs.dtype)
        else:
            ring = jax.vmap(_taken)(jnp.repeat(parent, 2, axis=0), level.in_parent)
        own = own - _applied(below if transposed else beside, ring, transposed)
        own = _applied(inverse, own, True) if transposed else own
        solved.append(own.ravel())
        parent = jnp.concatenate([own, ring], axis=1)
    return jnp.concatenate(solved[::-1])[plan.position]
