"""Levenberg-Marquardt from several starts at once.

A trial point at which the model fails has an infinite cost, and is backed away from. The loop is
written here because optimistix has no bounds and SciPy takes neither batches nor failed trials.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

_STALLED = "no step lowers the misfit; the model may fail or be noisy nearby"

_LONGEST_LOG_STEP = np.log(100)
"""A longer step could land where the unknown has no effect, and never come back."""

_SLOW = 20
"""Iterations, after which a search is taken to converge only linearly, as one with large residuals
does."""


class Point(NamedTuple):
    """The objective at some unknowns z. An optax optimiser gives only the cost."""

    z: np.ndarray
    cost: float  # inf if the model fails
    residuals: Any = None  # (model - observed)/sigma
    rows: Any = None  # those with their weights, and then the priors' residuals
    jacobian: Any = None  # of the rows, by z


class Limits(NamedTuple):
    """What confines one search. Each array has an entry for each unknown."""

    low: np.ndarray
    high: np.ndarray
    log: np.ndarray
    origin: np.ndarray  # where the fit began


class Ending(NamedTuple):
    point: Point
    converged: bool
    reason: str  # empty if the iterations ran out


Watch = Callable[[list[Point], bool], None]
"""Is shown where each search stands, and whether an iteration has led there."""


def damped_step(point: Point, free: np.ndarray, damping: Any = 0.0) -> np.ndarray:
    """Minimise |rows + jacobian step|^2 + |damping*step|^2 over the `free` unknowns."""
    step, jacobian = np.zeros(len(free)), point.jacobian[:, free]
    size = np.linalg.norm(jacobian, axis=0)
    size = np.where(size > 0, size, 1.0)
    with np.errstate(over="ignore"):
        # Beyond this limit a damping holds its unknown still, and would only hide the others.
        relative = np.minimum(np.broadcast_to(damping, len(free))[free] / size, 1e8)
        stacked = np.vstack([jacobian / size, np.diag(relative)])
        length = np.hypot(1, relative)
        wanted = np.append(-point.rows, np.zeros(len(size)))
        step[free] = np.linalg.lstsq(stacked / length, wanted, rcond=1e-9)[0] / length / size
    return np.nan_to_num(step)


def _free(point: Point, limits: Limits, noise: float) -> np.ndarray:
    """Return which unknowns a step may move."""
    (z, _, _, rows, jacobian), (low, high, log, origin) = point, limits
    slope = jacobian.T @ rows
    held = ((z <= low) & (slope >= 0)) | ((z >= high) & (slope <= 0))
    # A logarithm can run off for ever. It is held once it has lost its effect on the way.
    idle = np.linalg.norm(jacobian, axis=0) < max(noise, 1e-5 * np.linalg.norm(rows))
    fleeing = -np.sign(slope) * (z - origin) > _LONGEST_LOG_STEP
    return ~(held | (log & idle & fleeing))


def distance_to_go(point: Point, limits: Limits, noise: float) -> float:
    """Return how far an undamped step would move the rows, which counts standard errors."""
    return float(np.linalg.norm(point.jacobian @ damped_step(point, _free(point, limits, noise))))


@dataclass
class _Search:
    point: Point
    limits: Limits
    damping: float = 1e-3
    scale: Any = 0.0  # of each unknown: the recent length of its column of the Jacobian
    predicted: float = 0.0  # by how much the trial should lower the cost
    rejected: bool = False  # the last trial
    converged: bool = False
    reason: str = ""

    def trial(self, noise: float, enough: float, rough: bool) -> np.ndarray | None:
        """Return the next z to try, or end the search."""
        point, free = self.point, _free(self.point, self.limits, noise)
        # Judged by the undamped step, so that heavy damping cannot pass for convergence.
        gain = distance_to_go(point, self.limits, noise)
        share = gain / (np.linalg.norm(point.rows) + 1e-300)
        settled = share < 1e-5 or gain < max(1e-3 * noise, enough)
        settled |= self.damping > 1 and (gain < noise or share < 1e-3)
        if settled or (rough and (gain < 0.01 * noise or share < 0.01)):
            self.converged, self.reason = True, "a further step would not change the misfit"
            return None
        if self.damping > (1e2 if rough else 1e6):
            self.reason = _STALLED
            return None
        self.scale = np.maximum(self.scale / 2, np.linalg.norm(point.jacobian, axis=0))
        z = np.clip(point.z + self._step(free), self.limits.low, self.limits.high)
        after = point.rows + point.jacobian @ (z - point.z)
        self.predicted = (point.rows @ point.rows - after @ after) / 2
        return z

    def _step(self, free: np.ndarray) -> np.ndarray:
        """An unknown whose step is too long is damped more, so that the others allow for it."""
        damping = self.damping**0.5 * self.scale
        longest = np.where(self.limits.log, _LONGEST_LOG_STEP, np.inf)
        for _ in range(30):
            step = damped_step(self.point, free, damping)
            excess = np.abs(step) / longest
            if excess.max() <= 1:
                break
            damping = damping * np.where(excess > 1, np.sqrt(1.5 * excess), 1)
        return np.clip(step, -longest, longest)

    def judge(self, trial: Point, slow: bool) -> None:
        """A slow search is in a curved valley, where the best damping changes only a little."""
        fall = self.point.cost - trial.cost
        if fall > 0:
            self.damping *= (0.5 if slow else 0.1) if fall > 0.5 * self.predicted else 2.0
            self.point = trial
        elif slow and not self.rejected:
            self.damping *= 3
        else:
            self.damping = max(10 * self.damping, 1e-2)
        self.rejected = not fall > 0


def levenberg_marquardt(
    evaluate: Callable[[np.ndarray], list[Point]],
    starts: np.ndarray,
    limits: Sequence[Limits],
    iterations: int,
    noise: float,
    watch: Watch = lambda *_: None,
    enough: tuple[float, float] = (0.0, 0.0),
    rough: bool = False,
) -> list[Ending]:
    """Search from each start. The trials of all that are still under way make one batch.

    Args:
        noise: the error of an evaluation, as a length of its `rows`.
        enough: a search ends once a further step would move its rows by less than the first of
            these, or if it is slow, the second.
        rough: it is enough to get near the optimum.
    """
    searches = [_Search(*pair) for pair in zip(evaluate(starts), limits, strict=True)]
    for search in (search for search in searches if not np.isfinite(search.point.cost)):
        search.reason = "the solve fails at the start"
    watch([search.point for search in searches], False)
    for iteration in range(iterations + 1):
        with np.errstate(over="ignore", invalid="ignore"):
            trials = [
                (s, s.trial(noise, enough[iteration >= _SLOW], rough))
                for s in searches
                if not s.reason
            ]
        going = [(search, z) for search, z in trials if z is not None]
        if not going or iteration == iterations:
            break
        for (search, _), trial in zip(
            going, evaluate(np.array([z for _, z in going])), strict=True
        ):
            search.judge(trial, iteration >= _SLOW)
        watch([search.point for search in searches], True)
    return [Ending(search.point, search.converged, search.reason) for search in searches]
