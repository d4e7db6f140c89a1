"""Whether a steady state is stable, from what becomes of a small disturbance to it.

- If the state comes back, it is *isolated*, and the implicit function theorem gives derivatives.
- If it settles nearby, it is *neutral*: it depends on the way there, as a closed system's does on
  its totals, and so the derivatives are those of the evolution.
- Otherwise it is *unstable*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

DISTURBANCE = 1e-3
"""As a share of each row's size: small enough to act linearly, and far above a step's error."""

_NEARBY = 30 * DISTURBANCE
"""A neutral state may gather a disturbance in one row, and so move by more than it."""


class Stability(NamedTuple):
    unstable: Array
    neutral: Array


def stability_of(settled: Array, settled_again: Array, apart: Array) -> Stability:
    """`apart` is how far the disturbed state has ended from the first, relative to the sizes."""
    unstable = settled & ~(settled_again & (apart < _NEARBY))
    # In float32, rounding alone keeps two searches apart by more than a hundredth of it.
    returned = max(DISTURBANCE / 100, 2000 * float(jnp.finfo(apart.dtype).eps))
    return Stability(unstable, settled & ~unstable & (apart > returned))
