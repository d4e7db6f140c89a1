"""The end of a search, with all that profiles, posteriors and predictions need to go on from it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ProblemError, unknown
from .misfit import Misfit
from .objective import Objective
from .optimizers import Point
from .search import needs_noise, noise_of
from .study import Study
from .uncertainty import Uncertainty, uncertainty, with_conflict
from .unknowns import flat

LARGEST_JACOBIAN = 200
"""Unknowns beyond which no standard errors are computed after an optax run."""


def checked_level(level: Any, name: str = "level") -> float:
    if isinstance(level, bool) or not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ProblemError(f"{name}: expected a probability such as 0.95, not {level!r:.40}.")
    return float(level)


def quantile(level: float, freedom: float) -> float:
    """Return how many standard errors make half of an interval, by Student's distribution."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + checked_level(level)) / 2))


class Optimum(NamedTuple):
    objective: Objective  # whose scale is the noise, if the data do not state that
    point: Point  # without a Jacobian, if there is no `uncertainty`
    uncertainty: Uncertainty | None
    failure: str | None = None  # why the search has not converged

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "Optimum":
        study = objective.misfit.study
        if study.noise_is_stated:
            scatter = None
        else:
            noise = noise_of(study, point.residuals)
            if not needs_noise(study) and point.jacobian is None:
                objective = objective._replace(scale=noise)
            elif not needs_noise(study):
                objective, point = objective.rescaled(point, noise)
            scatter = noise / objective.scale
        if point.jacobian is None:
            return cls(objective, point, None)
        resolution = max(1e-7, objective.misfit.accuracy / 10)
        with np.errstate(over="ignore", invalid="ignore"):
            # Entries that are not finite leave their unknown undetermined.
            usable = np.isfinite(np.sum(point.jacobian**2, axis=0))
            jacobian = np.where(usable, point.jacobian, 0)
        found = uncertainty(jacobian, len(study.sigma), scatter, resolution)
        optimum = cls(objective, point, found)
        if scatter is None or not study.priors.size or np.isinf(found.inflation):
            return optimum
        given = jacobian, point.rows, len(study.sigma), optimum.noise_power, optimum.is_held
        return optimum._replace(uncertainty=with_conflict(found, *given, resolution))

    @property
    def study(self) -> Study:
        return self.objective.misfit.study

    @property
    def values(self) -> np.ndarray:
        return self.study.unknowns.values(self.point.z)

    @property
    def is_held(self) -> np.ndarray:
        """Which unknowns have ended on a bound."""
        unknowns, z = self.study.unknowns, self.point.z
        return (z <= unknowns.low) | (z >= unknowns.high)

    @property
    def on_bounds(self) -> list[str]:
        """The labels of those."""
        return np.array(self.study.unknowns.labels)[self.is_held].tolist()

    @property
    def noise(self) -> float | None:
        """The estimate of the measurements' standard deviation, unless they state it."""
        if self.study.noise_is_stated:
            return None
        return self.objective.scale * (self.uncertainty.inflation if self.uncertainty else 1.0)

    @property
    def freedom(self) -> float:
        """The degrees of freedom in the estimate of the noise."""
        known = self.study.noise_is_stated or self.uncertainty is None
        return np.inf if known else self.uncertainty.spare  # type: ignore[union-attr]

    @property
    def noise_power(self) -> float:
        """The likelihood has the factor noise^-power.

        For squares that is the number of measurements. For a robust loss it is the number which
        makes the robust estimate of the noise the most likely one, whatever the outliers.
        """
        if not self.objective.loss.is_robust:
            return float(len(self.point.residuals))
        return float(
            np.sum((self.objective.row_weights(self.point.residuals) * self.point.residuals) ** 2)
        )

    @property
    def noise_name(self) -> str:
        return "noise_" if "noise" in self.study.unknowns.names else "noise"

    @property
    def reach(self) -> np.ndarray:
        """For each z a sensible distance to go, where the data suggest none."""
        unknowns = self.study.unknowns
        size = np.maximum(np.abs(self.point.z), np.abs(unknowns.starts).max(axis=0))
        span = unknowns.high - unknowns.low
        size = np.where(size > 0, size, np.where(np.isfinite(span), span, 1.0))
        return np.minimum(np.where(unknowns.log, 1.0, size), span / 4)

    @property
    def unconverged(self) -> list[str]:
        """The warning that all work from here repeats, if this is no optimum."""
        if self.failure is None:
            return []
        return [
            f"the fit has not converged ({self.failure}), so this goes on from estimates that may "
            "be far from the best. Fit again from them, or from another start."
        ]

    @property
    def roughness(self) -> list[str]:
        """Warn if the errors of the steps could make bumps in the likelihood."""
        if self.objective.solver_noise < 1:
            return []
        return [
            "the measurements' noise is no larger than the solver's own error, which blurs the "
            "likelihood. Tighten `rtol`, or state realistic sigmas."
        ]

    def require_noise(self, place: str) -> None:
        if self.noise == np.inf:
            raise ProblemError(
                f"{place}: the unknowns can match every measurement, so the noise cannot be "
                "estimated. Give the data `_sigma` columns."
            )

    def linearised(self, place: str) -> Uncertainty:
        """Return the uncertainty, or refuse the work at `place` for want of it."""
        if self.uncertainty is None:
            raise ProblemError(
                f"{place}: it needs standard errors, which a fit of over {LARGEST_JACOBIAN} "
                "unknowns by optax lacks, and so does an interrupted one. Use `sample`."
            )
        return self.uncertainty

    def log_density(self, params: Any, misfit: Misfit) -> Array:
        """`Fit.log_density` explains it. The misfit has the fallback for bad pivots."""
        study, objective, unknowns = self.study, self.objective, self.study.unknowns
        values, noise = self._given(params)
        inside = (values >= unknowns.least) & (values <= unknowns.most)
        inside = jnp.all(inside & ((values > 0) | ~unknowns.log))
        values = jnp.where(inside, values, self.values)
        residuals = misfit.traced(values)
        if study.noise_is_stated:
            density = -objective.cost(residuals, values, xp=jnp)
        else:
            if noise is None:
                # For squares, putting in the best noise is the same as integrating over it.
                robust = objective.loss.is_robust
                noise = objective.scale if robust else jnp.sqrt(jnp.mean(residuals**2))
            density = -objective.cost(residuals, values, noise, jnp)
            density -= self.noise_power * jnp.log(noise / objective.scale)
        return jnp.where(inside & jnp.isfinite(density), density, -jnp.inf)

    def _given(self, params: Any) -> tuple[Array, Any]:
        """Return the values of all unknowns, and the noise if that is given."""
        unknowns = self.study.unknowns
        blocks = {block.key: block for block in unknowns.blocks}
        given = params if unknowns.by_name else {"params": params}
        if not isinstance(given, Mapping):
            raise ProblemError("log_density: expected a mapping like `Fit.params`.")
        known = [*blocks] if self.study.noise_is_stated else [*blocks, self.noise_name]
        for name in (name for name in given if name not in known):
            raise ProblemError(f"log_density: {unknown('fitted parameter', name, known)}")
        parts = []
        for key, block in blocks.items():
            part = self.values[block.places]
            if key in given:
                value = given[key]
                plain = isinstance(value, int | list) or hasattr(value, "dtype")
                part = flat(jnp.asarray(value, float) if plain and block.name else value, jnp)
            if len(part) != len(block.places):
                raise ProblemError(
                    f"log_density: '{key}' has {len(block.places)} number(s), not {len(part)}."
                )
            parts.append(part)
        return jnp.concatenate(parts), given.get(self.noise_name)
