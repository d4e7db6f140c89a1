"""The fitted model at some times and places, with a band of its uncertainty."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import unknown


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """What `Fit.predict` returns. `prediction["u"]` is the model at the estimates.

    As in a `Solution`, it has an axis for the times, and unless it is a scalar, or an output like
    one, an axis for each of x, y and z. The band is that of the model: a new measurement scatters
    around it by its own noise.
    """

    name: str
    axes: dict[str, np.ndarray]
    """The times "t", and the places "x", "y" and "z"."""
    values: dict[str, np.ndarray]
    low: dict[str, np.ndarray]
    """By name, the band's lower edge; -inf where the data do not determine the value."""
    high: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]
    level: float
    warnings: list[str]

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.values:
            raise KeyError(unknown("field, scalar or output", name, self.values))
        return self.values[name]

    @property
    def t(self) -> np.ndarray:
        return self.axes["t"]

    @property
    def x(self) -> np.ndarray:
        return self.axes["x"]

    def to_xarray(self) -> Any:
        """Return a dataset whose axis "band" has the labels "value", "low", "high" and "stderr"."""
        import xarray

        parts = {"value": self.values, "low": self.low, "high": self.high, "stderr": self.stderr}
        variables = {
            name: (("band", *self.axes)[: a.ndim + 1], [part[name] for part in parts.values()])
            for name, a in self.values.items()
        }
        return xarray.Dataset(variables, {"band": list(parts)} | self.axes, {"level": self.level})

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw each quantity with its band, and return the matplotlib figure."""
        from .._output.fit_plots import plot_prediction

        return plot_prediction(self, path)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{axis}: {len(at)}" for axis, at in self.axes.items())
        return f"Prediction({self.name!r}, {list(self.values)}, {sizes}, {self.level:.0%} band)"
