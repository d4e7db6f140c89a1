"""Why a run failed, in terms of the user's equations and fields."""

import numpy as np

from .._errors import ProblemError
from .._solving.plan import Plan
from .._solving.solution import Solution
from .._space.symbol import stated_values
from .._stepping.status import Status
from .analyze import examine
from .posedness import count_conditions
from .state import State, starting_state


def diagnose(plan: Plan, solution: Solution) -> tuple[str | None, list[str]]:
    """Return a mistake in the problem, if one is to blame, and otherwise any findings."""
    system, params, status = plan.program.system, solution.params, int(solution.status)
    form, u = system.original, np.asarray(solution.u_end, dtype=float)
    state = State(float(solution.t_end), plan.nodes, u, True, u)
    if status == Status.INITIAL_VALUES:
        stated = stated_values(form, params, plan.nodes)
        for j in (j for j in form.initial if not np.isfinite(stated[:, j]).all()):
            at = plan.nodes[np.argmin(np.isfinite(stated[:, j]))]
            return (
                f"[initial] {form.fields[j]}: not finite at x = {at:g}. Check the expression.",
                [],
            )
        state = starting_state(system, params, plan.nodes)
    if status in (Status.CONDITIONS, Status.INFLOW):
        complaints = count_conditions(system, params, state)[1]
        if status == Status.CONDITIONS:
            return "[boundary]: " + "\n  ".join(complaints or [solution.message]), []
        return None, complaints
    findings = []
    breaks = np.asarray(plan.program.knots(params, plan.numbers))[1:-1]
    if status == Status.NOT_FINITE and state.t > plan.numbers.start and state.t in breaks:
        findings.append(
            "Data jump at that time, and the constraints may have no solution after it."
        )
    if solution.stats["steps"] > 0:
        node, j = divmod(int(np.argmax(np.abs(u))), form.size)
        findings.append(
            f"The largest value then is {form.fields[j]} = {u[node, j]:.3g}, "
            f"at x = {plan.nodes[node]:.4g}."
        )
        if status == Status.MAX_STEPS or abs(u[node, j]) > 1e8:
            return None, findings
    try:
        analysis = examine(system, params, state)
    except ProblemError as error:
        return None, [*findings, str(error)]
    return None, findings + [
        text[0].upper() + text[1:] for text in analysis.errors + analysis.warnings
    ]
