"""`analyze` for a box, and why a run on one failed. Both go by the equations' structure."""

from typing import Any

import numpy as np

from .._box.completion import started_rows
from .._box.roles import Roles, Use
from .._box.separable import Separable
from .._box.system import structure_of
from .._errors import ProblemError, SolveError, quoted
from .._graph.nodes import AXES
from .._problem.problem import Problem
from .._runs.grids import axes_for
from .._runs.on_box.choice import ill_posed, rates_at, separable
from .._runs.on_box.planning import system_on
from .._runs.on_box.shapes import flaws_on
from .._runs.on_box.start import complaints_of
from .._runs.options import Options
from .._runs.solution import Solution
from .._stepping.status import Status
from .posedness import Conditions
from .report import Analysis, index_text


class BoxAnalysis(Analysis):
    """The paper's spatial index and its operator P belong to a line, and are None here."""

    def _indices(self) -> list[str]:
        return [f"  time index     {index_text(self.time_index)}"]


def _kind(roles: Roles, j: int) -> str:
    uses = roles.as_typed(roles.equations[j])
    if j in roles.multipliers:
        return "constraint"
    if j >= roles.size:
        return "ordinary" if j in roles.evolving else "algebraic"
    spreads = any(use.row == j and len(use.axes) in (2, 4) for use in uses)
    if any(use.rate for use in uses):
        moves = any(use.axes for use in uses)
        return "parabolic" if spreads else "hyperbolic" if moves else "ordinary"
    return "elliptic" if spreads else "algebraic" if Use(j) in uses else "first order"


def _no_linearisation(*_: Any) -> Any:
    raise ProblemError("linearisation: this is for problems in one space dimension only.")


def analyze_box(problem: Problem, params: Any, grid: Any, state: Any) -> Analysis:
    if state is not None:
        raise ProblemError("analyze: a box is analysed by its structure. Leave out 'state'.")
    form, nodes = problem._form, axes_for(problem, Options(grid=grid))
    system = system_on(form, nodes)
    roles, closure, names = system.roles, system.closure, (*form.fields, *form.scalars.names)
    errors, backwards = complaints_of(form), rates_at(system, params, nodes, form.t).backwards
    errors += [] if backwards is None else [ill_posed(system, backwards)]
    errors += [] if errors else flaws_on(system, nodes, params)
    shown = [
        j for j in roles.rows if j < form.declared or 0 <= j - form.size < form.scalars.declared
    ]
    ordered = sorted(shown, key=lambda j: roles.numbers[j])
    notes = [
        f"'{names[j]}' is fixed only up to a constant, and gets mean zero."
        for j in closure.floating
    ]
    if not isinstance(found := separable(system), Separable) and not form.timeless:
        notes.append(f"the fast path does not suit it, as {found}.")
    absent: Any = None
    counts = {side.name: three for side, three in closure.counts.items()} | closure.cuts.counts
    return BoxAnalysis(
        name=form.name,
        time_index=roles.index if roles.index < 3 else None,
        spatial_index=None,
        borderline=False,
        equations=tuple(roles.labels[j] for j in ordered),
        equation_types=[_kind(roles, j) for j in ordered],
        free_fields=len(roles.evolving) - len(roles.multipliers) * (roles.index == 2),
        given_fields=[names[j] for j in sorted(roles.form.values.initial)],
        computed_fields=[names[j] for j in shown if j not in roles.form.values.initial],
        admissible=all(j in started_rows(roles) for j in roles.evolving),
        conditions={name: Conditions(*three) for name, three in counts.items()},
        degenerate_at=[],
        corner_mismatches=[],
        errors=errors,
        warnings=closure.notes,
        smallest_singular_value=absent,
        x=nodes[0],
        P=None,
        kernel=None,
        S0=absent,
        S1=absent,
        _linearise=_no_linearisation,
        remarks=tuple(notes),
    )


def failure_of(problem: Problem, solution: Solution, known: list[str]) -> Exception:
    """`known` are the findings so far."""
    form, status, findings = problem._form, int(solution.status), list(known)
    closure, text = structure_of(form), f"{form.source}: {solution.message}"
    if status == Status.INFLOW:
        sides = (f"{quoted([form.fields[j]])} on the {side.name}" for j, side in closure.outflows)
        cuts = (f"{quoted([form.fields[j]])} on a cut" for j in closure.cuts.unstated)
        text += f"\n  No condition is given for {', '.join([*sides, *cuts])}."
    if status in (Status.IMBALANCE, Status.INFLOW) and (
        solution.steady or not solution.stats["steps"]
    ):
        return ProblemError(text)
    u = np.where(np.asarray(solution.mask)[..., None], np.abs(np.asarray(solution.u_end)), 0)
    if solution.stats["steps"] > 0 and np.isfinite(u).all():
        *index, j = np.unravel_index(np.argmax(u), u.shape)
        place = ", ".join(
            f"{a} = {x[k]:.4g}" for a, x, k in zip(AXES, solution._origin.axes, index, strict=False)
        )
        findings.append(f"The largest value then is {form.fields[j]} = {u.max():.3g}, at {place}.")
    if solution.stats["path"] == "fast" and status in (Status.MAX_STEPS, Status.STEP_TOO_SMALL):
        findings.append("If the reactions have become stiff, use method='radau'.")
    return SolveError("\n  ".join([text, *findings, *solution.warnings]), solution)
