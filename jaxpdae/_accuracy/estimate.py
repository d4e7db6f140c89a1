"""An estimate of a run's error, from two more grids and the order that the three show.

The differences between successive grids form a geometric series, whose rest is the error of the
finest (Richardson). Two coarser grids cost least. Few cells, or elements, are too far from that
law when they are coarsened, so they are compared with finer ones, and being few they cost little.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._runs import diagnostics
from .._runs.execution import run, solution_of
from .._runs.planning import Plan
from .._runs.solution import Solution
from .._space.resolution import SIGNS
from .._space.slots import fits
from .compare import (
    binding,
    counted,
    edges_of,
    frames_of,
    gap,
    largest,
    library,
    regridded,
    relative,
    sampled,
)

_SAFETY = 1.25
_SLOWEST = 0.7
"""The lowest order that is used: below it a small change in the order has a large effect."""

_LARGE, _DEAF = 0.01, 1e-4

STALLED = 0.5
"""The order below which grids are not said to converge."""


def rest_of_series(earlier: Any, last: Any, order: int) -> tuple[Any, Any]:
    """Return the finest run's error and the observed order, from two successive differences."""
    xp = library(last)
    with np.errstate(all="ignore"):
        observed = xp.log2(earlier / last)
    observed = xp.where(last > 0, xp.where(xp.isfinite(earlier), observed, 0), order)
    return _SAFETY * last / (2 ** xp.clip(observed, _SLOWEST, order + 0.5) - 1), observed


def _levels(plan: Plan) -> range:
    cells = len(edges_of(plan)) - 1
    if plan.program.system.degree == 1:
        return range(-2, 1) if cells >= 100 else range(-1, 2) if cells >= 16 else range(3)
    coarser = cells >= 4 and len(regridded(plan, -1, True).nodes) < 0.7 * len(plan.nodes)
    return range(-1, 2) if coarser else range(3)


def _again(plan: Plan, solution: Solution, level: int, tight: bool) -> Solution:
    params, other = jax.lax.stop_gradient(solution.params), regridded(plan, level, tight)
    if isinstance(solution.status, jax.core.Tracer):
        return solution_of(other, params, other.program.whole(params, other.numbers))
    periodic = plan.problem._form.periodic
    shares = other.program is plan.program and plan.options.event is None
    shares &= other.program.system.slotted or (periodic and plan.options.order == 2)
    if level < 0 and shares and fits(len(other.nodes), len(plan.nodes), periodic):
        other = replace(other, slots=len(plan.nodes))
    if level and plan.program.system.structure.rings and not plan.options.dt:
        # On another grid the shortest waves ring at another height, and must not be followed.
        loose = np.asarray(max(_DEAF, plan.options.rtol), other.numbers.rtol.dtype)
        return run(replace(other, numbers=other.numbers._replace(rtol=loose)), solution.params)
    if not tight or plan.options.dt:
        return run(other, solution.params)
    # A tighter tolerance may wake what the run stepped over.
    patience = np.int32(min(8 * int(solution.stats["steps"]) + 200, 2**30))
    numbers = other.numbers._replace(patience=patience)
    found = run(replace(other, numbers=numbers), solution.params)
    return found if found.ok else _again(plan, solution, level, False)


def estimated(plan: Plan, solution: Solution) -> Solution:
    """Return the solution with its error, and a doubt for each field that does not converge."""
    error, stalled, apart = _from_levels(plan, solution, _levels(plan))
    if _levels(plan)[0] == -2 and _coarse_grids_mislead(plan, solution, apart):
        error, stalled, _ = _from_levels(plan, solution, range(-1, 2))
    return with_error(solution, error, "stalled", stalled)


def _coarse_grids_mislead(plan: Plan, solution: Solution, apart: Any) -> bool:
    """Say whether a smooth wave looked rough to the limiter on the coarser grids alone.

    Those then overstate the error many times, so a finer grid is worth its cost.
    """
    if isinstance(solution.status, jax.core.Tracer) or not plan.program.system.limited:
        return False
    unresolved = diagnostics.failing_columns(solution._stats["diagnostics"], SIGNS)
    return not unresolved.any() and bool(
        np.any(binding(relative(apart, solution), solution) > _LARGE)
    )


def _from_levels(plan: Plan, solution: Solution, levels: range) -> tuple[Any, Any, Any]:
    """Return for each field the error, whether it fails to converge, and the last difference."""
    traced = isinstance(solution.status, jax.core.Tracer)
    xp, mask = library(frames_of(solution)), counted(plan, solution)
    unresolved = diagnostics.failing_columns(solution._stats["diagnostics"], SIGNS)
    tight = traced or not unresolved.any()  # else the grid's error is by far the larger
    tight &= not plan.program.system.structure.rings
    runs = [_again(plan, solution, level, tight) if level else solution for level in levels]
    in_time = 0.0
    if tight and levels[-1] == 0 and not plan.options.dt:
        if traced or not _as_second_order_predicts(runs, mask):
            runs[2] = _again(plan, solution, 0, True)
            in_time = largest(gap(solution, runs[2], mask))
    gaps = [largest(gap(coarse, fine, mask)) for coarse, fine in zip(runs, runs[1:], strict=False)]
    rest, observed = rest_of_series(gaps[0], gaps[1], plan.options.order)
    error = in_time + sum(gaps[-levels[0] :]) + rest
    noise = max(1e-5, 10 * (plan.options.rtol or 0))
    stalled = ~(observed >= STALLED) & ~(binding(relative(gaps[1], solution), solution) < noise)
    rough = stalled | (unresolved & (observed < 1))
    if levels[-1] == 0 and (traced or rough.any()):
        # What lies between the coarser grid's nodes may be the worst of it.
        between = largest(gap(solution, runs[1], mask))
        error = xp.where(rough, xp.maximum(error, between), error)
        # A weak singularity holds up the largest error alone, and the number allows for that.
        means = [
            _mean_gap(coarse, fine, mask) for coarse, fine in zip(runs, runs[1:], strict=False)
        ]
        stalled &= ~((2 * means[1] < means[0]) & (relative(gaps[1], solution) < _LARGE))
    return xp.where(xp.isnan(error), xp.inf, error), stalled, gaps[1]


def _mean_gap(coarse: Solution, fine: Solution, mask: Any) -> Any:
    return largest(abs(gap(coarse, fine, mask)).mean(axis=1, keepdims=True))


def _as_second_order_predicts(runs: list[Solution], mask: Any) -> bool:
    """Say whether the last difference is a quarter of the one before, with no error in time."""
    coarse, middle, fine = (np.where(mask, sampled(one, runs[0].x), 0) for one in runs)
    surprise = largest(fine - middle - (middle - coarse) / 4)
    return bool(np.all(surprise <= 0.25 * largest(fine - middle)))


def checked_against_finer(plan: Plan, solution: Solution, tol: float) -> Solution:
    """Return a traced run with its error, in doubt if that is above `tol`.

    The plan was chosen for other parameters, at which its grids were seen to converge.
    """
    apart = largest(gap(solution, _again(plan, solution, 1, True), counted(plan, solution)))
    error = apart / (1 - 0.5 ** (plan.options.order - 0.5))
    return with_error(
        solution, error, "tol", ~(binding(relative(error, solution), solution) <= tol)
    )


def with_error(solution: Solution, error: Any, kind: str, in_doubt: Any) -> Solution:
    table = diagnostics.with_flags(solution._stats["diagnostics"], kind, in_doubt)
    return replace(solution, _stats=solution._stats | {"error": error, "diagnostics": table})
