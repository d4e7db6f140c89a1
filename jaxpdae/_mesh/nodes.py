"""The nodes along each axis, from a value of the option `grid`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._errors import ProblemError
from .._graph.nodes import AXES
from .._problem.form import Form

Axes = tuple[np.ndarray, ...]
"""The nodes along each axis, both ends included."""

MIN_INTERVALS = 4

DEFAULT_INTERVALS = {1: 400, 2: 64, 3: 32}
"""Along each axis, by the number of axes."""

_MOST_INTERVALS = {1: 50_000_000, 2: 1_000_000, 3: 1_000_000}
"""Along one axis. The nodes of more would take much memory before a run's size is checked."""


def make_axes(form: Form, grid: Any) -> Axes:
    """`grid` is a number of intervals for all axes, or for each a number or its nodes.

    For a single axis it stands without a list around it.
    """
    gradings = form.gradings
    each = (grid,) if len(gradings) == 1 else _for_each_axis(grid, len(gradings))
    return tuple(
        map(partial(_nodes_along, _MOST_INTERVALS[len(each)]), AXES, form.spans, gradings, each)
    )


def _for_each_axis(grid: Any, count: int) -> Any:
    if isinstance(grid, str):
        grid = [int(word) if word.strip().isdigit() else word for word in grid.lower().split("x")]
        grid = grid[0] if len(grid) == 1 else grid
    if not isinstance(grid, list | tuple) and np.ndim(grid) == 0:
        grid = (grid,) * count
    if len(grid) != count:
        raise ProblemError(
            f"grid: the box has {count} axes. Give one number of intervals, or for each axis a "
            "number or an array of nodes."
        )
    return grid


def _nodes_along(
    most: int, axis: str, span: tuple[float, float], grading: Callable[..., Any] | None, given: Any
) -> np.ndarray:
    start, end = span
    try:
        nodes = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        nodes = np.array(np.nan)
    if nodes.ndim == 0:
        if not (MIN_INTERVALS <= nodes <= most and nodes == int(nodes)):
            raise ProblemError(
                f"grid: expected a whole number of intervals from {MIN_INTERVALS} to "
                f"{most:,} along {axis}, or an array of nodes, not {given!r:.40}."
            )
        nodes = start + (end - start) * _graded(grading, int(nodes))
    if nodes.ndim != 1 or len(nodes) <= MIN_INTERVALS:
        raise ProblemError(f"grid: give one row of at least {MIN_INTERVALS + 1} nodes in {axis}.")
    if not np.all(np.diff(nodes) > 0):
        k = int(np.argmin(np.diff(nodes) > 0)) + 1
        raise ProblemError(
            f"grid: node {k} ({axis} = {nodes[k]:g}) does not increase. Sort the nodes."
        )
    if not np.allclose(nodes[[0, -1]], span, rtol=0, atol=1e-7 * (end - start)):
        raise ProblemError(
            f"grid: the nodes span [{nodes[0]:g}, {nodes[-1]:g}] in {axis}, but the domain is "
            f"[{start:g}, {end:g}]. Include both ends."
        )
    nodes[[0, -1]] = span
    return nodes


def _graded(grading: Callable[..., Any] | None, intervals: int) -> np.ndarray:
    """Return the nodes' shares of the way along an axis."""
    share = np.linspace(0, 1, intervals + 1)
    if grading is None:
        return share
    with np.errstate(all="ignore"):
        share = np.broadcast_to(grading(share), share.shape).astype(float)
    if not np.all(np.diff(share) > 0):
        raise ProblemError("[domain] grading: it must increase for s from 0 to 1.")
    return (share - share[0]) / (share[-1] - share[0])


def is_within(place: Any, span: tuple[float, float]) -> Any:
    """Say whether a place that `at` or `integral` reads lies on an axis, up to rounding."""
    (low, high), eps = span, float(jnp.finfo(jnp.result_type(float)).eps)
    slack = 1e-7 * (high - low) + 4 * eps * max(abs(low), abs(high))
    return (place >= low - slack) & (place <= high + slack)


def nan_if_outside(value: Any, place: Any, span: tuple[float, float]) -> Any:
    """For a traced place, which cannot be refused. The value's derivatives become NaN too."""
    inside = is_within(place, span)
    return value if inside is True else value * jnp.where(inside, 1, jnp.nan)
