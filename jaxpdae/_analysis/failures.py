"""The error that explains a run which has failed."""

from .._errors import ProblemError, SolveError
from .._runs.on_line.plan import LinePlan
from .._runs.plan import Plan
from .._runs.solution import Solution
from . import diagnosis, on_box


def with_growth_checked(plan: Plan, solution: Solution) -> Solution:
    """Mark a run as failed if its oscillations come from equations that are ill-posed."""
    # Planning a box has looked for that already.
    return diagnosis.with_growth_checked(plan, solution) if isinstance(plan, LinePlan) else solution


def failure_of(plan: Plan, solution: Solution) -> Exception:
    """Return a `ProblemError` if a mistake in the problem is to blame, or else a `SolveError`."""
    if not isinstance(plan, LinePlan):
        return on_box.failure_of(plan.problem, solution)
    source, (mistake, findings) = plan.problem._form.source, diagnosis.diagnose(plan, solution)
    if mistake:
        return ProblemError(f"{source}, {mistake}")
    return SolveError("\n  ".join([f"{source}: {solution.message}", *findings]), solution._shown())
