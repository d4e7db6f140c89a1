"""Values of frames between their nodes, along any number of axes."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._space.grid import cell_volumes
from .._space.interpolation import interpolate

_WINDOW = 6
"""Nodes around a point that hold all three cubics that `interpolate` chooses from."""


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


def volumes_of(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the plain length, area or volume around each node, without any radial weight."""
    return reduce(np.multiply.outer, [cell_volumes(x, 0) for x in axes])
