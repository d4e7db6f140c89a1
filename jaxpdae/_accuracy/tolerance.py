"""Choosing a discretisation that meets `tol`."""

from collections.abc import Collection, Sequence
from typing import Any

import jax

from .._errors import ProblemError
from .._problem.problem import Problem
from .._runs.execution import Progress, strongly_typed
from .._runs.options import Options
from .._runs.plan import Plan
from .._runs.schemes import scheme_for
from .._runs.solution import Solution
from .adaptive import adapted_to_tol
from .uniform import refined_to_tol


def meeting_tol(
    problem: Problem,
    given: Options,
    members: Sequence[Any],
    varied: Collection[Any] = (),
    progress: Progress | None = None,
) -> tuple[Plan, Solution]:
    """Return a plan that meets `tol` for all these sets of parameters, and a run with its error.

    That is the run of the first set that does not fail. If all do, it is the failure.
    `varied` names the parameters that the plan will be run with other values of.
    """
    if isinstance(getattr(given.initial, "u_end", None), jax.core.Tracer):
        raise ProblemError("tol: it cannot choose from a traced start. Use a discretisation.")
    search = adapted_to_tol if scheme_for(problem).adapts else refined_to_tol
    with jax.core.eval_context():
        return search(problem, given, list(map(strongly_typed, members)), varied, progress)
