"""The posterior density in a sampler's coordinates: unbounded, and about standard normal.

Three maps lead from those coordinates w to the parameters. The first, u = z* + root w, is linear,
from the fit's optimum z* and covariance. The second bends u into the bounds:

    z = u + b softplus((low - u)/b) - b softplus((u - high)/b).

Its width b is about a standard error, so that away from a bound it changes nothing, and the fit's
covariance stays right. The third is the exponential, for a log scale. The density includes the
Jacobian of each. If the noise is unknown, its logarithm is one more coordinate.
"""

import numpy as np
from scipy.special import expit, log_expit

from .optimum import Optimum


class Coordinates:
    def __init__(self, optimum: Optimum) -> None:
        self.optimum, self.unknowns = optimum, optimum.study.unknowns
        self.root = _root_of_covariance(optimum)
        span = self.unknowns.high - self.unknowns.low
        self.bend = np.minimum(np.linalg.norm(self.root, axis=1), span / 4)
        self.has_bounds = np.isfinite([self.unknowns.low, self.unknowns.high]).any()
        self.has_noise = not optimum.study.noise_is_stated
        self.size = len(self.root) + self.has_noise
        self.noise_power = max(optimum.noise_power, 1.0) if self.has_noise else 0.0
        self.noise_spread = (2 * self.noise_power) ** -0.5 if self.has_noise else 0.0

    def _bent(self, w: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return z, its derivative by u, and the logarithm of that with its own derivative."""
        u = self.optimum.point.z + w[:, : len(self.root)] @ self.root.T
        if not self.has_bounds:
            return u, np.ones_like(u), np.zeros_like(u), np.zeros_like(u)
        low, high = self.unknowns.low, self.unknowns.high
        above, below = (u - low) / self.bend, (high - u) / self.bend
        z = u - self.bend * (log_expit(above) - log_expit(below))
        # The derivative is expit(above) expit(below), times this constant.
        slope = expit(above) * expit(below) * -np.expm1((low - high) / self.bend)
        logarithm = log_expit(above) + log_expit(below)
        return np.clip(z, low, high), slope, logarithm, (expit(-above) - expit(-below)) / self.bend

    def _log_noise(self, w: np.ndarray) -> np.ndarray:
        """Relative to the objective's scale."""
        return self.noise_spread * w[:, -1]

    def values(self, w: np.ndarray) -> np.ndarray:
        """Return the parameters' values, and then any noise, for w of shape (points, size)."""
        values = self.unknowns.values(self._bent(w)[0])
        noise = self.optimum.objective.scale * np.exp(self._log_noise(w))
        return np.column_stack([values, noise]) if self.has_noise else values

    def density(self, w: np.ndarray) -> np.ndarray:
        """Return for each point the log density and its gradient; -inf if the solve fails."""
        objective, mode, log = self.optimum.objective, self.optimum.point, self.unknowns.log
        rows = np.zeros((len(w), 1 + self.size))
        with np.errstate(all="ignore"):
            z, slope, bending, bending_slope = self._bent(w)
            log_noise = self._log_noise(w)
            found = objective.gradients(z, objective.scale * np.exp(log_noise))
            cost, gradient, by_noise = map(np.array, zip(*found, strict=True))
            # Measured from the mode, to keep its digits in single precision.
            rows[:, 0] = mode.cost - cost + bending.sum(axis=1) + (z - mode.z) @ log
            rows[:, 1 : 1 + len(log)] = ((log - gradient) * slope + bending_slope) @ self.root
            if self.has_noise:  # whose prior is flat in its logarithm
                rows[:, 0] -= self.noise_power * log_noise
                rows[:, -1] = -(by_noise + self.noise_power) * self.noise_spread
        failed = ~np.isfinite(rows).all(axis=1)
        rows[failed], rows[failed, 0] = 0.0, -np.inf
        return rows


def _root_of_covariance(optimum: Optimum) -> np.ndarray:
    """Return a matrix that, times its transpose, is a first guess at the covariance of z."""
    point, found, unknowns = optimum.point, optimum.uncertainty, optimum.study.unknowns
    if found is None:
        return np.diag(0.1 * optimum.reach)
    # Where the data leave a direction open, a bound or the parameter's own size stands in.
    confined = found.lost | unknowns.log
    precision = np.where(confined, 1 / optimum.reach, 4 / (unknowns.high - unknowns.low))
    # Against a bound the density falls off like an exponential, at the rate of the cost's slope.
    jacobian = np.nan_to_num(point.jacobian)
    precision = np.hypot(precision, optimum.is_held * (jacobian.T @ point.rows))
    stacked = np.vstack([jacobian, np.diag(precision)])
    lengths = np.linalg.norm(stacked, axis=0)
    _, values, right = np.linalg.svd(stacked / lengths, full_matrices=False)
    return right.T / np.maximum(values, 1e-12) / lengths[:, None]
