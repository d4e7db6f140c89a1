"""The error that explains a run which has failed."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ProblemError, SolveError
from .._problem.form import Form
from .._runs.naming import Naming
from .._runs.plan import Plan
from .._runs.schemes import examiner_for
from .._runs.solution import Solution
from .._stepping.status import Status
from .undefined import undefined_start, undefined_term

_MAY_BE_NAN = (
    *(Status.NOT_FINITE, Status.INITIAL_VALUES, Status.SINGULAR),
    *(Status.STEP_TOO_SMALL, Status.NEWTON, Status.NO_STEADY_STATE),
)
"""The ways in which a run may end if a term has no value."""


class StartError(SolveError, ProblemError):
    """A start without a value is both a mistake in the problem and the end of a run."""


def with_growth_checked(plan: Plan, solution: Solution) -> Solution:
    """Mark a run as failed if its oscillations come from equations that are ill-posed."""
    if plan.options.steady:
        return solution
    if (since := examiner_for(plan.problem).ill_posed_since(plan, solution)) is None:
        return solution

    def until_then(frames: Array) -> Array:
        lost = (solution.t > since).reshape(-1, *[1] * (frames.ndim - 1))
        return jnp.where(lost, jnp.nan, frames)

    stats = dict(solution._stats)
    if "inner" in stats:
        stats["inner"] = tuple(map(until_then, stats["inner"]))
    status, t_end = jnp.int32(Status.ILL_POSED), jnp.asarray(since, solution.t_end.dtype)
    return replace(solution, u=until_then(solution.u), status=status, t_end=t_end, _stats=stats)


def failure_of(plan: Plan, solution: Solution) -> Exception:
    """Return a `ProblemError` if a mistake in the problem is to blame, or else a `SolveError`."""
    form, status, shown = plan.problem._form, int(solution.status), solution._shown()
    has_moved = plan.atlas is not None and plan.atlas.moves
    naming = solution._naming(final=True) if has_moved else plan.naming(solution.params)
    at_start = not solution.stats["steps"] and plan.options.initial is None
    if at_start and status in (Status.INITIAL_VALUES, Status.NO_STEADY_STATE):
        if mistake := undefined_start(form, solution, naming):
            return StartError(f"{form.source}, {naming.plain(mistake)}", shown)
    mistake, causes, hints = examiner_for(plan.problem).diagnosis(plan, solution, naming)
    if mistake:
        return ProblemError(f"{form.source}, {naming.plain(mistake)}")
    term = undefined_term(form, solution, naming) if status in _MAY_BE_NAN else []
    findings = map(naming.plain, (*term, *_largest_value(form, solution, naming), *causes, *hints))
    # Beside a known cause, the advice to refine the grid would mislead.
    doubts = () if term or causes else shown.warnings
    return SolveError(
        "\n  ".join([f"{form.source}: {solution.message}", *findings, *doubts]), shown
    )


def _largest_value(form: Form, solution: Solution, naming: Naming) -> list[str]:
    fields = np.asarray(solution.u_end)[..., : form.declared]
    fields = np.where(np.asarray(solution.mask)[..., None], fields, 0)
    if not solution.stats["steps"] or not np.isfinite(fields).all():
        return []
    *index, j = largest = np.unravel_index(np.argmax(np.abs(fields)), fields.shape)
    place = naming.place([x[k] for x, k in zip(solution._origin.axes, index, strict=True)], int(j))
    return [f"The largest value then is {form.fields[j]} = {fields[largest]:.3g}, at {place}."]
