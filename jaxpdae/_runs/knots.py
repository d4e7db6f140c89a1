"""The times at which steps must end: where data jump or kink, and those the user lists."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._graph.breakpoints import BreakpointFinder, room_for
from .._graph.operations import Kind
from .._problem.problem import Problem
from .._problem.setting import listed, of_parameters
from .._stepping.driver import resolution

MOST_KNOTS = 2**20


class Knots(NamedTuple):
    """The times at which the data jump or kink."""

    finder: BreakpointFinder | None  # None if they do not move with the parameters
    room: int
    times: np.ndarray  # at the parameters of the survey
    strongest: Kind


def survey_times(finder: BreakpointFinder, params: Any, start: float, end: float) -> Knots:
    if not finder.switches or start >= end:
        return Knots(None, 0, np.zeros(0), Kind.NONE)
    span = np.array([start, end], jnp.result_type(float))
    places, kinds, complete = finder.find(params, span, MOST_KNOTS)
    places = places[kinds > 0]
    if not finder.moves and complete:
        if finder.jumps_at_start(params, span):
            return Knots(None, 0, np.append(start, places), Kind.JUMP)
        return Knots(None, 0, places, Kind(kinds.max(initial=0)))
    # Other parameters may bring more: a few for each switch, or many if they recur.
    wanted = max(4 * len(finder.switches), 2 * len(places))
    wanted = max(wanted, 16 * len(places), 256) if finder.recurs else wanted
    return Knots(finder, min(room_for(wanted), MOST_KNOTS), places, finder.strongest)


class Breaks(NamedTuple):
    """How a run finds those times that depend on its parameters. The others arrive as numbers."""

    stated: tuple[Callable[[Any], Any], ...]
    finder: BreakpointFinder | None
    room: int
    restores: bool  # the constraints must be solved again there


def knots_of(
    breaks: Breaks | None, params: Any, fixed: Array, times: Array, start: Array
) -> tuple[Array, Any]:
    """Return the start, the break times and the end, in order; and whether there was room.

    A break may lie at the start. Spare ones lie at the end.
    """
    end, complete = times[-1], True
    if breaks is None:
        return jnp.stack([start, end]), complete
    parts = [jnp.array([time(params) for time in breaks.stated], float), fixed]
    if breaks.finder:
        span = jnp.stack([start, end])
        places, _, complete = breaks.finder.find(params, span, breaks.room)
        parts += [places, jnp.where(breaks.finder.jumps_at_start(params, span), start, end)[None]]
    knots = jnp.append(jnp.sort(jnp.clip(jnp.concatenate(parts), start, end)), end)
    # Times that differ only by rounding become one, and a frame's time comes before the break.
    close = 16 * resolution(jnp.stack([start, end]))
    knots = knots[_rank(knots, knots + close) - 1]
    frame = times[jnp.maximum(_rank(times, knots + close) - 1, 0)]
    knots += lax.stop_gradient(jnp.where(frame <= knots + close, jnp.maximum(frame - knots, 0), 0))
    knots = jnp.where(knots < start + close, start, knots)
    return jnp.concatenate([start[None], knots[:-1], end[None]]), complete


def _rank(places: Array, at: Array) -> Array:
    return jnp.searchsorted(places, at, side="right", method="scan_unrolled")


def stated_breaks(problem: Problem, given: Any) -> tuple[list[Callable[[Any], Any]], list[float]]:
    stated, numbers = [], []
    for time in listed(np.asarray(given) if isinstance(given, jax.Array) else given, "breaks"):
        parsed = problem._scope.parse(time, "breaks", ("field", "x", "t"))
        if parsed.op == "number":
            numbers.append(parsed.value)
        else:
            stated.append(problem._form.cache.setdefault(("break", time), of_parameters(parsed)))
    return stated, numbers
