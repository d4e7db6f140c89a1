"""`analyze` for a box, and why a run on one failed. Both go by the equations' structure."""

from typing import Any

import numpy as np

from ..._box.completion import started_rows
from ..._box.posed import suspects
from ..._box.roles import Roles, Use
from ..._box.separable import Separable
from ..._box.system import structure_of
from ..._errors import ProblemError, quoted
from ..._problem.problem import Problem
from ..._stepping.status import Status
from ..examiner import Diagnosis, Examiner
from ..grids import axes_for
from ..naming import Naming
from ..options import Options
from ..report import Analysis, Conditions, as_stated
from ..solution import Solution
from .choice import ill_posed, rates_at, separable
from .planning import BoxPlan, system_on
from .shapes import flaws_on
from .start import complaints_of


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


def _analysis(problem: Problem, params: Any, given: Options, state: Any) -> Analysis:
    if state is not None:
        raise ProblemError("analyze: a box is analysed by its structure. Leave out 'state'.")
    form, nodes = problem._form, axes_for(problem, given)
    system = system_on(form, nodes)
    roles, closure, names = system.roles, system.closure, (*form.fields, *form.scalars.names)
    errors, backwards = complaints_of(form), rates_at(system, params, nodes, form.t).backwards
    errors += [] if backwards is None else [ill_posed(system, backwards)]
    errors += [] if errors else flaws_on(system, nodes, params)
    notes = [
        f"'{names[j]}' is fixed only up to a constant, and gets mean zero."
        for j in closure.floating
    ]
    if not isinstance(found := separable(system), Separable) and not form.timeless:
        notes.append(f"the fast path does not suit it, as {found}.")
    counts = {side.name: three for side, three in closure.counts.items()} | closure.cuts.counts
    kinds = [_kind(roles, j) for j in np.argsort(roles.numbers).tolist()]
    return Analysis(
        **as_stated(form, kinds, set(roles.rows) - set(form.values.initial)),
        time_index=roles.index if roles.index < 3 else None,
        free_fields=len(roles.evolving) - len(roles.multipliers) * (roles.index == 2),
        admissible=all(j in started_rows(roles) for j in roles.evolving),
        conditions={name: Conditions(*three) for name, three in counts.items()},
        errors=errors,
        warnings=closure.notes,
        x=nodes[0],
        remarks=tuple(notes),
    )


def _growth(roles: Roles) -> str:
    """Name what may have made a run ill-posed."""
    causes = []
    for kind, group, *_ in suspects(roles):
        cause = "backward diffusion" if kind == "diffusion" else "complex wave speeds"
        names = quoted(list(dict.fromkeys(roles.form.fields[roles.owner(j)] for j in group)))
        order, labels = "first" if kind == "waves" else "second", (roles.labels[j] for j in group)
        texts = ", ".join(f'"{label}"' for label in labels)
        causes.append(f"{cause} in {names}: check the signs of the {order} derivatives in {texts}")
    return "; or ".join(causes) + "."


def _diagnosis(plan: BoxPlan, solution: Solution, naming: Naming) -> Diagnosis:
    form, status, causes = plan.problem._form, int(solution.status), []
    if status == Status.ILL_POSED:
        text = _growth(structure_of(form).roles)
        if float(solution.t_end) <= float(plan.numbers.start):
            return Diagnosis(f"equations: they are ill-posed, with {text}")
        causes.append(f"They have {text}")
    if status == Status.INFLOW:
        closure = structure_of(form)
        sides = (f"{quoted([form.fields[j]])} on the {side.name}" for j, side in closure.outflows)
        cuts = (f"{quoted([form.fields[j]])} on a cut" for j in closure.cuts.unstated)
        causes.append(f"No condition is given for {', '.join([*sides, *cuts])}.")
    if status in (Status.IMBALANCE, Status.INFLOW) and (
        solution.steady or not solution.stats["steps"]
    ):
        return Diagnosis("[boundary]: " + "\n  ".join([solution.message, *causes]))
    if plan.choice.method == "splitting" and status in (Status.MAX_STEPS, Status.STEP_TOO_SMALL):
        return Diagnosis(hints=["If the reactions have become stiff, use method='radau'."])
    return Diagnosis(causes=causes)


EXAMINER = Examiner(_analysis, _diagnosis)
