"""An estimate of a run's error, from two more grids and the order that the three show.

The differences between successive grids form a geometric series, whose rest is the error of the
finest (Richardson). Two coarser grids cost least. Few cells, or elements, are too far from that
law when they are coarsened, so they are compared with finer ones, and being few they cost little.

A grid's level counts how often the run's own cells are halved: -1 is twice as coarse.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._mesh.signs import SIGNS
from .._runs import diagnostics
from .._runs.execution import is_interruption, is_traced, keep_with, run_as_planned
from .._runs.plan import Plan
from .._runs.regridding import regridded
from .._runs.solution import Solution
from .compare import (
    Distance,
    binding,
    counted,
    distance,
    ended_well,
    fields_among,
    gaps,
    largest,
    library,
    relative,
    sizes_of,
    with_inner,
)

STALLED = 0.5
"""The order below which grids are not said to converge."""

_SAFETY = 1.25
"""The usual factor on an error that is extrapolated from three grids."""

_SAFETY_OF_OUTPUTS = 1.5
"""The same for a scalar or an output, whose order the three grids show less well."""

_SLOWEST = 0.7
"""The lowest order that is used: below it a small change in the order has a large effect."""

_LARGE = 0.01
"""The share of a field's size from which a difference between grids shows in a plot."""

_NEGLIGIBLE = 1e-5
"""The share of a field's size below which nobody minds that a difference fails to shrink."""

_ROUNDING = 1e-10
"""The share of the largest field that a solver's rounding may leave in one that is zero."""

_DEAF = 1e-4
"""An rtol at which steps pass over the shortest waves."""


class _Estimate(NamedTuple):
    """Each is an array over `Origin.entries`."""

    error: Any
    stalled: Any  # whether it fails to converge
    last_gap: Any  # between the two finest grids


def rest_of_series(earlier: Any, last: Any, order: int) -> tuple[Any, Any]:
    """Return the finest run's error and the observed order, from two successive differences."""
    xp = library(last)
    with np.errstate(all="ignore"):
        observed = xp.log2(earlier / last)
    observed = xp.where(last > 0, xp.where(xp.isfinite(earlier), observed, 0), order)
    return _SAFETY * last / (2 ** xp.clip(observed, _SLOWEST, order + 0.5) - 1), observed


def _rest_of_output(earlier: Any, last: Any, order: int) -> Any:
    """Return the finest run's error in a scalar or an output.

    A field's difference is its largest over many nodes, and falls steadily. An output is one
    number. Its error depends on where its place falls within a cell, and has parts that may cancel,
    so two grids may agree by chance. A fall faster than the scheme's order is taken for that.
    """
    last = library(last).maximum(last, earlier / 2**order)
    return _SAFETY_OF_OUTPUTS / _SAFETY * rest_of_series(earlier, last, order)[0]


def _diverges(runs: list[Solution], is_field: np.ndarray) -> Any:
    """Return the columns that grow by a steady factor from grid to grid, as a singular flux does.

    They are all error, like an output that is zero on paper; but that one shrinks, or is noise.
    """
    coarse, middle, fine = map(sizes_of, runs)
    xp = library(fine)
    first, second = xp.log(middle / coarse), xp.log(fine / middle)
    return (abs(second - first) < first / 4) & (fine > _ROUNDING * fine[is_field].max())


def estimated(plan: Plan, solution: Solution) -> Solution:
    """Return the plan's run with its error, and a warning for each field that does not converge."""
    try:
        coarsest = plan.error_model.coarsest
        estimate = _from_levels(plan, solution, coarsest)
        if coarsest == -2 and _coarse_grids_mislead(plan, solution, estimate.last_gap):
            estimate = _from_levels(plan, solution, -1)
    except BaseException as stop:
        if is_interruption(stop):  # What is worth saving is the run itself.
            keep_with(stop, solution)
        raise
    return _with_error(solution, estimate.error, "stalled", estimate.stalled)


def checked_against_finer(plan: Plan, solution: Solution, tol: float) -> Solution:
    """Return a traced run with its error, and a warning if that is above `tol`.

    The plan was chosen for other parameters, at which its grids were seen to converge.
    """
    finer = _again(plan, solution, 1, tight=True)
    gap = distance(solution, finer, counted(plan, solution)).largest
    error = gap / (1 - 0.5 ** (plan.options.order - 0.5))
    missed = ~(binding(relative(error, solution), solution) <= tol)
    return _with_error(solution, error, "tol", missed)


def _with_error(solution: Solution, error: Any, check: str, failed: Any) -> Solution:
    scores = diagnostics.with_flags(solution._stats["diagnostics"], check, failed)
    if len(inner := failed[len(solution._origin.all_columns) :]):
        scores = diagnostics.with_flag(scores, f"inner {check}", inner.any())
    return replace(solution, _stats=solution._stats | {"error": error, "diagnostics": scores})


def _is_traced(solution: Solution) -> bool:
    return isinstance(solution.status, jax.core.Tracer)


def _unresolved(solution: Solution) -> Any:
    """Return which fields show signs that the grid is too coarse for them."""
    table = solution._stats["diagnostics"]
    along_x = diagnostics.failing_columns(table, SIGNS)
    return with_inner(along_x, diagnostics.fails(table, "inner"), solution)


def _again(plan: Plan, solution: Solution, level: int, tight: bool) -> Solution:
    """Repeat a run on the grid of that level; with `tight`, with a far smaller error in time."""
    traced, params = is_traced(solution.params), solution.params
    other = regridded(plan, level, tight).beside(plan, params, traced)
    numbers, model = other.numbers, plan.error_model
    if traced:
        params = jax.lax.stop_gradient(params)
    if _is_traced(solution) or plan.options.dt:
        return run_as_planned(other, params)
    if level and model.undamped_waves:
        # On another grid the shortest waves ring at another height, and must not be followed.
        loose = np.asarray(max(_DEAF, plan.options.rtol), numbers.rtol.dtype)
        return run_as_planned(replace(other, numbers=numbers._replace(rtol=loose)), params)
    if not tight or model.costly:
        return run_as_planned(other, params)
    # A tighter tolerance may wake what the run stepped over.
    limit = np.int32(min(8 * int(solution.stats["steps"]) + 200, 2**30))
    repeated = run_as_planned(replace(other, numbers=numbers._replace(step_limit=limit)), params)
    return repeated if repeated.ok else _again(plan, solution, level, tight=False)


def _coarse_grids_mislead(plan: Plan, solution: Solution, last_gap: Any) -> bool:
    """Say whether a smooth wave looked rough to the limiter on the coarser grids alone.

    Those then overstate the error many times, so a finer grid is worth its cost.
    """
    if _is_traced(solution) or not plan.error_model.limited or _unresolved(solution).any():
        return False
    return bool(np.any(binding(relative(last_gap, solution), solution) > _LARGE))


def _from_levels(plan: Plan, solution: Solution, coarsest: int) -> _Estimate:
    """Compare the runs on three grids, from the level `coarsest` up."""
    model, mask, levels = plan.error_model, counted(plan, solution), range(coarsest, coarsest + 3)
    compared = _with_own_steps if model.costly else _with_tight_steps
    runs, in_time = compared(plan, solution, levels, mask)
    earlier, last = distance(runs[0], runs[1], mask), distance(runs[1], runs[2], mask)
    rest, observed = rest_of_series(earlier.largest, last.largest, plan.options.order)
    xp, is_field = library(rest), fields_among(solution)
    if not is_field.all():
        of_output = _rest_of_output(earlier.largest, last.largest, plan.options.order)
        rest = xp.where(is_field, rest, of_output)
    error = in_time + sum([earlier.largest, last.largest][-coarsest:]) + rest
    noise = max(_NEGLIGIBLE, 10 * (plan.options.rtol or 0))
    shares = relative(last.largest, solution)
    stalled = ~(observed >= STALLED) & ~(binding(shares, solution) < noise)
    if model.corners:
        stalled &= ~_held_up_by_a_corner(solution, earlier, last, noise)
    elif levels[-1] == 0:
        rough = stalled | (_unresolved(solution) & (observed < 1))
        if _is_traced(solution) or rough.any():
            # What lies between the coarser grid's nodes may be the worst of it.
            between = distance(solution, runs[1], mask).largest
            error = xp.where(rough, xp.maximum(error, between), error)
        # A weak singularity holds up the largest error alone, and the number allows for that.
        stalled &= ~((2 * last.mean < earlier.mean) & (shares < _LARGE))
    if not is_field.all():
        # An output's order is erratic, so a low one matters only where its error would show.
        stalled &= is_field | (binding(shares, solution) > _LARGE / 2) | ~xp.isfinite(shares)
        stalled |= ~is_field & (shares > _LARGE) & _diverges(runs, is_field)
    return _Estimate(xp.where(xp.isnan(error), xp.inf, error), stalled, last.largest)


def _held_up_by_a_corner(
    solution: Solution, earlier: Distance, last: Distance, noise: float
) -> Any:
    """Return the columns that converge but for a few nodes, or whose difference is mere noise.

    A singular corner holds up the largest error alone, however large, and the number allows for it.
    """
    sizes = sizes_of(solution)
    is_noise = last.largest < noise * sizes + _ROUNDING * sizes.max()
    return (2**STALLED * last.mean < earlier.mean) | is_noise


def _with_tight_steps(
    plan: Plan, solution: Solution, levels: range, mask: Any
) -> tuple[list[Solution], Any]:
    """Return a run for each level, and any error in time that their differences do not show.

    The further runs take tighter steps, so they differ from `solution` by its error in time too.
    """
    traced = _is_traced(solution)
    tight = traced or not _unresolved(solution).any()  # else the grid's error is by far the larger
    tight = tight and not plan.error_model.undamped_waves
    runs = [_again(plan, solution, level, tight) if level else solution for level in levels]
    if tight and levels[-1] == 0 and not plan.options.dt:
        if traced or not _as_second_order_predicts(runs, mask):
            runs[2] = _again(plan, solution, 0, tight=True)
            return runs, distance(solution, runs[2], mask).largest
    return runs, 0.0


def _with_own_steps(
    plan: Plan, solution: Solution, levels: range, mask: Any
) -> tuple[list[Solution], Any]:
    """Return a run for each level at the plan's own tolerances, and their error in time."""
    runs = [_again(plan, solution, level, tight=False) if level else solution for level in levels]
    if plan.options.dt or plan.options.steady:
        return runs, 0.0
    level = max(levels[0], -1)  # a run that is cheap, and takes much the same steps
    tight = _again(plan, solution, level, tight=True)
    return runs, _SAFETY * distance(runs[levels.index(level)], tight, mask).largest


def _as_second_order_predicts(runs: list[Solution], mask: Any) -> bool:
    """Say whether the last difference is a quarter of the one before, with no error in time."""
    coarse, middle, fine = runs
    pairs = zip(gaps(middle, coarse, mask, coarse), gaps(fine, middle, mask, coarse), strict=True)
    return all(map(ended_well, runs)) and all(
        np.all(largest(last - earlier / 4) <= 0.25 * largest(last)) for earlier, last in pairs
    )
