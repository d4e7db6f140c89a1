"""Meeting `tol`, by choosing the order, the nodes and the time tolerance.

The search climbs a ladder of ever finer grids, and stops on the first rung whose error is small
enough. The scheme's `Refinement` says what may be changed, and the plan how much a run costs:

- If nodes can move, the cells on each rung are first moved to where the fields are rough.
- A cheap run is judged by halving its cells, and the next rung has twice as many. A costly one is
  judged from coarser grids, and the next rung aims straight at `tol`.
- A high order is tried first. Where it meets something that it does not resolve, the second-order
  scheme, which is robust, finds the places for its cells, and takes over if it fails.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import jax

from .._errors import ProblemError
from .._problem.problem import Problem
from .._runs import diagnostics
from .._runs.execution import Progress, strongly_typed
from .._runs.options import Options, merged, tightest_rtol
from .._runs.plan import Plan
from .._runs.refinement import FIRST_ELEMENTS, Wish
from .._runs.regridding import TIGHTER
from .._runs.schemes import scheme_for
from .._runs.solution import Solution
from .compare import binding
from .trials import Trial, Trials
from .verdicts import Verdict, by_estimate, by_halving, reported, unchecked

_MOST_SETBACKS = 3
"""Rungs that gain less than they should. After so many, the error is taken not to converge."""

_LEAST_FACTOR, _MOST_FACTOR = 1.3, 4
"""Bounds on an aimed refinement: less is not worth a run, and more extrapolates too far."""

_OVERSHOOT = 1.15
"""It refines by this much more than the order asks for, so that the next trial is the last."""


def meeting_tol(
    problem: Problem,
    given: Options,
    members: Sequence[Any],
    varied: Collection[Any] = (),
    progress: Progress | None = None,
) -> tuple[Plan, Solution]:
    """Return a plan that meets `tol` for all these sets of parameters, and a run with its error.

    That is the run of the first set that does not fail. If all do, it is the failure. If no trial
    meets `tol`, the best one comes with a warning.
    `varied` names the parameters that the plan will be run with other values of.
    """
    if isinstance(getattr(given.initial, "u_end", None), jax.core.Tracer):
        raise ProblemError("tol: it cannot choose from a traced start. Use a discretisation.")
    with jax.core.eval_context():
        options, members = merged(problem, given), list(map(strongly_typed, members))
        wish = Wish(problem, options, given.but(tol=None), members[0], varied)
        trials = Trials(wish, scheme_for(problem).refinement(wish), members, progress)
        found = _Search(trials, options).best()
        if isinstance(found, Trial):  # a failure, which is the caller's to explain
            return found.plan, found.solutions[0]  # type: ignore[return-value]
        return found.trial.plan, reported(found, options.tol)


class _Search:
    def __init__(self, trials: Trials, options: Options) -> None:
        self.trials, self.refinement = trials, trials.refinement
        self.tol, self.any_order = options.tol, options.order is None
        self.verdicts: list[Verdict] = []

    def best(self) -> Verdict | Trial:
        trials, high, delicate = self.trials, self.refinement.order, self.refinement.delicate
        if high > 2 and not delicate:
            first = trials.first(high)
            if first.resolved and not any(map(_misses_data, first.sound)) and self._climb(first):
                return self.verdicts[-1]
        scout = trials.first(2)
        if scout.solutions[0] is None:
            raise ProblemError("tol: the first trial already takes too many steps. Leave it out.")
        if not scout.sound:
            return scout
        if not scout.ok:  # no grid will mend those
            pairs = zip(trials.members, scout.solutions, strict=True)
            trials.members = [params for params, run in pairs if run is not None and run.ok]
            scout = replace(scout, solutions=list(scout.sound))
        if self.refinement.may_jump and self._jumps(scout):
            self._climb(scout, mean=True)
        else:
            scout = trials.settled(scout, self.tol)
            orders = [high, 2] if self.any_order else [high]
            if delicate and scout.shortfall(self.tol) < 2:  # Second order is within reach.
                orders.reverse()
            for order in dict.fromkeys(orders):
                count = FIRST_ELEMENTS * (2 if scout.resolved else 4)
                if self._climb(scout if order == 2 else trials.remeshed(scout, count, order)):
                    return self.verdicts[-1]
        return min(self.verdicts or [unchecked(scout)], key=lambda verdict: verdict.worst)

    def _jumps(self, trial: Trial) -> bool:
        """Say whether a field stays as rough on finer grids, as it does at a shock."""
        for _ in range(2):
            finer = self.trials.refined(trial, 2, trial.rtol)
            if not finer.ok or finer.worst < max(0.6 * trial.worst, 1e-3):
                return False
            trial = finer
        return True

    def _climb(self, trial: Trial, mean: bool = False) -> bool:
        """Refine until the tolerance is met, or is out of reach. Say which.

        With `mean` it bounds the error's mean in space, and the cells stay where they are.
        """
        trials, earlier, setbacks = self.trials, None, 0
        while setbacks < _MOST_SETBACKS and self._can_be_judged(trial):
            trial = trial if mean else trials.settled(trial, self.tol)
            if factor := self._skipped_by(trial, mean):
                setbacks, earlier = setbacks + (not trial.ok), None
                trial = trials.remeshed(trial, factor * trial.cells)
                continue
            if (verdict := self._judged(trial, earlier, mean)) is None:
                break
            self.verdicts.append(verdict)
            if verdict.meets(self.tol):
                return True
            if closer := self._with_tighter_steps(verdict):
                trial = closer
                continue
            setbacks += earlier is not None and _is_setback(earlier, verdict)
            if setbacks == _MOST_SETBACKS or (above := self._next_rung(verdict)) is None:
                break
            trial, earlier = above, verdict
        return False

    def _can_be_judged(self, trial: Trial) -> bool:
        if any(solution is None for solution in trial.solutions):
            return False
        return trial.costly or self.refinement.room(trial.plan) >= 2

    def _skipped_by(self, trial: Trial, mean: bool) -> int | None:
        """Return how many times the cells to go on with, if the roughness shows a check is vain."""
        if not trial.can_move:
            return None
        if not trial.ok:
            return 2
        shortfall = trial.shortfall(self.tol)
        if mean or self.refinement.room(trial.plan) < 8 or not shortfall > 2:
            return None
        return 4 if shortfall > 4 else 2

    def _judged(self, trial: Trial, earlier: Verdict | None, mean: bool) -> Verdict | None:
        """Return None if the runs that this needs fail."""
        if trial.costly:
            return by_estimate(trial) if trial.sound else None
        if not trial.ok:
            return None
        finer = self.trials.refined(trial, 2, _tighter(trial))
        if not finer.ok:
            finer = self.trials.refined(trial, 2, trial.rtol)
        return by_halving(trial, finer, earlier, mean) if finer.ok else None

    def _with_tighter_steps(self, verdict: Verdict) -> Trial | None:
        """Return the trial on the same grid, if it shows that the steps were to blame."""
        trial = verdict.trial
        if verdict.finer is None or verdict.mean or _tighter(trial) >= trial.rtol:
            return None
        if not _gap(verdict) < 100 * self.tol:
            return None
        closer = self.trials.run(trial.order, trial.plan.grid, _tighter(trial))
        if closer.ok and binding(trial.apart_from(closer), trial.sound[0]).max() > self.tol / 4:
            return closer
        return None

    def _next_rung(self, verdict: Verdict) -> Trial | None:
        trials, trial, finer = self.trials, verdict.trial, verdict.finer
        if finer is None:
            wanted = _OVERSHOOT * math.pow(verdict.worst / self.tol, 1 / trial.order)
            factor = min(max(wanted, _LEAST_FACTOR), _MOST_FACTOR, self.refinement.room(trial.plan))
            return trials.refined(trial, factor, trial.rtol) if factor >= _LEAST_FACTOR else None
        if verdict.mean or not finer.can_move:
            return trials.run(trial.order, finer.plan.grid, trial.rtol)
        return trials.remeshed(finer, finer.cells, rtol=trial.rtol)


def _tighter(trial: Trial) -> float:
    return max(trial.rtol / TIGHTER, tightest_rtol())


def _gap(verdict: Verdict) -> float:
    """Return how far a trial is from the one with its cells halved."""
    return float(binding(verdict.apart, verdict.solution).max())


def _is_setback(earlier: Verdict, verdict: Verdict) -> bool:
    """A rung that was aimed at `tol` should have met it, and any other have closed the gap."""
    return verdict.finer is None or _gap(verdict) > 0.7 * _gap(earlier)


def _misses_data(solution: Solution) -> bool:
    return diagnostics.any_failed(solution._stats["diagnostics"], "data", "start")
