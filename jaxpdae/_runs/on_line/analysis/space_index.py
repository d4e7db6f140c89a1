"""The spatial index: how often to differentiate by x to solve for the highest x-derivatives."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...._linalg.small import eliminate, shuffled
from ...._space.symbol import Symbol


@dataclass(frozen=True)
class SpatialIndex:
    index: int | None
    degenerate_at: list[float]
    S0: np.ndarray  # S0 B S1^-1 = diag(I, 0), at the middle of the domain
    S1: np.ndarray


def normal_form(b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return S0 and S1 such that S0 B S1^-1 = diag(I_m, 0)."""
    n = len(b)
    echelon = eliminate(np.hstack([b, np.eye(n)]), range(n))
    rows, columns = list(echelon.pivots), list(echelon.pivots.values())
    rest = np.eye(n)[[j for j in range(n) if j not in columns]]
    reduced = echelon.reduced[rows + echelon.idle_rows]
    return reduced[:, n:], np.vstack([reduced[: len(rows), :n], rest])


def _index_at(symbol: Symbol, rate: float) -> tuple[int | None, np.ndarray]:
    """Return the index at one place, and the matrix whose regularity gives index 0.

    Rows without u_xx are differentiated until (u_1..m,xx, u_m+1..n,x) is determined. In terms of
    u itself: the rows of B, and those of C where B has none, must make a regular matrix.
    """
    n = len(symbol.B)
    rows = np.hstack([symbol.B, symbol.C, symbol.D + rate * symbol.A])
    first = np.zeros((n, n))
    for index, (echelon, done) in zip(range(-1, 4), shuffled(rows), strict=False):
        if done:
            return max(index, 0), first
        if index == -1:
            first = echelon.reduced[:, :n]
    return None, first


def spatial_index(x: np.ndarray, symbol: Symbol, duration: float) -> SpatialIndex:
    # u_t counts as data in the paper's definition; it enters only if nothing else determines u.
    for rate in (0.0, 1.414 / duration):
        found = [_index_at(symbol.at(k), rate) for k in range(len(x))]
        index = Counter(index for index, _ in found).most_common(1)[0][0]
        if index is not None:
            break
    places = [float(at) for at, (local, _) in zip(x, found, strict=True) if local != index]
    if index == 0:
        # A determinant that changes sign vanishes in between, on or off the nodes.
        sizes = np.array([np.linalg.det(first) for _, first in found])
        small = np.abs(sizes) < 1e-10 * np.abs(sizes).max()
        places += x[small].tolist()
        for k in np.flatnonzero((sizes[:-1] * sizes[1:] < 0) & ~small[:-1] & ~small[1:]):
            places.append(float(x[k] + (x[k + 1] - x[k]) * sizes[k] / (sizes[k] - sizes[k + 1])))
    s0, s1 = normal_form(symbol.B[len(x) // 2])
    return SpatialIndex(index, sorted(set(places)), s0, s1)
