"""Values of frames between their nodes, along any number of axes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._mesh.extension import extended
from .._mesh.interpolation import interpolate

_WINDOW = 6
"""Nodes around a point that hold all three cubics that `interpolate` chooses from."""

_ON_THE_EDGE = 0.05
"""How far beyond a cut's edge, in cells, a point still has a value."""


@partial(jax.jit, static_argnums=(4, 5))
def at_points(
    axes: Sequence[Array], frames: Array, frame: Array, points: Array, derivative: int, degree: int
) -> Array:
    """Return (points, columns), interpolated along one axis after another.

    Args:
        axes: the nodes along each.
        frames: (times, *nodes, columns).
        frame: (points,), the number of each point's frame.
        points: (points, axes).
        derivative: the order of the derivative by x to return.
        degree: that of the elements, which only a single axis can have.
    """
    if len(axes) == 1:  # Nothing is left for further axes, so no window need be cut out.
        return interpolate(axes[0], frames, frame, points[:, 0], derivative, degree)
    sizes = [min(_WINDOW, len(x)) for x in axes]

    def one(k: Array, point: Array) -> Array:
        firsts = [
            jnp.clip(jnp.sum(x <= at) - _WINDOW // 2, 0, len(x) - size).astype(k.dtype)
            for x, at, size in zip(axes, point, sizes, strict=True)
        ]
        values = lax.dynamic_slice(frames, [k, *firsts, 0 * k], [1, *sizes, frames.shape[-1]])
        for axis, (x, first, size) in enumerate(zip(axes, firsts, sizes, strict=True)):
            near, order = lax.dynamic_slice(x, [first], [size]), derivative * (axis == 0)
            values = interpolate(
                near, values.reshape(1, size, -1), jnp.zeros(1, int), point[axis : axis + 1], order
            )
        return values[0]

    return jax.vmap(one)(frame, points)


def within_domain(depth: Any, axes: Sequence[Any], frames: Array, *given: Any) -> Array:
    """Do as `at_points`, in a box that has cuts unless the `depth` of its nodes is None."""
    if depth is None:
        return at_points(axes, frames, *given)
    frame, points, derivative, _ = given
    values = at_points(axes, _continued(axes, frames), frame, points, derivative, 1)
    depths = at_points(axes, jnp.asarray(depth)[None, ..., None], 0 * frame, points, 0, 1)
    return jnp.where(depths < -_ON_THE_EDGE, jnp.nan, values)


@jax.jit
def _continued(axes: Sequence[Array], frames: Array) -> Array:
    """Replace the NaN beyond the cuts' edges, so that a point near one has nodes all around."""

    def one(values: Array) -> Array:
        known, gaps = ~jnp.isnan(values), [jnp.append(jnp.diff(x), 0) for x in axes]
        return jnp.where(known.any(), extended(jnp.where(known, values, 0), known, gaps), jnp.nan)

    return lax.map(jax.vmap(one, -1, -1), frames)


def on_other_nodes(
    values: Any, axes: Sequence[np.ndarray], wanted: Sequence[np.ndarray], degree: int
) -> Any:
    """Carry one frame (*nodes, columns) from the nodes `axes` to the nodes `wanted`."""
    for axis, (nodes, x) in enumerate(zip(axes, wanted, strict=True)):
        index = np.minimum(np.searchsorted(nodes, x), len(nodes) - 1)
        if not np.array_equal(nodes[index], x):
            rows, first = jnp.moveaxis(values, axis, 0), np.zeros(len(x), int)
            moved = at_points(
                (nodes,), rows.reshape(1, len(nodes), -1), first, x[:, None], 0, degree
            )
            values = jnp.moveaxis(moved.reshape(len(x), *rows.shape[1:]), 0, axis)
        elif len(x) < len(nodes):
            plain = values if isinstance(values, jax.core.Tracer) else np.asarray(values)
            values = plain[(slice(None),) * axis + (index,)]
    return values
