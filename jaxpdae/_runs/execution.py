"""Running a plan, with or without traced values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from .._errors import quoted
from .._problem.form import SIDES
from .._semidiscrete import Equations
from .._space.slots import in_slots
from .._stepping.driver import State
from .._stepping.status import Status
from .compiled import PIVOTS_IN_DOUBT, Beginning, Numbers, Outcome, Program
from .options import Options
from .planning import Plan, plan_at, plan_for, plan_with
from .sliced import Given, Sliced, sliced
from .solution import Origin, Solution
from .steady import SteadyProgram

Progress = Callable[[float], None]
Watch = Callable[[Any, State], int]
"""Is shown the knots and the state during a run, and says after how many steps to look again."""


def is_traced(tree: Any) -> bool:
    """Say whether a transform is at work, through these values or around the call."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        return True
    with jax.core.eval_context():
        plain = jax.extend.core.get_opaque_trace_state()
    return bool(jax.extend.core.get_opaque_trace_state() != plain)


def strongly_typed(params: Any) -> Any:
    """Give all leaves one type, so that 1, 1.0 and np.float64(1) share a compiled program."""
    dtype = jax.dtypes.canonicalize_dtype(np.float64)

    def typed(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return jnp.asarray(leaf, dtype) if leaf.ndim == 0 or leaf.dtype.kind == "f" else leaf
        leaf = np.asarray(leaf)
        return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(typed, params)


def with_rules(plan: Plan, params: Any) -> tuple[Numbers, bool]:
    """Return the numbers with the rules for concrete parameters, and whether those suffice."""
    program, numbers = plan.program, plan.numbers
    live = [r for r in (program.system.rules, program.design.start) if r and r.live]
    if not live:
        return numbers, True
    key, kept = [np.asarray(a).tobytes() for a in jax.tree.leaves(params)], plan.cache.get("rules")
    if kept is None or kept[0] != key:
        rules = {name: a for r in live for name, a in r.now(params, plan.nodes).items()}
        enough = all(rules[f"{r.name} doubt"][0] <= 1 for r in live)
        kept = plan.cache["rules"] = key, numbers.mesh | rules, enough
    return numbers._replace(mesh=kept[1]), kept[2]


def _sliced(plan: Plan, program: Program, params: Any) -> tuple[Sliced, Given]:
    """Return what runs the program, compiled, and what it is given. They are kept."""
    numbers, kept = with_rules(plan, params)[0], plan.cache.get((program, plan.slots))
    if kept is None or any(old is not new for old, new in zip(kept[0], numbers, strict=True)):
        runner, spread = sliced(program, plan.slots or len(plan.nodes), len(plan.times)), numbers
        if plan.slots:
            periodic = program.system.form.periodic
            mesh, values = in_slots(numbers.mesh, numbers.values, plan.slots, periodic)
            spread = numbers._replace(mesh=mesh, values=values)
        given = runner.given(spread, program.design.max_steps, plan.budget)
        runner.compile(params, given)
        kept = plan.cache[program, plan.slots] = numbers, runner, given
    elif isinstance(kept[2].unseen, np.ndarray):
        # Moving the numbers to the device pays only if they are used again.
        kept = plan.cache[program, plan.slots] = *kept[:2], jax.device_put(kept[2])
    return kept[1:]


def consistent_start(plan: Plan, params: Any) -> Any:
    runner, given = _sliced(plan, plan.program.unaided, params)
    return runner.first(params, given)[1].u0


def _in_slices(
    plan: Plan, program: Program, params: Any, progress: Progress | None, watch: Watch | None
) -> tuple[State, Outcome, int]:
    runner, given = _sliced(plan, program, params)

    def look(begun: Beginning, state: State) -> int:
        if progress:
            start = float(plan.numbers.start)
            progress((float(state.t) - start) / (plan.times[-1] - start))
        return min(watch(begun.knots, state), plan.budget) if watch else plan.budget

    def unseen(knots: Any) -> Any:
        with np.errstate(all="ignore"):
            found = program.unseen(params, plan.numbers, np.asarray(knots))
        return np.zeros(2) if found is None else found

    given = given._replace(budget=np.int32(1)) if watch else given
    state, outcome = runner.run(params, given, look, unseen if program.design.sampling else None)
    count = len(plan.nodes)
    outcome = outcome._replace(u=jax.device_put(outcome.u[:, :count]))
    if plan.slots:
        outcome = outcome._replace(u_end=jax.device_put(np.asarray(outcome.u_end)[:count]))
    return state, outcome, int(outcome.status)


def _is_singular(rows: Equations, at: tuple[Any, ...], h: Any) -> Any:
    """Say whether an implicit Euler step has finite equations, but no finite solution."""
    rhs, matrix = rows.residual(*at), rows.jacobian("u", *at) + rows.jacobian("ut", *at) * (1 / h)
    finite = jnp.stack([jnp.abs(part).max() for part in jax.tree.leaves((rhs, matrix))]) < 1e30
    change = rows.factored(matrix, solver="pivoted")[0].apply(rhs, False)
    return finite.all() & ~jnp.isfinite(change).all()


def _concretely(plan: Plan, params: Any, *observers: Any) -> Outcome:
    program, numbers = plan.program, with_rules(plan, params)[0]
    if isinstance(program, SteadyProgram):
        return program.concretely(params, numbers)
    state, outcome, status = _in_slices(plan, program.unaided, params, *observers)
    if status in PIVOTS_IN_DOUBT and program.unaided is not program:
        state, outcome, status = _in_slices(plan, program, params, *observers)
    if status == Status.NOT_FINITE and plan.options.dt:
        at = (program.system.data(params, numbers.mesh), state.t + state.h, state.carry.u)
        if jax.jit(partial(_is_singular, program.semidiscrete.equations))(at, state.h):
            outcome = outcome._replace(status=jnp.int32(Status.SINGULAR))
    return outcome


def _notes(plan: Plan) -> tuple[str, ...]:
    """Return the doubts that hold for any parameters."""
    system = plan.program.system
    return tuple(
        f'the {side} condition "{conditions.labels[k]}" sets a slope of '
        f"{quoted(np.array(system.form.fields)[end.slopes[k]])} for waves that enter, which may "
        "let them grow or leak. State the value of what enters, or a zero velocity for a wall."
        for side, conditions, end in zip(
            SIDES, system.form.boundary, system.closure.ends, strict=True
        )
        for k in end.unsure
    )


def recorded_options(given: Options) -> dict[str, Any]:
    """Return the options that a solution keeps."""
    left_out: tuple[str, ...] = ("grid", "times", "initial", "tol", "estimate")
    left_out += () if given.steady else ("steady",)
    options = {k: v for k, v in vars(given).items() if k not in left_out}
    return options | {"continued": given.initial is not None}


def origin_of(plan: Plan) -> Origin:
    problem = plan.problem
    if "origin" not in plan.cache:
        again = partial(rerun, problem, plan.options.but(grid=plan.nodes))
        plan.cache["origin"] = Origin(
            problem.name,
            tuple(column.name for column in problem._form.columns),
            plan.times,
            plan.nodes,
            recorded_options(plan.options),
            problem.text,
            again,
            _notes(plan),
            plan.program.system.degree,
            problem._form.columns,
            problem._form.units,
        )
    return plan.cache["origin"]


def run(
    plan: Plan, params: Any, progress: Progress | None = None, watch: Watch | None = None
) -> Solution:
    params = strongly_typed(params)
    plan = plan_with(plan, params)
    if is_traced((params, plan.numbers.values)):
        outcome = plan.program.whole(params, plan.numbers)
    else:
        # These parameters' data may be finer than those that the plan was made for.
        suited = plan if with_rules(plan, params)[1] else plan_at(plan, params)
        outcome = _concretely(suited, params, progress, watch)
        if plan.program.breaks and int(outcome.status) == Status.SWITCHES:
            outcome = _concretely(plan_at(plan, params), params, progress, watch)
    return solution_of(plan, params, outcome)


def solution_of(plan: Plan, params: Any, outcome: Outcome) -> Solution:
    return Solution(*outcome[:4], params, outcome.stats, origin_of(plan))  # type: ignore[call-arg]


def rerun(problem: Any, options: Options, params: Any, times: np.ndarray) -> Solution:
    return run(plan_for(problem, options.but(times=times)), params)._shown()
