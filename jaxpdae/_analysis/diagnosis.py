"""Why a run failed, in terms of the user's equations and fields."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ProblemError
from .._runs.continuing import row_names
from .._runs.naming import Naming
from .._runs.on_line.plan import LinePlan
from .._runs.solution import Solution
from .._runs.under_way import consistent_start
from .._semidiscrete import Data
from .._space.posed import ill_posed_at, nothing_seen, suspects
from .._space.symbol import stated_values
from .._stepping.status import Status
from .analyze import examine
from .posedness import count_conditions, floating_fields, growth_warnings, ill_posed
from .state import State, linearised, starting_state


def _growth(plan: LinePlan, solution: Solution) -> tuple[float, str] | None:
    """Return since when the equations are ill-posed, and why; None if they never are."""
    system, params, start = plan.program.system.plain, solution.params, float(plan.numbers.start)
    rows, naming = len(row_names(system.form)), plan.naming(params)
    frames = list(zip(solution.t.tolist(), np.asarray(solution.u)[..., :rows], strict=True))
    frames = [frame for frame in frames if np.isfinite(frame[1]).all() and frame[0] > start]
    last = float(solution.t_end), np.asarray(solution.u_end)[:, :rows]
    first = (start, np.asarray(system.at_nodes(np.asarray(consistent_start(plan, params))[:rows])))
    if int(solution.status) == Status.ILL_POSED:
        data, span = Data(params, plan.numbers.mesh), plan.times[-1] - start
        for suspect in suspects(system):
            test = jax.jit(partial(ill_posed_at, system, suspect))
            largest = nothing_seen(system, suspect)
            for t, u in [first, *frames[-8:], last]:
                wrong, largest = test(data, t, u.T, span, largest)
                if np.any(wrong):
                    x = plan.nodes[np.argmax(wrong)]
                    words = ill_posed(system, suspect.order == 2, x, suspect.group.rows, naming)
                    return min(t, last[0]), words
    for t, u in [first, *frames[:: len(frames) // 8 + 1]]:
        with suppress(ProblemError):
            at = linearised(system.original, params, State.of(system.form, t, plan.nodes, u))
            for words in growth_warnings(system, *at, naming):
                return t, words
    return None


def with_growth_checked(plan: LinePlan, solution: Solution) -> Solution:
    """Mark a run as failed if its oscillations come from equations that are ill-posed."""
    growth = None if plan.options.steady else _growth(plan, solution)
    if growth is None:
        return solution
    lost, stats = (solution.t > growth[0])[:, None, None], dict(solution._stats)
    u = jnp.where(lost, jnp.nan, solution.u)
    if "inner" in stats:
        stats["inner"] = tuple(jnp.where(lost[..., None], jnp.nan, a) for a in stats["inner"])
    status, t_end = jnp.int32(Status.ILL_POSED), jnp.asarray(growth[0], solution.t_end.dtype)
    return replace(solution, u=u, status=status, t_end=t_end, _stats=stats)


def diagnose(plan: LinePlan, solution: Solution, naming: Naming) -> tuple[str | None, list[str]]:
    """Return a mistake in the problem, if one is to blame, and otherwise any findings."""
    system, params, status = plan.program.system.plain, solution.params, int(solution.status)
    form = system.original
    state = State.of(form, float(solution.t_end), plan.nodes, solution.u_end)
    u = state.u[:, : form.declared]
    if status == Status.NO_STEADY_STATE:
        floating = floating_fields(system, system.structure.samples.equations)
        return None, floating
    if status == Status.INITIAL_VALUES:
        stated = stated_values(form, params, plan.nodes)
        for j in (j for j in form.initial if not np.isfinite(stated[:, j]).all()):
            at = naming.place([plan.nodes[np.argmin(np.isfinite(stated[:, j]))]], j)
            return f"[initial] {form.fields[j]}: not finite at {at}. Check the expression.", []
        state = starting_state(system, params, plan.nodes)
    if status not in (Status.INITIAL_VALUES, Status.SWITCHES) and (
        growth := _growth(plan, solution)
    ):
        since, text = growth
        if since <= float(plan.numbers.start):
            return text, []
        return None, [f"By t = {since:.6g}: {text}"]
    if status in (Status.CONDITIONS, Status.INFLOW):
        complaints = count_conditions(system, params, state)[1]
        if status == Status.CONDITIONS:
            return "[boundary]: " + "\n  ".join(complaints or [solution.message]), []
        return None, complaints
    findings = []
    breaks = np.asarray(plan.program.knots(params, plan.numbers)[0])[1:-1]
    if status == Status.NOT_FINITE and state.t > plan.numbers.start and state.t in breaks:
        findings.append(
            "Data jump at that time, and the constraints may have no solution after it."
        )
    if solution.stats["steps"] > 0:
        node, j = divmod(int(np.argmax(np.abs(u))), form.declared)
        findings.append(
            f"The largest value then is {form.fields[j]} = {u[node, j]:.3g}, "
            f"at {naming.place([plan.nodes[node]], j)}."
        )
        if status == Status.MAX_STEPS or abs(u[node, j]) > 1e8:
            return None, findings
    try:
        analysis = examine(system, params, state, naming)
    except ProblemError as error:
        return None, [*findings, str(error)]
    return None, findings + [
        text[0].upper() + text[1:] for text in analysis.errors + analysis.warnings
    ]
