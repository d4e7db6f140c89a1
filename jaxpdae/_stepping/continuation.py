"""Steady states by pseudo-transient continuation, where each factorisation is costly.

Each step is one linearly implicit Euler step, and the steps grow until they are Newton's. A step is
kept if a second correction with the same matrix is small beside the first. While the state moves
ever faster, the steps stay short enough to follow that growth, and so lead away from an unstable
state as the evolution would. Like the evolution, they keep the totals of a closed system.

While the changes fall quickly, a step is *repeated* with the same factors. A linear problem without
t has no evolution to follow: its steps start long, and all of them share one factorisation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._semidiscrete import Data, Inverse, Matrix, margin_share
from .newton import rounding_defect
from .ramps import margins_for, steady_ramps_at
from .scales import own_sizes, starting_sizes
from .stability import DISTURBANCE, stability_of
from .step import Tolerance

_MOST_STEPS = 200

_WIDENED_AT, _WIDEST, _NARROWING = 40, 1e5, 1.3
"""Where the state sits on a switch, Newton's method does not find its narrow ramp. So after that
many attempts the ramps are widened, to a tenth of the fields' sizes, and narrowed by stages."""

_MOST_LINEAR_STEPS, _MOST_LINEAR_FAILURES = 30, 3

_QUICK_FALL = {True: 0.3, False: 0.01}
"""Of the change from one step to the next, below which a step is repeated: if the factors cost many
solves, and if they do not."""

_ACCURACY, _ACCURACY_OF_NOISE = 1e-5, 1e-2
"""Of the solves. The first is for problems without t, which have no totals to keep."""


@dataclass(frozen=True, eq=False)
class Relaxation:
    system: Any  # `Steppable`, with `Costly` equations
    pooled: Callable[[Array], Array]  # gives the components of a vector their common size
    mass: Callable[[Any], Matrix] | None  # from the Jacobian, for a problem without t

    @property
    def is_linear(self) -> bool:
        """And without t."""
        return self.mass is not None and self.system.traits.constant


class Found(NamedTuple):
    u: Array
    counts: Array  # settled, unstable, neutral, steps, rejections and the last step, as floats


class _Search(NamedTuple):
    u: Array
    step: Array  # for the next factors
    share: Array  # of the correction that is taken
    speeds: Array  # of the rows, in the last step
    peaks: Array
    noise: Array  # how far rounding moved each row in the last step
    settled: Array
    steps: Array  # without the repeats
    rejected: Array
    widening: Array  # the factor on the margins of the ramps
    change: Array  # in the last step, beside the sizes; zero if there was none
    repeats: Array  # the factors may serve for the next step


class Course(NamedTuple):
    """Both searches: the first, and the one from its end, disturbed."""

    now: _Search
    first: _Search
    again: Array  # the second one has begun
    done: Array


class _Factors(NamedTuple):
    jacobian: Matrix
    mass: Matrix
    step: Array
    inverse: Inverse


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


def _corrections(
    how: Relaxation, data: Data, t: Array, now: _Search, factors: _Factors, step: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the move, the residual before it, the lengths of its two parts, and the noise."""
    (jacobian, mass, _, inverse), rows = factors, how.system.equations
    matrix = jacobian + mass * (1 / step)

    def correct(carry: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], Array]:
        """Turns 0 and 1 correct the state, and turn 2 finds the noise with the same solve."""
        moved, before = carry
        residual = rows.residual(data, t, now.u + moved)
        before = jnp.where(turn == 0, residual, before)
        defect = (1 - now.share) * before - residual - (mass @ moved) / step
        defect = jnp.where(turn == 2, rounding_defect(jacobian, now.u + moved), defect)
        accuracy = jnp.where(turn == 2, _ACCURACY_OF_NOISE, _ACCURACY if how.mass else 0.0)
        change = inverse.of(matrix, accuracy).apply(defect, False)
        length = jnp.sqrt(jnp.mean(how.system.in_use(data, change) ** 2, axis=1))
        return (jnp.where(turn == 2, moved, moved + change), before), length

    # A lone row cannot be the rounding noise of another.
    turns = [0, *([] if how.is_linear else [1]), *([2] if len(now.u) > 1 else [])]
    (moved, residual), lengths = lax.scan(correct, (0 * now.u, 0 * now.u), jnp.array(turns))
    by_turn = [lengths[turns.index(k)] if k in turns else 0 * lengths[0] for k in range(3)]
    return moved, residual, jnp.stack(by_turn[:2]), by_turn[2]


def _attempt(
    how: Relaxation,
    data: Data,
    t: Array,
    first: Array,
    tolerance: Tolerance,
    factors: _Factors,
    course: Course,
) -> _Search:
    now, eps = course.now, jnp.finfo(course.now.u.dtype).eps
    repeated = now.repeats & (not how.is_linear)
    step = now.step if how.is_linear else factors.step
    moved, residual, lengths, noise = _corrections(how, data, t, now, factors, step)
    peaks = jnp.maximum(now.peaks, jnp.abs(now.u + moved).max(axis=1))
    sizes = _sizes(how, data, peaks, noise)
    change, second, before = (jnp.linalg.norm(a / sizes) for a in (*lengths, now.speeds))
    # A second correction that runs away raises the sizes, beside which any first one is small.
    small = (change < 10 * eps**0.5) & (second < eps**0.25)
    contraction = jnp.where(small, 0, second / change)
    kept = contraction < 0.5
    growth = jnp.where(small | (before == 0), 0, 1 - before * step / change)
    factor = jnp.clip(jnp.sqrt(0.25 / contraction), 0.7, 10 if how.mass else 5)
    factor = jnp.minimum(factor, 0.5 / jnp.maximum(growth, 0.01))
    if how.is_linear:  # Steps grow only if they must, as a singular matrix magnifies rounding.
        factor = jnp.where((now.change > 0) & (change > 1e-3 * now.change), 100, 1)
    following = step * jnp.where(kept, factor, 0.2)
    following = jnp.where(kept & (now.steps == 1), jnp.maximum(following, first), following)
    terms = jax.tree.map(jnp.abs, factors.jacobian) @ (0 * now.u + sizes[:, None])
    at_rest = jnp.all(
        jnp.abs(how.system.in_use(data, residual)) <= 1e3 * eps * terms.max(axis=1, keepdims=True)
    )
    # Repeated steps converge only linearly, and what they leave is about their next change.
    unfinished = repeated & (2 * change < now.change) & (change**2 > eps**0.65 * now.change)
    widening, settled = now.widening, small & at_rest & ~unfinished
    fall = _QUICK_FALL[how.system.traits.price > 1]
    repeats = (change < fall * now.change) | (repeated & (now.change == 0))
    repeats = kept & (how.is_linear | (repeats & (step >= first)))
    if how.is_linear:  # The second search is only to tell whether the disturbance dies out.
        settled |= course.again & (change < 1e-3 * DISTURBANCE)
    if data.margins is not None:
        settled, repeats = settled & (widening == 1), jnp.array(False)
        # The margins' share of the sizes, which a tight tolerance makes smaller than usual.
        share = jnp.min(margins_for(tolerance, tolerance.typical) / tolerance.typical)
        widest = _WIDEST * margin_share() / share
        caught_up = kept & (step >= first) & (change < 0.3 * widening * share)
        widening = jnp.maximum(widening / jnp.where(caught_up, _NARROWING, 1), 1)
        widening = jnp.where(now.steps + now.rejected == _WIDENED_AT, widest, widening)
    # A shorter step does not help an equation without dt, so a second rejection damps too.
    damped = jnp.maximum(now.share * jnp.where(now.speeds.any() | repeated, 1, 0.5), 1e-3)
    return _Search(
        jnp.where(kept, now.u + moved, now.u),
        jnp.where(repeated, now.step, jnp.minimum(following, first / eps**0.75)),
        jnp.where(kept, jnp.minimum(2 * now.share, 1), damped),
        jnp.where(kept, lengths[0] / step, jnp.where(repeated, now.speeds, 0)),
        jnp.where(kept, peaks, now.peaks),
        jnp.where(kept, noise, now.noise),
        settled,
        now.steps + (kept & ~repeated),
        now.rejected + (~kept & ~repeated),
        widening,
        jnp.where(kept, change, 0),
        repeats,
    )


def _new_search(u: Array, step: Array, peaks: Array) -> _Search:
    zero, no, blank = jnp.zeros((), u.dtype), jnp.array(False), jnp.zeros_like(peaks)
    one = zero + 1
    return _Search(u, step * one, one, blank, peaks, blank, no, zero, zero, one, zero, no)


def new_course(how: Relaxation, start: Array, step: Array) -> Course:
    # Until the conditions hold, something leaks through the sides, so two steps are very short.
    # A linear problem's are a million times as long as others, which rounding still allows.
    power = -0.38 if how.is_linear else 0 if how.mass else 0.3
    step = step * jnp.finfo(start.dtype).eps ** power
    first = _new_search(start, step, jnp.abs(start).max(axis=1))
    return Course(first, first, jnp.array(False), jnp.array(False))


def blank_course(shape: tuple[int, int], dtype: Any) -> Course:
    """Return zeros in NumPy, laid out as the course for states of this shape is."""
    u = jax.ShapeDtypeStruct(shape, dtype)
    like = jax.eval_shape(lambda u: _new_search(u, u[0, 0], u[:, 0]), u)
    search: _Search = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)
    return Course(search, search, search.settled, search.settled)


def share_done(course: Course) -> float:
    """Count the digits that have settled. The second search is most often the shorter."""
    change = float(course.now.change) or 1.0
    digits = min(max(math.log10(change) / -8, 0), 0.99)
    return 0.8 + 0.2 * digits if course.again else 0.8 * digits


def _turned(how: Relaxation, data: Data, step: Array, course: Course, now: _Search) -> Course:
    """Return the course after an attempt. Once the first search has settled, the second begins."""
    along = jnp.linspace(0, 1, now.u.shape[1], dtype=now.u.dtype)
    shape = (1 + along / 2 + jnp.sin(7 * along) / 3 + jnp.sin(jnp.arange(len(along)) / 9) / 3)[None]
    sizes = _final_sizes(how, now)
    u = now.u + DISTURBANCE * how.system.in_use(data, sizes[:, None] * shape)
    second = _new_search(u, now.step if how.is_linear else step, sizes)
    # Without t nothing can be unstable, so the last factors will do.
    second = second._replace(repeats=jnp.array(how.mass is not None and data.margins is None))
    most = _MOST_STEPS if data.margins is None else 3 * _MOST_STEPS
    spent = now.steps + now.rejected >= (_MOST_LINEAR_STEPS if how.is_linear else most)
    spent |= how.is_linear & (now.rejected >= _MOST_LINEAR_FAILURES)
    turns = now.settled & ~course.again
    return Course(
        jax.tree.map(partial(jnp.where, turns), second, now),
        jax.tree.map(partial(jnp.where, course.again), course.first, now),
        course.again | turns,
        (now.settled | spent) & ~turns,
    )


def further(
    how: Relaxation,
    data: Data,
    t: Array,
    start: Array,
    step: Array,
    tolerance: Tolerance,
    course: Course,
) -> Course:
    """Go on for as long as one factorisation serves. The other arguments are as for `relaxed`."""
    now = course.now._replace(repeats=jnp.array(False))
    data = steady_ramps_at(data, tolerance, start, now.u, now.widening)
    jacobian, mass = _matrices(how, data, t, now.u)
    (inverse,) = how.system.equations.inverses(jacobian + mass * (1 / now.step))
    factors = _Factors(jacobian, mass, now.step, inverse)

    def attempt(both: tuple[Array, Course]) -> tuple[Array, Course]:
        after = _attempt(how, data, t, step, tolerance, factors, both[1])
        course = _turned(how, data, step, both[1], after)
        return course.now.repeats & ~course.done, course

    return lax.while_loop(lambda both: both[0], attempt, (~course.done, course._replace(now=now)))[
        1
    ]


def found_by(how: Relaxation, data: Data, course: Course) -> Found:
    first, second = course.first, course.now
    gap = jnp.abs(how.system.in_use(data, second.u - first.u)).max(axis=1)
    apart = jnp.max(gap / _final_sizes(how, first))
    noise = 2000 * float(jnp.finfo(gap.dtype).eps)  # about where `_attempt` stops
    unstable, neutral = stability_of(first.settled, second.settled, apart, noise)
    counts = [first.settled, unstable, neutral, first.steps, first.rejected, first.step]
    return Found(first.u, jnp.array(counts, gap.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def relaxed(
    how: Relaxation, data: Data, t: Array, start: Array, step: Array, tolerance: Tolerance
) -> Found:
    """Find a steady state from a start and a first step. Then disturb it, and look again.

    The data come from `start_steady_ramps`, and the `tolerance` serves only for those ramps.
    """
    go_on = partial(further, how, data, t, start, step, tolerance)
    course = lax.while_loop(lambda course: ~course.done, go_on, new_course(how, start, step))
    return found_by(how, data, course)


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
    pace = jnp.finfo(step.dtype).eps ** 0.55 / step
    if how.mass:  # A slender solid bends so slowly that the search may have taken longer ones.
        _, _, neutral, _, _, last = lax.stop_gradient(found.counts)
        pace = jnp.where(neutral > 0, pace, jnp.minimum(pace, 0.01 / last))
    mass = mass * pace
    (matrix,) = rows.factored(jacobian + mass, solver="")
    moved = lax.scan(lambda du, _: (matrix.solve(mass @ du - change), None), tangents[2], length=3)[
        0
    ]
    return found, Found(moved, 0 * found.counts)
