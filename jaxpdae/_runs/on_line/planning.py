"""Discretising a problem on a line: its system, its nodes, and the method that suits them."""

from functools import partial
from typing import Any

import jax
import numpy as np

from ..._compiler.devices import default_solver
from ..._convection import convection_choices
from ..._errors import ProblemError
from ..._mesh.nodes import make_axes
from ..._problem.form import Form
from ..._problem.problem import Problem
from ..._space.border import whole_system
from ..._space.freedom import initial_freedom
from ..._space.grid import make_mesh
from ..._space.nested import NestedSystem
from ..._space.pseudo_time import relaxing
from ..._space.slots import TAIL
from ..._space.system import System, system_for
from ..._stepping.methods import METHODS, choose_method
from ..continuing import row_names
from ..events import listed_events
from ..grids import grid_for
from ..memory import check_memory
from ..options import (
    DEFAULTS,
    MAX_OUTPUT,
    Options,
)
from ..planning import Discretised, Request, Scheme
from ..refinement import Refinement, Wish
from .high_order import objection, on_elements, seams_of
from .inner_planning import inner_axes
from .nested_space import NestedSpace
from .plan import LinePlan, needed_bytes
from .rules import with_rules
from .space import LineSpace
from .start import given_rows
from .steady import Steadiness


def checked_system(problem: Problem, options: Options, continued: bool = False) -> System:
    form, method = problem._form, options.method
    paper = method in METHODS and METHODS[method].error_order is None
    system = default_system(problem, options.convection, paper)
    if system.closure.complaints:
        choose_method(system, method)  # as too high an index may be the cause
        raise ProblemError(f"{form.source}, [boundary]: " + "\n  ".join(system.closure.complaints))
    choose_method(whole_system(system), method)
    if not continued and (complaint := start_complaint(system)):
        raise ProblemError(f"{form.source}, [initial]: {complaint}")
    return system


def default_system(problem: Problem, convection: Any, paper: bool) -> System:
    form = problem._form
    if form.timeless:
        with jax.core.eval_context():
            form = relaxing(form, problem.parameters)
    if form.layout and convection not in ("auto", "upwind", "central"):
        raise ProblemError(
            "convection: with regions, inner axes or ends that are not numbers, give one of "
            "'auto', 'upwind' and 'central' for all equations."
        )
    choices = convection_choices(convection, form)
    return system_for(
        form, problem.parameters, choices + tuple(choices[j] for j in form.helpers), paper
    )


def start_complaint(system: System) -> str | None:
    complaint = initial_freedom(system, system.form.initial).complaint
    if complaint or not system.form.scalars.names:
        return complaint
    return whole_system(system).structure.complaint(given_rows(system.form))


def _check_size(form: Form, frames: int, nodes: int) -> None:
    values = frames * nodes * len(form.columns)
    if values > MAX_OUTPUT:
        raise ProblemError(
            f"the output would hold {values:.3g} numbers, over the limit of "
            f"{MAX_OUTPUT:.0e}. Ask for fewer times, or a coarser grid."
        )
    # The coupling is not known yet, and only a run that cannot fit with the least is refused.
    check_memory([nodes - 1], frames, needed_bytes(len(form.columns), nodes, frames, coupled=1))


def _discretised(request: Request) -> Discretised:
    problem, options, params = request.problem, request.options, request.sets[0]
    form, fresh = problem._form, options.initial is None
    grid = grid_for(problem, request.given)
    if isinstance(grid, int):  # before its nodes take their memory
        _check_size(form, len(request.times), grid + 1)
    (nodes,) = make_axes(form, grid)
    _check_size(form, len(request.times), len(nodes))
    system = checked_system(problem, options, not fresh)
    probes = (*np.linspace(*form.t, 3).tolist(), *request.switching_times[:4].tolist())
    inner = inner_axes(request, system, nodes, probes)
    whole = NestedSystem(whole_system(system), inner.axes) if inner.axes else whole_system(system)
    method, dt = choose_method(whole, options.method), options.dt
    if dt is None and METHODS[method].error_order is None:
        dt = (form.t[1] - form.t[0]) / (2 * (len(nodes) - 1))
    seams, order = seams_of(system, params, probes), int(options.order or 2)
    if order == 2:
        system, averaging, rules = with_rules(system, params, nodes, probes, fresh)
    elif cause := objection(system, options):
        raise ProblemError(f"order: {order} is not possible, as {cause}. Use order 2.")
    else:
        system, nodes, averaging, rules = on_elements(system, order, nodes, seams, probes)
    # The estimate's coarser grids can share the program, unless something would see idle slots.
    shares = options.estimate and order == 2 and dt is None and not listed_events(options.event)
    if shares and not (form.periodic or form.layout or options.steady) and len(nodes) > TAIL:
        system, rules = system.with_slots(), rules | {"last": np.array(len(nodes) - 1)}
    evolves = any(s.structure.differential.any() for s in (system, *(a.system for a in inner.axes)))
    steady = Steadiness(form.timeless, bool(form.guess), evolves) if options.steady else None
    space, rules = LineSpace(system, averaging, steady), rules | inner.mesh
    if inner.axes:
        space = NestedSpace(system, averaging, steady, inner.axes, inner.starts)
    return Discretised(
        new_plan=partial(LinePlan, seams=seams),
        space=space,
        axes=(nodes,),
        mesh={name: np.asarray(a, float) for name, a in (make_mesh(form, nodes) | rules).items()},
        method=method,
        solver=default_solver() if options.linear_solver == "auto" else options.linear_solver,
        order=order,
        dt=dt,
        rtol=1e-6,
        time_index=whole.traits.index,
        work=len(nodes) * (form.size + len(inner.rows)) * METHODS[method].cost,
        on_disk=True,
        rows=(*(name.partition("[")[0] for name in row_names(form)), *inner.rows)
        if form.layout
        else (),
    )


def _refinement(wish: Wish) -> Refinement:
    from .refinement import LineRefinement  # Only `tol` waits for SciPy's root finder.

    return LineRefinement(wish, checked_system)


LINE = Scheme(
    default_times=lambda *_: DEFAULTS.times,
    discretised=_discretised,
    floating=lambda form: (),
    refinement=_refinement,
    has_small_arrays=LineSpace.has_small_arrays,
)
