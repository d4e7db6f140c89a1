"""The error of a trial for `tol`, and what the user is told of the one that is chosen."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import quoted
from .._mesh.signs import SIGNS
from .._runs import diagnostics
from .._runs.solution import Solution
from .compare import binding, frames_of, largest, magnitudes, relative, with_inner
from .estimate import estimated, rest_of_series
from .trials import Trial

_MARGIN = 0.7
"""The share of `tol` that an error from only two grids may reach."""

_JUMP = 0.05
"""The share of a field's size by which two neighbouring nodes differ at a jump."""


@dataclass(frozen=True)
class Verdict:
    """Its arrays are over `Origin.entries`, relative to each one's size."""

    trial: Trial
    solution: Solution  # the trial's first sound run, with its error
    controlled: np.ndarray  # the largest error, or with `mean` the largest of its means in space
    mean: bool = False
    margin: float = 1.0  # the share of `tol` that `controlled` may reach
    finer: Trial | None = None  # the trial with its cells halved, if it was compared with that
    apart: Any = None  # how far the two are apart

    @property
    def worst(self) -> float:
        return float(self.controlled.max())

    def meets(self, tol: float) -> bool:
        return self.worst <= self.margin * tol


def unchecked(trial: Trial) -> Verdict:
    unknown = np.full(len(trial.sound[0]._origin.entries), np.inf)
    return Verdict(trial, _with_error(trial.sound[0], unknown), unknown)


def by_estimate(trial: Trial) -> Verdict:
    """Judge a trial by the usual estimate, which mostly takes coarser grids alone."""
    runs = [estimated(trial.plan, run) for run in trial.sound]
    shares = [binding(relative(run._stats["error"], run), run) for run in runs]
    return Verdict(trial, runs[0], np.max(shares, axis=0))


def by_halving(trial: Trial, finer: Trial, earlier: Verdict | None, mean: bool) -> Verdict:
    """Judge a trial by the one with its cells halved. `earlier` is that of the rung below."""
    apart, solution = trial.apart_from(finer, mean), trial.sound[0]
    # On the first rung the order is that by which the roughness falls.
    falls = max(trial.worst, 1e-300) / max(finer.worst, 1e-300)
    before = apart * falls if earlier is None else earlier.apart
    errors = largest_errors = apart + rest_of_series(before, apart, trial.order)[0]
    if mean:  # a node within a jump is wrong by a good part of it
        u = frames_of(solution)
        steps = np.max([largest(np.diff(u, axis=a)) for a in range(1, u.ndim - 1)], axis=0)
        steps = relative(with_inner(steps, 0.0, solution), solution)
        largest_errors = np.where(steps > _JUMP, steps, 2 * trial.apart_from(finer))
    controlled, solution = binding(errors, solution), _with_error(solution, largest_errors)
    return Verdict(trial, solution, controlled, mean, _MARGIN, finer, apart)


def _with_error(solution: Solution, shares: np.ndarray) -> Solution:
    error = shares * magnitudes(solution)
    return replace(solution, _stats=solution._stats | {"error": error})


def reported(verdict: Verdict, tol: float) -> Solution:
    """Return the run, with a warning unless its largest error is within `tol`."""
    solution, notes = verdict.solution, []
    names = np.array([entry.name for entry in solution._origin.entries])
    rough = binding(relative(solution._stats["error"], solution), solution) > tol
    if verdict.mean and rough.any():
        notes.append(
            f"{quoted(names[rough])}: at a shock or other jump the largest error "
            f"cannot converge, so tol bounds the mean error over x, which is {verdict.worst:.1e} "
            "of the size. Read values a few cells away from the jump."
        )
    if not verdict.worst <= tol:
        intervals = " x ".join(str(len(x) - 1) for x in verdict.trial.plan.axes)
        notes.append(
            f"tol = {tol:g} is out of reach: the best run, of order {verdict.trial.order} on "
            f"{intervals} intervals, has a relative error of {verdict.worst:.1e} in "
            f"{quoted(names[[np.argmax(verdict.controlled)]])}. Look for a singularity, such as a "
            "corner where conditions disagree, or a field that is mere rounding noise; or ask for "
            "less, or start from a finer or graded grid."
        )
    elif verdict.finer:  # which has shown the error, and so says more than the signs of it
        table = diagnostics.with_flag(solution._stats["diagnostics"], "inner", False)
        for kind in SIGNS:
            table = diagnostics.with_flags(table, kind, np.zeros(len(names), bool))
        solution = replace(solution, _stats=solution._stats | {"diagnostics": table})
    return solution._with_notes(*notes)
