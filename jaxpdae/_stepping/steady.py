"""Steady states: follow the evolution until it settles, and finish with Newton's method.

Newton's method alone finds any root, a negative concentration as gladly as the true one, and it
cannot know the totals of a closed system. The evolution knows both, and it is cheap, since steps
grow without bound as it settles. So the run goes on over spans that are each eight times longer,
until the residual is mere rounding error. Then it is disturbed a little and run again, which shows
its `stability`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compiler.loop_primitives import time_loop
from .._semidiscrete import Data, Matrix, Semidiscrete
from . import adjoint
from .backward_euler import BackwardEuler, with_pace
from .driver import Inputs, Loop
from .initial import consistent
from .newton import find_root, rounding_noise
from .ramps import start_steady_ramps, steady_ramps_at
from .scales import own_sizes
from .stability import DISTURBANCE, stability_of
from .status import Status

_GROWTH, _ROUNDS, _MOST_STEPS = 8.0, 32, 30_000

_LATER = (1.0, 7.3, 1e3, 1e6)
"""Multiples of the time that a state took to settle, at which data in t must leave it at rest."""


class _Evolution(NamedTuple):
    u: Array
    t: Array
    peaks: Array  # the largest that each row has been, at the start and at the end of a span
    sizes: Array  # the same, or a borrowed size for a row that is zero but for rounding
    change: Array  # over the last span, relative to the sizes
    settled: Array
    failed: Array
    steps: Array
    rounds: Array


class Steady(NamedTuple):
    result: adjoint.Result
    unstable: Array
    neutral: Array
    by_newton: Array  # the evolution did not lead there
    late: Array  # the last time at which the state was seen to be at rest


def steady_result(
    u: Array, t: Array, status: Any, steps: Any = 0, rejected: Any = 0
) -> adjoint.Result:
    """Return a steady state as a run of one frame."""
    counts = jnp.zeros(3 + len(u), jnp.int32).at[:3].set(jnp.int32([status, steps, rejected]))
    return adjoint.Result(u[None], u, t, counts)


def _peaks(u: Array) -> Array:
    return jnp.abs(u).max(axis=1)


def _eps(u: Array) -> float:
    return float(jnp.finfo(u.dtype).eps)


def _until(inputs: Inputs, start: Array, end: Array) -> Inputs:
    """Return the inputs of a run over another span, with steps in proportion."""
    longer = (end - inputs.knots[0]) / (inputs.knots[-1] - inputs.knots[0])
    knots = jnp.append(jnp.clip(inputs.knots[:-1], start, end), end)
    longest = lax.stop_gradient(inputs.longest * longer)
    return inputs._replace(knots=knots, times=end[None], longest=longest)


def _data_at(inputs: Inputs, u: Array, sizes: Array) -> Data:
    ranges = lax.stop_gradient(jnp.ptp(u, axis=1))
    data = steady_ramps_at(inputs.data, inputs.tolerance, inputs.u0, u)
    return data._replace(ranges=ranges, sizes=sizes)


def _is_at_rest(
    system: Semidiscrete, inputs: Inputs, jacobian: Matrix, u: Array, t: Array, sizes: Array
) -> Array:
    """Say whether the residual is no more than rounding leaves, now and at later times."""
    rows, data, start = system.equations, _data_at(inputs, u, sizes), inputs.knots[0]
    magnitudes = jnp.abs(u) + _eps(u) ** 0.5 * sizes[:, None]
    terms = jax.tree.map(jnp.abs, jacobian) @ magnitudes
    later = jnp.array(_LATER[:1] if system.traits.autonomous else _LATER, u.dtype)
    residuals = lax.map(lambda f: rows.residual(data, start + (t - start) * f, u), later)
    return jnp.all(jnp.abs(residuals) <= 30 * _eps(u) * terms[None])


def _evolved(
    system: Semidiscrete, loop: Loop, solver: str, inputs: Inputs, first: _Evolution
) -> _Evolution:
    rows, span = system.equations, inputs.knots[-1] - inputs.knots[0]

    def one_more(now: _Evolution) -> _Evolution:
        end = first.t + span * _GROWTH**now.rounds
        part = _until(inputs, now.t, end)._replace(
            data=steady_ramps_at(inputs.data, inputs.tolerance, inputs.u0, now.u),
            u0=now.u,
            tolerance=inputs.tolerance._replace(typical=now.sizes),
            dt=inputs.dt * (end - now.t) / span,
            step_limit=inputs.step_limit - now.steps,
        )
        result = time_loop(lambda: adjoint.run_bare(loop, part))
        peaks = jnp.maximum(now.peaks, _peaks(result.u))
        sizes = jnp.maximum(now.sizes, peaks)
        at = (_data_at(inputs, result.u, sizes), end, result.u)
        jacobian = rows.jacobian("u", *at)
        noise: Any = 0.0
        if len(peaks) > 1:  # a lone row cannot be the rounding noise of another
            shifted = jacobian + rows.jacobian("ut", *at) * (1 / span)
            (inverse,) = rows.factored(shifted, solver=solver, once=True)
            noise = rounding_noise(shifted, inverse, result.u)[:, 0]
        sizes = own_sizes(peaks, noise, sizes)
        change = jnp.max(_peaks(result.u - now.u) / sizes)
        # A slow drift would have grown with the span.
        still = (now.change < _eps(now.u) ** 0.5) & (change <= 2 * now.change)
        failed = result.counts[0] != Status.OK
        # What grows for ever would in the end bury its source in its own rounding.
        at_rest = _is_at_rest(system, inputs, jacobian, result.u, end, sizes)
        at_rest &= change < DISTURBANCE
        settled = ~failed & (at_rest | (still & system.traits.autonomous))
        steps = now.steps + result.counts[1]
        return _Evolution(
            result.u, end, peaks, sizes, change, settled, failed, steps, now.rounds + 1
        )

    return lax.while_loop(lambda e: ~(e.settled | e.failed) & (e.rounds < _ROUNDS), one_more, first)


def _evolved_twice(system: Semidiscrete, loop: Loop, solver: str, inputs: Inputs) -> Any:
    """Return the evolution from the start, and that from its end after a disturbance."""
    make_consistent = consistent(system, frozenset(range(system.size)), solver)
    u, start, no = inputs.u0, inputs.knots[0], jnp.array(False)
    along = jnp.linspace(0, 1, u.shape[1], dtype=u.dtype)
    shape = (1 + along / 2 + jnp.sin(22 * along) / 3)[None]

    def phase(before: _Evolution, again: Array) -> tuple[_Evolution, _Evolution]:
        t = start if system.traits.autonomous else before.t
        vanished = _peaks(before.u) < _eps(u) ** 0.75 * before.sizes
        scale = jnp.abs(before.u) + (vanished * before.sizes)[:, None]
        moved = before.u + DISTURBANCE * scale * shape
        moved = jnp.where(again, make_consistent(inputs.data, t, moved), before.u)
        failed = jnp.where(again, ~before.settled, inputs.status != Status.RUNNING)
        step_limit = jnp.where(again, 10 * before.steps + 2000, _MOST_STEPS)
        first = blank._replace(u=moved, t=t, peaks=before.peaks, sizes=before.sizes, failed=failed)
        after = _evolved(
            system, loop, solver, inputs._replace(step_limit=step_limit.astype(jnp.int32)), first
        )
        return after, after

    counts = jnp.zeros((), jnp.int32), jnp.zeros((), u.dtype)
    blank = _Evolution(
        u, start, _peaks(u), inputs.tolerance.typical, counts[1] + 1, no, no, *counts
    )
    both = lax.scan(phase, blank, jnp.array([False, True]))[1]
    return (jax.tree.map(lambda a, k=k: a[k], both) for k in (0, 1))


def _flushed(u: Array, sizes: Array) -> Array:
    """A row that has decayed to rounding level is zero."""
    return jnp.where((_peaks(u) < _eps(u) ** 0.75 * sizes)[:, None], 0, u)


def steady_state(
    system: Semidiscrete,
    loop: Loop,
    solver: str,
    inputs: Inputs,
    guess: Array | None = None,
    guess_first: bool = False,
    run: Any = None,
) -> Steady:
    """Find the state that the evolution tends to.

    With a `guess` the time is only a means: an unstable state is left for the one that it leads
    to, and Newton's method starts from the guess if the evolution fails, or `guess_first`.
    `run` is the differentiable loop for neutral states, if derivatives may be asked for.
    """
    transient = inputs
    inputs = inputs._replace(
        data=start_steady_ramps(loop.guard.switches, inputs.data, inputs.tolerance, inputs.u0)
    )
    first, second = _evolved_twice(system, loop, solver, lax.stop_gradient(inputs))
    apart = jnp.max(_peaks(second.u - first.u) / first.sizes)
    unstable, neutral = stability_of(first.settled, second.settled, apart)
    found, u = first.settled, first.u
    if guess is not None:
        u = jnp.where(unstable & second.settled, second.u, u)
        unstable &= ~second.settled
    u = _flushed(u, first.sizes)
    held, spare = u, u
    if guess is not None:
        held = jnp.where(found & (not guess_first), u, guess)
        spare = jnp.where(found, u, guess + 1)
    # A long step in place of an infinite one keeps the matrix of a neutral state regular.
    pace = jnp.where(neutral, 1 / (first.t - lax.stop_gradient(inputs.knots[0])), 0)
    data = with_pace(_data_at(inputs, u, first.sizes), pace)
    root = find_root(BackwardEuler(system.equations), data, first.t, held, spare, solver, True)
    polished = jnp.isfinite(root).all() & ~neutral
    if guess is None:
        polished &= found
    if run is not None:
        history = _until(transient, inputs.knots[0], jnp.maximum(first.t, inputs.knots[-1]))
        skipped = jnp.where(found & ~polished, inputs.status, Status.OK).astype(jnp.int32)
        final = run(loop, history._replace(status=skipped)).u
        u += final - lax.stop_gradient(final)
    u = jnp.where(polished, root, u)
    status = jnp.where(polished | found, Status.OK, Status.NO_STEADY_STATE)
    if guess is None:
        status = jnp.where(inputs.status == Status.RUNNING, status, inputs.status)
    result = steady_result(u, inputs.times[-1], status, first.steps)
    late = lax.stop_gradient(inputs.knots[0] + _LATER[-1] * (first.t - inputs.knots[0]))
    return Steady(result, unstable & (not guess_first), neutral, ~found & (not guess_first), late)
