"""A run as a compiled program: whole, or a slice of its steps at a time."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.loops import time_loop
from .._linalg.one_kernel import ONE_THREAD
from .._linalg.solver import UNAIDED
from .._space.assembly import Data
from .._space.grid import REACH, Mesh
from .._space.inflow import conditions_fit
from .._space.system import System
from .._stepping import adjoint
from .._stepping.initial import consistent
from .._stepping.loop import Inputs, Loop, State, resolution
from .._stepping.methods import METHODS
from .._stepping.status import Status
from .._stepping.step import Tolerance


class Numbers(NamedTuple):
    """What may change from run to run without compiling again, parameters aside."""

    mesh: Mesh
    times: Any
    start: Any
    dt: Any  # zero for adaptive steps
    rtol: Any
    atol: Any  # (fields,), zero where automatic
    breaks: Any
    values: Any  # (fields, nodes) to continue from, or None
    patience: Any = np.int32(2**31 - 1)  # a limit on the steps that is lower than max_steps


class Outcome(NamedTuple):
    u: Array  # (times, nodes, fields)
    u_end: Array
    t_end: Array
    status: Array
    stats: dict[str, Array]


Progress = tuple[Array, Array, State]
"""The initial state, its corrections, and the state of the loop."""

PIVOTS_IN_DOUBT = (Status.NOT_FINITE, Status.INITIAL_VALUES)
"""Endings of an unaided run that the fallback may cure."""


def all_nodes(system: System, u: Array) -> Array:
    """Turn (..., fields, unknown nodes) into (..., nodes, fields), both ends included."""
    u = jnp.concatenate([u, u[..., :1]], axis=-1) if system.form.periodic else u
    return jnp.swapaxes(u, -1, -2)


def initial_state(system: System, solver: str) -> Callable[..., tuple[Array, Array]]:
    """Return (params, mesh, t, values or None) -> (consistent state, corrections (2, fields))."""
    form = system.form

    def find(params: Any, mesh: Mesh, t: Any, values: Any) -> tuple[Array, Array]:
        given = frozenset(form.initial if values is None else range(form.size))
        x = mesh["x"][REACH:-REACH]
        if values is None:
            nodes = jnp.append(x, form.x[1]) if form.periodic else x
            profiles = {**form.guess, **form.initial}
            columns = [
                profiles[j](t, nodes, params) if j in profiles else 0 * nodes
                for j in range(form.size)
            ]
            values = jnp.stack(columns)
        values = values[:, : len(x)]
        u = consistent(system, given, solver)(Data(params, mesh), t, values)
        moved = jnp.abs(lax.stop_gradient(u - values))
        moved *= np.array([j in given for j in range(form.size)])[:, None]
        return u, jnp.stack([moved[:, 1:-1].max(axis=1), jnp.maximum(moved[:, 0], moved[:, -1])])

    if ("initial state", solver) not in system.cache:
        system.cache["initial state", solver] = jax.jit(find)
    return system.cache["initial state", solver]


def _field_scales(u: Array) -> Array:
    """A field that starts at zero, or at rounding level, borrows the scale of the others."""
    size = jnp.max(jnp.abs(u), axis=1)
    largest = jnp.max(size)
    borrowed = jnp.where(largest > 0, jnp.minimum(largest, 1.0), 1.0)
    return jnp.where(size > jnp.finfo(u.dtype).eps ** 0.75 * borrowed, size, borrowed)


class Program:
    """One method on one system. Its functions are compiled once for each shape."""

    def __init__(
        self,
        system: System,
        method: str,
        solver: str,
        max_steps: int,
        scan_length: int | None,
        breaks: tuple[Callable[[Any], Any], ...] | None,
        event: Callable[..., Any] | None,
    ) -> None:
        self.system, self.method, self.solver, self.breaks = system, method, solver, breaks
        key = ("stepper", method, solver, scan_length is None)
        if key not in system.cache:
            system.cache[key] = METHODS[method].build(system, solver, scan_length is None)

        def watched(data: Data, t: Array, u: Array) -> Array:
            assert event is not None
            x = data.mesh["x"][REACH:-REACH]
            x = jnp.append(x, system.form.x[1]) if system.form.periodic else x
            return jnp.asarray(event(t, x, all_nodes(system, u), data.params), float).reshape(())

        everything = frozenset(range(system.size))
        self.loop = Loop(
            METHODS[method],
            system.cache[key],
            max_steps,
            scan_length,
            restore=None if breaks is None else consistent(system, everything, solver),
            event=watched if event else None,
            autonomous=system.structure.autonomous,
            timid=solver == UNAIDED,
        )
        self.whole = jax.jit(self._whole, static_argnames="forward")
        self.slice = jax.jit(self._slice, compiler_options=ONE_THREAD)
        self._blank: tuple[tuple[int, int], Progress] | None = None
        self._settings = (max_steps, scan_length, breaks, event)

    @cached_property
    def unaided(self) -> "Program":
        """The same run without the fallback for bad pivots, to be tried first."""
        if self.solver != "sweep":
            return self
        return Program(self.system, self.method, UNAIDED, *self._settings)

    def knots(self, params: Any, numbers: Numbers) -> Array:
        start, end = numbers.start, numbers.times[-1]
        if self.breaks is None:
            return jnp.stack([start, end])
        stated = jnp.array([time(params) for time in self.breaks], float)
        knots = jnp.concatenate([stated, numbers.breaks])
        knots = jnp.append(jnp.sort(jnp.clip(knots, start, end)), end)
        # Times that differ only by rounding become one.
        close = 16 * resolution(jnp.append(knots, start))
        last_near = jnp.sum(knots[None] <= knots[:, None] + close, axis=1) - 1
        knots = jnp.where(knots < start + close, start, knots[last_near])
        return jnp.concatenate([start[None], knots[:-1], end[None]])

    def inputs(self, params: Any, numbers: Numbers, u0: Array) -> Inputs:
        data = Data(params, numbers.mesh, jnp.ptp(u0, axis=1))
        span = numbers.times[-1] - numbers.start
        u = lax.stop_gradient(u0)
        fit = conditions_fit(self.system, lax.stop_gradient(data), numbers.start, u, surplus=True)
        status = jnp.where(fit, Status.RUNNING, Status.CONDITIONS)
        status = jnp.where(jnp.isfinite(u).all(), status, Status.INITIAL_VALUES)
        typical = _field_scales(u)
        atol = jnp.where(numbers.atol > 0, numbers.atol, 1e-2 * numbers.rtol * typical)
        # Data that vary in time are looked at often enough for a pulse to be noticed.
        longest = span if self.system.structure.autonomous else span / 10
        first = jnp.minimum(span * numbers.rtol**0.25, longest)
        return Inputs(
            data,
            self.knots(params, numbers),
            numbers.times,
            u0,
            Tolerance(numbers.rtol, atol[:, None], typical),
            jnp.where(numbers.dt > 0, numbers.dt, first),
            longest,
            status,
            numbers.patience,
        )

    def begin(self, params: Any, numbers: Numbers) -> Progress:
        find = initial_state(self.system, self.solver)
        u0, corrections = find(params, numbers.mesh, numbers.start, numbers.values)
        return u0, corrections, self.loop.start(self.inputs(params, numbers, u0))

    def blank(self, params: Any, numbers: Numbers) -> Progress:
        """Return the progress to hand to the first slice. The last one made is kept."""
        key, kept = (len(numbers.times), len(numbers.mesh["x"])), self._blank
        if kept is None or kept[0] != key:
            shapes = jax.eval_shape(self.begin, params, numbers)
            zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
            kept = self._blank = key, jax.device_put(zeros)
        return kept[1]

    def _slice(
        self, params: Any, numbers: Numbers, so_far: Progress, budget: Any
    ) -> tuple[Progress, Outcome]:
        """Take up to `budget` steps. Progress that is all zeros stands for the beginning."""
        fresh = so_far[2].status != Status.RUNNING
        u0, corrections, state = lax.cond(
            fresh, lambda: self.begin(params, numbers), lambda: so_far
        )
        inputs = self.inputs(params, numbers, u0)
        state = time_loop(partial(self.loop.advance, inputs, state, budget), sure=True)
        outcome = self.finish(params, numbers, u0, corrections, adjoint.result_of(state))
        return (u0, corrections, state), outcome

    def _whole(self, params: Any, numbers: Numbers, forward: bool = False) -> Outcome:
        """With `forward` it has derivatives in forward mode only, and those are cheaper."""
        params = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), params)
        u0, corrections, _ = self.begin(params, numbers)
        run = adjoint.run_bare if forward else adjoint.run
        result = run(self.loop, self.inputs(params, numbers, u0))
        return self.finish(params, numbers, u0, corrections, result)

    def finish(
        self, params: Any, numbers: Numbers, u0: Array, corrections: Array, result: adjoint.Result
    ) -> Outcome:
        system, times, status = self.system, numbers.times, result.counts[0]
        frames, t_end = result.frames, result.reached
        frames = jnp.where((times <= numbers.start)[:, None, None], u0[None], frames)
        data, t, u, seen = lax.stop_gradient((Data(params, numbers.mesh), t_end, result.u, frames))
        if system.closure.hyperbolic:
            fit = jax.vmap(lambda t, u: conditions_fit(system, data, t, u, False))(times, seen)
            broken = ~fit.all() & (status != Status.CONDITIONS) & (status != Status.RUNNING)
            since = times[jnp.argmin(fit)]
            status, t_end = (
                jnp.where(broken, Status.INFLOW, status),
                jnp.where(broken, since, t_end),
            )
            frames = jnp.where((broken & (times >= since))[:, None, None], jnp.nan, frames)
        # At a break the state belongs to the time just before it.
        t = t if self.breaks is None else t - resolution(times)
        residual = jnp.max(jnp.abs(system.constraints.residual(data, t, u)))
        stats = {
            "steps": result.counts[1],
            "rejected": result.counts[2],
            "constraint_residual": residual,
            "initial_correction": corrections[0],
            "boundary_correction": corrections[1],
        }
        u_all, u_end = all_nodes(system, frames), all_nodes(system, result.u)
        return Outcome(u_all, u_end, t_end, status.astype(jnp.int32), stats)
