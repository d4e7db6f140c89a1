"""Whether short waves grow without bound, from the leading coefficients along one direction.

A *margin* is a number that must not be negative. If it is, a wave of length 2 pi h grows at the
rate -margin/h^2 for diffusion, and -margin/h for waves.
"""

import jax.numpy as jnp
from jax import Array

from .coefficients import Matrix, characteristic_polynomial, root, trace_of_square

LARGEST_GROUP = 4
"""Of coupled equations that are tested. The work grows with the fourth power of their number."""

OF_THE_LARGEST, GROWTH = 1e-2, 1e-3
"""A wrong sign counts from this share of the coefficient's largest size so far, and from this
growth of the grid's shortest wave over the run. Less is the rounding of a vanishing coefficient."""


def _rounding() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.6


def wave_margins(speeds: Matrix, count: int) -> Array:
    """Return the spread of the `count` speeds of v_t + speeds v_x = 0, on a new first axis."""
    square, mean = (
        trace_of_square(speeds) / count,
        sum(r[a] for a, r in enumerate(speeds)) / count,
    )
    spread = square - mean**2 + _rounding() * jnp.abs(square)
    return jnp.asarray(jnp.sign(spread) * root(spread))[None]


def diffusion_margins(backward: Matrix) -> Array:
    """Return a margin for each equation of v_t + backward v_xx = 0, on a new first axis."""
    if len(backward) == 1:
        return -jnp.asarray(backward[0][0])[None]
    size = sum(abs(r[a]) for a, r in enumerate(backward)) + root(trace_of_square(backward))
    size = jnp.where(size > 0, size, 1.0)
    scaled = [[entry / size for entry in row] for row in backward]
    return jnp.stack([(c + _rounding()) * size for c in characteristic_polynomial(scaled)])
