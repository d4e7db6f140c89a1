"""How large each field is, which sets its absolute tolerance, whatever the units.

A field's size is the largest value that it has had. One that starts at zero has none yet, and must
borrow one. If it then stays far smaller, its error was never controlled, so the run is made again
with the size that it turned out to have. That can fail, for a field that is mere rounding noise;
then a third pass returns to the borrowed size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.segments import extremes

_FAR_SMALLER, _NOISE = 1e-3, 1e-12


class Extent(NamedTuple):
    """One number for each field."""

    low: Array
    high: Array
    assumed: Array  # the size at the start, or the borrowed one

    @property
    def peak(self) -> Array:
        return jnp.maximum(-self.low, self.high)

    @property
    def sizes(self) -> Array:
        return jnp.maximum(self.peak, self.assumed)

    def including(self, u: Array) -> "Extent":
        low, high = extremes(u)
        return Extent(jnp.minimum(self.low, low), jnp.maximum(self.high, high), self.assumed)

    @property
    def uncontrolled(self) -> Array:
        return (self.peak > 0) & (self.peak < _FAR_SMALLER * self.assumed)

    @property
    def like_noise(self) -> Array:
        return self.peak < _NOISE * jnp.max(self.peak)


def pooled(values: Array, groups: Sequence[Sequence[int]]) -> Array:
    """Give each row the largest value in its group."""
    together = np.eye(len(values), dtype=bool)
    for group in groups:
        together[np.ix_(group, group)] = True
    return jnp.max(jnp.where(together, values[None], -jnp.inf), axis=1)


def starting_sizes(u: Array) -> Array:
    """A field that starts at zero, or at rounding level, borrows the size of the others."""
    size = jnp.max(jnp.abs(u), axis=1)
    largest = jnp.max(size)
    borrowed = jnp.where(largest > 0, jnp.minimum(largest, 1.0), 1.0)
    return jnp.where(size > jnp.finfo(u.dtype).eps ** 0.75 * borrowed, size, borrowed)


def allowance(extent: Extent, small: Array, attempts: Array) -> Array:
    """Return how many attempts at a step the second pass may take."""
    return 10 * attempts + jnp.where(jnp.any(small & extent.like_noise), 500, 20_000)
