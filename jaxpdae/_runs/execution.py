"""Running a plan, with or without traced values, and making a `Solution` of the outcome."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.extend.core
import numpy as np

from .._problem.parameters import strongly_typed
from .._problem.problem import Problem
from .._stepping.driver import State
from .._stepping.status import Status
from .options import Options
from .origin import Origin
from .pace import Pace
from .plan import Plan
from .program import PIVOTS_IN_DOUBT, Program
from .records import Outcome
from .schemes import plan_for
from .solution import Solution
from .under_way import UnderWay

Progress = Callable[[float], None]
"""Is told now and then what share of the time span is done."""

Watch = Callable[[Any, State], int]
"""Is shown the knots and the state during a run, and says after how many steps to look again."""


def is_traced(tree: Any) -> bool:
    """Say whether a transform is at work, through these values or around the call."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        return True
    with jax.core.eval_context():
        plain = jax.extend.core.get_opaque_trace_state()
    return bool(jax.extend.core.get_opaque_trace_state() != plain)


def run(
    plan: Plan, params: Any, progress: Progress | None = None, watch: Watch | None = None
) -> Solution:
    """Run any whole set of parameters, with `plan` or the one like it that suits them."""
    return run_with_plan(plan, params, progress, watch)[1]


def run_with_plan(
    plan: Plan, params: Any, progress: Progress | None = None, watch: Watch | None = None
) -> tuple[Plan, Solution]:
    """Do as `run`, and return the plan that suited too."""
    params, traced = strongly_typed(params), is_traced((params, plan.numbers.values))
    plan = plan.suited_to(params, alone=not traced)
    return plan, _run(plan, params, traced, progress, watch)


def run_as_planned(
    plan: Plan, params: Any, progress: Progress | None = None, watch: Watch | None = None
) -> Solution:
    """Run parameters that the plan is known to suit.

    An interruption such as Ctrl-C leaves with the frames so far as its `solution`.
    """
    traced = is_traced((params, plan.numbers.values))
    return _run(plan, strongly_typed(params), traced, progress, watch)


def _run(
    plan: Plan, params: Any, traced: bool, progress: Progress | None, watch: Watch | None
) -> Solution:
    if traced:
        return solution_of(plan, params, _traced(plan, params))
    roomy = plan if plan.covers(params) else plan.replanned(params)
    outcome = _concretely(roomy, params, progress, watch)
    if int(outcome.status) == Status.SWITCHES:  # more break times than the plan had room for
        outcome = _concretely(plan.replanned(params), params, progress, watch)
    return solution_of(plan, params, outcome)


def _traced(plan: Plan, params: Any) -> Outcome:
    """Under `grad` or `jvp` alone the status is known, so the fallback for bad pivots can wait."""
    program = plan.program
    values = jax.tree.leaves(jax.lax.stop_gradient((params, plan.numbers.values, 0.0)))
    if not any(isinstance(value, jax.core.Tracer) for value in values):
        outcome = program.without_fallback.whole(params, plan.numbers)
        if program.without_fallback is program or int(outcome.status) not in PIVOTS_IN_DOUBT:
            return outcome
    return program.whole(params, plan.numbers)


def _concretely(plan: Plan, params: Any, progress: Progress | None, watch: Watch | None) -> Outcome:
    plan.announce()
    progress = Pace(plan.problem._form.source, progress)
    if plan.options.steady:
        return plan.steady_outcome(params, progress)
    program = plan.program
    outcome = _in_slices(plan, program.without_fallback, params, progress, watch)
    if program.without_fallback is not program and int(outcome.status) in PIVOTS_IN_DOUBT:
        return _in_slices(plan, program, params, progress, watch)
    return outcome


def _in_slices(
    plan: Plan, program: Program, params: Any, progress: Progress, watch: Watch | None
) -> Outcome:
    """Take the steps a slice at a time, between which Python shows progress and hears Ctrl-C."""
    stepping = UnderWay(plan, program, params)
    try:
        stepping.advance(1 if watch else plan.budget)
        while stepping.is_running():
            start = float(plan.numbers.start)
            progress((float(stepping.state.t) - start) / (plan.times[-1] - start))
            wanted = watch(stepping.begun.initial.knots, stepping.state) if watch else plan.budget
            stepping.advance(min(wanted, plan.budget))
    except BaseException as stop:
        if is_interruption(stop):
            keep_with(stop, solution_of(plan, params, stepping.outcome()))
        raise
    return stepping.outcome()


def is_interruption(stop: BaseException) -> bool:
    """Tell Ctrl-C and its like from an error."""
    return not isinstance(stop, Exception)


def keep_with(interruption: BaseException, solution: Solution) -> None:
    """Hand a run to whoever catches the interruption, to be saved or continued."""
    interruption.solution = solution._shown()  # type: ignore[attr-defined]


def rerun(problem: Problem, options: Options, params: Any, times: np.ndarray) -> Solution:
    """Solve again for frames at other times."""
    return run(plan_for(problem, options.but(times=times)), params)._shown()


def solution_of(plan: Plan, params: Any, outcome: Outcome) -> Solution:
    """Return the run with all the columns of its outcome, which `_shown` takes apart for users."""
    origin = origin_of(plan)
    if outcome.u.shape[-1] < len(origin.fields):  # The program has taken them apart itself.
        origin = origin.shown
    return Solution(*outcome[:4], params, outcome.stats, origin)  # type: ignore[call-arg]


def origin_of(plan: Plan) -> Origin:
    """Return what all solutions of a plan share."""
    problem = plan.problem
    if "origin" not in plan.cache:
        plan.cache["origin"] = Origin(
            problem.name,
            tuple(column.name for column in problem._form.columns),
            plan.times,
            plan.axes,
            _recorded_options(plan.options),
            problem.text,
            partial(rerun, problem, plan.options.but(grid=plan.grid)),
            plan.notes,
            plan.degree,
            problem._form.columns,
            problem._form.units,
            plan.staggering,
            plan.atlas,
        )
    return plan.cache["origin"]


def _recorded_options(given: Options) -> dict[str, Any]:
    """Return the options that a solution keeps."""
    left_out: tuple[str, ...] = ("grid", "times", "initial", "tol", "estimate")
    left_out += () if given.steady else ("steady",)
    options = {k: v for k, v in vars(given).items() if k not in left_out}
    return options | {"continued": given.initial is not None}
