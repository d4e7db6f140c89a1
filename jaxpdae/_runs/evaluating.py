"""The steps of `Solution.evaluate`: checking the points, finding their frames, and reading."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ProblemError
from .._graph.nodes import AXES
from .origin import Origin
from .regions.atlas import Atlas, Pieces, library
from .regions.reading import at_places


def checked_places(
    origin: Origin, ends: Any, t: Any, given: Sequence[Any], derivative: int
) -> Sequence[Any]:
    """Return those of the `given` x, y and z that the run has. `ends` are its regions' last."""
    count = len(origin.axes)
    if any((at is None) == (k < count) for k, at in enumerate(given)):
        raise ProblemError(f"evaluate: give a place by {', '.join(AXES[:count])}.")
    if derivative not in (0, 1, 2):
        raise ProblemError(f"evaluate: derivative must be 0, 1 or 2, not {derivative!r}.")
    if isinstance(t, jax.core.Tracer):
        raise ProblemError("evaluate: t cannot be traced. Give it as numbers.")
    for name, span, at in zip(AXES, _spans(origin, ends), given, strict=False):
        (low, high), slack = span, max(1e-9, 4 * np.finfo(span.dtype).eps) * np.ptp(span)
        if isinstance(at, jax.core.Tracer):
            continue
        if not np.all((np.asarray(at) >= low - slack) & (np.asarray(at) <= high + slack)):
            raise ProblemError(f"evaluate: {name} leaves the domain [{low:g}, {high:g}].")
    return given[:count]


def _spans(origin: Origin, ends: Any) -> list[Any]:
    """Return the domain's ends along each axis, or none if they move or are traced."""
    if origin.atlas is None:
        return [nodes[[0, -1]] for nodes in origin.axes]
    regions = origin.atlas.regions
    is_fixed = library(ends) is np and not (regions[0].moves or regions[-1].moves)
    return [ends[[0, -1]]] if is_fixed else []


def frames_at(origin: Origin, params: Any, times: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return a new run if these times were not saved, or else None, and each time's frame."""
    saved = origin.t
    frame = np.rint(np.interp(times, saved, np.arange(len(saved)))).astype(int)
    if np.allclose(saved[frame], times, rtol=0, atol=1e-13 * np.abs(saved).max()):
        return None, frame
    if origin.rerun is None:
        raise ProblemError("evaluate: this solution cannot be solved again. Use a saved time.")
    wanted, frame = np.unique(times, return_inverse=True)
    return origin.rerun(params, wanted), frame


def in_regions(
    atlas: Atlas,
    fields: Sequence[Pieces],
    ends: Any,
    frame: np.ndarray,
    x: Array,
    derivative: int,
    degree: int,
) -> Array:
    """Return (points, fields), with NaN where a field does not live."""
    if not fields:
        raise ProblemError("evaluate: all fields are on the inner axis. Take them by name.")
    ends = ends[frame] if atlas.moves else ends[None][0 * frame]
    values, outside = at_places(atlas.shares, fields, ends, frame, x, derivative, degree)
    return jnp.where(outside, jnp.nan, values)
