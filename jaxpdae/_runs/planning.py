"""From a problem and options to a program and the numbers that it runs on.

All that concerns time is settled here: the frames, the breaks, the events and the numbers of steps.
A `Scheme` adds what concerns space.
"""

import hashlib
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.devices import chosen_device
from .._errors import ProblemError
from .._graph.operations import Kind
from .._mesh.nodes import Axes
from .._problem.form import Form
from .._problem.problem import Problem
from .continuing import row_names, start_time
from .events import events_for, has_function
from .fixed_steps import sampling_in_time
from .knots import Breaks, Knots, stated_breaks, survey_times
from .options import MAX_FIXED_STEPS, Options, absolute_tolerance, in_double, merged, output_times
from .plan import Plan
from .program import Program
from .ranges import check_parameters
from .records import Mesh, RuntimeArgs, StaticConfig
from .refinement import Refinement, Wish
from .space import Space

WORK_A_SLICE = 32_000_000
"""The product of unknowns and linear solves after which a run returns to Python, which shows
progress and hears Ctrl-C."""

_PLANS_KEPT = 8


class Request(NamedTuple):
    """What a scheme is asked to discretise."""

    problem: Problem
    options: Options  # with the defaults filled in
    given: Options  # as they came
    start: float
    times: np.ndarray  # of the frames
    sets: Sequence[Any]  # of parameters, all of which the run must suit; the first is the main one
    switching_times: np.ndarray  # of the data, for that first set
    alone: bool  # the run is concrete and no member of a batch, so it may use all devices


class Discretised(NamedTuple):
    """A scheme's answer."""

    new_plan: Callable[..., Plan]  # its subclass, given the fields that all plans have
    space: Space
    axes: Axes
    mesh: Mesh
    method: str
    solver: str
    order: int
    dt: float | None
    rtol: float  # by default, in float64
    time_index: int
    work: int  # of one step, counted as in WORK_A_SLICE
    taped_steps: int | None = None  # that a derivative may take, unless `max_steps` is stated
    on_disk: bool = False  # whether the programs depend on nothing but their recipe
    rows: tuple[str, ...] = ()  # the field or scalar in each row of a state, if not the form's own


class Scheme(NamedTuple):
    """What is asked of a discretisation in space before there is a plan, or without one."""

    default_times: Callable[[Problem, Options, Options], Any]
    """Returns the option `times` if nobody states it, for the merged and the given options."""
    discretised: Callable[[Request], Discretised]
    floating: Callable[[Form], Collection[int]]
    """Returns the fields that are fixed only up to a constant, which it gives mean zero."""
    refinement: Callable[[Wish], Refinement]
    """Returns what the search for `tol` may change."""
    has_small_arrays: bool
    """As for its `Space`. One such run cannot fill a GPU, and its matrices are banded."""


def kept_plan(scheme: Scheme, problem: Problem, given: Options) -> Plan:
    """Return the plan for the problem's own parameters. Recent plans are kept."""
    if given.initial is not None:
        return make_plan(scheme, problem, given)
    try:
        key = (in_double(), chosen_device(), _fingerprint(given.stated))
        hash(key)
    except TypeError:
        return make_plan(scheme, problem, given)
    plans = problem._form.cache.setdefault("plans", {})
    plan = plans[key] = plans.get(key) or make_plan(scheme, problem, given)
    if len(plans) > _PLANS_KEPT:
        plans.pop(next(iter(plans)), None)
    return plan


def make_plan(
    scheme: Scheme,
    problem: Problem,
    given: Options,
    sets: Sequence[Any] | None = None,
    alone: bool = False,
) -> Plan:
    """Check all that can be checked before compiling. `Request` explains `sets` and `alone`."""
    with jax.core.eval_context():
        plan = _planned(scheme, problem, given, sets or [problem.parameters], alone)
    if (previous := plan.options.initial) is None:
        return plan
    # Its values may be traced.
    return replace(plan, numbers=plan.numbers._replace(values=plan.state_from(previous)))


def _planned(
    scheme: Scheme, problem: Problem, given: Options, sets: Sequence[Any], alone: bool
) -> Plan:
    options, form = merged(problem, given), problem._form
    start = start_time(form, options.initial)
    if options.steady:  # whose first span is as long as the problem's own
        options = options.but(times=[start + form.t[1] - form.t[0]])
    elif not _is_stated("times", problem, given):
        options = options.but(times=scheme.default_times(problem, options, given))
    times = output_times(options.times, start, form.t[1], options.initial is not None)
    events = events_for(problem, options.event, options.steady)
    check_parameters(form, sets[0], times[-1], options.steady, events)
    stated, fixed = stated_breaks(problem, options.breaks)
    knots = survey_times(form.graph.in_time, sets[0], start, times[-1])
    found = scheme.discretised(
        Request(problem, options, given, start, times, sets, knots.times, alone)
    )

    atol = absolute_tolerance(found.rows or row_names(form), options.atol)
    differentiates = found.time_index == 2 or form.rates  # so that a kink makes a jump
    jumps = knots.strongest >= (Kind.KINK if differentiates else Kind.JUMP)
    breaks = Breaks(tuple(stated), knots.finder, knots.room, bool(jumps or stated or fixed))
    fixed += [] if knots.finder else knots.times.tolist()
    count, dt = len(stated) + len(fixed), found.dt
    budget = max(1, WORK_A_SLICE // found.work)
    design = StaticConfig(
        method=found.method,
        solver=found.solver,
        max_steps=int(options.max_steps),
        scan_length=None,
        breaks=breaks if count or knots.finder else None,
        events=events,
        sampling=None,
        steady=bool(options.steady),
    )
    if dt:
        design = _with_fixed_steps(design, found, (times[-1] - start) / dt, count, knots, budget)
        rtol = 1e-10 if in_double() else 1e-5  # for Newton's method within a step
    else:
        # Each break takes a step. The limit shapes the program, so it is raised only for many.
        more = len(knots.times) if len(knots.times) > design.max_steps // 10 else 0
        taped = None if _is_stated("max_steps", problem, given) else found.taped_steps
        design = design._replace(max_steps=design.max_steps + more, taped_steps=taped)
        rtol = options.rtol or (found.rtol if in_double() else 1e-3)

    cache, key = found.space.system.cache, (found.space, design)
    if key not in cache:
        recipe = _recipe(problem, options, sets) if found.on_disk else None
        cache[key] = Program(found.space, design, recipe)
    scalars = (np.asarray(a, float) for a in (times, start, dt or 0, rtol, atol, fixed))
    with jax.ensure_compile_time_eval():
        arrays = jax.device_put(jax.tree.map(_typed, (found.mesh, *scalars)))
    options = options.but(method=found.method, dt=dt, rtol=None if dt else rtol, order=found.order)
    numbers = RuntimeArgs(*arrays, None)  # type: ignore[call-arg]
    remake = partial(make_plan, scheme)
    return found.new_plan(
        problem, options, cache[key], numbers, found.axes, times, budget, given, remake
    )


def _is_stated(option: str, problem: Problem, given: Options) -> bool:
    return option in given.stated or option in problem.options


def _with_fixed_steps(
    design: StaticConfig, found: Discretised, steps: float, breaks: int, knots: Knots, budget: int
) -> StaticConfig:
    """`steps` would fill the span, and each of the `breaks` cuts one in two."""
    if steps > MAX_FIXED_STEPS:
        raise ProblemError(f"dt: {found.dt:g} would take over {MAX_FIXED_STEPS:,} steps. Raise it.")
    expected = max(1, math.ceil(steps - 1e-9)) + breaks + len(knots.times) * bool(knots.finder)
    most = expected + knots.room  # as other parameters may bring more switches
    return design._replace(
        max_steps=most,
        scan_length=math.ceil(expected / math.ceil(expected / budget)),
        sampling=None if found.space.autonomous else sampling_in_time(found.space.form, most),
    )


def _typed(values: Any) -> np.ndarray:
    values = np.asarray(values)
    return values.astype(jnp.result_type(float)) if values.dtype.kind == "f" else values


def _fingerprint(value: Any) -> Any:
    if isinstance(value, str | float | int):
        return type(value), value
    if isinstance(value, list | tuple):
        return tuple(map(_fingerprint, value))
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, str(value.dtype), np.asarray(value).tobytes()
    if isinstance(value, Mapping):
        return _fingerprint(list(value.items()))
    return type(value), value


def _recipe(problem: Problem, options: Options, sets: Sequence[Any]) -> str | None:
    """Return a digest of all that planning starts from, unless that holds a Python function."""
    text = problem._form.cache.get("text")
    if text is None or options.initial is not None or has_function(options.event):
        return None
    leaves, tree = jax.tree.flatten((problem.parameters, list(sets)))
    # The tolerances reach a program as data, and do not shape it.
    shaping = vars(options.but(rtol=None, atol=None))
    given = (text, in_double(), dict(problem.options), shaping, leaves, str(tree))
    return hashlib.sha256(repr(_fingerprint(given)).encode()).hexdigest()
