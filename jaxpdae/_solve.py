"""The public `solve`: a run, and an explanation if it fails."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ._accuracy.derivatives import with_derivatives_checked
from ._accuracy.estimate import checked_against_finer, estimated
from ._compiler.devices import on_cpu_unless_placed
from ._compiler.garbage import collecting_seldom
from ._graph.nodes import Node, walk
from ._problem.parameters import known_values, overridden
from ._problem.problem import Problem
from ._runs.diagnostics import announce, any_failed
from ._runs.execution import (
    Progress,
    is_interruption,
    is_traced,
    keep_with,
    run,
    run_with_plan,
)
from ._runs.options import Options, merged
from ._runs.plan import Plan
from ._runs.schemes import plan_unless_tol, scheme_for
from ._runs.solution import Solution
from ._stepping.status import is_success

Preview = Callable[[Solution], None]


def solve(
    problem: Problem,
    params: Any = None,
    *,
    grid: Any = None,
    times: Any = None,
    method: str | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | Mapping[str, float] | None = None,
    convection: str | Sequence[str] | None = None,
    breaks: Sequence[float | str] | None = None,
    event: str | Callable[..., Any] | Sequence[str | Callable[..., Any]] | None = None,
    initial: Solution | None = None,
    max_steps: int | None = None,
    linear_solver: str | None = None,
    order: int | None = None,
    tol: float | None = None,
    estimate: bool | None = None,
    steady: bool | None = None,
    throw: bool = True,
    progress: Callable[[float], None] | None = None,
    **misspelt: Any,
) -> Solution:
    """Solve a problem once. Works under `jit`, `vmap`, `grad` and `jacfwd` with traced `params`.

    An option left at None comes from the problem's `[solve]` table, or else has the default below.

    Args:
        params: overrides of the problem's parameters.
        grid: the number of intervals (400), or the nodes with both ends. In two or three
            dimensions it is one number for all axes (64, or 32), or one of either for each.
        times: the times to save, or their number (51). The run ends at the last.
        method: "auto", "rodas5p", "radau", "sdirk", "splitting" or "linearly-implicit".
        dt: a fixed step. Without it rodas5p and radau adapt, and the paper's two schemes take
            twice as many steps as there are intervals.
        rtol: the relative tolerance of a step (1e-6).
        atol: the absolute one, for all fields or by name (rtol/100 times each field's size).
        convection: "auto", "upwind", "central", "forward" or "backward"; or one an equation.
        breaks: times at which data jump in a way that cannot be read from them, as numbers
            or expressions of the parameters.
        event: stop where `event(t, x, u, params)` crosses zero, with u of shape (nodes, fields);
            or where an expression's largest value over the nodes does. Of a list of these the
            earliest stops the run, and the solution's `event` says which.
        initial: a solution to continue from.
        max_steps: the limit for adaptive runs (100,000).
        linear_solver: "auto", "sweep", "cyclic" or "pivoted". In three dimensions the last has the
            general path factor its matrices, where it might iterate.
        order: the order in space: 2, 4 or 6 (2, unless `tol` chooses).
        tol: the error wanted, relative to each field's largest size. It chooses the nodes, the
            order and `rtol`, starting from any that are given, and fills `error`.
        estimate: fill `error`, by solving on two more grids.
        steady: find the state that the evolution tends to, as one frame.
        throw: raise `SolveError` if a run on concrete values fails.
        progress: called now and then during a long run, with the share that is done.
    """
    if misspelt:
        Options.of(misspelt)  # It refuses them.
    given = Options(
        grid=grid,
        times=times,
        method=method,
        dt=dt,
        rtol=rtol,
        atol=atol,
        convection=convection,
        breaks=breaks,
        event=event,
        initial=initial,
        max_steps=max_steps,
        linear_solver=linear_solver,
        order=order,
        tol=tol,
        estimate=estimate,
        steady=steady,
    )
    return solved(problem, given, params, throw, progress)


def solved(
    problem: Problem,
    given: Options,
    params: Any,
    throw: bool,
    progress: Progress | None,
    preview: Preview | None = None,
) -> Solution:
    """Do what `solve` does. `preview` is shown a run before its error is estimated."""
    with _placement(problem, given, params), collecting_seldom():
        return _explained(*_solved(problem, given, params, progress, preview), throw)


def _placement(problem: Problem, given: Options, params: Any) -> AbstractContextManager[Any]:
    """One run on a line stays on the CPU. A GPU would spend it launching tiny kernels."""
    if jax.default_backend() == "cpu" or not isinstance(problem, Problem):
        return nullcontext()
    if not scheme_for(problem).has_small_arrays:
        return nullcontext()
    return nullcontext() if is_traced((params, given.initial)) else on_cpu_unless_placed(params)


def _explained(plan: Plan, solution: Solution, throw: bool) -> Solution:
    """Announce a run's warnings, or raise its failure."""
    if isinstance(solution.status, jax.core.Tracer):
        return solution._shown()
    if _ended_well(solution):
        solution = with_derivatives_checked(plan, _with_outputs_checked(plan, solution))._shown()
        announce(solution.warnings)
    elif throw:
        from ._analysis.failures import failure_of

        raise failure_of(plan, solution)
    return solution._shown()


def _with_growth_checked(plan: Plan, solution: Solution) -> Solution:
    """A run that wiggles may be ill-posed. The analysis is imported only then, to save time."""
    if isinstance(solution.status, jax.core.Tracer) or not _ended_well(solution):
        return solution
    if not any_failed(solution._stats["diagnostics"], "wiggle"):
        return solution
    from ._analysis.failures import with_growth_checked

    return with_growth_checked(plan, solution)


def _with_outputs_checked(plan: Plan, solution: Solution) -> Solution:
    """Warn of outputs that end as NaN or infinity. At the start a ratio may well be 0/0."""
    form = plan.problem._form
    if not form.output_names or is_traced(solution.u_end):
        return solution
    u_end: Any = np.asarray(solution.u_end)  # NumPy has nothing to compile.
    on_host = replace(solution, u_end=u_end)
    roots = dict(zip(form.output_names, form.graph.stated.outputs, strict=True))
    if not (names := [n for n in form.output_names if _has_gaps(on_host, n, roots[n])]):
        return solution
    from ._analysis.undefined import undefined_outputs

    return solution._with_notes(*undefined_outputs(form, solution, names))


def _has_gaps(solution: Solution, name: str, root: Node) -> bool:
    """Say whether an output ends as NaN or infinite, other than where the box is cut away."""
    finite, kept = np.isfinite(np.asarray(solution._final(name))), np.asarray(solution.mask)
    if kept.all() or not finite.ndim:
        return not finite.all()
    # A line from `at` is repeated across the box, with the gaps of its own place.
    is_line = any(part.op == "at" and "x" in part.uses for part in walk([root]))
    return not (finite.any() if is_line else finite[kept].all())


def _ended_well(solution: Solution) -> bool:
    """`Solution.ok` for one concrete run, which is quicker than asking JAX."""
    return is_success(int(solution.status))


def _solved(
    problem: Problem,
    given: Options,
    overrides: Any,
    progress: Progress | None,
    preview: Preview | None,
) -> tuple[Plan, Solution]:
    plan = plan_unless_tol(problem, given)
    params = overridden(problem.parameters, overrides, problem._form.source)
    if plan is None:
        plan, solution = _to_tol(problem, given, params, progress)
        return plan, _with_growth_checked(plan, solution)
    options = plan.options
    if overrides is not None:
        plan.check(params)
    plan, solution = run_with_plan(plan, params, progress)
    solution = _with_growth_checked(plan, solution)
    if options.estimate and (isinstance(solution.status, jax.core.Tracer) or _ended_well(solution)):
        if preview:
            preview(solution._shown())
        solution = estimated(plan, solution)
    return plan, solution


def _to_tol(
    problem: Problem, given: Options, params: Any, progress: Progress | None
) -> tuple[Plan, Solution]:
    from ._accuracy.tolerance import meeting_tol

    options = merged(problem, given)
    try:
        known, traced = known_values(problem.parameters, params)
        plan, solution = meeting_tol(problem, given, [known], traced, progress)
    except BaseException as stop:
        if is_interruption(stop) and (trial := getattr(stop, "solution", None)) is not None:
            note = (
                f"this run is a trial from an interrupted search for tol = {options.tol:g}, which "
                "it may miss by far. Solve again from the start to meet it."
            )
            keep_with(stop, trial._with_notes(note))
        raise
    plan.check(params)
    if traced:
        solution = checked_against_finer(plan, run(plan, params), options.tol)
    return plan, solution
