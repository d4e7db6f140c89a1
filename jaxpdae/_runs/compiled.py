"""A run as functions that JAX can trace: its beginning, its loop, its finish, and the whole."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.loop_primitives import in_groups
from .._linalg.solver import NO_PIVOT_FALLBACK
from .._semidiscrete import Data
from .._space.averaging import Averaging
from .._space.border import whole_system
from .._space.slots import as_shown, filled
from .._space.system import System
from .._stepping import adjoint
from .._stepping.driver import Inputs, Loop
from .._stepping.initial import consistent
from .._stepping.methods import METHODS
from .._stepping.scales import starting_sizes
from .._stepping.status import Status
from .._stepping.step import Tolerance
from . import checks
from .events import Event, value_of
from .finish import Page, Verdict, judged, shown
from .guard import guard_of
from .knots import Breaks, knots_of
from .outputs import read_where_sampled
from .records import InitialState, Measures, Outcome, RuntimeArgs
from .start import initial_state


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
                system.form,
                system.defaults,
                design,
                partial(read_where_sampled, system),
                system.degree == 1,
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
        t, span = lax.stop_gradient((start, span))
        status = in_groups(partial(checks.status_at_start, self.system, fixed, t, u, span))
        status = jnp.where(complete, status, Status.SWITCHES).astype(jnp.int32)
        rules = {name: array for name, array in data.mesh.items() if name not in numbers.mesh}
        return InitialState(rules, knots, u0, corrections, status)

    def measures(self, numbers: RuntimeArgs, begun: InitialState) -> Measures:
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
        dt = jnp.where(numbers.dt > 0, numbers.dt, first)
        return Measures(jnp.ptp(begun.u0, axis=1), sizes, atol[:, None], dt, longest)

    def inputs(
        self,
        params: Any,
        numbers: RuntimeArgs,
        begun: InitialState,
        measures: Measures | None = None,
    ) -> Inputs:
        ranges, sizes, atol, dt, longest = measures or self.measures(numbers, begun)
        return Inputs(
            Data(params, numbers.mesh | begun.rules, ranges, sizes),
            begun.knots,
            numbers.times,
            begun.u0,
            Tolerance(numbers.rtol, atol, sizes),
            dt,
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
    ) -> Outcome:
        given = lax.stop_gradient((numbers, inputs.data, begun, result, more_scores or {}))

        def judge() -> Verdict:
            numbers, data, begun, result, scores = given
            page = Page(numbers.times, len(numbers.times), result.frames, len(numbers.times))
            return judged(self, numbers, data, begun, result, page, scores if diagnose else None)

        verdict = in_groups(judge)
        # The time of an event has a derivative.
        t_end = jnp.where(jnp.isfinite(verdict.valid[1]), verdict.t_end, result.reached)
        verdict = verdict._replace(t_end=t_end)
        frames = (numbers.times, result.frames, (begun.u0, result.u))
        u, u_end = shown(self, numbers, inputs.data, verdict, *frames)
        return Outcome(u, u_end, t_end, verdict.status, verdict.stats)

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
