"""A profile likelihood."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import ProblemError
from .._runs.report import paragraph
from .optimum import quantile


@dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """What `Fit.profile` returns: the best fit for each of several values of one unknown."""

    name: str
    estimate: float
    values: np.ndarray
    """Those that the unknown was held at, in rising order."""
    deviance: np.ndarray
    """At each, twice the fall of the log likelihood, with any priors, from the estimate's."""
    params: dict[str, np.ndarray]
    """By label, where all unknowns lie along the profile."""
    level: float
    """The highest for which it was followed."""
    ends: list[str]
    """For each side, why the profile ends below that level; empty if it does not."""
    _log: bool
    _freedom: float  # in the estimate of the noise
    _notes: list[str]

    def threshold(self, level: float = 0.95) -> float:
        """Return the deviance at which an interval ends: 3.84 for 95%, if the data state sigmas."""
        return quantile(level, self._freedom) ** 2

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the confidence interval. A side that the data leave open is -inf or inf."""
        root = self.threshold(level) ** 0.5
        if level > self.level:
            raise ProblemError(
                f"interval: this profile was followed up to the level {self.level:g}. Ask for "
                f"profile({self.name!r}, level={level:g})."
            )
        return self._end(-1, root), self._end(1, root)

    def _end(self, side: int, root: float) -> float:
        """The deviance's root is a straight line in a linear model, so that is interpolated."""
        from scipy.interpolate import PchipInterpolator

        z = np.log(self.values) if self._log else self.values
        # In rising order away from the estimate, and negative on its other side.
        roots = (side * np.sign(self.values - self.estimate) * np.sqrt(self.deviance))[::side]
        if not roots[-1] >= root:
            return side * np.inf
        share = ((z - z[::side][0]) / (z[::side][-1] - z[::side][0]))[::side]
        crossing = np.nanmax(PchipInterpolator(share, roots).solve(root, extrapolate=False))
        end = z[::side][0] + crossing * (z[::side][-1] - z[::side][0])
        return float(np.exp(end) if self._log else end)

    @property
    def warnings(self) -> list[str]:
        """They say why the 95% interval is open, if it is, and name a better fit if one was met."""
        level = min(0.95, self.level)
        sides = zip(("below", "above"), self.interval(level), self.ends, strict=True)
        reasons = {side: reason for side, end, reason in sides if np.isinf(end)}
        if not reasons:
            return list(self._notes)
        where = "on both sides" if len(reasons) == 2 else next(iter(reasons))
        return [
            f"the {100 * level:g}% interval of '{self.name}' is open {where}: "
            f"{', and '.join(dict.fromkeys(reasons.values()))}. Measure more, fix another "
            "parameter, or give a prior.",
            *self._notes,
        ]

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the deviance and the other unknowns, and return the matplotlib figure."""
        from .._output.fit_plots import plot_profile

        return plot_profile(self, min(0.95, self.level), self._log, path)

    def __repr__(self) -> str:
        level = min(0.95, self.level)
        low, high = self.interval(level)
        line = (
            f"Profile of {self.name}: {self.estimate:.6g}, with the {100 * level:g}% interval "
            f"{low:.6g} to {high:.6g}"
        )
        return "\n".join([line, *(paragraph(text, "!") for text in self.warnings)])
