"""Whether a steady state is stable, from what becomes of a small disturbance to it.

- If the state comes back, it is *isolated*, and the implicit function theorem gives derivatives.
- If it settles nearby, it is *neutral*: it depends on the way there, as a closed system's does on
  its totals, and so the derivatives are those of the evolution.
- Otherwise it is *unstable*.
"""

from typing import NamedTuple

from jax import Array

DISTURBANCE = 1e-3
"""As a share of each row's size: small enough to act linearly, and far above a step's error."""

_NEARBY = 30 * DISTURBANCE
"""A neutral state may gather a disturbance in one row, and so move by more than it."""


class Stability(NamedTuple):
    unstable: Array
    neutral: Array


def stability_of(settled: Array, settled_again: Array, apart: Array, noise: float = 0) -> Stability:
    """Judge by two searches, of which the second began at the first one's end, disturbed.

    Args:
        settled: whether the first search found a steady state.
        settled_again: whether the second did.
        apart: how far the two ended from each other, relative to the rows' sizes.
        noise: how far apart rounding alone may leave them.
    """
    unstable = settled & ~(settled_again & (apart < _NEARBY))
    return Stability(unstable, settled & ~unstable & (apart > max(DISTURBANCE / 100, noise)))
