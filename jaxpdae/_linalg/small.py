"""Small dense systems: written out for traced scalars, and exact-as-possible ranks in NumPy."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np


def solve_small(matrix: Sequence[Sequence[Any]], rhs: Sequence[Sequence[Any]]) -> list[list[Any]]:
    """Solve matrix X = rhs, both given as rows of scalars, with partial pivoting."""
    n = len(matrix)
    rows = [[*a, *b] for a, b in zip(matrix, rhs, strict=True)]
    for k in range(n):
        for i in range(k + 1, n):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            pairs = list(zip(rows[k], rows[i], strict=True))
            rows[k] = [jnp.where(swap, b, a) for a, b in pairs]
            rows[i] = [jnp.where(swap, a, b) for a, b in pairs]
        rows[k] = [value / rows[k][k] for value in rows[k]]
        for i in (i for i in range(n) if i != k):
            rows[i] = [a - rows[i][k] * b for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[n:] for row in rows]


CANCELLED = 1e-14
"""A sum below this share of its terms counts as zero."""

DOUBTFUL = 1e-9
"""A pivot below this share of its terms makes a rank borderline."""


@dataclass(frozen=True)
class Echelon:
    reduced: np.ndarray
    terms: np.ndarray  # the sizes of all terms that went into each reduced entry
    pivots: dict[int, int]  # row -> column
    borderline: bool

    @property
    def idle_rows(self) -> list[int]:
        return [i for i in range(len(self.reduced)) if i not in self.pivots]


def balance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return row and column factors that bring the nonzero entries near 1, whatever the units."""
    rows, columns = np.nonzero(matrix)
    incidence = np.zeros((len(rows), sum(matrix.shape)))
    incidence[np.arange(len(rows)), rows] = 1
    incidence[np.arange(len(rows)), len(matrix) + columns] = 1
    logs = np.linalg.lstsq(incidence, -np.log(np.abs(matrix[rows, columns])), rcond=None)[0]
    return np.exp(logs[: len(matrix)]), np.exp(logs[len(matrix) :])


def eliminate(
    matrix: np.ndarray,
    columns: Iterable[int],
    terms: np.ndarray | None = None,
    prefer: Sequence[int] = (),
) -> Echelon:
    """Eliminate the given columns in order, taking pivots from the rows in `prefer` first.

    An entry is judged against the terms that were added to make it, never against other entries,
    so ranks do not depend on how rows and columns are scaled.
    """
    reduced = np.array(matrix, dtype=float)
    terms = np.abs(reduced) if terms is None else terms.copy()
    weight = balance(reduced)[0] if reduced.any() else np.ones(len(reduced))
    pivots: dict[int, int] = {}
    borderline = False
    for column in columns:
        rows = [i for i in np.flatnonzero(reduced[:, column]).tolist() if i not in pivots]
        if not rows:
            continue
        share = {i: abs(reduced[i, column]) / terms[i, column] for i in rows}
        best = max(
            rows, key=lambda i: (i in prefer, weight[i] * abs(reduced[i, column]) * share[i])
        )
        borderline |= share[best] < DOUBTFUL
        pivots[best] = column
        for i in (i for i in rows if i != best):
            multiplier = reduced[i, column] / reduced[best, column]
            # The multiplier carries the rounding error of the entries it was made from.
            doubt = abs(multiplier) * (1 / share[i] + 1 / share[best] - 2)
            terms[i] += abs(multiplier) * terms[best] + doubt * np.abs(reduced[best])
            reduced[i] -= multiplier * reduced[best]
            reduced[i, np.abs(reduced[i]) <= CANCELLED * terms[i]] = 0
            reduced[i, column] = 0
    return Echelon(reduced, terms, pivots, bool(borderline))


def shuffled(rows: np.ndarray) -> Iterator[tuple[Echelon, bool]]:
    """Luenberger's shuffle: differentiate, again and again, the rows without the top derivative.

    `rows` holds square blocks of coefficients side by side, the highest derivative's first.
    Yields each round's echelon form after differentiating, and whether nothing was left to do.
    """
    n, terms = len(rows), np.abs(rows)
    while True:
        echelon = eliminate(rows, range(n), terms)
        rows, terms, idle = echelon.reduced, echelon.terms, echelon.idle_rows
        for array in (rows, terms):
            array[idle] = np.hstack([array[idle, n:], np.zeros((len(idle), n))])
        yield echelon, not idle


def pencil_index(mass: np.ndarray, jacobian: np.ndarray, limit: int = 3) -> tuple[int, bool]:
    """Return the index of mass u' + jacobian u = f, at most `limit`, and if it is borderline."""
    borderline = False
    for index, (echelon, done) in zip(
        range(limit), shuffled(np.hstack([mass, jacobian])), strict=False
    ):
        borderline |= echelon.borderline
        if done:
            return index, borderline
    return limit, borderline
