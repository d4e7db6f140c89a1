"""The error of a run on a box, from two more grids; and `tol`, which refines all axes alike."""

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import numpy as np

from .._box.data import Place, value_at
from .._box.grid import Nodes, make_nodes
from .._box.system import structure_of
from .._errors import ProblemError, quoted
from .._problem.problem import Problem
from .._runs import diagnostics
from .._runs.execution import is_traced
from .._runs.on_box import sizes
from .._runs.on_box.execution import run
from .._runs.on_box.planning import BoxPlan, make_plan, nodes_for
from .._runs.on_box.solution import BoxSolution
from .._runs.options import Options, merged, tightest_rtol
from .._runs.solution import Solution
from .._space.grid import cell_volumes
from .compare import TIGHTER, halved, library
from .estimate import STALLED, rest_of_series

_FIRST_GRID, _MOST_TRIALS = 32, 4
_MOST_POINTS = {"splitting": 1_100_000}
_MOST_POINTS_OTHERWISE = 70_000


def _coarser(x: np.ndarray) -> np.ndarray:
    return np.append(x[:-1:2], x[-1])


def regridded(plan: BoxPlan, level: int) -> BoxPlan:
    """Return the plan with its cells halved `level` times, or joined if that is negative."""
    if ("regridded", level) not in plan.cache:
        nodes = plan.nodes
        for _ in range(abs(level)):
            nodes = tuple(map(halved if level > 0 else _coarser, nodes))
        given = plan.given.but(
            grid=nodes, tol=None, times=None if plan.options.steady else plan.times
        )
        given = given.but(dt=plan.options.dt / 2**level) if plan.options.dt else given
        plan.cache["regridded", level] = make_plan(plan.problem, given)
    return plan.cache["regridded", level]


def frames_by_name(solution: Solution) -> dict[str, Any]:
    """In NumPy, which has nothing to compile, unless they are traced."""
    traced = isinstance(solution.u, jax.core.Tracer)
    plain = jax.lax.stop_gradient if traced else jax.device_get
    u, others = plain((solution.u, solution._stats["others"]))
    return {name: u[..., j] for j, name in enumerate(solution.fields)} | others


def on_nodes(values: Any, nodes: Nodes, coarse: Nodes) -> Any:
    """Interpolate frames linearly to other nodes, most often some of their own."""
    for axis, (x, at) in enumerate(zip(nodes, coarse, strict=True) if values.ndim > 1 else (), 1):
        cell = np.clip(np.searchsorted(x, at, side="right") - 1, 0, len(x) - 2)
        share = ((at - x[cell]) / np.diff(x)[cell]).reshape(-1, *(1,) * (values.ndim - axis - 1))
        low, high = (library(values).take(values, cell + k, axis) for k in (0, 1))
        values = low + share.reshape((1,) * axis + share.shape) * (high - low)
    return values


def _gaps(coarse: BoxSolution, fine: BoxSolution, later: np.ndarray) -> tuple[Any, Any]:
    """Return the largest and the mean difference of each field, scalar and output."""
    theirs, found = frames_by_name(fine), []
    for name, values in frames_by_name(coarse).items():
        xp = library(values)
        gap = xp.abs(values - on_nodes(theirs[name], fine._origin.axes, coarse._origin.axes))[later]
        gap = xp.where(xp.isnan(gap), 0, gap).reshape(len(gap), -1)
        found.append([gap.max(), gap.mean(axis=1).max()])
    sound = coarse.ok & fine.ok
    return tuple(xp.where(sound if xp is not np else bool(sound), xp.asarray(found).T, xp.inf))


def exact_gaps(
    problem: Problem, solution: Solution, times: Any, frames: Any
) -> dict[str, np.ndarray]:
    """Return frames of the fields less their `[exact]` values. A free constant is taken off."""
    closure, axes, found = structure_of(problem._form), solution._origin.axes, {}
    t, *x = np.ix_(np.asarray(times, float), *axes)
    for j, root in closure.roles.box.exact.items():
        if j < len(solution.fields):
            gap = np.asarray(frames)[..., j] - np.asarray(
                value_at(root, Place(t, tuple(x)), solution.params)
            )
            mean = (
                np.average(gap, tuple(range(1, gap.ndim)), volumes_of(axes), keepdims=True)
                if j in closure.floating
                else 0
            )
            found[solution.fields[j]] = gap - mean
    return found


def volumes_of(nodes: Nodes) -> np.ndarray:
    return reduce(np.multiply.outer, [cell_volumes(x, 0) for x in nodes])


def sizes_of(solution: Solution) -> Any:
    """Return each one's largest size; the components of a vector share theirs."""
    frames = frames_by_name(solution)
    xp = library(frames[solution.fields[0]])
    found = {name: xp.nanmax(xp.abs(values)) for name, values in frames.items()}
    for group in solution._origin.staggering[2]:
        found |= dict.fromkeys(group, xp.asarray([found.get(name, 0) for name in group]).max())
    values = xp.asarray([found[name] for name in frames])
    return xp.where(values > 0, values, 1)


def estimated(plan: BoxPlan, solution: BoxSolution) -> BoxSolution:
    """Return the solution with its error, and a doubt for each field that does not converge."""
    try:
        return _compared(plan, solution)
    except BaseException as interruption:
        if not isinstance(interruption, Exception):  # what is worth saving is the run itself
            interruption.solution = solution  # type: ignore[attr-defined]
        raise


def _compared(plan: BoxPlan, solution: BoxSolution) -> BoxSolution:
    fewest, params = min(len(x) - 1 for x in plan.nodes), jax.lax.stop_gradient(solution.params)
    levels = range(-2, 1) if fewest >= 32 else range(-1, 2) if fewest >= 12 else range(3)
    later = plan.times > min(float(plan.numbers.start), plan.times[-1] - 1e-300)
    later[-1] = True
    runs = [run(regridded(plan, level), params) if level else solution for level in levels]
    (earlier, mean_before), (last, mean) = (_gaps(runs[k], runs[k + 1], later) for k in (0, 1))
    rest, observed = rest_of_series(earlier, last, 2)
    error, xp = sum([earlier, last][-levels[0] :]) + rest, library(last)
    if plan.options.rtol and not plan.options.steady:
        level = max(levels[0], -1)  # a run that is cheap, and takes much the same steps
        loose = regridded(plan, level) if level else plan
        rtol = max(plan.options.rtol / TIGHTER, tightest_rtol())
        atol = jax.tree.map(lambda atol: atol / TIGHTER, plan.options.atol)
        tight = run(make_plan(plan.problem, loose.given.but(rtol=rtol, atol=atol)), params)
        error += 1.25 * _gaps(runs[levels.index(level)], tight, later)[0]
    # A singular corner holds up the largest error alone, and the number allows for that.
    stalled = ~(observed >= STALLED) & ~(2**STALLED * mean < mean_before)
    noise = max(1e-5, 10 * (plan.options.rtol or 0)) * sizes_of(solution)
    stalled &= ~(last < noise + 1e-10 * sizes_of(solution).max())
    found = dict(
        zip(frames_by_name(solution), xp.where(xp.isnan(error), xp.inf, error), strict=True)
    )
    table = diagnostics.with_flags(solution._stats["diagnostics"], "stalled", stalled)
    columns = xp.asarray([found.get(column.name, 0) for column in plan.problem._form.columns])
    return replace(solution, _stats=solution._stats | {"error": columns, "diagnostics": table})


def _refined(problem: Problem, nodes: Nodes, factor: float, stated: bool) -> Nodes:
    counts = [4 * math.ceil(factor * (len(x) - 1) / 4) for x in nodes]
    if not stated:
        return make_nodes(problem._form.box, counts)  # type: ignore[arg-type]
    pairs = zip(nodes, counts, strict=True)
    return tuple(
        np.interp(np.linspace(0, len(x) - 1, n + 1), np.arange(len(x)), x) for x, n in pairs
    )


def meeting_tol(
    problem: Problem, given: Options, params: Any, tol: float, progress: Any
) -> BoxSolution:
    if is_traced((params, getattr(given.initial, "u_end", None))):
        raise ProblemError(
            "tol: in a box it cannot choose under a transform. Solve once with tol, and pass on "
            "that solution's discretisation."
        )
    options = merged(problem, given)
    unstated = given.grid is None and given.initial is None and "grid" not in problem.options
    nodes = nodes_for(problem, given.but(grid=_FIRST_GRID) if unstated else given)
    stated = isinstance(options.grid, list | tuple) and any(np.ndim(x) for x in options.grid)
    rtol = max(min(options.rtol or 1, tol / 10, 1e-5), tightest_rtol())
    for _ in range(_MOST_TRIALS):
        plan = make_plan(problem, given.but(grid=nodes, rtol=rtol, tol=None), [params])
        solution = run(plan, params, progress)
        if not solution.ok:
            return solution
        solution = estimated(plan, solution)
        errors, names = solution.error or {}, list(frames_by_name(solution))
        shares = np.array([errors[name] for name in names]) / sizes_of(solution)
        # A scalar or output that is zero on paper is all error on any grid.
        shares[len(solution.fields) :] *= shares[len(solution.fields) :] < 0.3
        if shares.max() <= tol:
            return solution
        points, system = plan.program.system.grid.points, plan.program.system
        most = _MOST_POINTS.get(plan.options.method, _MOST_POINTS_OTHERWISE) / points
        most = min(
            most,
            0.5
            * sizes.free_memory()
            / sizes.needed_bytes(system, len(plan.times), plan.options.method),
        )
        factor = min(max(1.15 * math.sqrt(shares.max() / tol), 1.3), 4, most ** (1 / len(nodes)))
        if factor < 1.3:
            break
        nodes = _refined(problem, nodes, factor, stated)
    note = (
        f"{quoted([names[shares.argmax()]])} misses tol = {tol:g}: on the finest grid tried its "
        f"error is about {shares.max():.1e} of its size. A corner where conditions disagree never "
        "converges; otherwise give a finer grid, or a grading."
    )
    return replace(
        solution, _origin=replace(solution._origin, warnings=(*solution._origin.warnings, note))
    )
