"""Meeting `tol` on a line, by choosing the order, the nodes and the time tolerance.

The number of cells goes up a ladder of powers of two. On each rung the cells are moved to where the
fields are rough, and then halved: the difference that this makes is the error. Elements of high
order are tried first. Where they meet something that they do not resolve, the second-order scheme,
which is robust, finds the places for them, and it takes over if they fail.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import ProblemError, quoted
from .._graph.operations import Kind
from .._problem.problem import Problem
from .._problem.setting import NodalValues
from .._runs import diagnostics
from .._runs.grids import axes_for
from .._runs.on_line.high_order import degree_for, objection, seams_of
from .._runs.on_line.plan import LinePlan
from .._runs.on_line.planning import checked_system
from .._runs.options import Options, merged, tightest_rtol
from .._runs.regridding import TIGHTER, halved
from .._runs.solution import Solution
from .._space.elements import edges_for
from .._space.resolution import SIGNS
from .._space.system import System
from .compare import binding, frames_of, largest, relative
from .estimate import rest_of_series
from .trials import Trial, Trials

_FIRST_INTERVALS, _FIRST_ELEMENTS = 200, 8
_MOST_NODES = 30_000
_MARGIN = 0.7
"""The share of `tol` that the estimate may reach."""


@dataclass(frozen=True)
class _Verdict:
    trial: Trial
    errors: np.ndarray  # (fields,) the largest, relative
    controlled: np.ndarray  # the same, or for fields that jump the mean
    mean: bool = False

    @property
    def worst(self) -> float:
        return float(self.controlled.max())


def adapted_to_tol(
    problem: Problem,
    given: Options,
    members: Sequence[Any],
    varied: Collection[Any],
    progress: Callable[[float], None] | None,
) -> tuple[LinePlan, Solution]:
    """See `meeting_tol`."""
    options = merged(problem, given)
    form, tol = problem._form, options.tol
    if any(isinstance(p, NodalValues) for p in (*form.initial.values(), *form.guess.values())):
        raise ProblemError(
            "tol: it chooses the nodes, but initial values are given at nodes. "
            "Give them as an expression, a function or a jaxpdae.Table."
        )
    system = checked_system(problem, options, options.initial is not None)
    trials = Trials(problem, system, given.but(tol=None), members, progress)
    found = _Search(trials, options, tol, varied).best()
    if isinstance(found, Trial):  # a failure, which is the caller's to explain
        return found.plan, found.solutions[0]  # type: ignore[return-value]
    return found.trial.plan, _reported(found, tol)


class _Search:
    def __init__(
        self, trials: Trials, options: Options, tol: float, varied: Collection[Any]
    ) -> None:
        self.trials, self.options, self.tol = trials, options, tol
        self.rtol = options.rtol or min(max(tol / 10, TIGHTER * tightest_rtol()), 1e-4)
        self.verdicts: list[_Verdict] = []
        system, form = trials.system, trials.system.form
        seams = seams_of(system, trials.members[0], tuple(np.linspace(*form.t, 3).tolist()))
        possible = not objection(system, options) and not seams.moved_by(varied)
        self.high = options.order or (6 if possible else 2)
        parted = system.structure.terms.potential_values.any() and len(seams.places(Kind.JUMP))
        undamped, switches = system.structure.waves(first_order_only=True), _switches(system)
        self.may_jump = bool(switches or parted or undamped)
        # Elements are likely to fail on these, or on any grid but the right one.
        self.delicate = bool(switches or parted or (undamped and seams.start_jumps))
        self.delicate |= bool(system.densities.any() and tol >= 1e-4)

    def best(self) -> _Verdict | Trial:
        trials, free = self.trials, self.options.order is None
        if self.high > 2 and not self.delicate:
            first = trials.run(self.high, self._first_edges(self.high), self.rtol)
            if first.resolved and not any(map(_misses_data, first.sound)) and self._climb(first):
                return self.verdicts[-1]
        scout = trials.run(2, self._first_edges(2), self.rtol)
        if scout.solutions[0] is None:
            raise ProblemError("tol: the first trial already takes too many steps. Leave it out.")
        if not scout.sound:
            return scout
        if not scout.ok:  # no grid will mend those
            pairs = zip(trials.members, scout.solutions, strict=True)
            trials.members = [params for params, run in pairs if run is not None and run.ok]
            scout = replace(scout, solutions=list(scout.sound))
        if self.may_jump and self._jumps(scout):
            self._climb(scout, mean=True)
        else:
            scout = trials.settled(scout, self.tol)
            within_reach = self.delicate and scout.shortfall(self.tol) < 2
            orders = [self.high, 2][:: -1 if within_reach else 1] if free else [self.high]
            for order in dict.fromkeys(orders):
                count = _FIRST_ELEMENTS * (2 if scout.resolved else 4)
                if self._climb(scout if order == 2 else trials.remeshed(scout, count, order)):
                    return self.verdicts[-1]
        unknown = np.full(len(trials.system.form.columns), np.inf)
        return min(self.verdicts or [_Verdict(scout, unknown, unknown)], key=lambda v: v.worst)

    def _first_edges(self, order: int) -> np.ndarray:
        problem, given = self.trials.problem, self.trials.given
        degree = 1 if order == 2 else degree_for(self.trials.system, order)
        count = _FIRST_INTERVALS if order == 2 else _FIRST_ELEMENTS * degree
        (nodes,) = axes_for(problem, given, count)
        return edges_for(nodes, degree, np.zeros(0))

    def _jumps(self, trial: Trial) -> bool:
        """Say whether a field stays as rough on finer grids, as it does at a shock."""
        for _ in range(2):
            finer = self.trials.run(2, halved(trial.edges), trial.rtol)
            if not finer.ok or finer.worst < max(0.6 * trial.worst, 1e-3):
                return False
            trial = finer
        return True

    def _climb(self, trial: Trial, mean: bool = False) -> bool:
        """Refine until the tolerance is met, or is out of reach. Say which."""
        trials, earlier, setbacks = self.trials, None, 0
        while setbacks < 3 and 2 * len(trial.plan.nodes) <= _MOST_NODES:
            if any(solution is None for solution in trial.solutions):
                break
            trial = trial if mean else trials.settled(trial, self.tol)
            small = 8 * len(trial.plan.nodes) <= _MOST_NODES
            if not trial.ok or (not mean and small and trial.shortfall(self.tol) > 2):
                # This rung is not worth a check.
                setbacks, earlier = setbacks + (not trial.ok), None
                factor = 4 if trial.ok and trial.shortfall(self.tol) > 4 else 2
                trial = trials.remeshed(trial, factor * trial.cells)
                continue
            tight = max(trial.rtol / TIGHTER, tightest_rtol())
            finer = trials.run(trial.order, halved(trial.edges), tight)
            if not finer.ok:
                finer = trials.run(trial.order, halved(trial.edges), trial.rtol)
            if not finer.ok:
                break
            apart = trial.apart_from(finer, mean)
            if self._judged(trial, finer, apart, earlier, mean):
                return True
            worst = binding(apart, trial.sound[0]).max()
            if not mean and worst < 100 * self.tol and tight < trial.rtol:
                # The steps may be to blame, and not the grid.
                closer = trials.run(trial.order, trial.edges, tight)
                if (
                    closer.ok
                    and binding(trial.apart_from(closer), trial.sound[0]).max() > self.tol / 4
                ):
                    trial = closer
                    continue
            setbacks += earlier is not None and worst > 0.7 * binding(earlier, trial.sound[0]).max()
            earlier = apart
            edges = finer.edges if mean else trials.evened(finer, finer.cells)
            trial = trials.run(trial.order, edges, trial.rtol)
        return False

    def _judged(self, trial: Trial, finer: Trial, apart: Any, earlier: Any, mean: bool) -> bool:
        # On the first rung the order is that by which the roughness falls.
        falls = max(trial.worst, 1e-300) / max(finer.worst, 1e-300)
        before = apart * falls if earlier is None else earlier
        errors = apart + rest_of_series(before, apart, trial.order)[0]
        largest_errors = errors
        if mean:  # a node within a jump is wrong by a good part of it
            solution = trial.sound[0]
            steps = relative(largest(np.diff(frames_of(solution), axis=1)), solution)
            largest_errors = np.where(steps > 0.05, steps, 2 * trial.apart_from(finer))
        self.verdicts.append(_Verdict(trial, largest_errors, binding(errors, trial.sound[0]), mean))
        return self.verdicts[-1].worst <= _MARGIN * self.tol


def _switches(system: System) -> bool:
    """Say whether the equations change their form at some values of the fields."""
    graph = system.form.graph
    return bool(graph.jumps_with_fields(graph.inside))


def _misses_data(solution: Solution) -> bool:
    return diagnostics.any_failed(solution._stats["diagnostics"], "data", "start")


def _reported(verdict: _Verdict, tol: float) -> Solution:
    solution, names = verdict.trial.sound[0], np.array(verdict.trial.sound[0].fields)
    table, notes = solution._stats["diagnostics"], []
    rough = binding(verdict.errors, solution) > tol
    if verdict.mean and rough.any():
        notes.append(
            f"{quoted(names[rough])}: at a shock or other jump the largest error "
            f"cannot converge, so tol bounds the mean error over x, which is {verdict.worst:.1e} "
            "of the size. Read values a few cells away from the jump."
        )
    if verdict.worst > tol:
        notes.append(
            f"tol = {tol:g} is out of reach: the best run, of order {verdict.trial.order} on "
            f"{len(solution.x) - 1} intervals, has a relative error of {verdict.worst:.1e} in "
            f"{quoted(names[[np.argmax(verdict.controlled)]])}. Look for a singularity or a field "
            "that is mere rounding noise, or ask for less."
        )
    else:  # the error is known, which says more than the signs of it
        for kind in SIGNS:
            table = diagnostics.with_flags(table, kind, np.zeros(len(names), bool))
    stats = {"error": verdict.errors * largest(frames_of(solution)), "diagnostics": table}
    return replace(solution, _stats=solution._stats | stats)._with_notes(*notes)
