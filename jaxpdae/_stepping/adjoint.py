"""Derivatives of the time loop.

A first run records the accepted steps, and only those are differentiated, without their checks.
Forward mode replays them with tangents. Reverse mode replays them backwards, from checkpoints that
take memory like the square root of the number of steps.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._compiler.fusion import Attempt
from .._compiler.linear_map import linear_map
from .._compiler.loop_primitives import time_loop
from .._compiler.xla_workarounds import zeros_like
from .driver import Carry, Inputs, Loop, Piece, State
from .frames import put
from .keeping import KeepingLoop
from .retrying import with_retry
from .scales import Extent

FREE_BYTES = 2**23
"""Fixed steps keep their states up to this size, to spare a short run its replay."""

_long_loop = partial(time_loop, attempt=Attempt.NONE)
"""For the loops of reverse mode a trial would compile about as much again."""

RESCALED, UNCONTROLLED = 1, 2
"""A field stayed far below the size that it borrowed, and a second pass mended that, or failed."""


class Result(NamedTuple):
    frames: Array
    u: Array
    reached: Array
    counts: Array  # status, steps, rejected; then for each field 0, RESCALED or UNCONTROLLED
    event: Any = None  # as in `State`


def result_of(state: State) -> Result:
    extent, done = state.carry.extent, state.passes[0]
    fields = jnp.zeros(len(state.carry.u), jnp.int32)
    if extent is not None:
        failed = (done == 2) & (extent.uncontrolled | extent.flat) & ~extent.like_noise
        fields = jnp.where(failed, UNCONTROLLED, (done == 1) * RESCALED).astype(jnp.int32) + fields
    counts = jnp.concatenate([jnp.stack([state.status, state.steps, state.rejected]), fields])
    return Result(state.frames, state.carry.u, state.carry.reached, counts, state.event)


class Kept(NamedTuple):
    """A `Carry` with its few numbers in one array, as each array on a tape costs kernels."""

    u: Array
    memory: Any
    numbers: Array

    @classmethod
    def of(cls, carry: Carry) -> "Kept":
        return cls(
            carry.u, carry.memory, jnp.concatenate([carry.reached[None], *(carry.extent or ())])
        )

    def opened(self) -> Carry:
        extent = Extent(*self.numbers[1:].reshape(3, -1)) if len(self.numbers) > 1 else None
        return Carry(self.u, self.memory, self.numbers[0], extent)


class Tape(NamedTuple):
    """Each array has one spare entry at its end, which takes the writes that do not count."""

    t: Array  # where each step starts
    saved: Array  # how many frames were saved before it
    checkpoints: Kept  # before the first step of each stretch
    stretch: Kept  # before each step of the last stretch


def _get(buffers: Any, index: Any) -> Any:
    row = jax.tree.map(lambda b: lax.dynamic_index_in_dim(b, index, keepdims=False), buffers)
    return lax.optimization_barrier(row)


def _record(loop: Loop, inputs: Inputs) -> tuple[Result, Tape]:
    limit = min(loop.max_steps, loop.taped_steps or loop.max_steps)
    inputs = inputs._replace(step_limit=jnp.minimum(inputs.step_limit, limit))
    first = loop.start(inputs)
    length = math.isqrt(limit) + 1
    if loop.scan_length is not None:
        length = max(length, min(limit, FREE_BYTES // inputs.u0.nbytes))
    count = -(-limit // length)

    def buffers(value: Any, rows: int) -> Any:
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((rows + 1, *a.shape), a.dtype), value)
        return zeros_like(shapes)

    def attempt(loop: Loop, both: tuple[State, Tape]) -> tuple[State, Tape]:
        old, tape = both
        new = loop.attempt(inputs, old)
        kept = Kept.of(old.carry)
        taken, (stretch, place) = new.steps > old.steps, divmod(old.steps, length)
        return new, Tape(
            put(tape.t, new.t, new.steps),
            put(tape.saved, new.saved, new.steps),
            put(tape.checkpoints, kept, jnp.where(taken & (place == 0), stretch, count)),
            put(tape.stretch, kept, jnp.where(taken, place, length)),
        )

    marks = put(buffers((first.t, first.saved), limit), (first.t, first.saved), 0)
    tape = Tape(*marks, *(buffers(Kept.of(first.carry), n) for n in (count, length)))  # type: ignore[call-arg]
    last, tape = _long_loop(
        lambda: loop.repeat(inputs, attempt, lambda both: both[0], (first, tape))
    )
    return result_of(last), tape


def _replayed(loop: Loop, inputs: Inputs, tape: Tape, steps: Array) -> list[Array]:
    """Return the frames, the last state and its time again, as functions of the inputs."""
    if isinstance(loop, KeepingLoop):  # Replayed steps would each take fresh factors.
        return list(run_bare(loop, inputs)[:3])
    first = loop.start(inputs)
    carry = first.carry
    if carry.extent is not None:  # A second pass assumes other sizes than the first.
        taped = _get(tape.checkpoints, 0).opened().extent
        assert taped is not None
        carry = carry._replace(extent=carry.extent._replace(assumed=taped.assumed))

    def step(k: Array, both: tuple[Array, Carry]) -> tuple[Array, Carry]:
        after, piece = loop.take(inputs, _get(tape.t, k), _get(tape.t, k + 1), both[1])[0]

        def frame(f: Array, frames: Array) -> Array:
            return put(frames, piece.at(_get(inputs.times, f)), f)

        return lax.fori_loop(_get(tape.saved, k), _get(tape.saved, k + 1), frame, both[0]), after

    frames, carry = lax.fori_loop(0, steps, step, (first.frames, carry))
    return [frames, carry.u, carry.reached]


def _pull_back(
    loop: Loop,
    rebuild: Callable[[Any], Inputs],
    active: list[Array],
    tape: Tape,
    steps: Array,
    cotangents: Sequence[Array],
) -> list[Array]:
    frames, length = cotangents[0], len(tape.stretch.u) - 1

    def take(loop: Loop, k: Array, active: list[Array], carry: Carry) -> tuple[Carry, Piece, Array]:
        inputs = rebuild(active)
        return *loop.take(inputs, _get(tape.t, k), _get(tape.t, k + 1), carry)[0], inputs.times

    def pulled(k: Array, before: Carry, after: Carry, loop: Loop) -> tuple[Any, Array]:
        (reached, piece, times), pull = jax.vjp(partial(take, loop, k), active, before)

        def frame(f: Array, sums: Any) -> Any:
            pull_frame = jax.vjp(lambda piece, times: piece.at(_get(times, f)), piece, times)[1]
            return jax.tree.map(jnp.add, sums, pull_frame(_get(frames, f)))

        zeros = jax.tree.map(jnp.zeros_like, (piece, times))
        seen = lax.fori_loop(_get(tape.saved, k), _get(tape.saved, k + 1), frame, zeros)
        return pull((after, *seen)), reached.u

    def step_back(k: Array, before: Carry, total: Any, after: Carry) -> tuple[Any, Carry]:
        span = rebuild(active).knots, _get(tape.t, k), _get(tape.t, k + 1)
        part, earlier = with_retry(loop, partial(pulled, k, before, after), *span)
        return jax.tree.map(jnp.add, total, part), earlier

    def stretch_back(done: Array, carry: Any) -> Any:
        states, total, after = carry
        stretch = stretches - 1 - done
        first = stretch * length
        count = jnp.minimum(steps - first, length)

        def replay(i: Array, states: Kept) -> Kept:
            reached = take(loop, first + i, active, _get(states, i).opened())[0]
            return put(states, Kept.of(reached), i + 1)

        def back(i: Array, sums: tuple[Any, Carry]) -> tuple[Any, Carry]:
            return step_back(first + count - 1 - i, _get(states, count - 1 - i).opened(), *sums)

        if len(tape.checkpoints.u) > 2:
            states = put(states, _get(tape.checkpoints, stretch), 0)
            states = lax.fori_loop(0, jnp.where(done > 0, count - 1, 0), replay, states)
        return states, *lax.fori_loop(0, count, back, (total, after))

    stretches = (steps + length - 1) // length
    memory = jnp.zeros_like(cotangents[1]) if loop.method.remembers else None
    extent = jax.tree.map(jnp.zeros_like, _get(tape.stretch, 0).opened().extent)
    carry = (
        tape.stretch,
        [jnp.zeros_like(a) for a in active],
        Carry(cotangents[1], memory, cotangents[2], extent),
    )
    total, first = _long_loop(lambda: lax.fori_loop(0, stretches, stretch_back, carry)[1:])
    (part,) = jax.vjp(lambda a: loop.start(rebuild(a)).carry, active)[1](first)
    return jax.tree.map(jnp.add, total, part)


def run_bare(loop: Loop, inputs: Inputs) -> Result:
    """Run the loop to its end, with no tape: JAX can differentiate this forwards only."""
    return result_of(loop.advance(inputs, loop.start(inputs)))


def _value(loop: Loop, inputs: Inputs) -> Result:
    return time_loop(lambda: run_bare(loop, inputs))


run = jax.custom_jvp(_value, nondiff_argnums=(0,))
"""Run the loop to its end, differentiably in both modes."""


def _opened(inputs: Inputs, places: Sequence[int]) -> tuple[Callable[[Any], Inputs], list[Array]]:
    """Return the function that puts other leaves at the given places, and the leaves there."""
    leaves, tree = jax.tree.flatten(inputs)

    def rebuild(active: Sequence[Array]) -> Inputs:
        changed = dict(zip(places, active, strict=True))
        return jax.tree.unflatten(tree, [changed.get(k, leaf) for k, leaf in enumerate(leaves)])

    return rebuild, [leaves[k] for k in places]


def _run_jvp(loop: Loop, primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Result, Result]:
    moving = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    result, tape = _record(loop, primals[0])
    fixed, layout = jax.tree.flatten((primals[0], tape, result.counts[1]))
    places = list(moving)

    def forward(fixed: Sequence[Array], directions: Sequence[Array]) -> list[Array]:
        inputs, tape, steps = jax.tree.unflatten(layout, fixed)
        rebuild, active = _opened(inputs, places)

        def outputs(active: list[Array]) -> list[Array]:
            return _replayed(loop, rebuild(active), tape, steps)

        return time_loop(lambda: jax.jvp(outputs, (active,), (list(directions),))[1], shared=True)

    def backward(fixed: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        inputs, tape, steps = jax.tree.unflatten(layout, fixed)
        return _pull_back(loop, *_opened(inputs, places), tape, steps, cotangents)

    pushed = linear_map(forward, backward, fixed, list(moving.values()), result[:3])
    integers = jax.tree.map(lambda a: np.zeros(a.shape, jax.dtypes.float0), result[3:])
    return result, Result._make([*pushed, *integers])


run.defjvp(_run_jvp, symbolic_zeros=True)
