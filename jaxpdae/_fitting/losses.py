"""What a residual r, in standard deviations, costs.

Each loss is r^2/2 for small r. The robust ones grow more slowly beyond a few standard deviations,
so that an outlier pulls less. Their constants are the usual ones, with which an estimate from
normal noise has 95% of the efficiency of least squares.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import ProblemError, unknown

_HUBER, _CAUCHY = 1.345, 2.385

OUTLIER_WEIGHT = 0.35
"""Both robust losses give it at about 3.5 standard deviations."""

_SD_PER_MEDIAN = 1.4826
"""For normal noise, the standard deviation over the median of the absolute values."""


class Loss(NamedTuple):
    name: str
    cost: Callable[[Any, Any], Any]
    """Takes r, and `numpy` or `jax.numpy`."""
    weight: Callable[[Any, Any], Any]
    """The cost's derivative over r, which is the weight in reweighted least squares."""

    @property
    def is_robust(self) -> bool:
        return self.name != "squares"

    @property
    def convex(self) -> "Loss":
        """The loss to begin with. Cauchy's could settle on the few data that a far start meets."""
        return LOSSES["huber"] if self.is_robust else self

    def scatter(self, residuals: np.ndarray) -> float:
        """Estimate the residuals' standard deviation, for a robust loss without the outliers."""
        if self.is_robust:
            return _SD_PER_MEDIAN * float(np.median(np.abs(residuals)))
        return float(np.sqrt(np.mean(residuals**2)))


def _huber(r: Any, xp: Any) -> Any:
    inner = xp.clip(r, -_HUBER, _HUBER)
    return inner * (r - inner / 2)


LOSSES = {
    loss.name: loss
    for loss in (
        Loss("squares", lambda r, xp: r**2 / 2, lambda r, xp: xp.ones_like(r)),
        Loss("huber", _huber, lambda r, xp: _HUBER / xp.maximum(abs(r), _HUBER)),
        Loss(
            "cauchy",
            lambda r, xp: _CAUCHY**2 / 2 * xp.log1p((r / _CAUCHY) ** 2),
            lambda r, xp: 1 / (1 + (r / _CAUCHY) ** 2),
        ),
    )
}


def loss_named(name: Any) -> Loss:
    if not isinstance(name, str) or name not in LOSSES:
        raise ProblemError(unknown("loss", name, LOSSES))
    return LOSSES[name]
