"""What `analyze`, and the explanation of a failure, ask of a scheme."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._problem.problem import Problem
from .naming import Naming
from .options import Options
from .report import Analysis
from .solution import Solution


class Diagnosis(NamedTuple):
    """What a scheme can add to the status of a failed run. Each entry is a sentence or more."""

    mistake: str | None = None
    """One in the problem that is to blame, with its place first."""
    causes: Sequence[str] = ()
    hints: Sequence[str] = ()
    """What may be the cause, or may help."""


class Examiner(NamedTuple):
    """Its functions take the scheme's own kind of `Plan`."""

    analysis: Callable[[Problem, Any, Options, Any], Analysis]
    """(problem, all parameters, the options as they came, the state or None)."""
    diagnosis: Callable[[Any, Solution, Naming], Diagnosis]
    """(plan, a concrete run that has failed, the words for its last state)."""
    ill_posed_since: Callable[[Any, Solution], float | None] = lambda plan, solution: None
    """(plan, a concrete run) -> the time from which its frames show short waves that grow."""
