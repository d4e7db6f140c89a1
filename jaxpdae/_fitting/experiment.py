"""What `fit` takes for one of several experiments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._problem.problem import Problem


@dataclass(frozen=True)
class Experiment:
    """Data with the parameters that are known for them, and if need be their own problem."""

    data: Any
    params: Mapping[str, Any] | None = None
    problem: Problem | None = None
    reading: Mapping[str, Any] | None = None
    """Entries that replace those of `fit`'s argument `reading`, such as its own "origin"."""
    start: Mapping[str, Any] | None = None
    """Parameters to fit for this experiment alone, with their starting values.

    Their estimates are in `Fit.experiments`. Elsewhere "h@2" names the h of the third experiment.
    """
