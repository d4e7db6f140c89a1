"""The one time loop that all methods share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compiler.segments import stored
from .._semidiscrete import Data
from .control import adapt, noise_floor, watch
from .event import NO_EVENT, Events, locate
from .frames import PAGE_FULL, Keeper, blank_frames, save_frames
from .guard import Guard, Way
from .ramps import margins_for, unless_lost
from .scales import Extent, allowance, pooled
from .status import Status
from .step import Method, Step, Stepper, Tolerance, dense

T = TypeVar("T")

_SIZE_PER_ATOL = 1e8  # with the default tolerances

_SPARE_ATTEMPTS = 16
"""A NaN may come from a bad pivot, which takes another program to cure, or from a step so long that
it leaves a function's domain. Shorter steps are tried until this many and a fifth of all fail."""


class Inputs(NamedTuple):
    data: Data
    knots: Array  # the start, the break times and the end, in order
    times: Array  # of the frames
    u0: Array
    tolerance: Tolerance
    dt: Array  # the fixed step, or the first one to try
    longest: Array  # step
    status: Array  # RUNNING, unless the start has already failed
    step_limit: Array  # steps, if fewer than max_steps
    memory: Any = None  # for the first step, if not zeros


class Carry(NamedTuple):
    """What one step hands to the next, and what derivatives flow through."""

    u: Array
    memory: Any
    reached: Array
    extent: Extent | None  # None for the paper's schemes, which keep the start's


class Piece(NamedTuple):
    """The dense output of one step."""

    t: Array
    h: Array
    u: Array
    change: Array
    bends: tuple[Array, ...]

    def at(self, time: Array) -> Array:
        return dense(self.u, self.change, self.bends, (time - self.t) / self.h)


class State(NamedTuple):
    carry: Carry
    frames: Any
    t: Array
    h: Array
    since_knot: Array
    saved: Array
    steps: Array
    rejected: Array
    status: Array
    trend: Array  # three numbers that step control remembers
    passes: Array  # how many went before this one (see `scales`), and the attempts that it may take
    page_start: Any = None  # the number of the first of `frames`, if they hold only a page
    event: Any = None  # the number of the one that ended the run, if the loop has events
    usage: Any = None  # of factors that are kept; see `keeping.py`


def resolution(knots: Array) -> Array:
    """Return a time span that is just above rounding error, for times that are in order."""
    return (
        4
        * jnp.finfo(knots.dtype).eps
        * lax.stop_gradient(jnp.abs(knots[:: max(len(knots) - 1, 1)]).max())
    )


@dataclass(frozen=True, eq=False)
class Loop:
    method: Method
    stepper: Stepper
    max_steps: int
    scan_length: int | None  # fixed steps run as scans of this length; None for adaptive ones
    restore: Callable[..., Array] | None  # makes the state consistent after a break
    events: Events | None
    autonomous: bool
    stop_on_nan: bool  # stop at a step that is not finite, once many have been rejected
    limited: bool  # the equations depend on the fields' ranges
    vectors: tuple[tuple[int, ...], ...] = ()  # rows that share their size, as components do
    taped_steps: int | None = None  # fewer than max_steps, to bound the memory of a derivative
    page: int | None = None  # frames that are held at a time; `times` must then end in infinities
    guard: Guard = Guard()
    keeper: Keeper | None = None

    def start(self, inputs: Inputs) -> State:
        u, t, zero = inputs.u0, lax.stop_gradient(inputs.knots[0]), jnp.zeros((), jnp.int32)
        memory, extent = jnp.zeros_like(u) if self.method.remembers else None, None
        memory = memory if inputs.memory is None else inputs.memory
        if self.method.error_order is not None:
            extent = Extent(u[:, 0], u[:, 0], inputs.tolerance.typical)
            extent = self._widened(extent, u)
        carry = Carry(u, memory, inputs.knots[0], extent)
        frames = blank_frames(self.page or len(inputs.times), u, self.keeper)
        empty = (inputs.status == Status.RUNNING) & (t >= inputs.knots[-1])
        status = jnp.where(empty, Status.OK, inputs.status).astype(jnp.int32)
        trend = jnp.zeros(3, u.dtype)
        carry = jax.tree.map(lambda a: a.astype(u.dtype), carry)
        passes = jnp.zeros(2, jnp.int32)
        state = State(carry, frames, t, inputs.dt, zero, zero, zero, zero, status, trend, passes)
        state = state._replace(event=jnp.int32(NO_EVENT)) if self.events else state
        return state._replace(page_start=zero) if self.page else state

    def _widened(self, extent: Extent | None, u: Array) -> Extent | None:
        if extent is None:
            return None
        extent = extent.including(u)
        if self.vectors:
            low, high = (pooled(a, self.vectors) for a in (-extent.low, extent.high))
            extent = extent._replace(low=-low, high=high)
        return extent if self.limited else lax.stop_gradient(extent)

    def _with_margins(self, data: Data, inputs: Inputs, extent: Extent | None) -> Data:
        """A ramp is too stiff for a step that cannot be shortened, so fixed steps have none."""
        if not (self.guard.switches and self.guard.switches.of_steps):
            return data
        if self.scan_length is not None or extent is None:
            return data._replace(margins=())
        if data.margins is not None:
            return data
        return data._replace(margins=margins_for(inputs.tolerance, extent.assumed))

    def _guarded(self, inputs: Inputs, state: State, t1: Array, u: Array, step: Step) -> Step:
        """Return an adaptive step from `u`, marked as too long if it fails a check."""
        extent, order = state.carry.extent, self.method.error_order
        assert extent is not None and order is not None
        # Data are read just inside the step, never on the far side of a jump.
        margin = 4 * resolution(inputs.knots)
        data = self._with_margins(inputs.data._replace(sizes=extent.sizes), inputs, extent)
        seen = lax.stop_gradient((data, Way.of(state.t + margin, t1 - margin, u, step)))
        return self.guard.checked(*seen, step, order, margin, inputs.longest)

    def settings(self, inputs: Inputs, carry: Carry, floor: Any) -> tuple[Data, Tolerance]:
        """Return the data and the tolerance of a step, which follow the fields' extent."""
        data, extent = inputs.data, carry.extent
        if extent is not None:
            data = data._replace(ranges=extent.high - extent.low, sizes=extent.sizes)
        floor = 0 if floor is None else floor
        tolerance = inputs.tolerance.sized(lax.stop_gradient(data.sizes), floor)
        if self.scan_length is None:
            assert extent is not None
            strictness = lax.stop_gradient(extent).strictness(tolerance.rtol)
            tolerance = tolerance._replace(strictness=strictness)
            # Nothing that the absolute tolerance counts is negligible to the equations.
            counted = inputs.tolerance.sized(tolerance.typical, 0).atol[:, 0]
            data = data._replace(sizes=jnp.minimum(data.sizes, _SIZE_PER_ATOL * counted))
        return self._with_margins(data, inputs, extent), tolerance

    def take(
        self, inputs: Inputs, t0: Array, t1: Array, carry: Carry, floor: Array | None = None
    ) -> tuple[tuple[Carry, Piece], tuple[Step, Any]]:
        """Step from t0 to t1. Given those, it makes no decisions, so it can be replayed.

        With a `floor` for the tolerance it also estimates the error. Beside the step it returns the
        number of the event that cuts it short: `NO_EVENT` if none does, None if there are none.
        """
        estimate = floor is not None
        u, memory, extent = carry.u, carry.memory, carry.extent
        data, tolerance = self.settings(inputs, carry, floor)
        start, end, early, late = t0, t1, jnp.zeros(()), jnp.zeros(())
        if len(inputs.knots) > 2:
            k, low, high = segment(inputs.knots, t0)
            # The steps move with the break times, which gives the derivatives by those.
            moves = [inputs.knots[k + i] - knot for i, knot in enumerate((low, high))]
            start, end = (
                t + moves[0] + (t - low) / (high - low) * (moves[1] - moves[0]) for t in (t0, t1)
            )
            # Data are read just inside the segment, never on the far side of a jump.
            margin, restore = resolution(inputs.knots), self.restore
            early, late = jnp.where(t0 == low, margin, 0), jnp.where(t1 == high, margin, 0)
            if restore is not None:
                crossed = (t0 == low) & (k > 0)
                u = lax.cond(crossed, lambda: restore(data, start + margin, u), lambda: u)
        h = end - start
        step = self.stepper(data, start + early, h - early - late, u, memory, tolerance, estimate)
        if self.guard.switches:
            lost = unless_lost(
                self.guard.switches.of_derivatives,
                data,
                *Way.of(start + early, end - late, u, step),
            )
            step = step._replace(change=step.change + lost)
        if self.events or self.guard.hides_a_peak:
            # These read single rows, for each of which XLA would combine the stages again.
            step = step._replace(change=stored(step.change), bends=tuple(map(stored, step.bends)))
        piece = Piece(start, h, u, step.change, step.bends)
        if (events := self.events) is None:
            new = u + step.change
            return (Carry(new, step.memory, end, self._widened(extent, new)), piece), (step, None)

        def watched(data: Data, piece: Piece) -> Callable[[Array], Array]:
            return lambda s: events(data, piece.t + s * piece.h, dense(*piece[2:], s))  # type: ignore[call-arg]

        s, event = locate(watched(data, piece), watched(*lax.stop_gradient((data, piece))))
        new = dense(u, step.change, step.bends, s)
        after = Carry(new, step.memory, start + s * h, self._widened(extent, new))
        return (after, piece), (step, event)

    def end_of_step(self, inputs: Inputs, state: State) -> Array:
        _, low, high = segment(inputs.knots, state.t)
        if self.scan_length is not None:
            return end_of_fixed_step(inputs.knots, low, high, state.since_knot, state.h)
        room = high - state.t
        t1 = state.t + jnp.where(room < 2 * state.h, room / 2, state.h)
        return jnp.where(room < 1.1 * state.h, high, t1)

    def noted(self, inputs: Inputs, old: State, new: State, step: Step, h: Array) -> State:
        """Return the state after an attempt of length h, with anything else that a loop keeps."""
        return new

    def attempt(self, inputs: Inputs, state: State) -> State:
        """Try one step. A state that has stopped comes back unchanged."""
        high, t1 = segment(inputs.knots, state.t)[2], self.end_of_step(inputs, state)
        adaptive, floor = self.scan_length is None, None
        if adaptive:
            assert state.carry.extent is not None
            done = (state.t - inputs.knots[0]) / (inputs.knots[-1] - inputs.knots[0])
            pace = (state.steps + state.rejected, done, inputs.tolerance.rtol, state.carry.extent)
            floor = noise_floor(*lax.stop_gradient(pace))
        running = state.status == Status.RUNNING
        t1 = jnp.where(running, t1, state.t)  # a step of zero never asks for the pivoted solver
        (carry, piece), (step, event) = self.take(inputs, state.t, t1, state.carry, floor)
        crossed = event is not None and event != NO_EVENT
        judged, reached = lax.stop_gradient((step, carry.u))
        if adaptive:
            if any(self.guard):
                judged = self._guarded(inputs, state, t1, piece.u, judged)
            span = (state.t, t1 - state.t, inputs.longest)
            gives_up = self.stop_on_nan and state.rejected > _SPARE_ATTEMPTS + state.steps // 4
            verdict = adapt(self.method, judged, state.trend, *span, gives_up)
        else:
            verdict = watch(
                judged, reached, state.trend, state.h, (state.since_knot > 1) & self.autonomous
            )
        accept, failure, h, trend = lax.stop_gradient(verdict)
        accept &= running

        until = jnp.where(crossed, lax.stop_gradient(carry.reached), t1)
        until = jnp.where(accept, until, -jnp.inf)
        frames, saved = save_frames(
            inputs.times, state.frames, state.saved, piece.at, until, state.page_start, self.keeper
        )
        if self.page:
            full = lax.dynamic_index_in_dim(inputs.times, saved, keepdims=False) <= until
            accept, running = accept & ~full, running & ~full
            h, trend = jnp.where(full, state.h, h), jnp.where(full, state.trend, trend)
            state = state._replace(status=jnp.where(full, PAGE_FULL, state.status))

        steps = state.steps + accept
        spent = steps >= jnp.minimum(self.max_steps, inputs.step_limit)
        status = jnp.where(spent, Status.MAX_STEPS, failure)
        status = jnp.where(accept & (t1 >= inputs.knots[-1]), Status.OK, status)
        status = jnp.where(accept & crossed, Status.EVENT, status)
        new = State(
            jax.tree.map(lambda new, old: jnp.where(accept, new, old), carry, state.carry),
            frames,
            jnp.where(accept, t1, state.t),
            h,
            jnp.where(accept & (t1 == high), 0, state.since_knot + accept),
            saved,
            steps,
            state.rejected + (running & ~accept),
            jnp.where(running, status, state.status).astype(jnp.int32),
            trend,
            state.passes,
            state.page_start,
            None if event is None else jnp.where(accept, event, state.event),
            state.usage,
        )
        new = self.noted(inputs, state, new, step, t1 - state.t)
        return self._again(inputs, new, running) if adaptive else new

    def _again(self, inputs: Inputs, state: State, running: Array) -> State:
        """Go back to the start if a field has stayed far below the size that it borrowed."""
        extent, (done, allowed) = lax.stop_gradient(state.carry.extent), state.passes
        assert extent is not None
        small = extent.needs_second_pass(inputs.tolerance.atol)
        attempts, status = state.steps + state.rejected, state.status
        ended = (status == Status.OK) | (status == Status.EVENT)
        second = running & (done == 0) & ended & small.any()
        third = running & (done == 1) & ~ended & ((status != Status.RUNNING) | (attempts > allowed))
        first = self.start(inputs)
        assumed = jnp.where(second & small, extent.found, inputs.tolerance.typical)
        first = first._replace(
            carry=first.carry._replace(extent=first.carry.extent._replace(assumed=assumed)),  # type: ignore[union-attr]
            frames=None,
            passes=jnp.stack([done + 1, allowance(extent, small, attempts)]).astype(jnp.int32),
        )
        chosen = jax.tree.map(
            lambda a, b: jnp.where(second | third, a, b), first, state._replace(frames=None)
        )
        return chosen._replace(frames=state.frames)

    def repeat(
        self,
        inputs: Inputs,
        body: Callable[["Loop", T], T],
        state_of: Callable[[T], State],
        value: T,
        budget: Any = None,
    ) -> T:
        """Apply `body` until the run stops, or for one slice of the work if there is a budget.

        It makes one attempt, with the loop that it is given.
        """

        def running(value: T) -> Array:
            return state_of(value).status == Status.RUNNING

        if self.scan_length is None or self.page:
            if budget is None:
                return lax.while_loop(running, lambda v: body(self, v), value)
            counted = lax.while_loop(
                lambda c: running(c[1]) & (c[0] < budget),
                lambda c: (c[0] + 1, body(self, c[1])),
                (0, value),
            )
            return counted[1]

        def scan(value: T) -> T:
            return lax.scan(lambda v, _: (body(self, v), None), value, length=self.scan_length)[0]

        if budget is not None or self.scan_length >= self.max_steps:
            return scan(value)
        return lax.while_loop(running, scan, value)

    def advance(self, inputs: Inputs, state: State, budget: Any = None) -> State:
        return self.repeat(
            inputs, lambda loop, s: loop.attempt(inputs, s), lambda s: s, state, budget
        )


def segment(knots: Array, t: Array) -> tuple[Any, Array, Array]:
    knots = lax.stop_gradient(knots)
    k: Any = jnp.sum(knots[1:-1] <= t) if len(knots) > 2 else 0
    if len(knots) > 256:
        k, stride = jnp.zeros((), jnp.int32), 1 << (len(knots) - 2).bit_length()
        while stride := stride // 2:
            further = jnp.minimum(k + stride, len(knots) - 2)
            k = jnp.where(knots[further] <= t, further, k)
    return k, knots[k], knots[k + 1]


def end_of_fixed_step(knots: Array, low: Array, high: Array, taken: Array, h: Array) -> Array:
    """Count the steps from the knot `low`, so that rounding errors do not add up."""
    end = low + (taken + 1) * h
    return jnp.where(high - end < 1e-9 * h + 4 * resolution(knots), high, end)
