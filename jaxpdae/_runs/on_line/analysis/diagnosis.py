"""Why a run failed, in terms of the user's equations and fields."""

from contextlib import suppress
from functools import partial

import jax
import numpy as np

from ...._errors import ProblemError
from ...._semidiscrete import Data
from ...._space.posed import ill_posed_at, nothing_seen, suspects
from ...._stepping.status import Status
from ...continuing import row_names
from ...examiner import Diagnosis, Examiner
from ...naming import Naming
from ...solution import Solution
from ...under_way import consistent_start
from ..plan import LinePlan
from .examining import analysis, examine
from .posedness import count_conditions, floating_fields, growth_warnings, ill_posed
from .state import State, linearised, starting_state

_BLOWN_UP = 1e8
"""The size of a field from which the analysis of a last state is not to be trusted."""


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
            largest = nothing_seen(suspect)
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


def _ill_posed_since(plan: LinePlan, solution: Solution) -> float | None:
    growth = _growth(plan, solution)
    return None if growth is None else growth[0]


def _diagnosis(plan: LinePlan, solution: Solution, naming: Naming) -> Diagnosis:
    system, params, status = plan.program.system.plain, solution.params, int(solution.status)
    form = system.original
    state = State.of(form, float(solution.t_end), plan.nodes, solution.u_end)
    has_blown_up = np.abs(state.u[:, : form.declared]).max() > _BLOWN_UP
    if status == Status.NO_STEADY_STATE:
        return Diagnosis(causes=floating_fields(system, system.structure.samples.equations))
    if status == Status.INITIAL_VALUES:
        state = starting_state(system, params, plan.nodes)
    if status not in (Status.INITIAL_VALUES, Status.SWITCHES) and (
        growth := _growth(plan, solution)
    ):
        since, text = growth
        if since <= float(plan.numbers.start):
            return Diagnosis(text)
        return Diagnosis(causes=[f"By t = {since:.6g}: {text}"])
    if status in (Status.CONDITIONS, Status.INFLOW):
        complaints = count_conditions(system, params, state)[1]
        if status == Status.CONDITIONS:
            return Diagnosis("[boundary]: " + "\n  ".join(complaints or [solution.message]))
        return Diagnosis(causes=complaints)
    hints = []
    breaks = np.asarray(plan.program.knots(params, plan.numbers)[0])[1:-1]
    if status == Status.NOT_FINITE and state.t > plan.numbers.start and state.t in breaks:
        hints.append("Data jump at that time, and the constraints may have no solution after it.")
    if solution.stats["steps"] > 0 and (status == Status.MAX_STEPS or has_blown_up):
        return Diagnosis(hints=hints)
    try:
        report = examine(system, params, state, naming)
    except ProblemError as error:
        return Diagnosis(causes=[str(error)], hints=hints)
    causes = [text[0].upper() + text[1:] for text in report.errors + report.warnings]
    return Diagnosis(causes=causes, hints=hints)


EXAMINER = Examiner(analysis, _diagnosis, _ill_posed_since)
