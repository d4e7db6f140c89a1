"""Choosing the scheme for a problem, by whether it lies on a line or in a box."""

from .._problem.problem import Problem
from .examiner import Examiner
from .on_line.planning import LINE
from .options import Options, merged
from .plan import Plan
from .planning import Scheme, kept_plan


def scheme_for(problem: Problem) -> Scheme:
    if not problem._form.box:
        return LINE
    from .on_box.planning import BOX  # A line is spared the time to import it.

    return BOX


def examiner_for(problem: Problem) -> Examiner:
    """A run that ends well is spared the time to import either."""
    if scheme_for(problem) is LINE:
        from .on_line.analysis.diagnosis import EXAMINER
    else:
        from .on_box.analysis import EXAMINER
    return EXAMINER


def plan_for(problem: Problem, given: Options) -> Plan:
    """Check all that can be checked before compiling, and plan for the problem's own parameters."""
    return kept_plan(scheme_for(problem), problem, given)


def plan_unless_tol(problem: Problem, given: Options) -> Plan | None:
    """Return `plan_for`, or None if `tol` is to choose the grid."""
    # Merging the options takes a tenth of a short run, and a plan that is kept has them merged.
    may_have_tol = (
        not isinstance(problem, Problem) or given.tol is not None or "tol" in problem.options
    )
    return None if may_have_tol and merged(problem, given).tol else plan_for(problem, given)
