"""`analyze` for a line: its indices, and whether its conditions and its start suit them."""

from typing import Any

import numpy as np

from ...._errors import quoted
from ...._graph.nodes import Node, walk
from ...._problem.form import Form
from ...._problem.problem import Problem
from ...._space.border import whole_system
from ...._space.freedom import initial_freedom
from ...._space.system import System, system_for
from ...grids import axes_for
from ...linearisation import Linearisation
from ...naming import Naming, RegionNaming, naming_for
from ...options import Options
from ...report import Analysis, as_stated
from ..planning import start_complaint
from . import posedness
from .derivative_array import linearise
from .in_regions import in_users_terms, with_inner_start
from .space_index import spatial_index
from .state import State, given_state, linearised, starting_state
from .time_index import is_singular, pointwise_index, rate_operator, smallest_singular


def analysis(problem: Problem, values: Any, given: Options, state: Any) -> Analysis:
    form = problem._form
    (nodes,) = axes_for(problem, given)
    system = system_for(form, problem.parameters, ("auto",) * form.size, paper_method=False)
    if state is not None:
        at = given_state(form, values, nodes, state)
    else:
        at = starting_state(system, values, nodes)
        if problem.inner:
            at = with_inner_start(problem, values, given.grid, at)
    ends = form.layout and (form.layout.places(values) if state is None else state._ends(True))
    naming = naming_for(form, (nodes,), ends)
    report = examine(system, values, at, naming)
    if isinstance(naming, RegionNaming):
        return in_users_terms(report, system, values, at, naming)
    return report


def _holds_a_rate(form: Form, root: Node) -> bool:
    """The rate of a scalar is a helper scalar, if a field's equation holds it too."""
    names = (form.scalars.names[part.value] for part in walk([root]) if part.op == "scalar")
    return "dt" in root.uses or any(name.startswith("dt(") for name in names)


def examine(system: System, params: Any, state: State, naming: Naming) -> Analysis:
    form, names = system.original, system.form.fields
    x, symbol = linearised(form, params, state)
    conditions, errors = posedness.count_conditions(system, params, state)
    warnings = posedness.growth_warnings(system, x, symbol, naming) + posedness.floating_fields(
        system, symbol
    )

    index, borderline, local = pointwise_index(symbol, form.x[1] - form.x[0])
    if sum(other != index for other in local) > 2:
        warnings.append("the time index is not the same everywhere; the commonest is reported.")
    operator = rate_operator(system, params, state, state.x)
    smallest, vector = smallest_singular(operator)
    singular = index > 1
    if form.scalars.names and not system.closure.complaints:
        # P of the fields alone says nothing of the whole.
        index, singular = max(1, whole_system(system).traits.index), False
    is_whole = not (form.scalars.names or form.has_inner_axes)
    if index == 1 and is_whole and system.index < 2 and not system.closure.complaints:
        singular, doubt = is_singular(system, params, state)
        borderline |= doubt
        if singular:
            index = 3
            moving = np.flatnonzero(np.abs(vector).max(axis=0) > 1e-3)
            rows = ", ".join(form.describe(system.structure.own.index(j)) for j in moving)
            errors.append(
                f"the operator P is singular at this state: {rows} and the boundary conditions "
                f"leave {quoted(names[j] for j in moving)} undetermined."
            )
    elif index > 2:
        errors.append("the time index is 3 or higher, or the equations depend on each other.")

    freedom = initial_freedom(system, form.initial) if system.index < 3 else None
    complaint = freedom and (freedom.complaint if errors else start_complaint(system))
    if complaint:
        errors.append(complaint)
    elif not state.consistent and not errors:
        errors.append("no consistent initial values were found; the analysis uses the guesses.")
    space = spatial_index(x, symbol, form.t[1] - form.t[0])

    def at_point(at: float, u: Any, u_x: Any, u_tx: Any) -> Linearisation:
        jet = state.jets()[np.argmin(np.abs(state.x - at))]
        for row, given in ((0, u), (2, u_x)):
            jet[row] = jet[row] if given is None else given
        u_tx, scalars = jet[1] if u_tx is None else u_tx, state.scalars_or_generic(form, params)
        return linearise(form, params, state.t, float(at), jet, u_tx, scalars)

    of_scalars = form.graph.stated.equations[form.size :] if form.scalars.names else ()
    kinds = posedness.equation_types(system)
    kinds += ["ordinary" if _holds_a_rate(form, root) else "algebraic" for _, root in of_scalars]
    return Analysis(
        **as_stated(form, kinds, freedom.computed if freedom else ()),
        time_index=index if index < 3 else None,
        spatial_index=space.index,
        borderline=bool(borderline),
        free_fields=freedom.free if freedom else None,
        admissible=bool(freedom and not complaint),
        conditions=conditions,
        degenerate_at=space.degenerate_at,
        corner_mismatches=posedness.corner_mismatches(system, params, state),
        errors=errors,
        warnings=warnings,
        smallest_singular_value=smallest,
        x=state.x,
        P=operator.matrix,
        kernel=vector if singular else None,
        S0=space.S0,
        S1=space.S1,
        _linearise=at_point,
        _has_spatial_index=True,
    )
