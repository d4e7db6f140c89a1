"""How much worse than the optimum a point of a profile is.

If the data state their noise, the deviance is twice the rise of the cost. If they do not, it is
measured in the estimated variance, and compared with Student's quantile. Priors make that harder in
two ways. The noise decides how the data weigh against them, so it is fitted again at each point.
And only a part of an unknown's variance comes from the noise, so only that part is in doubt.
"""

import numpy as np

from .optimizers import Point
from .optimum import Optimum
from .search import noise_of

_SCALE_ITERATIONS = 50
"""For a robust loss. One is exact for squares."""

_LEAST_SHARE = 1e-3
"""With this share Student's distribution has millions of degrees of freedom, and is the normal."""


class Deviance:
    """Along the profile of the unknown `k`.

    In a linear model whose priors are wide it gives Student's interval, and for an unknown that a
    prior alone determines, the prior's. `freedom` passes between those by Satterthwaite's rule.
    """

    def __init__(self, optimum: Optimum, k: int) -> None:
        self._optimum, study, found = optimum, optimum.study, optimum.linearised("profile")
        self._fits_noise = not study.noise_is_stated and study.priors.size > 0
        share = 1.0  # of the unknown's variance, which is due to the noise
        if self._fits_noise and not found.lost[k]:
            covariances = found.at_known_noise @ found.at_known_noise[k]
            moved = optimum.point.jacobian[: len(study.sigma)] @ covariances / found.inflation
            share = float(np.clip(moved @ moved / covariances[k], _LEAST_SHARE, 1))
        self.freedom = optimum.freedom / share**2
        self._variance = 1 + share * (found.inflation**2 - 1)
        self.origin = self._with_best_noise(optimum.point)

    def points(self, zs: np.ndarray) -> list[Point]:
        """Linearise what the profile minimises, at a batch of z."""
        return list(map(self._with_best_noise, self._optimum.objective.points(zs)))

    def __call__(self, point: Point) -> float:
        rise = 2 * (point.cost - self.origin.cost) / self._variance
        if not self._fits_noise:
            return rise
        # The cost now holds the logarithm of the sum of squares, which this undoes.
        with np.errstate(over="ignore"):
            return float(self.freedom * np.expm1(rise / self.freedom))

    def _with_best_noise(self, point: Point) -> Point:
        if not self._fits_noise or not np.isfinite(point.cost):
            return point
        objective, residuals = self._optimum.objective, point.residuals
        power, scale = max(self._optimum.noise_power, 1.0), objective.scale
        least = noise_of(self._optimum.study, 0 * residuals)
        with np.errstate(all="ignore"):
            for _ in range(_SCALE_ITERATIONS if objective.loss.is_robust else 1):
                squares = objective.loss.weight(residuals / scale, np) @ residuals**2
                scale = max(float(np.sqrt(squares / power)), least)
            _, point = objective.rescaled(point, scale)
        return point._replace(cost=point.cost + power * np.log(scale / objective.scale))
