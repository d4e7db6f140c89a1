"""Trial runs for `tol`: one discretisation, at each of the parameter sets that it must serve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._mesh.cells import node_volumes
from .._runs.execution import Progress, run_as_planned
from .._runs.plan import Plan
from .._runs.refinement import Refinement, TooLong, Wish, roughness_power
from .._runs.schemes import plan_for
from .._runs.solution import Solution
from .compare import counted, gaps, largest, relative

_PASSES = 10
_UNRESOLVED = 0.01


@dataclass(frozen=True)
class Trial:
    plan: Plan
    solutions: list[Solution | None]  # None for one that took too long
    roughness: np.ndarray  # (cells,), or empty if the scheme cannot move its nodes

    @property
    def order(self) -> int:
        return int(self.plan.options.order)

    @property
    def rtol(self) -> float:
        return float(self.plan.options.rtol)

    @property
    def costly(self) -> bool:
        return self.plan.error_model.costly

    @property
    def can_move(self) -> bool:
        return bool(self.cells)

    @property
    def shortest_cell(self) -> float:
        return float(min(np.diff(x[:: self.plan.degree]).min() for x in self.plan.axes))

    @property
    def cells(self) -> int:
        return len(self.roughness)

    @property
    def power(self) -> int:
        return roughness_power(self.plan)

    @property
    def sound(self) -> list[Solution]:
        return [solution for solution in self.solutions if solution is not None and solution.ok]

    @property
    def ok(self) -> bool:
        return len(self.sound) == len(self.solutions)

    @property
    def worst(self) -> float:
        return float(self.roughness.max(initial=0)) if self.ok else np.inf

    @property
    def resolved(self) -> bool:
        return self.worst < _UNRESOLVED

    def shortfall(self, tol: float) -> float:
        """Guess by what factor there are too few cells. A series' last term exceeds its error."""
        if self.order > 2 and not self.resolved:
            return 500 * self.worst
        return float((self.worst / (tol * (3 if self.order == 2 else 100))) ** (1 / self.power))

    def apart_from(self, other: "Trial", mean: bool = False) -> np.ndarray:
        """Return each column's largest relative difference, or that of its means in space."""
        found = []
        for own, theirs in zip(self.sound, other.sound, strict=True):
            # Around a jump, what lies between the nodes counts too.
            first, second = (theirs, own) if mean else (own, theirs)
            blocks = gaps(first, second, counted(self.plan, own))
            if mean:
                blocks = [self._mean(np.abs(values), theirs) for values in blocks]
            found.append(relative(np.concatenate(list(map(largest, blocks))), own))
        return np.max(found, axis=0)

    def _mean(self, values: np.ndarray, solution: Solution) -> np.ndarray:
        """Average (frames, *nodes, columns) over the run's nodes, if it has any."""
        for axis, x in enumerate(solution._origin.axes[: values.ndim - 2]):
            power = self.plan.problem._form.power if axis == 0 else 0
            weights = node_volumes(x, self.plan.degree, power)
            values = np.average(values, 1 + axis, weights, keepdims=True)
        return values


@dataclass
class Trials:
    wish: Wish
    refinement: Refinement
    members: Sequence[Any]  # whole sets of parameters
    progress: Progress | None

    def run(self, order: int, grid: Any, rtol: float) -> Trial:
        given = self.wish.given.but(grid=grid, order=order, rtol=rtol)
        plans = self.refinement.suited(plan_for(self.wish.problem, given), self.members)
        solutions: list[Solution | None] = []
        roughness = []
        for plan, params in zip(plans, self.members, strict=True):
            monitor = self.refinement.monitor(plans[0])
            try:
                solutions.append(run_as_planned(plan, params, self.progress, monitor))
            except TooLong:
                solutions.append(None)
            roughness.append(monitor.roughness(solutions[-1]) if monitor else np.zeros(0))
        return Trial(plans[0], solutions, np.max(roughness, axis=0))

    def first(self, order: int) -> Trial:
        return self.run(order, self.refinement.first_grid(order), self.refinement.rtol)

    def refined(self, trial: Trial, factor: float, rtol: float) -> Trial:
        """Run with that many times the cells along each axis."""
        return self.run(trial.order, self.refinement.finer_grid(trial.plan, factor), rtol)

    def remeshed(
        self, trial: Trial, cells: int, order: int | None = None, rtol: float | None = None
    ) -> Trial:
        """Run on so many cells, which even out the roughness. The rest stays, unless given."""
        order = order or trial.order
        grid = self.refinement.even_grid(trial.plan, trial.roughness, cells, order)
        return self.run(order, grid, rtol or trial.rtol)

    def settled(self, trial: Trial, tol: float) -> Trial:
        """Move the cells for as long as that helps. Their number stays, so nothing is compiled."""
        best = trial
        for _ in range(_PASSES if trial.can_move else 0):
            shares = trial.roughness ** (1 / trial.power)
            if not trial.ok or trial.shortfall(tol) < 0.7 or shares.max() < 1.5 * shares.mean():
                break
            before, trial = trial, self.remeshed(trial, trial.cells)
            # While a layer is thinner than its cell, the progress is that the cell shrinks.
            closing_in = trial.shortest_cell < 0.6 * before.shortest_cell
            closing_in &= trial.ok and not best.resolved
            gained = trial.worst < 0.7 * best.worst
            best = trial if closing_in or trial.worst < best.worst else best
            if not (gained or closing_in):
                break
        return best
