"""Following a profile likelihood.

One unknown is moved away from its estimate step by step, and the others are fitted again at each
step. They start from the tangent at the last point, so a curved valley is followed. The steps aim
at equal rises in the root of the deviance, which counts standard errors in a linear model. Both
directions are walked at once, as a batch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import ProblemError, quoted
from .._runs.diagnostics import announce
from .._runs.execution import is_interruption
from .deviance import Deviance
from .optimizers import Ending, Limits, Point, damped_step, levenberg_marquardt
from .optimum import Optimum, quantile
from .profile import Profile
from .search import limits_from
from .watching import Progress, watching

_POINTS_A_SIDE = 7
"""In a linear model. An interval then has an error of about a thousandth of its width."""

_MOST_TRIALS = 80
_ITERATIONS = 30
"""For one point. If they do not suffice, a shorter step is tried."""

_ENOUGH = (0.001, 0.01)
"""Standard errors by which the other unknowns may miss their best, in a quick and in a slow search.
The deviance errs by the square of that."""

_FARTHEST = {True: np.log(1e6), False: 1e3}
"""A profile that is still low there counts as open. On a log scale it is a factor of a million, and
else a thousand times the unknown's size or its standard error."""

_LONGEST_LOG_STEP = 2.0

_SHORTEST = 1e-3
"""Of the first step, or of the distance so far. A wall or a jump is located to within this."""

_LEAST_STEP = 1e-13
"""Relative to z. A shorter one could be lost in rounding."""

_BETTER = 0.05
"""A fall in the deviance that is more than the searches' own errors."""


class _Walk:
    """The points in one direction, and the next step."""

    def __init__(
        self, optimum: Optimum, deviance: Deviance, k: int, direction: int, goal: float
    ) -> None:
        self.optimum, self.k, self.direction, self.goal = optimum, k, direction, goal
        unknowns, self.deviance, self.points = optimum.study.unknowns, deviance, [deviance.origin]
        self.log, self.rise = bool(unknowns.log[k]), goal / (_POINTS_A_SIDE - 0.5)
        self.bound = (unknowns.high if direction > 0 else unknowns.low)[k]
        stderr, reach = optimum.linearised("profile").stderr[k], optimum.reach[k]
        self.step = self.first_step = min(self.rise * stderr, reach / 2)
        size = max(reach, stderr if np.isfinite(stderr) else 0)
        self.farthest = _FARTHEST[self.log] * (1 if self.log else size)
        self.end: str | None = None
        """Why it has ended below the goal; empty if it has reached that."""
        self._look_back()

    def root(self, point: Point) -> float:
        return max(self.deviance(point), 0) ** 0.5

    @property
    def last_value(self) -> float:
        return self.optimum.study.unknowns.values(self.points[-1].z)[self.k]

    @property
    def distance(self) -> float:
        return abs(self.points[-1].z[self.k] - self.optimum.point.z[self.k])

    def trial(self) -> tuple[np.ndarray, Limits]:
        """Return the start of the next search, and limits that hold the profile's unknown."""
        last, k, study = self.points[-1], self.k, self.optimum.study
        limits = limits_from(study, study.unknowns.starts[0])
        low, high = limits.low.copy(), limits.high.copy()
        free = (last.z > low) & (last.z < high) & (np.arange(len(low)) != k)
        step = max(self.step, _LEAST_STEP * max(abs(last.z[k]), self.log))
        low[k] = high[k] = np.clip(last.z[k] + self.direction * step, low[k], high[k])
        tangent = damped_step(last._replace(rows=last.jacobian[:, k] * (low[k] - last.z[k])), free)
        longest = np.where(limits.log, 2 * _LONGEST_LOG_STEP, np.inf)
        start = np.clip(last.z + np.clip(tangent, -longest, longest), low, high)
        return start, limits._replace(low=low, high=high)

    def judge(self, ending: Ending) -> None:
        """Take a point, or shorten the step."""
        point, shortest = ending.point, _SHORTEST * max(self.first_step, self.distance)
        rise = self.root(point) - self.root(self.points[-1])
        # A search that has not converged only overstates the deviance. If that is low, it will do.
        trusted = ending.converged or rise < 0.1 * self.rise
        if trusted and (rise < 2 * self.rise or self.step <= shortest):
            self.points.append(point)
            self.step *= min(3.0, self.rise / max(abs(rise), 1e-9))
            self.step = min(self.step, _LONGEST_LOG_STEP) if self.log else self.step
            self._look_back()
        elif self.step > shortest:
            self.step *= max(self.rise / rise, 0.1) if trusted else 0.25
        elif np.isfinite(point.cost):
            self.end = f"the other parameters could not be fitted beyond {self.last_value:.4g}"
        else:
            self.end = f"the solve fails or stops early beyond {self.last_value:.4g}"

    def _look_back(self) -> None:
        if self.root(self.points[-1]) >= self.goal:
            self.end = ""
        elif self.points[-1].z[self.k] == self.bound:
            self.end = f"the data allow its bound, {self.last_value:.4g}"
        elif self.distance >= self.farthest:
            self.end = f"the data allow even {self.last_value:.4g}"


def profile(
    optimum: Optimum, keep: Callable[[Profile], None], name: Any, level: float, progress: Progress
) -> Profile:
    """`Fit.profile` explains the arguments. `keep` gets the result, also of an interrupted run."""
    unknowns, objective = optimum.study.unknowns, optimum.objective
    k = single_unknown(optimum, name)
    optimum.require_noise("profile")
    deviance = Deviance(optimum, k)
    goal = quantile(level, deviance.freedom)
    walks = [_Walk(optimum, deviance, k, direction, goal) for direction in (-1, 1)]
    try:
        with watching(f"profile of {unknowns.labels[k]}", 1.0, "", progress) as show:
            for _ in range(_MOST_TRIALS):
                if not (going := [walk for walk in walks if walk.end is None]):
                    break
                starts, limits = zip(*(walk.trial() for walk in going), strict=True)
                search = np.array(starts), limits, _ITERATIONS, objective.solver_noise
                endings = levenberg_marquardt(deviance.points, *search, enough=_ENOUGH)
                for walk, ending in zip(going, endings, strict=True):
                    walk.judge(ending)
                show(sum(w.root(w.points[-1]) / goal if w.end is None else 1 for w in walks) / 2)
    except BaseException as stop:
        if is_interruption(stop):
            stop.profile = found = _profile(walks, level, "was interrupted")  # type: ignore[attr-defined]
            keep(found)
        raise
    keep(found := _profile(walks, level, "was given up"))
    announce(found.warnings)
    return found


def single_unknown(optimum: Optimum, name: Any) -> int:
    unknowns = optimum.study.unknowns
    if isinstance(name, str) and name in unknowns.labels:
        return unknowns.labels.index(name)
    first, *others = places = unknowns.places(name, "profile")
    if others:
        some = quoted(unknowns.labels[k] for k in places[:3])
        raise ProblemError(f"profile: '{name}' is {len(places)} numbers. Name one, such as {some}.")
    return int(first)


def _profile(walks: list[_Walk], level: float, unfinished: str) -> Profile:
    down, up = walks
    unknowns, k = up.optimum.study.unknowns, up.k
    points = down.points[:0:-1] + up.points
    values = unknowns.values(np.array([point.z for point in points]))
    deviance = np.array([up.deviance(point) for point in points])
    notes = up.optimum.unconverged + up.optimum.roughness
    if deviance.min() < -_BETTER:
        better = zip(unknowns.labels[:8], values[deviance.argmin()], strict=False)
        notes.append(
            "the profile has met a better fit than the estimate, so its interval is wrong. Fit "
            f"again from {', '.join(f'{label} = {value:.4g}' for label, value in better)}."
        )
    ends = [f"it {unfinished} at {w.last_value:.4g}" if w.end is None else w.end for w in walks]
    return Profile(
        unknowns.labels[k],
        float(values[len(down.points) - 1, k]),
        values[:, k],
        np.maximum(deviance, 0),
        dict(zip(unknowns.labels, values.T, strict=True)),
        level,
        ends,
        up.log,
        up.deviance.freedom,
        notes,
    )
