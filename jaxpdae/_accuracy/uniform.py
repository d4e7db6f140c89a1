"""Meeting `tol` by refining all axes alike, for a scheme that cannot move its nodes."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from .._errors import quoted
from .._problem.problem import Problem
from .._runs.execution import Progress, run_as_planned
from .._runs.machine import free_memory
from .._runs.options import Options, merged, tightest_rtol
from .._runs.plan import Plan
from .._runs.ranges import check_parameters
from .._runs.schemes import plan_for
from .._runs.solution import Solution
from .compare import binding, relative
from .estimate import estimated

_FIRST_GRID = 32
"""Intervals along each axis: the fewest whose error two coarser grids can estimate."""

_MOST_TRIALS = 4
"""Each aims straight at `tol`, so one that needs more has met an error that does not converge."""

_MOST_POINTS, _MOST_POINTS_SPLIT = 70_000, 1_100_000
"""Nodes of the finest grid whose run takes minutes at most: by implicit steps, and by splitting."""

_LEAST_FACTOR, _MOST_FACTOR = 1.3, 4
"""Bounds on one refinement: less is not worth a run, and more extrapolates too far."""

_OVERSHOOT = 1.15
"""Refines by this much more than second order asks for, so that the next trial is the last."""


def refined_to_tol(
    problem: Problem,
    given: Options,
    members: Sequence[Any],
    varied: Collection[Any],
    progress: Progress | None,
) -> tuple[Plan, Solution]:
    """See `meeting_tol`. If no trial meets it, the last one comes with a warning."""
    options, grid = merged(problem, given), given.grid
    if grid is None and given.initial is None and "grid" not in problem.options:
        grid = _FIRST_GRID
    tol = options.tol
    by_nodes = isinstance(options.grid, list | tuple) and any(np.ndim(x) for x in options.grid)
    given = given.but(rtol=max(min(options.rtol or 1, tol / 10, 1e-5), tightest_rtol()), tol=None)
    for _ in range(_MOST_TRIALS):
        plan = plan_for(problem, given.but(grid=grid))
        check_parameters(problem._form, members[0], plan.times[-1], options.steady)
        if varied or len(members) > 1:
            plan = plan.remake(problem, plan.given, members)
        else:
            plan = plan.suited_to(members[0], alone=True)
        runs = [run_as_planned(plan, params, progress) for params in members]
        if not (sound := [estimated(plan, run) for run in runs if run.ok]):
            return plan, runs[0]
        solution = sound[0]
        shares = np.max([binding(relative(run._stats["error"], run), run) for run in sound], axis=0)
        if shares.max() <= tol:
            return plan, solution
        wanted = max(_OVERSHOOT * math.sqrt(shares.max() / tol), _LEAST_FACTOR)
        factor = min(wanted, _MOST_FACTOR, _affordable_factor(plan))
        if factor < _LEAST_FACTOR:
            break
        grid = _refined(plan, factor, by_nodes)
    worst = problem._form.columns[shares.argmax()].name
    note = (
        f"{quoted([worst])} misses tol = {tol:g}: on the finest grid tried its "
        f"error is about {shares.max():.1e} of its size. A corner where conditions disagree never "
        "converges; otherwise give a finer grid, or a grading."
    )
    return plan, solution._with_notes(note)


def _affordable_factor(plan: Plan) -> float:
    """Return by how much each axis can be refined, in time and in half the free memory."""
    most = _MOST_POINTS_SPLIT if plan.options.method == "splitting" else _MOST_POINTS
    growth = min(most / math.prod(map(len, plan.axes)), 0.5 * free_memory() / plan.needed_bytes)
    return growth ** (1 / len(plan.axes))


def _refined(plan: Plan, factor: float, by_nodes: bool) -> Any:
    """Return a `grid` that can be coarsened twice. One given `by_nodes` keeps their grading."""
    counts = [4 * math.ceil(factor * (len(x) - 1) / 4) for x in plan.axes]
    if not by_nodes:
        return counts
    pairs = zip(plan.axes, counts, strict=True)
    return tuple(
        np.interp(np.linspace(0, len(x) - 1, n + 1), np.arange(len(x)), x) for x, n in pairs
    )
