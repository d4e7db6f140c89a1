"""Values and slopes between the nodes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def lagrange_weights(nodes: np.ndarray, x: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
    """Return nodes and weights, (degree + 1, points), for the polynomial of each point's cell."""
    cell = np.clip(np.searchsorted(nodes, x, side="right") - 1, 0, len(nodes) - 2)
    index = cell - cell % degree + np.arange(degree + 1)[:, None]
    at, same = nodes[index], np.eye(degree + 1, dtype=bool)[..., None]
    factors = (x - at)[None] / np.where(same, 1, at[:, None] - at[None])
    return index, np.where(same, 1, factors).prod(axis=1)


def interpolate(
    nodes: Array, values: Array, frame: Array, x: Array, derivative: int = 0, degree: int = 1
) -> Array:
    """Return values[frame] or its x-derivative at the points x, shape (points, fields).

    On elements of a `degree` above 1 this is their own polynomial. Otherwise it is a cubic through
    four nodes, chosen among the three such stencils as the smoothest one, so that a kink or jump
    at a node does not spill into the next interval.
    """
    cell = jnp.searchsorted(nodes, x, side="right", method="scan_unrolled") - 1
    cell = jnp.clip(cell, 0, len(nodes) - 2)[:, None]
    if degree > 1:
        first, count = cell - cell % degree, degree + 1
    else:  # the centred stencil first
        first, count = jnp.clip(cell - jnp.array([[1, 0, 2]]), 0, len(nodes) - 4), 4
    index = first[:, :, None] + jnp.arange(count)[None, None]  # (points, stencil, node)
    at, table = nodes[index][..., None], values[frame[:, None, None], index]
    newton = [table[:, :, 0]]
    for order in range(1, count):
        table = jnp.diff(table, axis=2) / (at[:, :, order:] - at[:, :, :-order])
        newton.append(table[:, :, 0])
    terms: list[Any] = [newton[-1], 0.0, 0.0]
    for k in reversed(range(count - 1)):
        offset = x[:, None, None] - at[:, :, k]
        terms = [
            terms[0] * offset + newton[k],
            terms[1] * offset + terms[0],
            terms[2] * offset + 2 * terms[1],
        ]
    if degree > 1:
        return terms[derivative][:, 0]
    # Leave the centred stencil only for a much smoother one, to keep the result smooth in u.
    roughness = jnp.abs(newton[3]) * jnp.array([1.0, 20.0, 20.0])[None, :, None]
    choice = jnp.argmin(roughness, axis=1, keepdims=True)
    return jnp.take_along_axis(terms[derivative], choice, axis=1)[:, 0]
