"""The order of elimination by nested dissection (A. George, SIAM J. Numer. Anal. 10, 1973).

The unknowns are cut in two by a *separator*, without which the halves do not touch, and each half
is cut again. Elimination goes the other way, from the smallest parts up. Each part eliminates its
*own* unknowns, and thereby changes its *ring*: the unknowns of later separators that it touches.
Parts are numbered as in a heap, so part k has the halves 2k and 2k + 1, and 0 is not used.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_LEAF = 48
"""About how many unknowns a part has at most, if it is not cut again."""


class Lists:
    """A sorted list of unknowns for each part."""

    def __init__(self, parts: np.ndarray, unknowns: np.ndarray, count: int, size: int) -> None:
        self._keys, self._size = np.unique(parts * size + unknowns), size
        self.parts, self.unknowns = np.divmod(self._keys, size)
        self.starts = np.searchsorted(self.parts, np.arange(count + 1))
        self.lengths = np.diff(self.starts)
        self.ranks = np.arange(len(self._keys)) - self.starts[self.parts]

    def rank(self, parts: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, parts * self._size + unknowns) - self.starts[parts]


class Tree(NamedTuple):
    owners: np.ndarray  # the part of each unknown
    depths: np.ndarray  # of each part
    own: Lists
    ring: Lists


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


def dissected(pattern: sparse.csr_array, places: np.ndarray) -> Tree:
    """`pattern` is symmetric, and `places` (axes, unknowns) counts half cells."""
    size, (depth, part) = pattern.shape[0], _cuts(pattern, places)
    owners, count = 2**depth + part, 2 ** (depth.max() + 1)
    rows, columns = pattern.nonzero()
    later = depth[columns] < depth[rows]
    rows, columns = rows[later], columns[later]
    keys = [np.zeros(0, np.int64)]
    for level in range(depth.max(), 0, -1):
        here, (halves, passed) = depth[rows] == level, np.divmod(keys[-1], size)
        inherited = (halves // 2 * size + passed)[depth[passed] < level]
        keys.append(np.unique(np.append(owners[rows[here]] * size + columns[here], inherited)))
    parts, touched = np.divmod(np.concatenate(keys), size)
    depths = np.frexp(np.arange(count))[1] - 1
    own = Lists(owners, np.arange(size), count, size)
    return Tree(owners, depths, own, Lists(parts, touched, count, size))
