"""Trial runs for `tol`: one discretisation, at each of the parameter sets that it must serve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._problem.problem import Problem
from .._runs.execution import run
from .._runs.on_line.high_order import degree_for
from .._runs.on_line.plan import LinePlan
from .._runs.options import Options
from .._runs.schemes import plan_for
from .._runs.solution import Solution
from .._space.elements import node_volumes, nodes_of
from .._space.system import System
from .compare import counted, gaps, largest, relative
from .roughness import Monitor, TooLong, edges_of, evened_out

MOST_WORK = 2e8
"""Unknowns times attempted steps, in one trial."""

_PASSES = 10
_UNRESOLVED = 0.01


@dataclass(frozen=True)
class Trial:
    plan: LinePlan
    solutions: list[Solution | None]  # None for one that took too long
    roughness: np.ndarray  # (cells,)

    @property
    def order(self) -> int:
        return int(self.plan.options.order)

    @property
    def rtol(self) -> float:
        return float(self.plan.options.rtol)

    @property
    def edges(self) -> np.ndarray:
        return edges_of(self.plan)

    @property
    def cells(self) -> int:
        return len(self.roughness)

    @property
    def power(self) -> int:
        """The power of a cell's length with which its roughness goes."""
        return max(2, self.plan.program.system.degree)

    @property
    def sound(self) -> list[Solution]:
        return [solution for solution in self.solutions if solution is not None and solution.ok]

    @property
    def ok(self) -> bool:
        return len(self.sound) == len(self.solutions)

    @property
    def worst(self) -> float:
        return float(self.roughness.max()) if self.ok else np.inf

    @property
    def resolved(self) -> bool:
        return self.worst < _UNRESOLVED

    def shortfall(self, tol: float) -> float:
        """Guess by what factor there are too few cells. A series' last term exceeds its error."""
        if self.order > 2 and not self.resolved:
            return 500 * self.worst
        return float((self.worst / (tol * (3 if self.order == 2 else 100))) ** (1 / self.power))

    def apart_from(self, other: "Trial", mean: bool = False) -> np.ndarray:
        """Return each field's largest relative difference, or the largest of its means over x."""
        found, system = [], self.plan.program.system
        for own, theirs in zip(self.sound, other.sound, strict=True):
            # Around a jump, what lies between the nodes counts too.
            first, second = (theirs, own) if mean else (own, theirs)
            (values,) = gaps(first, second, counted(self.plan, own))
            if mean:
                weights = node_volumes(theirs.x, system.degree, system.form.power)
                values = np.average(np.abs(values), 1, weights, keepdims=True)
            found.append(relative(largest(values), own))
        return np.max(found, axis=0)


@dataclass
class Trials:
    problem: Problem
    system: System
    given: Options
    members: Sequence[Any]  # whole sets of parameters
    progress: Callable[[float], None] | None

    def run(self, order: int, edges: np.ndarray, rtol: float) -> Trial:
        degree = 1 if order == 2 else degree_for(self.system, order)
        grid = nodes_of(edges, degree, self.system.form.power)
        plan = plan_for(self.problem, self.given.but(grid=grid, order=order, rtol=rtol))
        assert isinstance(plan, LinePlan)
        plan = plan.suited_to(self.members[0])
        solutions: list[Solution | None] = []
        roughness = []
        for params in self.members:
            monitor = Monitor(plan, MOST_WORK)
            try:
                solutions.append(run(plan, params, self.progress, monitor))
            except TooLong:
                solutions.append(None)
            roughness.append(monitor.roughness(solutions[-1]))
        return Trial(plan, solutions, np.max(roughness, axis=0))

    def evened(self, trial: Trial, count: int, order: int | None = None) -> np.ndarray:
        """Return the edges of `count` cells, for some order, that even out the roughness."""
        growth = 0.1 if (order or trial.order) == 2 else 0.8
        return evened_out(trial.edges, trial.roughness, trial.power, count, growth)

    def remeshed(self, trial: Trial, count: int, order: int | None = None) -> Trial:
        return self.run(order or trial.order, self.evened(trial, count, order), trial.rtol)

    def settled(self, trial: Trial, tol: float) -> Trial:
        """Move the cells for as long as that helps. Their number stays, so nothing is compiled."""
        best = trial
        for _ in range(_PASSES):
            shares = trial.roughness ** (1 / trial.power)
            if not trial.ok or trial.shortfall(tol) < 0.7 or shares.max() < 1.5 * shares.mean():
                break
            before, trial = trial, self.remeshed(trial, trial.cells)
            # While a layer is thinner than its cell, the progress is that the cell shrinks.
            closing_in = np.diff(trial.edges).min() < 0.6 * np.diff(before.edges).min()
            closing_in &= trial.ok and not best.resolved
            gained = trial.worst < 0.7 * best.worst
            best = trial if closing_in or trial.worst < best.worst else best
            if not (gained or closing_in):
                break
        return best
