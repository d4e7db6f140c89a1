"""The parameter sets from which Sobol indices are estimated.

A *sample* is two independent sets A and B, and for each of the d parameters the set A with that
one taken from B. So it has d + 2 members, which follow each other in the sweep.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from scipy import stats

from .._errors import ProblemError, unknown
from .._problem.problem import Problem

Quantiles = Callable[[np.ndarray], np.ndarray]
"""Turns probabilities into a parameter's values."""

FEWEST, _MOST = 16, 2**24
"""Samples. The intervals leave out a sixteenth at a time; more would not fit in the memory."""


def quantiles_of(problem: Problem, ranges: Any, log: Any) -> dict[str, Quantiles]:
    """Check the arguments `ranges` and `log` of `sensitivity`."""
    if not (isinstance(ranges, Mapping) and ranges and isinstance(problem.parameters, dict)):
        raise ProblemError('sensitivity: give ranges by parameter name, as in {"D": (0.1, 1)}.')
    logs = list(ranges) if log is True else [log] if isinstance(log, str) else log or ()
    if not isinstance(logs, Collection):
        raise ProblemError("sensitivity: give log as a list of names, or True for all.")
    for name in logs:
        if name not in list(ranges):
            raise ProblemError(f"sensitivity, log: {unknown('varied parameter', name, ranges)}")
    for name in ranges:
        if name not in problem.parameters:
            raise ProblemError(f"sensitivity: {unknown('parameter', name, problem.parameters)}")
        if not isinstance(problem.parameters[name], float):
            raise ProblemError(
                f"sensitivity: '{name}' is not one number. Multiply it by a new parameter in the "
                "equations, and vary that."
            )
    return {name: _quantiles(name, given, name in logs) for name, given in ranges.items()}


def _quantiles(name: str, given: Any, log: bool) -> Quantiles:
    # SciPy's two generations of distributions have two names for it.
    if own := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        if log:
            raise ProblemError(f"sensitivity: '{name}' has a distribution. Take it out of log.")
        return own
    try:
        low, high = np.asarray(given, float).tolist()
        is_range = low < high and np.isfinite(high - low)
    except (TypeError, ValueError):
        is_range = False
    if not is_range:
        raise ProblemError(
            f"sensitivity: '{name}' needs two finite ends (low, high) with low < high, or a "
            "distribution from scipy.stats. Fixed values go in params= or --set."
        )
    if log and low <= 0:
        raise ProblemError(f"sensitivity: '{name}' is on a log scale, so it must be positive.")
    return stats.loguniform(low, high).ppf if log else stats.uniform(low, high - low).ppf


def members_of(quantiles: Mapping[str, Quantiles], samples: Any, seed: Any) -> dict[str, Any]:
    """Return each parameter's values, one for each member."""
    if (
        not isinstance(samples, int | np.integer)
        or not FEWEST <= samples <= _MOST
        or (samples & (samples - 1))
    ):
        raise ProblemError(
            f"sensitivity: samples must be a power of two from {FEWEST} to {_MOST:,}, such as 256 "
            f"or 1024, not {samples!r:.20}. Sobol points are balanced only then."
        )
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ProblemError(
            "sensitivity: seed must be a whole number from 0, so that it can resume."
        )
    count, members = len(quantiles), {}
    # With the usual 30 bits a point may be 0, where a normal distribution has no quantile.
    points = stats.qmc.Sobol(2 * count, bits=64, seed=np.random.default_rng(seed)).random(samples)
    for k, (name, quantile) in enumerate(quantiles.items()):
        try:
            a, b = (np.asarray(quantile(points[:, j]), float) for j in (k, count + k))
            is_usable = a.shape == (samples,) and np.isfinite([a, b]).all()
        except (TypeError, ValueError):
            is_usable = False
        if not is_usable:
            raise ProblemError(
                f"sensitivity: the distribution of '{name}' does not give finite numbers. Check "
                "its arguments, as in scipy.stats.norm(1.0, 0.1)."
            )
        members[name] = np.column_stack([a, b, *(b if j == k else a for j in range(count))]).ravel()
    return members
