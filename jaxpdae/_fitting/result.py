"""What `fit` takes for one of several experiments, and what it returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .._analysis.report import paragraph
from .._files.tabular.reading import described
from .._problem.problem import Problem


@dataclass(frozen=True)
class Experiment:
    """Data with the parameters that are known for them, and if need be their own problem."""

    data: Any
    params: Mapping[str, Any] | None = None
    problem: Problem | None = None
    reading: Mapping[str, Any] | None = None
    """Entries that replace those of `fit`'s argument `reading`, such as its own "origin"."""


@dataclass(frozen=True, repr=False)
class Fit:
    """Estimates with linearised standard errors.

    With standard deviations in the data these are taken as true; without, the scatter of the
    residuals stands in. An error is infinite for a parameter that the data do not determine.
    """

    name: str
    params: Any
    stderr: Any
    labels: list[str]
    """The names of the rows and columns of `correlation`."""
    correlation: np.ndarray
    converged: bool
    reason: str
    warnings: list[str]
    points: dict[str, np.ndarray]
    """Columns with one entry a measurement: experiment, t, x, field, observed, model, residual."""
    history: dict[str, np.ndarray]
    """For the best start, "cost" and "params" (as ordered in `labels`) at each iteration."""
    starts: list[dict[str, Any]]
    """Where each start ended: "params", "cost" and "converged"."""
    grid_shift: Any = None
    """How far cells half as long move each parameter; None if that was not checked."""
    data: list[dict[str, Any]] = field(default_factory=list)
    """How each experiment was read: its "source", "columns", "ignored" columns and "skipped" texts.

    A column has its "name", "heading", "unit", the unit it was converted "to", that conversion's
    "factor" and "offset", the "origin" of times, and the "range" and "count" of its values.
    """

    @property
    def residuals(self) -> np.ndarray:
        """(model - observed)/sigma."""
        return self.points["residual"]

    @property
    def cost(self) -> float:
        """Half the sum of the squared residuals."""
        return float(np.sum(self.residuals**2) / 2)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        from .._output.plots import plot_fit

        return plot_fit(self.name, self.points, path)

    def __repr__(self) -> str:
        values, errors = (
            np.hstack(list(map(np.ravel, jax.tree.leaves(t)))) for t in (self.params, self.stderr)
        )
        lines = [
            f"Fit of {self.name}: {'converged' if self.converged else 'NOT converged'} "
            f"({self.reason})"
        ]
        rows = list(zip(self.labels, values, errors, strict=True))
        lines += [f"  {name:<12} {value:.6g} +- {error:.2g}" for name, value, error in rows[:20]]
        if self.grid_shift is not None:
            shifts = np.hstack(list(map(np.ravel, jax.tree.leaves(self.grid_shift))))
            for k, shift in enumerate(shifts[:20]):
                lines[k + 1] += f"  (a finer grid moves it by {shift:.1e})"
        lines += [f"  ... and {len(rows) - 20} more"] * (len(rows) > 20)
        lines.append(
            f"  {len(self.residuals)} measurements, "
            f"rms weighted residual {np.sqrt(np.mean(self.residuals**2)):.3g}"
        )
        lines += [line for report in self.data for line in described(report)]
        return "\n".join([*lines, *(paragraph(text, "!") for text in self.warnings)])
