"""What a fit minimises: minus the logarithm of the posterior density.

With the misfit r = (model - observed)/sigma it is

    sum(loss(r/scale)) + sum(prior residuals^2)/2.

The `scale` is 1 if the data state their sigmas. Otherwise sigma is 1, and the scale is the noise's
standard deviation, which is estimated too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .losses import Loss
from .misfit import Misfit
from .optimizers import Point

_MOST_FORWARD = 8
"""Unknowns in one experiment, up to which its Jacobian costs no more than a gradient by reverse
mode, and the compiling of that is saved."""


class Objective(NamedTuple):
    misfit: Misfit
    loss: Loss
    scale: float = 1.0

    @property
    def solver_noise(self) -> float:
        """About how far the errors of the steps move the vector of weighted residuals."""
        study = self.misfit.study
        size = float(np.linalg.norm(study.observed / study.sigma))
        return self.misfit.accuracy * size / self.scale

    def cost(self, residuals: Any, values: Any, scale: Any = None, xp: Any = np) -> Any:
        of_priors = self.misfit.study.priors.residuals(values, xp)
        scaled = residuals / (self.scale if scale is None else scale)
        return self.loss.cost(scaled, xp).sum() + (of_priors**2).sum() / 2

    def traced(self, z: Array, scale: Array, convex: Array) -> Array:
        """Return the cost as a JAX function, with the search's first loss if `convex`."""
        values = self.misfit.study.unknowns.values(z, jnp)
        given = self.misfit.traced(values), values, scale, jnp
        first = self._replace(loss=self.loss.convex)
        return jnp.where(convex, first.cost(*given), self.cost(*given))

    def row_weights(self, residuals: np.ndarray) -> np.ndarray:
        """With these factors on the misfit, least squares has the gradient of the loss."""
        return np.sqrt(self.loss.weight(residuals / self.scale, np)) / self.scale

    def points(self, zs: np.ndarray, slack: float = 1.0) -> list[Point]:
        """Linearise at a batch of z, with tolerances `slack` times wider than asked for."""
        with np.errstate(all="ignore"):
            found = self.misfit.with_jacobians(zs, slack)
            return [self._point(z, *parts) for z, parts in zip(zs, found, strict=True)]

    def _point(self, z: np.ndarray, residuals: np.ndarray, jacobian: np.ndarray) -> Point:
        unknowns, priors = self.misfit.study.unknowns, self.misfit.study.priors
        values, weights = unknowns.values(z), self.row_weights(residuals)
        rows = np.append(weights * residuals, priors.residuals(values))
        of_priors = priors.jacobian(values) * unknowns.slopes(z)
        jacobian = np.vstack([weights[:, None] * jacobian, of_priors])
        cost = float(self.cost(residuals, values))
        # Squares that overflow are of as little use as a NaN.
        usable = np.isfinite(cost + np.sum(jacobian**2))
        return Point(z, cost if usable else np.inf, residuals, rows, jacobian)

    def rescaled(self, point: Point, scale: float) -> tuple["Objective", Point]:
        """Return the objective with another scale, and one of this one's points for that."""
        other = self._replace(scale=scale)
        count = len(point.residuals)
        jacobian = point.jacobian[:count] / self.row_weights(point.residuals)[:, None]
        return other, other._point(point.z, point.residuals, jacobian)

    def gradients(
        self, zs: np.ndarray, scales: np.ndarray
    ) -> list[tuple[float, np.ndarray, float]]:
        """Return for each z the cost, its gradient, and its derivative by the scale's logarithm."""
        misfit, found = self.misfit, []
        unknowns, priors = misfit.study.unknowns, misfit.study.priors
        forward = max(len(probe.unknowns) for probe in misfit.probes) <= _MOST_FORWARD
        batch = misfit.with_jacobians(zs) if forward else misfit.with_gradients(zs, scales)
        each = zip(unknowns.values(zs), unknowns.slopes(zs), scales, batch, strict=True)
        for values, slopes, scale, (residuals, derivative) in each:
            scaled = residuals / scale
            pull = self.loss.weight(scaled, np) * scaled
            gradient = pull @ derivative / scale if forward else derivative
            if priors.size:
                gradient = gradient + priors.gradient(values) * slopes
            found.append((self.cost(residuals, values, scale), gradient, -pull @ scaled))
        return found
