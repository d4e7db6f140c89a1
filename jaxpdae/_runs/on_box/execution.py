"""Running the plan of a box."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._stepping.status import Status
from ..compiled import Outcome
from ..execution import Progress, is_traced, recorded_options, strongly_typed
from ..options import Options
from ..solution import Origin
from .planning import BoxPlan, make_plan, plan_with
from .solution import BoxSolution


def origin_of(plan: BoxPlan) -> Origin:
    if "origin" not in plan.cache:
        problem, system = plan.problem, plan.program.system
        vectors = [[problem._form.fields[j] for j in group] for group in system.roles.vectors]
        plan.cache["origin"] = Origin(
            problem.name,
            problem.fields,
            plan.times,
            plan.nodes[0],
            recorded_options(plan.options),
            problem.text,
            partial(rerun, problem, plan.options.but(grid=plan.nodes)),
            tuple(system.closure.notes),
            columns=problem._form.columns,
            units=problem._form.units,
            further_axes=plan.nodes[1:],
            staggering=(system.roles.locations, system.grid.periodic, vectors),
        )
    return plan.cache["origin"]


def solution_of(plan: BoxPlan, params: Any, outcome: Outcome) -> BoxSolution:
    return BoxSolution(*outcome[:4], params, outcome.stats, origin_of(plan))  # type: ignore[call-arg]


def _in_slices(plan: BoxPlan, params: Any, progress: Progress | None) -> Outcome:
    program, numbers, start = plan.program, plan.numbers, float(plan.numbers.start)
    begun, state = program.first(params, numbers)
    # The steps write into their state, which must therefore share no memory with anything.
    state = state._replace(carry=jax.tree.map(lambda a: jnp.array(a, copy=True), state.carry))
    try:
        while int(state.status) == Status.RUNNING:
            state = program.advance(params, numbers, begun, state, plan.budget)
            if progress and int(state.status) == Status.RUNNING:
                progress((float(state.t) - start) / (plan.times[-1] - start))
    except BaseException as interruption:
        if not isinstance(interruption, Exception) and not state.frames.is_deleted():
            so_far = solution_of(plan, params, program.last(params, numbers, begun, state))
            interruption.solution = so_far  # type: ignore[attr-defined]
        raise
    outcome = program.last(params, numbers, begun, state)
    if getattr(program.path, "sharding", None):
        outcome.stats["devices"] = np.int32(jax.local_device_count())
    return outcome


def run(plan: BoxPlan, params: Any, progress: Progress | None = None) -> BoxSolution:
    params = strongly_typed(params)
    traced = is_traced((params, plan.numbers.values))
    plan = plan_with(plan, params, alone=not traced)
    if traced or plan.options.steady:
        return solution_of(plan, params, plan.program.whole(params, plan.numbers))
    outcome = _in_slices(plan, params, progress)
    if plan.program.breaks and int(outcome.status) == Status.SWITCHES:
        outcome = _in_slices(make_plan(plan.problem, plan.given, [params]), params, progress)
    return solution_of(plan, params, outcome)


def rerun(problem: Any, options: Options, params: Any, times: np.ndarray) -> BoxSolution:
    return run(make_plan(problem, options.but(times=times)), params)
