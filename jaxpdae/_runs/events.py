"""What stops a run: the user's function, or an expression whose largest value crosses zero."""

from collections.abc import Callable
from typing import Any

from .._errors import ProblemError
from .._graph.nodes import Node, walk
from .._problem.helpers import is_running
from .._problem.problem import Problem


def event_for(problem: Problem, given: Any) -> Callable[..., Any] | Node | None:
    if given is None or callable(given):
        return given
    parsed = problem._scope.parse(given, "event", ("dt",))
    if any(part.order > 2 or is_running(part) for part in walk([parsed])):
        raise ProblemError(
            "event: it cannot hold an integral up to x, or a third derivative. "
            "Make that one of the [outputs], and use its name."
        )
    return problem._form.cache.setdefault(("event", given), parsed)
