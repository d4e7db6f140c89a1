"""A run as functions that JAX can trace: its beginning, its loop, its finish, and the whole."""

from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.loop_primitives import in_groups
from .._graph.nodes import Node
from .._linalg.solver import WITHOUT_FALLBACK
from .._problem.typed import without_typed
from .._semidiscrete import Data
from .._stepping import adjoint
from .._stepping.driver import Inputs, Loop
from .._stepping.keeping import KeepingLoop
from .._stepping.ramps import unless_lost
from .._stepping.retrying import RetryingLoop
from .._stepping.status import Status
from .._stepping.step import Tolerance
from .events import Event
from .guard import guard_of
from .knots import knots_of
from .records import InitialState, Measures, Outcome, RuntimeArgs, StaticConfig
from .space import Differentiable, Ended, Space

PIVOTS_IN_DOUBT = (Status.NOT_FINITE, Status.INITIAL_VALUES)
"""Endings of a run without the fallback for bad pivots, which that may cure."""

_MOST_STEPS_CHECKED = 1_000_000

_LOOKS_AT_DATA = 10
"""The fewest steps of a run whose data vary in time, even if they show no jump or peak."""


class Program:
    """One method on one space. Its functions are compiled once for each shape.

    A `recipe` lets them be found on disk; see `disk_cache.py`.
    """

    def __init__(self, space: Space, design: StaticConfig, recipe: str | None = None) -> None:
        self.space, self.design, self.recipe = space, design, recipe
        self.system, self.semidiscrete = space.system, space.semidiscrete
        self.solver, self.breaks = design.solver, design.breaks
        self.whole = jax.jit(self._whole, static_argnames="forward")
        self.without_derivatives = jax.jit(partial(self._outcome, run=None, diagnose=True))
        """For a steady state, which then compiles one loop less."""

    @cached_property
    def loop(self) -> Loop:
        """Building it traces the stencils, which a program from the cache can do without."""
        with jax.core.eval_context():
            loop = self._built_loop()
        if self.solver == "cyclic" and self.without_fallback is not self:
            return RetryingLoop.of(loop, self.without_fallback.loop.stepper)
        return loop

    def _built_loop(self) -> Loop:
        space, design = self.space, self.design
        method, adaptive = space.method(design.method), design.scan_length is None
        key = ("stepper", self.semidiscrete, method, self.solver, adaptive)
        if key not in self.system.cache:
            self.system.cache[key] = method.build(self.semidiscrete, self.solver, adaptive)
        loop = Loop(
            method,
            self.system.cache[key],
            design.max_steps,
            design.scan_length,
            restore=space.restore(self.solver) if self.breaks and self.breaks.restores else None,
            events=self._events if design.events else None,
            autonomous=space.autonomous,
            stop_on_nan=self.solver in WITHOUT_FALLBACK.values(),
            limited=space.limited,
            vectors=space.vectors,
            taped_steps=design.taped_steps,
            page=design.page,
            guard=guard_of(space.form, space.defaults, design, space.read, space.has_cells),
        )
        # A ramp is far steeper than what surrounds it, so no factors outlast a step near one.
        if method.keeps and not loop.guard.switches and not design.steady:
            if keeping := method.keeps(self.semidiscrete, adaptive):
                return KeepingLoop.of(loop, keeping)
        return loop

    def _events(self, data: Data, t: Array, state: Array) -> Array:
        return jnp.stack([self._event(event, data, t, state) for event in self.design.events])

    def _event(self, event: Event, data: Data, t: Array, state: Array) -> Array:
        """Return the user's function, or an expression's largest value over the nodes."""
        if not isinstance(event, Node):
            nodes, fields = self.space.fields_at_nodes(data, t, state)
            return jnp.asarray(event(t, nodes, fields, without_typed(data.params)), float).reshape(
                ()
            )
        values = self.space.value_at_nodes(data, t, state, event)
        # Not `max`: its derivative is NaN if the compiler computes the values twice, unequally.
        return values.ravel()[jnp.argmax(values)] if values.ndim else values

    @cached_property
    def without_fallback(self) -> "Program":
        """The same run without the fallback for bad pivots, to be tried first."""
        # A steady state's matrix has no mass in it, and is too often in need of pivots.
        solver = WITHOUT_FALLBACK.get(self.solver)
        if solver is None or self.design.steady or not self.space.can_spare_fallback:
            return self
        return Program(self.space, self.design._replace(solver=solver), self.recipe)

    def knots(self, params: Any, numbers: RuntimeArgs) -> tuple[Array, Any]:
        return knots_of(self.breaks, params, numbers.breaks, numbers.times, numbers.start)

    def begin(self, params: Any, numbers: RuntimeArgs) -> InitialState:
        begun = self.space.begin(params, numbers, self.design)
        knots, complete = self.knots(params, numbers)
        status = jnp.where(complete, begun.status, Status.SWITCHES).astype(jnp.int32)
        return begun._replace(knots=knots, status=status)

    def measures(self, params: Any, numbers: RuntimeArgs, begun: InitialState) -> Measures:
        span = numbers.times[-1] - numbers.start
        longest = span if self.space.autonomous else span / _LOOKS_AT_DATA
        data = Data(params, numbers.mesh | begun.rules)
        found = self.space.measures(data, numbers, begun, longest)
        first = jnp.minimum(found.dt, found.longest)
        return found._replace(dt=jnp.where(numbers.dt > 0, numbers.dt, first))

    def inputs(
        self,
        params: Any,
        numbers: RuntimeArgs,
        begun: InitialState,
        measures: Measures | None = None,
    ) -> Inputs:
        ranges, sizes, atol, dt, longest = measures or self.measures(params, numbers, begun)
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
            begun.memory,
        )

    def _whole(self, params: Any, numbers: RuntimeArgs, forward: bool = False) -> Outcome:
        """With `forward` it is cheaper: no diagnostics, and derivatives in forward mode only."""
        run = adjoint.run_bare if forward else adjoint.run
        return self._outcome(params, numbers, run, diagnose=not forward)

    def _outcome(
        self, params: Any, numbers: RuntimeArgs, run: Differentiable | None, diagnose: bool
    ) -> Outcome:
        params = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), params)
        begun, inputs_for = self.begin(params, numbers), partial(self.inputs, params, numbers)
        if self.design.steady:
            ended = self.space.steady_state(self.loop, self.design, inputs_for, numbers, begun, run)
            ended = self._at_switches(ended)
            return self.space.finish(
                self.design, ended if diagnose else ended._replace(scores=None)
            )
        assert run is not None
        inputs = inputs_for(begun)
        return self.finish(numbers, inputs, begun, run(self.loop, inputs), diagnose)

    def _at_switches(self, ended: Ended) -> Ended:
        """Give a steady state no derivative if it has a front that no ramp follows."""
        if (switches := self.loop.guard.switches) is None:
            return ended
        result = ended.result
        lost = unless_lost(
            switches.of_derivatives, ended.data, [result.reached] * 3, [result.u] * 3
        )
        return ended._replace(
            result=result._replace(frames=result.frames + lost, u=result.u + lost)
        )

    def finish(
        self,
        numbers: RuntimeArgs,
        inputs: Inputs,
        begun: InitialState,
        result: adjoint.Result,
        diagnose: bool = True,
    ) -> Outcome:
        scores: dict[str, Any] | None = {} if diagnose else None
        if diagnose and self.checks_sampling:
            given = lax.stop_gradient((inputs.data.params, numbers, begun.knots))
            scores = {"steps": in_groups(partial(self.unseen, *given))}
        outcome = self.space.finish(self.design, Ended(numbers, inputs.data, begun, result, scores))
        return outcome.with_event(result.event)

    @property
    def checks_sampling(self) -> bool:
        """Whether fixed steps may miss some data, and are few enough to be checked for that."""
        return self.design.sampling is not None and self.design.max_steps <= _MOST_STEPS_CHECKED

    def unseen(self, params: Any, numbers: RuntimeArgs, knots: Any) -> Any:
        """Return a score, above 1 if the data change between fixed steps, and when.

        If `knots` is a NumPy array, NumPy does the work, and nothing is compiled.
        """
        sampling, count = self.design.sampling, self.design.max_steps
        assert sampling is not None
        xp = np if isinstance(knots, np.ndarray) else jnp
        start, dt = xp.asarray(numbers.start), xp.asarray(numbers.dt)
        steps = xp.minimum(start + dt * xp.arange(count + 1, dtype=knots.dtype), knots[-1])
        steps = xp.sort(xp.concatenate([steps, knots]))
        return sampling.unseen(params, steps, *sampling.marks(params, steps, sampling.room)[:2])
