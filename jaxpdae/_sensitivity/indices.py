"""Sobol indices and their errors, from the results of a sweep.

SciPy has the estimators (Saltelli's of 2010 for the first order, Jansen's for the total). It wants
a power of two of samples, so one that is left out is set to the mean of the rest. It then adds
nothing to any sum of squares or products, and their ratios are those of the samples that are kept.

The errors are a jackknife's, over blocks of consecutive samples. Each block of Sobol points is
balanced by itself, so this credits them with part of their gain over random points, as resampling
single points would not.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .samples import FEWEST

_BLOCKS = FEWEST

LEAST_KEPT = 0.5
"""The share of the samples that must be whole. Fewer say little about the given ranges."""

_ROUNDING = 100
"""A result whose standard deviation is below this many rounding errors is constant."""

_AT_A_TIME = 2**21
"""Numbers that are worked on together. The work takes several copies of them."""


class Estimate(NamedTuple):
    """Of one array of results. `...` stands for its shape."""

    indices: np.ndarray  # (2, parameters, ...): first order, and total
    margins: np.ndarray  # half the width of their intervals
    mean: np.ndarray  # (...)
    variance: np.ndarray
    kept: np.ndarray  # the share of the samples whose members all have a finite value


def estimate(results: np.ndarray, parameters: int, level: float) -> Estimate:
    """`results` is (members, ...), and `level` the probability of the intervals."""
    table = results.reshape(len(results), -1)
    pieces = np.array_split(table, min(table.shape[1], -(-table.size // _AT_A_TIME)), axis=1)
    found = zip(*(_of_entries(piece, parameters, level) for piece in pieces), strict=True)
    joined = (np.concatenate(parts, axis=-1) for parts in found)
    return Estimate(*(a.reshape(a.shape[:-1] + results.shape[1:]) for a in joined))


@np.errstate(invalid="ignore", divide="ignore")
def _of_entries(table: np.ndarray, parameters: int, level: float) -> Estimate:
    """`table` is (members, entries)."""
    # As SciPy has them: (members of a sample, entries, samples).
    values = table.reshape(-1, parameters + 2, table.shape[1]).transpose(1, 2, 0)
    values = np.ascontiguousarray(values, float)
    kept = np.isfinite(values).all(axis=0)
    mean = _mean(values, kept)
    variance = _mean((values[:2] - mean) ** 2, kept)
    varies = np.sqrt(variance) > _ROUNDING * np.finfo(table.dtype).eps * np.abs(mean)
    is_defined = varies[:, 0] & (kept.mean(axis=1) >= LEAST_KEPT)

    block = np.arange(kept.shape[1]) * _BLOCKS // kept.shape[1]
    without = [_indices(values, kept & (block != k)) for k in range(_BLOCKS)]
    error = np.sqrt((_BLOCKS - 1) * np.var(without, axis=0))
    margins = stats.t.ppf((1 + level) / 2, _BLOCKS - 1) * error
    indices, margins = np.where(is_defined, [_indices(values, kept), margins], np.nan)
    return Estimate(indices, margins, mean[:, 0], variance[:, 0], kept.mean(axis=1))


def _mean(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return (entries, 1), from the members A and B alone, which are independent."""
    total = np.where(kept, values[:2], 0).sum(axis=(0, 2))
    return (total / (2 * kept.sum(axis=1)))[:, None]


def _indices(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return (2, parameters, entries)."""
    centred = np.where(kept, values - _mean(values, kept), 0)
    # SciPy fails on one result of one parameter, so it gets a blank entry more.
    centred = np.pad(centred, ((0, 0), (0, 1), (0, 0)))
    given = {"f_A": centred[0], "f_B": centred[1], "f_AB": centred[2:]}
    found = stats.sobol_indices(func=given, n=kept.shape[1])
    both = np.reshape([found.first_order, found.total_order], (2, len(kept) + 1, -1))
    return both[:, :-1].transpose(0, 2, 1)
