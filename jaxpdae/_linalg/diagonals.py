"""Quick products with a sparse matrix of stencils, for iterations that take hundreds of them.

Fetching an entry of the vector through an index is several times slower than multiplying it. But
most entries of such a matrix lie on a few diagonals of each field's rows, which multiply plain
slices. Only the rest, such as the conditions on the sides, needs indices.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.segments import join
from .._compiler.xla_workarounds import apart

_LEAST_FILL = 0.3
"""The share of a diagonal that its entries must fill. Fewer are quicker by their indices."""

_UNCHECKED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Listed(NamedTuple):
    """Some entries of a `Sparse`."""

    places: Any  # among its values
    rows: Any
    columns: Any

    def product(self, values: Array) -> Callable[[Array, Array], Array]:
        """Return (x, y) -> y + these entries times x."""
        entries = values.ravel().at[self.places].get(**_UNCHECKED)

        def added(x: Array, y: Array) -> Array:
            terms = apart(lambda a, x: a * x.at[self.columns].get(**_UNCHECKED), entries, x)
            return y.at[self.rows].add(terms, **_UNCHECKED)

        return added


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diagonals:
    places: Any  # (diagonals, points) among the values; -1 where there is no entry
    rest: Listed
    offsets: tuple[tuple[int, ...], ...] = field(metadata={"static": True})  # by field

    def product(self, values: Array) -> Callable[[Array], Array]:
        """Return x -> the matrix with these values times x."""
        entries = values.ravel().at[jnp.maximum(self.places, 0)].get(**_UNCHECKED)
        entries, rest = jnp.where(self.places < 0, 0, entries), self.rest.product(values)
        points = self.places.shape[1]
        starts = [[j * points + a for a in own] for j, own in enumerate(self.offsets)]
        before = -min(0, *map(min, starts))
        after = max(0, max(map(max, starts)) + points - values.shape[1])

        def times(x: Array) -> Array:
            padded, each, found = apart(lambda a: jnp.pad(a, (before, after)), x), iter(entries), []
            for own in starts:
                terms = [next(each) * padded[before + a : before + a + points] for a in own]
                found.append(sum(terms[1:], terms[0]))
            return rest(x, join(found))

        return times


def listed(columns: np.ndarray, chosen: np.ndarray) -> Listed:
    """Return the `chosen` of a table's entries, row by row, without its padding."""
    real = columns != columns[:1]
    real[0] = True
    rows, ranks = np.nonzero((real & chosen).T)
    return Listed(ranks * columns.shape[1] + rows, rows, columns[ranks, rows])


def diagonals_of(columns: np.ndarray, fields: int) -> Diagonals:
    """`columns` is a table as in `Sparse`."""
    points, every = columns.shape[1] // fields, listed(columns, np.array(True))
    owners, slots = np.divmod(every.rows, points)
    gaps, left = every.columns - every.rows, np.ones(len(every.rows), bool)
    offsets, places = [], []
    for j in range(fields):
        mine = np.flatnonzero(owners == j)
        found, which, counts = np.unique(gaps[mine], return_inverse=True, return_counts=True)
        full = counts >= _LEAST_FILL * points
        mine, numbers = mine[full[which]], (np.cumsum(full) - 1)[which[full[which]]]
        offsets.append(tuple(found[full].tolist()))
        places.append(np.full((full.sum(), points), -1))
        places[-1][numbers, slots[mine]], left[mine] = every.places[mine], False
    return Diagonals(np.vstack(places), Listed(*(a[left] for a in every)), tuple(offsets))
