"""A run as functions that JAX can trace: its beginning, its loop, its finish, and the whole."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.solver import NO_PIVOT_FALLBACK
from .._semidiscrete import Data
from .._space.averaging import Averaging
from .._space.border import of_fields, whole_system
from .._space.grid import Mesh
from .._space.resolution import resolution_indicators
from .._space.slots import as_shown, filled
from .._space.system import System
from .._stepping import adjoint
from .._stepping.driver import Inputs, Loop, resolution
from .._stepping.initial import consistent
from .._stepping.methods import METHODS
from .._stepping.scales import starting_sizes
from .._stepping.status import Status
from .._stepping.step import Tolerance
from . import checks, diagnostics
from .events import Event, value_of
from .guard import guard_of, unseen_sources
from .knots import Breaks, knots_of
from .outputs import beyond_tables, read_at_nodes, read_where_sampled, with_outputs
from .start import initial_state

NO_LIMIT = 2**31 - 1


class RuntimeArgs(NamedTuple):
    """What may change from run to run without compiling again, parameters aside."""

    mesh: Mesh
    times: Any
    start: Any
    dt: Any  # zero for adaptive steps
    rtol: Any
    atol: Any  # (rows,), zero where automatic
    breaks: Any
    values: Any  # (rows, nodes) to continue from, or None
    step_limit: Any = np.int32(NO_LIMIT)  # a limit on the steps that is lower than max_steps


class Steadiness(NamedTuple):
    """How a steady state is found."""

    timeless: bool  # the problem has no t, so any evolution is a made-up one
    guessed: bool  # the user has given a guess


class StaticConfig(NamedTuple):
    """What, besides the system and the shapes of the numbers, a compiled program is made for."""

    method: str
    solver: str
    max_steps: int
    scan_length: int | None  # None for adaptive steps
    breaks: Breaks | None
    event: Event | None
    start: Averaging | None  # of the initial values
    sampling: Averaging | None  # checks that fixed steps see the data
    steady: Steadiness | None = None
    page: int | None = None  # frames that are held at a time, if not all


class Page(NamedTuple):
    """Which frames a result holds, if not all."""

    times: Any
    count: Any  # of those that are to be checked; the others fill the page up


class Outcome(NamedTuple):
    u: Any  # (times, nodes, columns), as in `Form.columns`
    u_end: Any
    t_end: Array
    status: Array
    stats: dict[str, Array]


class InitialState(NamedTuple):
    """What a run works out before its first step."""

    rules: Mesh  # what the parameters add to the mesh
    knots: Array
    u0: Array
    corrections: Array
    status: Any
    memory: Any = None  # for the first step, if not zeros
    sizes: Any = None  # of the fields and scalars, unless u0 shows them


PIVOTS_IN_DOUBT = (Status.NOT_FINITE, Status.INITIAL_VALUES)
"""Endings of a run without the fallback for bad pivots, which that may cure."""

_MOST_STEPS_CHECKED = 1_000_000


class Program:
    """One method on one system. Its functions are compiled once for each shape."""

    def __init__(self, system: System, design: StaticConfig, recipe: str | None = None) -> None:
        self.system, self.design, self.recipe = system, design, recipe
        self.solver, self.breaks = design.solver, design.breaks
        self.semidiscrete = whole_system(system, design.steady is not None)
        self.whole = jax.jit(self._whole, static_argnames="forward")

    @cached_property
    def loop(self) -> Loop:
        """Building it traces the stencils, which a program from the cache can do without."""
        with jax.core.eval_context():
            return self._built_loop()

    def _built_loop(self) -> Loop:
        system, design, whole = self.system, self.design, self.semidiscrete
        method, adaptive = METHODS[design.method], design.scan_length is None
        key = ("stepper", design.method, self.solver, adaptive)
        if key not in whole.cache:
            whole.cache[key] = method.build(whole, self.solver, adaptive)
        everything, restores = frozenset(range(whole.size)), self.breaks and self.breaks.restores
        return Loop(
            method,
            whole.cache[key],
            design.max_steps,
            design.scan_length,
            restore=consistent(whole, everything, self.solver) if restores else None,
            event=partial(value_of, design.event, system) if design.event else None,
            autonomous=whole.traits.autonomous,
            stop_on_nan=self.solver == NO_PIVOT_FALLBACK,
            limited=system.limited,
            page=design.page,
            guard=guard_of(
                system.form, system.defaults, design, partial(read_where_sampled, system)
            ),
        )

    @cached_property
    def without_fallback(self) -> "Program":
        """The same run without the fallback for bad pivots, to be tried first."""
        # A beam with index 2 at a clamped end has a zero pivot there, so the try would be wasted.
        if self.solver != "sweep" or (
            self.system.structure.has_undamped_waves and self.system.index == 2
        ):
            return self
        return type(self)(self.system, self.design._replace(solver=NO_PIVOT_FALLBACK), self.recipe)

    def knots(self, params: Any, numbers: RuntimeArgs) -> tuple[Array, Any]:
        return knots_of(self.breaks, params, numbers.breaks, numbers.times, numbers.start)

    def begin(self, params: Any, numbers: RuntimeArgs) -> InitialState:
        data, start = self.system.data(params, numbers.mesh), numbers.start
        if self.design.start:
            data = data._replace(mesh=self.design.start.completed(params, data.mesh))
        u0, corrections = initial_state(self.system, self.solver)(data, start, numbers.values)
        u0 = filled(data.mesh, u0)
        knots, complete = self.knots(params, numbers)
        fixed, u = lax.stop_gradient((data, as_shown(data.mesh, u0)))
        fixed, span = fixed._replace(sizes=starting_sizes(u)), numbers.times[-1] - start
        status = checks.status_at_start(self.system, fixed, start, u, span)
        status = jnp.where(complete, status, Status.SWITCHES).astype(jnp.int32)
        rules = {name: array for name, array in data.mesh.items() if name not in numbers.mesh}
        return InitialState(rules, knots, u0, corrections, status)

    def inputs(self, params: Any, numbers: RuntimeArgs, begun: InitialState) -> Inputs:
        u, span = lax.stop_gradient(begun.u0), numbers.times[-1] - numbers.start
        sizes = starting_sizes(u)
        # A density that drifts in a field keeps its sign only if its smallest values count.
        least = jnp.maximum(u.min(axis=1), jnp.finfo(u.dtype).eps * sizes)
        densities = np.pad(self.system.densities, (0, len(u) - self.system.size))
        least = jnp.where(densities & (u.min(axis=1) > 0), least, 0)
        atol = jnp.where(numbers.atol > 0, numbers.atol, 1e-2 * numbers.rtol * least)
        # Data that vary in time are looked at often, whatever their marks say.
        longest = span if self.loop.autonomous else span / 10
        first = jnp.minimum(span * numbers.rtol**0.25, longest)
        return Inputs(
            Data(params, numbers.mesh | begun.rules, jnp.ptp(begun.u0, axis=1), sizes),
            begun.knots,
            numbers.times,
            begun.u0,
            Tolerance(numbers.rtol, atol[:, None], sizes),
            jnp.where(numbers.dt > 0, numbers.dt, first),
            longest,
            begun.status,
            numbers.step_limit,
        )

    def _whole(self, params: Any, numbers: RuntimeArgs, forward: bool = False) -> Outcome:
        """With `forward` it is cheaper: no diagnostics, and derivatives in forward mode only."""
        params = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), params)
        begun = self.begin(params, numbers)
        inputs = self.inputs(params, numbers, begun)
        result = (adjoint.run_bare if forward else adjoint.run)(self.loop, inputs)
        return self.finish(numbers, inputs, begun, result, diagnose=not forward)

    def finish(
        self,
        numbers: RuntimeArgs,
        inputs: Inputs,
        begun: InitialState,
        result: adjoint.Result,
        diagnose: bool = True,
        more_scores: dict[str, Any] | None = None,
        page: Page | None = None,
    ) -> Outcome:
        system, status, t_end = self.system, result.counts[0], result.reached
        times, hair = numbers.times if page is None else page.times, resolution(numbers.times)
        frames = jnp.where((times <= numbers.start)[:, None, None], begun.u0[None], result.frames)
        # An earlier pass may have left frames beyond the end of this one.
        beyond = (status != Status.OK) & (times > t_end + hair)
        data, saved, first, last = lax.stop_gradient(
            (inputs.data, frames, (numbers.start, begun.u0), (t_end, result.u))
        )
        data = data._replace(sizes=jnp.maximum(data.sizes, jnp.abs(last[1]).max(axis=1)))
        if self.loop.event or self.loop.scan_length is None:
            saved = jnp.where(beyond[:, None, None], jnp.nan, saved)
        seen, span = checks.looked_at(times, saved, first, last), numbers.times[-1] - numbers.start
        saved, seen = as_shown(data.mesh, saved), (seen[0], as_shown(data.mesh, seen[1]))
        if failure := checks.late_failure(system, data, (times, saved), seen, span):
            broken = jnp.isfinite(failure[1]) & (status != Status.RUNNING)
            broken &= begun.status == Status.RUNNING
            status, t_end = (
                jnp.where(broken, *pair) for pair in zip(failure, (status, t_end), strict=True)
            )
            beyond |= broken & (times >= failure[1])
        frames = jnp.where(beyond[:, None, None], jnp.nan, frames)
        # At a break the state belongs to the time just before it.
        t = last[0] if self.breaks is None else last[0] - hair
        constraints = system.constraints.residual(*of_fields(system.form, data, t, last[1]))
        corrections = jnp.pad(begun.corrections, ((0, 0), (0, len(system.form.output_names))))
        stats = {
            "steps": result.counts[1],
            "rejected": result.counts[2],
            "constraint_residual": jnp.max(jnp.abs(constraints)),
            "initial_correction": corrections[0],
            "boundary_correction": corrections[1],
        }
        if diagnose:
            fixed, count = lax.stop_gradient(begun), None if page is None else page.count
            more = more_scores or {}
            stats["diagnostics"] = self._diagnostics(
                numbers, data, fixed, (*seen, count), result, more
            )
        # A frame at a break belongs to the time just before it too.
        before = times if self.breaks is None else jnp.maximum(times - hair, numbers.start)
        read = inputs.data._replace(sizes=data.sizes)
        u_all, u_end = with_outputs(system, read, before, frames, t_end - (last[0] - t), result.u)
        return Outcome(u_all, u_end, t_end, status.astype(jnp.int32), stats)

    def unseen(self, params: Any, numbers: RuntimeArgs, knots: Any) -> Any:
        """Return the score for data that fixed steps miss, if any can; in NumPy if `knots` is."""
        sampling, count = self.design.sampling, self.design.max_steps
        if not sampling or count > _MOST_STEPS_CHECKED:
            return None
        xp = np if isinstance(knots, np.ndarray) else jnp
        start, dt = xp.asarray(numbers.start), xp.asarray(numbers.dt)
        steps = xp.minimum(start + dt * xp.arange(count + 1, dtype=knots.dtype), knots[-1])
        steps = xp.sort(xp.concatenate([steps, knots]))
        return sampling.unseen(params, steps, *sampling.marks(params, steps, sampling.room)[:2])

    def _diagnostics(
        self,
        numbers: RuntimeArgs,
        data: Data,
        begun: InitialState,
        seen: Any,
        result: adjoint.Result,
        more: dict[str, Any],
    ) -> Array:
        system, (times, frames, count), start = self.system, seen, numbers.start
        peaks = jnp.max(jnp.where(jnp.isfinite(frames[-2:]), jnp.abs(frames[-2:]), 0), axis=(0, 2))
        # A field that was made to count despite its smallness is judged by its own size.
        sizes = jnp.where(result.counts[3:] == adjoint.RESCALED, peaks, data.sizes)
        boundary_jumps, knots = begun.corrections[1], begun.knots
        if self.breaks and self.breaks.restores:
            prescribed = np.pad(system.prescribed_in_time, (0, len(sizes) - system.size))
            boundary_jumps = jnp.where(prescribed, sizes, boundary_jumps)
        noise = 100 * numbers.rtol * sizes
        found = resolution_indicators(
            system, data, times - start, frames, count, noise, boundary_jumps
        )
        of_data = {
            n: data.mesh[f"{n} doubt"] for n in ("data", "start") if f"{n} doubt" in data.mesh
        }
        if (unseen := self.unseen(data.params, numbers, knots)) is not None:
            of_data["steps"] = unseen
        read = partial(read_at_nodes, system)
        sources = jax.vmap(partial(unseen_sources, system.form, read, data))(times, frames)
        if sources is not None:
            of_data["source"] = sources[jnp.argmax(sources[:, 0])]
        if system.form.table_names:
            of_data["table"] = beyond_tables(system, data, times, frames)
        uncontrolled = result.counts[3:] == adjoint.UNCONTROLLED
        uncontrolled = jnp.pad(uncontrolled, (0, len(system.form.output_names)))
        uncontrolled &= np.array([column.kind != "helper" for column in system.form.columns])
        return diagnostics.table(found, uncontrolled, of_data | more)
