"""What `sensitivity` returns."""

import os
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._sweeping.result import Sweep
from .indices import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Sobol indices by parameter. Each has the form of what `reduce` returned: a number, an array,
    or a dictionary of those. It is NaN for a result that does not vary.
    """

    runs: Sweep
    """All members, with their parameters, statuses and results."""
    level: float
    """The probability of the intervals."""
    warnings: tuple[str, ...]
    _name: str
    _parameters: tuple[str, ...]
    _structure: Any  # of what `reduce` returned
    _estimates: dict[str, Estimate]  # for each of its leaves, by name

    def _like_results(self, leaves: list[np.ndarray]) -> Any:
        return jax.tree.unflatten(self._structure, [a if a.ndim else float(a) for a in leaves])

    def _by_parameter(self, order: int, side: int = 0) -> dict[str, Any]:
        """`order` is 0 for the first and 1 for the total; `side` -1 or 1 for an interval's end."""
        arrays = [e.indices[order] + side * e.margins[order] for e in self._estimates.values()]
        names = enumerate(self._parameters)
        return {name: self._like_results([a[k] for a in arrays]) for k, name in names}

    def _intervals(self, order: int) -> dict[str, tuple[Any, Any]]:
        low, high = self._by_parameter(order, -1), self._by_parameter(order, 1)
        return {name: (low[name], high[name]) for name in self._parameters}

    @property
    def first(self) -> dict[str, Any]:
        """The share of the variance that each parameter causes alone."""
        return self._by_parameter(0)

    @property
    def total(self) -> dict[str, Any]:
        """The share that it has any part in, alone or together with others."""
        return self._by_parameter(1)

    @property
    def first_interval(self) -> dict[str, tuple[Any, Any]]:
        """(low, high) for each of `first`, from the error of sampling."""
        return self._intervals(0)

    @property
    def total_interval(self) -> dict[str, tuple[Any, Any]]:
        """(low, high) for each of `total`."""
        return self._intervals(1)

    @property
    def mean(self) -> Any:
        """Of the results, over the ranges."""
        return self._like_results([found.mean for found in self._estimates.values()])

    @property
    def variance(self) -> Any:
        """Of the results, over the ranges."""
        return self._like_results([found.variance for found in self._estimates.values()])

    def to_dict(self) -> dict[str, Any]:
        """Return the indices, intervals, moments and warnings as plain Python values."""
        keys = ("first", "total", "first_interval", "total_interval", "mean", "variance")
        found = {key: jax.tree.map(np.ndarray.tolist, _arrays(getattr(self, key))) for key in keys}
        counts = {"members": len(self.runs), "doubtful": int(np.sum(self.runs.doubtful))}
        others = {"level": self.level, "failures": self.runs.failures, "warnings": [*self.warnings]}
        return found | counts | others

    def __repr__(self) -> str:
        lines = [f"{self.runs!r}. Sobol indices, with {100 * self.level:g}% intervals:"]
        width = max(map(len, self._parameters))
        for label, found in self._estimates.items():
            if found.mean.ndim:
                lines.append(f"{label}: {found.mean.size} entries, weighted by their variances")
            else:
                deviation = np.sqrt(found.variance)
                lines.append(f"{label}: mean {found.mean:.6g}, standard deviation {deviation:.3g}")
            lines.append(f"  {'':<{width}}{'first':>18}{'total':>18}")
            indices, margins = _pooled(found)
            for k, name in enumerate(self._parameters):
                cells = (f"{indices[j, k]:9.3f} +- {margins[j, k]:5.3f}" for j in (0, 1))
                lines.append(f"  {name:<{width}}{''.join(cells)}")
        return "\n".join(lines)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw bars for a number, and curves for a row of them. Larger arrays are pooled."""
        from .._output.index_plots import plot_indices

        shown = {
            label + " (pooled)" * (found.mean.ndim > 1): (
                found[:2] if found.mean.ndim == 1 else _pooled(found)
            )
            for label, found in self._estimates.items()
        }
        failed = sum(self.runs.failures.values())
        title = self._name + (f" ({failed} of {len(self.runs)} members failed)" if failed else "")
        axes = {"t": self.runs.t, "x": self.runs.x, "y": self.runs.y, "z": self.runs.z}
        return plot_indices(title, self._parameters, shown, axes, path)


def _arrays(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


@np.errstate(invalid="ignore")
def _pooled(found: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and margins, each (2, parameters), of an array's summed variance.

    The margins are added as if all entries erred together, which can only overstate them.
    """
    weights = np.where(np.isnan(found.indices[0, 0]), 0, found.variance).ravel()
    rows = (np.nan_to_num(a).reshape(*a.shape[:2], -1) for a in found[:2])
    indices, margins = (a @ weights / weights.sum() for a in rows)
    return indices, margins
