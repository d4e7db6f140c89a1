"""The error that explains a run which has failed."""

from .._errors import ProblemError, SolveError
from .._runs.on_line.plan import LinePlan
from .._runs.plan import Plan
from .._runs.solution import Solution
from .._stepping.status import Status
from . import diagnosis, on_box
from .undefined import undefined_term

_MAY_BE_NAN = (
    *(Status.NOT_FINITE, Status.INITIAL_VALUES, Status.SINGULAR),
    *(Status.STEP_TOO_SMALL, Status.NEWTON, Status.NO_STEADY_STATE),
)
"""The ways in which a run may end if a term has no value."""


def with_growth_checked(plan: Plan, solution: Solution) -> Solution:
    """Mark a run as failed if its oscillations come from equations that are ill-posed."""
    # Planning a box has looked for that already.
    return diagnosis.with_growth_checked(plan, solution) if isinstance(plan, LinePlan) else solution


def failure_of(plan: Plan, solution: Solution) -> Exception:
    """Return a `ProblemError` if a mistake in the problem is to blame, or else a `SolveError`."""
    form = plan.problem._form
    has_moved = plan.atlas is not None and plan.atlas.moves
    naming = solution._naming(final=True) if has_moved else plan.naming(solution.params)
    term = undefined_term(form, solution, naming) if int(solution.status) in _MAY_BE_NAN else []
    if not isinstance(plan, LinePlan):
        return on_box.failure_of(plan.problem, solution, term)
    mistake, findings = diagnosis.diagnose(plan, solution, naming)
    if mistake:
        return ProblemError(f"{form.source}, {naming.plain(mistake)}")
    lines = [f"{form.source}: {solution.message}", *map(naming.plain, (*term, *findings))]
    return SolveError("\n  ".join(lines), solution._shown())
