"""Planning and running a problem, whether it lies on a line or in a box."""

from collections.abc import Collection
from typing import Any

from .._problem.problem import Problem
from . import execution, planning
from .compiled import Outcome, Program
from .on_box import execution as box_execution
from .on_box import planning as box_planning
from .on_box.planning import BoxPlan
from .on_box.program import BoxProgram
from .options import Options
from .solution import Origin, Solution

AnyPlan = planning.Plan | BoxPlan
AnyProgram = Program | BoxProgram


def plan_for(problem: Problem, given: Options) -> AnyPlan:
    if isinstance(problem, Problem) and problem._form.box:
        return planning.kept_plan(problem, given, box_planning.make_plan)
    return planning.plan_for(problem, given)


def plan_with(plan: AnyPlan, params: Any, varied: Collection[Any] = ()) -> AnyPlan:
    if isinstance(plan, BoxPlan):
        return box_planning.plan_with(plan, params, varied)
    return planning.plan_with(plan, params, varied)


def origin_of(plan: AnyPlan) -> Origin:
    return box_execution.origin_of(plan) if isinstance(plan, BoxPlan) else execution.origin_of(plan)


def solution_of(plan: AnyPlan, params: Any, outcome: Outcome) -> Solution:
    if isinstance(plan, BoxPlan):
        return box_execution.solution_of(plan, params, outcome)
    return execution.solution_of(plan, params, outcome)


def rerun(problem: Problem, options: Options, params: Any, times: Any) -> Solution:
    return (box_execution if problem._form.box else execution).rerun(
        problem, options, params, times
    )
