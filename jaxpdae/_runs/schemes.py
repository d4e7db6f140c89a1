"""Choosing the scheme for a problem, by whether it lies on a line or in a box."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._problem.form import Form
from .._problem.problem import Problem
from .._space.grid import make_nodes
from . import planning
from .exact import errors_on_line
from .options import Options
from .plan import Plan
from .solution import Axes, Solution


class Scheme(NamedTuple):
    """What is asked of a discretisation in space before there is a plan, or without one."""

    plan: Callable[[Problem, Options], Plan]
    """Returns the plan for the problem's own parameters. Recent ones are kept."""
    axes: Callable[[Form, Any], Axes]
    """Returns the nodes along each axis, for a value of the option `grid`."""
    exact_errors: Callable[[Form, Solution, Any, Any], dict[str, np.ndarray]]
    """Returns frames less `[exact]` by name, given the times and the frames (times, *nodes, n)."""
    adapts: bool
    """Whether `tol` can move its nodes and raise its order, for several sets of parameters."""


_LINE = Scheme(
    planning.plan_for, lambda form, grid: (make_nodes(form, grid),), errors_on_line, True
)


@cache
def _box() -> Scheme:
    # A line is spared the time to import these.
    from .._box.grid import make_nodes
    from .on_box.exact import errors_in_box
    from .on_box.planning import make_plan

    def plan(problem: Problem, given: Options) -> Plan:
        return planning.kept_plan(problem, given, make_plan)

    def axes(form: Form, grid: Any) -> Axes:
        assert form.box is not None
        return make_nodes(form.box, grid)

    return Scheme(plan, axes, errors_in_box, False)


def scheme_for(problem: Problem) -> Scheme:
    return _box() if problem._form.box else _LINE


def plan_for(problem: Problem, given: Options) -> Plan:
    """Check all that can be checked before compiling, and plan for the problem's own parameters."""
    return scheme_for(problem).plan(problem, given)
