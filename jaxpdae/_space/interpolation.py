"""Values and slopes between the nodes."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def interpolate(nodes: Array, values: Array, frame: Array, x: Array, derivative: int = 0) -> Array:
    """Return values[frame] or its x-derivative at the points x, shape (points, fields).

    A cubic through four nodes, chosen among the three such stencils as the smoothest one, so
    that a kink or jump at a node does not spill into the next interval.
    """
    last = len(nodes) - 4
    cell = jnp.searchsorted(nodes, x, side="right", method="scan_unrolled") - 1
    cell = jnp.clip(cell, 0, len(nodes) - 2)
    # (points, stencil, node), the centred stencil first.
    first = jnp.clip(cell[:, None] - jnp.array([[1, 0, 2]]), 0, last)
    index = first[:, :, None] + jnp.arange(4)[None, None]
    at, table = nodes[index][..., None], values[frame[:, None, None], index]
    newton = [table[:, :, 0]]
    for order in range(1, 4):
        table = jnp.diff(table, axis=2) / (at[:, :, order:] - at[:, :, :-order])
        newton.append(table[:, :, 0])
    terms: list[Any] = [newton[3], 0.0, 0.0]
    for k in (2, 1, 0):
        offset = x[:, None, None] - at[:, :, k]
        terms = [
            terms[0] * offset + newton[k],
            terms[1] * offset + terms[0],
            terms[2] * offset + 2 * terms[1],
        ]
    # Leave the centred stencil only for a much smoother one, to keep the result smooth in u.
    roughness = jnp.abs(newton[3]) * jnp.array([1.0, 20.0, 20.0])[None, :, None]
    choice = jnp.argmin(roughness, axis=1, keepdims=True)
    return jnp.take_along_axis(terms[derivative], choice, axis=1)[:, 0]
