"""Laying the stacked regions of a banded matrix end to end, which narrows its band.

Regions share the nodes of one reference interval, every second one in reverse, and neighbours meet
only at their common end (`_problem/regions/stacking.py`). Eliminated as it stands, such a matrix
would fill in between all their fields. Unfolded, it has the nodes of all regions in their true
order, and only as many rows as one region has fields. Rows that a region lacks are the identity's.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .banded import Banded, Entry

_NONE = -1


class _Map(NamedTuple):
    rows: np.ndarray  # (unfolded rows, regions): the stacked row there
    entries: tuple[Entry, ...]  # of the unfolded matrix
    within: np.ndarray  # (those, regions): the stacked diagonal that gives it
    across: np.ndarray  # the same for the region's end node, if there it reaches into a neighbour
    filler: np.ndarray  # its value where there is neither


@cache
def _map(homes: tuple[int, ...], entries: tuple[Entry, ...]) -> _Map:
    count, slots = 1 + max(homes), [homes[:i].count(k) for i, k in enumerate(homes)]
    rows = np.full((1 + max(slots), count), _NONE)
    rows[slots, homes] = np.arange(len(homes))
    found: dict[Entry, np.ndarray] = {}

    def sources(entry: Entry) -> np.ndarray:
        return found.setdefault(entry, np.full((2, count), _NONE))

    for slot in range(len(rows)):
        sources((slot, slot, 0))
    for e, (i, j, s) in enumerate(entries):
        k, step = homes[i], homes[j] - homes[i]
        if not step:
            sources((slots[i], slots[j], -s if k % 2 else s))[0, k] = e
        # Any other diagonal between two regions holds only zeros.
        elif abs(step) == 1 and (s <= 0 if max(k, k + step) % 2 else s >= 0):
            sources((slots[i], slots[j], step * (1 + abs(s))))[1, k] = e
    within, across = np.stack(list(found.values()), axis=1)
    filler = np.array([(rows[i] == _NONE) & (i == j and s == 0) for i, j, s in found])
    return _Map(rows, tuple(found), within, across, filler)


def _taken(values: Array, rows: np.ndarray, otherwise: Array | np.ndarray) -> Array:
    chosen = values[np.maximum(rows, 0).astype(np.int32)]
    return jnp.where((rows == _NONE)[..., None], otherwise, chosen)


def _turned(values: Array) -> Array:
    """Reverse the nodes of every second region, in an array (rows, regions, nodes)."""
    odd = np.arange(values.shape[1])[None, :, None] % 2 == 1
    return jnp.where(odd, values[..., ::-1], values)


def unfolded(matrix: Banded) -> Banded:
    """Return a matrix with `homes` as one of a single region."""
    to, nodes = _map(matrix.homes, matrix.entries), matrix.values.shape[1]
    values = _taken(matrix.values, to.within, to.filler[..., None].astype(matrix.values.dtype))
    onwards = np.array([s > 0 for *_, s in to.entries])[:, None]
    edge = np.where(onwards ^ (np.arange(to.rows.shape[1]) % 2 == 1), nodes - 1, 0)
    at_edge = jnp.arange(nodes)[None, None] == edge[..., None]
    values = jnp.where(at_edge, _taken(matrix.values, to.across, values), values)
    return Banded(_turned(values).reshape(len(values), -1), to.entries, len(to.rows))


def on_stacked(matrix: Banded, solve: Callable[[Array, bool], Array]) -> Callable[..., Array]:
    """Turn a solver for the unfolded matrix into one for this one."""
    rows = _map(matrix.homes, matrix.entries).rows
    back = np.argsort(np.where(rows == _NONE, rows.size, rows).ravel())[: matrix.size]

    def solved(rhs: Array, transposed: bool) -> Array:
        laid = _turned(_taken(rhs, rows, np.zeros((1, 1, 1), rhs.dtype)))
        found = solve(laid.reshape(len(rows), -1), transposed).reshape(laid.shape)
        return _turned(found).reshape(rows.size, -1)[back.astype(np.int32)]

    return solved
