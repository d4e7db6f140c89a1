"""Continuing values on a grid beyond the edge of a cut."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LAYERS = 3
"""Of slots beyond an edge that are filled: as far as a second derivative at a node can look."""


_DEPTH = 3
"""Of the known values that a parabola goes through."""


_PREFERENCE = 1e3
"""Of a way that has three known values over one that has two, and of that over a single one."""


def extended(values: Array, known: Array, gaps: Sequence[Array]) -> Array:
    """Fill the entries beside the `known` ones, by parabolas along the axes where there is room.

    `gaps` are for each axis the distances from an entry to the next, or zero if there is none.
    Entries that are too far from any known one stay as they are.
    """
    shortest = jnp.min(jnp.stack([jnp.where(gap > 0, gap, jnp.inf).min() for gap in gaps]))

    def way(padded: Any, axis: int, step: int) -> tuple[Array, Array]:
        def moved(array: Array, k: int) -> Array:
            starts = [_DEPTH + step * k * (a == axis) for a in range(values.ndim)]
            return lax.slice(array, starts, np.add(starts, values.shape).tolist())

        near, h, usable, wrapped = [], [], [jnp.array(True)], jnp.pad(gaps[axis], _DEPTH, "wrap")
        for k in range(_DEPTH):
            gap = wrapped[_DEPTH + step * k - (step < 0) :][: len(gaps[axis])] / shortest
            gap = gap.reshape([-1 if a == axis else 1 for a in range(values.ndim)])
            usable.append(usable[-1] & (gap > 0) & moved(padded[1], k + 1))
            near.append(moved(padded[0], k + 1))
            h.append(jnp.where(gap > 0, gap, 1))
        slope = jnp.where(usable[2], (near[0] - near[1]) / h[1], 0)
        bend = jnp.where(usable[3], (slope - (near[1] - near[2]) / h[2]) / (h[1] + h[2]), 0)
        weight: Any = sum(usable[3 - k] / _PREFERENCE**k for k in range(3)) / h[0] ** 2
        value = near[0] + h[0] * (slope + bend * (h[0] + h[1]))
        return jnp.where(usable[1], value, 0), weight.astype(values.dtype)

    def layer(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        padded = [jnp.pad(array, _DEPTH, "wrap") for array in carry]
        ways = [way(padded, axis, step) for axis in range(len(gaps)) for step in (-1, 1)]
        weight = sum(weight for _, weight in ways)
        new = ~carry[1] & (weight > 0)
        mean = sum(value * weight for value, weight in ways) / jnp.where(new, weight, 1)
        return (jnp.where(new, mean, carry[0]), carry[1] | new), None

    return lax.scan(layer, (values, known), length=_LAYERS)[0][0]
