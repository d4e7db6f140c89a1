"""The way from the starts to the optimum.

Plain least squares is one run of the optimiser. Two things add further *rounds*, each from where
the last has ended. Cauchy's loss is approached through Huber's. And priors or a robust loss need
the size of the noise: if the data do not state it, each round takes it from the residuals of
the one before.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from .descent import Descent
from .misfit import Misfit
from .objective import Objective
from .optimizers import Ending, Limits, Point, distance_to_go, levenberg_marquardt
from .study import Study

_ROUGH_TOLERANCE = 1e-2
"""The rtol of the solves that lead from the start to near the optimum."""

_FIRST_NOISE = 0.01
"""The first guess at the noise, as a share of the data's spread. It errs low, as from a high one
the priors could win, and all of the signal be taken for noise."""

_NOISE_SETTLED = {False: 1e-3, True: 1e-2}
"""The relative change at which the noise's estimate has settled, by whether the loss is robust.
A robust estimate is a median, which moves in jumps."""

_MOST_ROUNDS = 40

_ENOUGH_IF_SLOW = 0.01
"""Standard errors by which a search that creeps may miss the optimum."""

_ENOUGH_FOR_OPTAX = 0.5
"""Standard errors by which it may miss the optimum. A 95% interval then still covers 92%."""

_EXACT_MATCH = 1e-3
"""A share of the data's size. Data without noise have standard errors that shrink with the misfit,
so for them a miss below this counts as none."""


def needs_noise(study: Study) -> bool:
    """Say whether the optimum depends on a size of the noise that the data do not state."""
    return not study.noise_is_stated and (study.loss.is_robust or study.priors.size > 0)


def noise_of(study: Study, residuals: np.ndarray) -> float:
    """Estimate the noise. Even data that the model meets exactly have their rounding."""
    rounding = np.finfo(jnp.result_type(float)).eps * (np.abs(study.observed).max() or 1.0)
    return max(study.loss.scatter(residuals), float(rounding))


def limits_from(study: Study, origin: np.ndarray) -> Limits:
    unknowns = study.unknowns
    return Limits(unknowns.low, unknowns.high, unknowns.log, origin)


class Search:
    """It always holds the best that has been found, so that an interruption loses nothing.

    Args:
        optimizer: an optax optimiser, or None for Levenberg-Marquardt.
        iterations: the most that one `run` may take, or None for the default.
    """

    def __init__(self, study: Study, optimizer: Any, iterations: int | None) -> None:
        self.study, self.optimizer = study, optimizer
        self._in_rounds = needs_noise(study) or study.loss.convex != study.loss
        is_plain = not (study.priors.size or study.loss.is_robust)
        default = (100 if optimizer is None else 1000) * (1 if is_plain else 3)
        self.limit = iterations or default
        self.show: Callable[[float], None] = lambda done: None
        self.objective: Any = None
        self.endings: list[Ending] = []  # of each start, for that objective
        self.history: list[list[Point]] = []  # after each iteration
        self._done = 0

    @property
    def best(self) -> int:
        return int(np.argmin([ending.point.cost for ending in self.endings]))

    @property
    def has_begun(self) -> bool:
        return any(np.isfinite(ending.point.cost) for ending in self.endings)

    def run(self, misfit: Misfit, starts: np.ndarray) -> None:
        study, self._done = self.study, 0
        wanted = Objective(misfit, study.loss)
        if needs_noise(study):
            spread = np.std(study.observed) or np.abs(study.observed).max() or 1.0
            wanted = wanted._replace(scale=_FIRST_NOISE * float(spread))
        minimised = self._by_lm if self.optimizer is None else self._by_optax(wanted)
        objective = wanted._replace(loss=study.loss.convex)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            left = self.limit - self._done
            # A round leaves half of the iterations to those after it.
            self.endings = minimised(objective, starts, left - left // 2 * self._in_rounds)
            self.objective, ending = objective, self.endings[self.best]
            if not self._in_rounds or not self.has_begun:
                break
            if needs_noise(study):
                wanted = wanted._replace(scale=noise_of(study, self.residuals_at(ending.point)))
            change = abs(wanted.scale / objective.scale - 1)
            # Residuals within the solver's own error say nothing more about the noise.
            error = objective.solver_noise / len(study.observed) ** 0.5
            settled = change < max(_NOISE_SETTLED[study.loss.is_robust], 0.1 * error)
            last = self._done == self.limit or not rounds_left
            if objective.loss == wanted.loss and (last or (settled and ending.reason)):
                if not settled:
                    reason = "the estimate of the noise has not settled; state the sigmas"
                    reason = "" if rounds_left else reason
                    self.endings = [Ending(each.point, False, reason) for each in self.endings]
                break
            objective, starts = wanted, np.array([each.point.z for each in self.endings])
        ran_out = f"stopped after {self.limit} iterations"
        self.endings = [each._replace(reason=each.reason or ran_out) for each in self.endings]

    def confirm(self, point: Point) -> None:
        """Check the best ending of an optax optimiser by the Jacobian there.

        It has stopped at a gradient that is small beside the steepest, which after a far start or
        in a narrow valley can be a long way from the optimum.
        """
        study, objective, ending = self.study, self.objective, self.endings[self.best]
        if not ending.converged or not np.isfinite(point.cost):
            return
        stderr, floor = 1.0, objective.solver_noise  # both as lengths of the point's rows
        if not study.noise_is_stated:
            stderr = noise_of(study, point.residuals) / objective.scale
            floor = max(floor, _EXACT_MATCH * np.linalg.norm(study.observed) / objective.scale)
        limits = limits_from(study, study.unknowns.starts[self.best])
        distance = distance_to_go(point, limits, objective.solver_noise)
        if distance > max(_ENOUGH_FOR_OPTAX * stderr, floor):
            reason = (
                f"the gradient is small, but the optimum is about {distance / stderr:.2g} standard "
                "errors away; fit again from these estimates"
            )
            self.endings[self.best] = ending._replace(converged=False, reason=reason)

    def residuals_at(self, point: Point) -> np.ndarray:
        if point.residuals is None:
            return self.objective.misfit.with_diagnostics(point.z)[0]
        return point.residuals

    def _watch(self, objective: Objective, points: list[Point], iterated: bool) -> None:
        endings = [Ending(point, False, "interrupted") for point in points]
        self.objective, self.endings = objective, endings
        if not iterated:  # The points have been weighed afresh, or a run begins.
            del self.history[-1 if self._done else 0 :]
        self.history.append([Point(point.z, point.cost) for point in points])
        self._done += iterated
        self.show(self._done)

    def _by_lm(self, objective: Objective, starts: np.ndarray, iterations: int) -> list[Ending]:
        """At first rough solves lead near the optimum, and accurate ones take over from there."""
        misfit, watch = objective.misfit, partial(self._watch, objective)
        limits = [limits_from(self.study, origin) for origin in self.study.unknowns.starts]
        end, noise = self._done + iterations, objective.solver_noise
        # Explicit steps are no longer for a wider tolerance, and only gather noise.
        adaptive = all(p.options.rtol and not p.program.loop.method.on_edge for p in misfit.plans)
        slack = _ROUGH_TOLERANCE / misfit.accuracy
        if adaptive and slack > 1 and not self._done:
            roughly = partial(objective.points, slack=slack)
            near = levenberg_marquardt(
                roughly, starts, limits, iterations // 2, slack * noise, watch, rough=True
            )
            starts = np.array([ending.point.z for ending in near])
        in_sigmas = self.study.noise_is_stated or needs_noise(self.study)
        enough = (0.0, _ENOUGH_IF_SLOW if in_sigmas else 0.0)
        left = end - self._done
        return levenberg_marquardt(objective.points, starts, limits, left, noise, watch, enough)

    def _by_optax(self, wanted: Objective) -> Callable[[Objective, np.ndarray, int], list[Ending]]:
        """The cost is scaled to the data's own units, in which the rounds can be compared."""
        unknowns = self.study.unknowns
        descent = Descent(
            lambda z, scale, convex: scale**2 * wanted.traced(z, scale, convex),
            self.optimizer,
            unknowns.low,
            unknowns.high,
        )
        self.history = []

        def minimised(objective: Objective, starts: np.ndarray, iterations: int) -> list[Ending]:
            def unscaled(point: Point) -> Point:
                return point._replace(cost=point.cost / objective.scale**2)

            def watch(points: list[Point], iterated: bool) -> None:
                self._watch(objective, list(map(unscaled, points)), iterated)

            arguments = np.float64(objective.scale), np.bool_(objective.loss != wanted.loss)
            endings = descent.run(starts, arguments, iterations, watch)
            return [ending._replace(point=unscaled(ending.point)) for ending in endings]

        return minimised
