"""The same run on a finer or coarser grid, and how far two runs are apart."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.problem import Problem
from .._problem.setting import NodalValues
from .._runs.options import tightest_rtol
from .._runs.planning import Plan, plan_at
from .._runs.solution import Solution
from .._space.elements import nodes_of
from .._space.interpolation import lagrange_weights

TIGHTER = 16
"""How much tighter the tolerances are in a run whose error in time must not matter."""


def edges_of(plan: Plan) -> np.ndarray:
    """Return the ends of the cells: the elements, or at second order the intervals."""
    return plan.nodes[:: plan.program.system.degree]


def halved(edges: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)


def regridded(plan: Plan, level: int, tight: bool) -> Plan:
    """Return the plan with its cells halved `level` times, or joined in pairs if that is negative.

    A fixed step changes with them.
    """
    if ("regridded", level, tight) not in plan.cache:
        edges, system, options = edges_of(plan), plan.program.system, plan.options
        for _ in range(abs(level)):
            edges = halved(edges) if level > 0 else np.append(edges[:-1:2], edges[-1])
        given = plan.given.but(grid=nodes_of(edges, system.degree, system.form.power), tol=None)
        if options.dt:
            given = given.but(dt=options.dt / 2**level)
        elif tight:
            atol = jax.tree.map(lambda atol: atol / TIGHTER, options.atol)
            given = given.but(rtol=max(options.rtol / TIGHTER, tightest_rtol()), atol=atol)
        problem = _for_any_grid(plan) if level else plan.problem
        changed = replace(plan, problem=problem, given=given)
        plan.cache["regridded", level, tight] = plan_at(changed, plan.seams.params)
    return plan.cache["regridded", level, tight]


def _for_any_grid(plan: Plan) -> Problem:
    """Return the problem with lines between any initial values that it gives at the nodes."""

    def line(values: np.ndarray, t: Any, x: Any, params: Any) -> Any:
        return jnp.interp(x, plan.nodes, values)

    form, changes = plan.problem._form, {}
    for part in ("initial", "guess"):
        profiles = getattr(form, part)
        tied = {j: p.values for j, p in profiles.items() if isinstance(p, NodalValues)}
        if tied and plan.options.initial is None:
            changes[part] = profiles | {j: partial(line, values) for j, values in tied.items()}
    if not changes:
        return plan.problem
    return plan.cache.setdefault("any grid", replace(plan.problem, _form=replace(form, **changes)))


def frames_of(solution: Solution) -> Any:
    """Return the frames: in NumPy, which has nothing to compile, unless they are traced."""
    traced = isinstance(solution.u, jax.core.Tracer)
    return jax.lax.stop_gradient(solution.u) if traced else np.asarray(solution.u)


def library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def largest(values: Any) -> Any:
    """Return each field's largest magnitude, without the frames that a run did not reach."""
    xp = library(values)
    return xp.abs(xp.where(xp.isnan(values), 0, values)).max(axis=1).max(axis=0)


def relative(errors: Any, solution: Solution) -> Any:
    """Divide by each field's largest size in the run."""
    sizes = largest(frames_of(solution))
    return errors / library(sizes).where(sizes > 0, sizes, 1)


def sampled(solution: Solution, x: np.ndarray) -> Any:
    index = np.minimum(np.searchsorted(solution.x, x), len(solution.x) - 1)
    if np.array_equal(solution.x[index], x):
        return frames_of(solution)[:, index]
    index, weights = lagrange_weights(solution.x, x, solution._origin.degree)
    frames = frames_of(solution)
    return sum(frames[:, k] * w[None, :, None] for k, w in zip(index, weights, strict=True))


def counted(plan: Plan, solution: Solution) -> Any:
    """Return which (frames, 1, columns) can be compared between grids.

    At the start the evolving fields are given, and have no error. If they jump there, what follows
    from them point by point has no value that grids agree on.
    """
    structure, xp = plan.program.system.structure, library(frames_of(solution))
    jolted = relative(solution.stats["boundary_correction"], solution).max() > 1e-9
    smooth = ~xp.asarray(jolted) & (not plan.seams.start_jumps)
    spread = structure.order[np.argsort(structure.own), np.arange(len(structure.own))] > 0
    at_start = ~structure.mass.any(axis=0) & (spread | smooth)
    columns = plan.problem._form.columns
    at_start = xp.concatenate([at_start, smooth & np.ones(len(columns) - len(at_start), bool)])
    mask = (plan.times > np.asarray(plan.numbers.start))[:, None, None] | at_start[None, None]
    return mask & np.array([column.kind != "helper" for column in columns])[None, None]


def binding(shares: Any, solution: Solution) -> Any:
    """Return the relative errors that a tolerance or a warning is about.

    A scalar or output that is zero on paper, such as a balance, is all error on any grid.
    """
    is_field = np.array([column.kind == "field" for column in solution._origin.all_columns])
    return library(shares).where(is_field | ~(shares > 0.3), shares, 0)


def gap(solution: Solution, other: Solution, mask: Any) -> Any:
    """Return the difference at the first one's nodes; infinite if either run failed."""
    values = frames_of(solution) - sampled(other, solution.x)
    xp = library(values)
    return xp.where(_ended_well(solution) & _ended_well(other), xp.where(mask, values, 0), xp.inf)


def _ended_well(solution: Solution) -> Any:
    if isinstance(solution.status, jax.core.Tracer):
        return solution.ok
    return replace(solution, status=np.asarray(solution.status)).ok  # type: ignore[arg-type]
