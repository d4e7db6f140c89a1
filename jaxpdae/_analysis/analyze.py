"""The public `analyze`."""

from typing import Any

from .._problem.parameters import overridden, strongly_typed
from .._problem.problem import Problem
from .._runs.options import Options, merged
from .._runs.report import Analysis
from .._runs.schemes import examiner_for


def analyze(
    problem: Problem, params: Any = None, *, grid: Any = None, state: Any = None
) -> Analysis:
    """Find the indices of a problem, and whether its data make it well posed.

    The analysis holds at the consistent initial state, or at `state`: a `Solution`, an array
    (nodes, fields), or a mapping from every field to an expression.
    """
    given = Options(grid=grid)
    merged(problem, given)  # which checks the problem and its own options
    values = strongly_typed(overridden(problem.parameters, params, problem._form.source))
    return examiner_for(problem).analysis(problem, values, given, state)
