"""Capacities that jump or peak as their field changes, as that of a melting material does.

A step may pass over such a peak and lose its latent heat, and following each node through it takes
hundreds of steps. So they are found beforehand, and `sdirk` integrates them piece by piece.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .course import Course, Kind

OfValue = Callable[[Any, Any, Any], Any]
"""(a field's value, the share of the way through the domain, the parameters) -> any values."""

_SPANS = (1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9)
"""A field's size is not known yet, so its values are looked through up to each of these."""

_PLACES = np.linspace(0.005, 0.995, 64)
_MOST_MARKS = 48

_WIDTHS = (-9.0, -3.0, 0.0, 3.0, 9.0)
"""Where a smooth peak or front is cut, in units of its own width."""

_JUMP, _PEAK = 1.2, 3.0
"""The factors by which a capacity must jump, or rise and fall again, to count as sharp."""


class Capacity(NamedTuple):
    row: int  # of the field in a state
    course: Course
    room: int  # for marks

    def cuts(self, params: Any, low: Array, high: Array) -> tuple[Array, Array]:
        """Return values in order, between which the capacity is smooth; and if there was room."""
        places, widths, complete = self.course.features(params, low, high, self.room)
        if not self.course.bends:
            return places, complete
        cuts = places[:, None] + lax.stop_gradient(widths)[:, None] * np.array([_WIDTHS], low.dtype)
        return jnp.sort(cuts.ravel()), complete


def course_of(function: OfValue, params: Any) -> Course:
    return Course(lambda at, share, _, p: function(at, share, p), (0.01, 0.5, 0.99), (), params)


def _around_marks(
    course: Course, params: Any, spans: Sequence[tuple[float, float]]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Give the marks in each span, and the values (sides, marks, rest) at six places about each.

    The outer two lie beyond any peak, and the others far and near on either side of the mark.
    """

    def look(params: Any, low: Array, high: Array) -> tuple[Array, Array, Array]:
        places, widths, complete = course.features(params, low, high, _MOST_MARKS)
        hair = 64 * jnp.finfo(low.dtype).eps * jnp.maximum(-low, high)
        near = hair * np.array([[-30], [-1], [1], [30]], low.dtype)
        at = jnp.concatenate([-9 * widths[None], near + 0 * widths[None], 9 * widths[None]])

        def values(at: Array, share: Array) -> Array:
            found = jax.tree.leaves(course.function(at, share, (), params))
            return jnp.stack([jnp.asarray(value, float) for value in found])

        everywhere = jax.vmap(jax.vmap(values, (None, 0)), (0, None))
        found = everywhere((places[None] + at).ravel(), jnp.asarray(_PLACES, float))
        return places, found.reshape(6, _MOST_MARKS, -1), complete

    for span in spans if course.count else ():
        ends = np.array(span, jnp.result_type(float))
        places, values, complete = jax.device_get(course.compiled("around", look)(params, *ends))
        if complete and (places < ends[1]).any():
            yield places[places < ends[1]], values[:, places < ends[1]]


@np.errstate(all="ignore")
def sharp_capacity(row: int, function: OfValue, params: Any) -> Capacity | None:
    """`function` gives the coefficients of the rate of one field."""
    course, sharp, count = course_of(function, params), False, 0
    for places, values in _around_marks(course, params, [(-size, size) for size in _SPANS]):
        sizes = np.abs(values)
        low, high = np.sort(sizes[2:4], axis=0)
        sharp |= bool((_is_jump(values) & (high > _JUMP * low)).any())
        along = sizes.swapaxes(0, 1).reshape(-1, sizes.shape[2])
        before, after = np.fmin.accumulate(along), np.fmin.accumulate(along[::-1])[::-1]
        # A capacity that falls to nothing beside its peak, as a soil's does, hides no heat.
        floor = np.minimum(before, after) > 1e-9 * along
        sharp |= bool((floor & (along > _PEAK * np.maximum(before, after))).any())
        count = max(count, len(places))
    return Capacity(row, course, count + 1) if sharp else None


def _is_jump(values: np.ndarray) -> np.ndarray:
    near, far = np.abs(values[3] - values[2]), np.abs(values[4] - values[1])
    rounding = 1e3 * np.finfo(values.dtype).eps * np.abs(values).max(axis=0)
    return (near > far / 2) & (near > rounding)


@np.errstate(all="ignore")
def first_jump(function: OfValue, params: Any, span: tuple[float, float] | None) -> float | None:
    """Return a value at which the function jumps, within the span or else anywhere."""
    course = course_of(function, params)
    spans = [span] if span else [(-size, size) for size in _SPANS]
    for places, values in _around_marks(course, params, spans * (course.strongest == Kind.JUMP)):
        if (found := _is_jump(values).any(axis=1)).any():
            return float(places[found][0])
    return None
