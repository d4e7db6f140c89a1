"""Steady states by pseudo-transient continuation, where each factorisation is costly.

Each step is one linearly implicit Euler step, and the steps grow until they are Newton's. A step is
kept if a second correction with the same matrix is small beside the first. While the state moves
ever faster, the steps stay short enough to follow that growth, and so lead away from an unstable
state as the evolution would. Like the evolution, they keep the totals of a closed system.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._semidiscrete import Data, Matrix, Steppable, margin_share
from .newton import rounding_defect
from .ramps import margins_for, steady_ramps_at
from .scales import own_sizes, starting_sizes
from .stability import DISTURBANCE, stability_of
from .step import Tolerance

_MOST_STEPS = 200

_WIDENED_AT, _WIDEST, _NARROWING = 40, 1e5, 1.3
"""Where the state sits on a switch, Newton's method does not find its narrow ramp. So after that
many attempts the ramps are widened, to a tenth of the fields' sizes, and narrowed by stages."""


@dataclass(frozen=True, eq=False)
class Relaxation:
    system: Steppable
    pooled: Callable[[Array], Array]  # gives the components of a vector their common size
    mass: Callable[[Any], Matrix] | None  # from the Jacobian, for a problem without t


class Found(NamedTuple):
    u: Array
    counts: Array  # settled, unstable, neutral, steps and rejections, as floats


class _Search(NamedTuple):
    u: Array
    step: Array
    share: Array  # of the correction that is taken
    speeds: Array  # of the rows, in the last step
    peaks: Array
    noise: Array  # how far rounding moved each row in the last step
    settled: Array
    steps: Array
    rejected: Array
    widening: Array  # the factor on the margins of the ramps


def _matrices(how: Relaxation, data: Data, t: Array, u: Array) -> tuple[Matrix, Matrix]:
    jacobian = how.system.equations.jacobian("u", data, t, u)
    return jacobian, how.mass(jacobian) if how.mass else how.system.equations.jacobian(
        "ut", data, t, u
    )


def _sizes(how: Relaxation, data: Data, peaks: Array, noise: Array) -> Array:
    """Return each row's own size, raised so that its rounding `noise` is a small change."""
    numbers = jnp.finfo(peaks.dtype)
    largest = how.system.in_use(data, peaks[:, None]).max()
    # Near a singular matrix the estimate of the noise says nothing, so it is capped.
    floor = jnp.fmin(noise / numbers.eps, jnp.where(largest > 0, largest, 1))
    return how.pooled(peaks) + numbers.eps**0.5 * floor + numbers.tiny**0.25


def _final_sizes(how: Relaxation, search: _Search) -> Array:
    peaks = how.pooled(search.peaks)
    return own_sizes(peaks, search.noise, starting_sizes(peaks[:, None]))


def _attempt(
    how: Relaxation,
    data: Data,
    t: Array,
    first: Array,
    start: Array,
    tolerance: Tolerance,
    now: _Search,
) -> _Search:
    data = steady_ramps_at(data, tolerance, start, now.u, now.widening)
    rows, eps = how.system.equations, jnp.finfo(now.u.dtype).eps
    jacobian, mass = _matrices(how, data, t, now.u)
    (matrix,) = rows.factored(jacobian + mass * (1 / now.step), solver="")

    def correct(carry: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], Array]:
        """Turns 0 and 1 correct the state, and turn 2 finds the noise with the same solve."""
        moved, before = carry
        residual = rows.residual(data, t, now.u + moved)
        before = jnp.where(turn == 0, residual, before)
        defect = (1 - now.share) * before - residual - (mass @ moved) / now.step
        defect = jnp.where(turn == 2, rounding_defect(jacobian, now.u + moved), defect)
        change = matrix.apply(defect, False)
        length = jnp.sqrt(jnp.mean(how.system.in_use(data, change) ** 2, axis=1))
        return (jnp.where(turn == 2, moved, moved + change), before), length

    # A lone row cannot be the rounding noise of another.
    turns = jnp.arange(3 if len(now.u) > 1 else 2)
    (moved, residual), lengths = lax.scan(correct, (0 * now.u, 0 * now.u), turns)
    lengths, noise = lengths[:2], lengths[2:].sum(axis=0)
    peaks = jnp.maximum(now.peaks, jnp.abs(now.u + moved).max(axis=1))
    sizes = _sizes(how, data, peaks, noise)
    change, second, before = (jnp.linalg.norm(a / sizes) for a in (*lengths, now.speeds))
    # A second correction that runs away raises the sizes, beside which any first one is small.
    small = (change < 10 * eps**0.5) & (second < eps**0.25)
    contraction = jnp.where(small, 0, second / change)
    kept = contraction < 0.5
    growth = jnp.where(small | (before == 0), 0, 1 - before * now.step / change)
    factor = jnp.clip(jnp.sqrt(0.25 / contraction), 0.7, 10 if how.mass else 5)
    factor = jnp.minimum(factor, 0.5 / jnp.maximum(growth, 0.01))
    following = now.step * jnp.where(kept, factor, 0.2)
    following = jnp.where(kept & (now.steps == 1), jnp.maximum(following, first), following)
    terms = jax.tree.map(jnp.abs, jacobian) @ (0 * now.u + sizes[:, None])
    at_rest = jnp.all(
        jnp.abs(how.system.in_use(data, residual)) <= 1e3 * eps * terms.max(axis=1, keepdims=True)
    )
    widening, settled = now.widening, small & at_rest
    if data.margins is not None:
        settled &= widening == 1
        # The margins' share of the sizes, which a tight tolerance makes smaller than usual.
        share = jnp.min(margins_for(tolerance, tolerance.typical) / tolerance.typical)
        widest = _WIDEST * margin_share() / share
        caught_up = kept & (now.step >= first) & (change < 0.3 * widening * share)
        widening = jnp.maximum(widening / jnp.where(caught_up, _NARROWING, 1), 1)
        widening = jnp.where(now.steps + now.rejected == _WIDENED_AT, widest, widening)
    return _Search(
        jnp.where(kept, now.u + moved, now.u),
        jnp.minimum(following, first / eps**0.75),
        # A shorter step does not help an equation without dt, so a second rejection damps too.
        jnp.where(
            kept,
            jnp.minimum(2 * now.share, 1),
            jnp.maximum(now.share * jnp.where(now.speeds.any(), 1, 0.5), 1e-3),
        ),
        jnp.where(kept, lengths[0] / now.step, 0),
        jnp.where(kept, peaks, now.peaks),
        jnp.where(kept, noise, now.noise),
        settled,
        now.steps + kept,
        now.rejected + ~kept,
        widening,
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def relaxed(
    how: Relaxation, data: Data, t: Array, start: Array, step: Array, tolerance: Tolerance
) -> Found:
    """Find a steady state from a start and a first step. Then disturb it, and look again.

    The data come from `start_steady_ramps`, and the `tolerance` serves only for those ramps.
    """
    # Until the conditions hold, something leaks through the sides, so two steps are very short.
    zero = jnp.zeros((), start.dtype)
    short = step * (1 if how.mass else jnp.finfo(start.dtype).eps ** 0.3)
    along = jnp.linspace(0, 1, start.shape[1], dtype=start.dtype)
    shape = (1 + along / 2 + jnp.sin(7 * along) / 3 + jnp.sin(jnp.arange(len(along)) / 9) / 3)[None]

    def phase(before: _Search, again: Array) -> tuple[_Search, _Search]:
        sizes = jnp.where(again, _final_sizes(how, before), before.peaks)
        u = before.u + again * DISTURBANCE * how.system.in_use(data, sizes[:, None] * shape)
        first = blank._replace(u=u, peaks=sizes, step=jnp.where(again, step, short))
        most = _MOST_STEPS if data.margins is None else 3 * _MOST_STEPS
        limit = jnp.where(again & ~before.settled, 0, most)
        last = lax.while_loop(
            lambda s: ~s.settled & (s.steps + s.rejected < limit),
            partial(_attempt, how, data, t, step, start, tolerance),
            first,
        )
        return last, last

    peaks = jnp.abs(start).max(axis=1)
    blank = _Search(
        start, short, zero + 1, 0 * peaks, peaks, 0 * peaks, jnp.array(False), zero, zero, zero + 1
    )
    both = lax.scan(phase, blank, jnp.array([False, True]))[1]
    first, second = (jax.tree.map(lambda a, k=k: a[k], both) for k in (0, -1))
    gap = jnp.abs(how.system.in_use(data, second.u - first.u)).max(axis=1)
    apart = jnp.max(gap / _final_sizes(how, first))
    noise = 2000 * float(jnp.finfo(start.dtype).eps)  # about where `_attempt` stops
    unstable, neutral = stability_of(first.settled, second.settled, apart, noise)
    return Found(
        first.u,
        jnp.array([first.settled, unstable, neutral, first.steps, first.rejected], start.dtype),
    )


@relaxed.defjvp
def _relaxed_jvp(how: Relaxation, primals: Any, tangents: Any) -> tuple[Found, Found]:
    """Take very long steps of the linearised evolution. They keep a closed system's totals."""
    found, rows = relaxed(how, *primals), how.system.equations
    data, t, start, step, tolerance = primals
    ramped = partial(steady_ramps_at, tolerance=tolerance, start=start, u=found.u)
    change = jax.jvp(lambda data: rows.residual(ramped(data), t, found.u), (data,), (tangents[0],))[
        1
    ]
    jacobian, mass = _matrices(how, ramped(data), t, found.u)
    mass = mass * (jnp.finfo(step.dtype).eps ** 0.55 / step)
    (matrix,) = rows.factored(jacobian + mass, solver="")
    moved = lax.scan(lambda du, _: (matrix.solve(mass @ du - change), None), tangents[2], length=3)[
        0
    ]
    return found, Found(moved, 0 * found.counts)
