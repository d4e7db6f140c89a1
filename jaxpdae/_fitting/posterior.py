"""Draws from a posterior."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import unknown
from .._runs.report import paragraph

_MOST_ROWS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """What `Fit.sample` returns. `posterior["D"]` has the shape (chains, draws).

    An array or a table adds its own axes, and a network one for all its weights. "h@1" is the h of
    the second experiment, and "h" then has a third axis, over the experiments that have one. If the
    data state no standard deviation, "noise" holds the draws of that.
    """

    name: str
    labels: list[str]
    values: np.ndarray
    """All draws, as (chains, draws, labels)."""
    diverged: np.ndarray
    """Which draws come from a trajectory cut short by a failed solve or a growing error."""
    gradients: int
    """How many were computed, with those of the warm-up."""
    warnings: list[str]
    _places: dict[str, np.ndarray]  # among the labels, in the shape of each parameter
    _rhat: np.ndarray
    _ess: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self._places:
            return self.values[..., self._places[name]]
        if name in self.labels:
            return self.values[..., self.labels.index(name)]
        if own := [key for key in self._places if key.partition("@")[0] == name]:
            return np.stack([self[key] for key in own], axis=2)
        raise KeyError(unknown("parameter", name, self._places))

    def keys(self) -> list[str]:
        return list(self._places)

    def __iter__(self) -> Any:
        return iter(self._places)

    def _by_name(self, values: np.ndarray) -> dict[str, Any]:
        return {
            n: values[at] if np.ndim(at) else float(values[at]) for n, at in self._places.items()
        }

    @property
    def rhat(self) -> dict[str, Any]:
        """By name, the rank-normalised split R-hat. It is near 1 if the chains agree."""
        return self._by_name(self._rhat)

    @property
    def ess(self) -> dict[str, Any]:
        """By name, the effective sample size in the bulk: as many independent draws are as good."""
        return self._by_name(self._ess)

    @property
    def divergences(self) -> int:
        return int(self.diverged.sum())

    def summary(self) -> dict[str, dict[str, float]]:
        """Return by label the "mean", "sd", "2.5%", "97.5%", "rhat" and "ess"."""
        pooled = self.values.reshape(-1, len(self.labels))
        low, high = np.quantile(pooled, [0.025, 0.975], axis=0)
        columns = {"mean": pooled.mean(axis=0), "sd": pooled.std(axis=0), "2.5%": low}
        columns |= {"97.5%": high, "rhat": self._rhat, "ess": self._ess}
        return {
            label: {key: float(column[k]) for key, column in columns.items()}
            for k, label in enumerate(self.labels)
        }

    def to_xarray(self) -> Any:
        """Return a dataset over "chain" and "draw", which ArviZ's functions take as it is."""
        import xarray

        variables = {
            name: (("chain", "draw", *(f"{name}_dim_{k}" for k in range(np.ndim(at)))), self[name])
            for name, at in self._places.items()
        }
        axes = dict(zip(("chain", "draw"), map(np.arange, self.diverged.shape), strict=True))
        return xarray.Dataset(variables, axes, {"name": self.name, "divergences": self.divergences})

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the first six unknowns, alone and in pairs, and return the matplotlib figure."""
        from .._output.fit_plots import plot_posterior

        return plot_posterior(self.name, self.labels, self.values, self.diverged, path)

    def __repr__(self) -> str:
        chains, draws = self.diverged.shape
        lines = [
            f"Posterior of {self.name}: {chains} chains of {draws} draws, "
            f"{self.divergences} divergences",
            f"  {'':<12} {'mean':>11} {'sd':>8} {'2.5%':>11} {'97.5%':>11} {'rhat':>6} {'ess':>6}",
        ]
        for label, row in list(self.summary().items())[:_MOST_ROWS]:
            numbers = "{:11.5g} {:8.2g} {:11.5g} {:11.5g} {:6.3f} {:6.0f}".format(*row.values())
            lines.append(f"  {label:<12} {numbers}")
        if len(self.labels) > _MOST_ROWS:
            lines.append(f"  ... and {len(self.labels) - _MOST_ROWS} more")
        return "\n".join([*lines, *(paragraph(text, "!") for text in self.warnings)])
