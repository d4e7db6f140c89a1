"""How large each field is, which sets its absolute tolerance, whatever the units.

A field's size is the largest value that it has had. One that starts at zero has none yet, and must
borrow one. If it then stays far smaller, its error was never controlled, so the run is made again
with the size that it turned out to have. That can fail, for a field that is mere rounding noise;
then a third pass returns to the borrowed size.

A field that hardly leaves a high level, as the pressure in a sound wave does, is as uncontrolled:
a millionth of the level may be all of its variation. Its second pass is measured by that variation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.segments import extremes

_FAR_SMALLER = 1e-3
"""Below this share of its borrowed size, the default tolerance exceeds 1e-5 of a field."""

_FLAT = 1e-4
"""Where a field varies by less than this share of its level, the default tolerance exceeds 1% of
the variation."""

_NOISE = 1e-12
"""A field below this share of the largest may be rounding noise, and gets few further steps."""

_CLEAR_OF_NOISE = 1e4
"""A field that is this many times its estimated rounding error has a size of its own."""

_FEW_ROWS = 32
"""Up to so many are compared each with each, which takes one kernel and not two."""


def _finest(like: Array) -> float:
    """Return the least relative error that a step can be held to: 1e-11 in float64."""
    return float(jnp.finfo(like.dtype).eps) ** 0.7


class Extent(NamedTuple):
    """One number for each field."""

    low: Array
    high: Array
    assumed: Array  # the size at the start, or the borrowed one, or a flat field's variation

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
    def flat(self) -> Array:
        """Which fields vary by far less than their level, yet by more than rounding."""
        spread = self.high - self.low
        return (spread < _FLAT * self.peak) & (spread > 100 * _finest(spread) * self.peak)

    def needs_second_pass(self, atol: Array) -> Array:
        """Return which fields do. One with a stated `atol`, shape (fields, 1), never does."""
        return (self.uncontrolled | self.flat) & (atol[:, 0] == 0)

    @property
    def found(self) -> Array:
        """The sizes that a second pass assumes."""
        return jnp.where(self.flat, self.high - self.low, self.peak)

    def strictness(self, rtol: Array) -> Array:
        """Return the factor on each field's tolerance, shape (fields, 1).

        It is 1 but in the second pass of a flat field, where alone `assumed` is below the level.
        """
        level = jnp.maximum(self.low, -self.high)
        share = jnp.maximum(100 * self.assumed / level, _finest(level) / rtol)
        return jnp.where(level > 0, jnp.minimum(share, 1), 1)[:, None]

    @property
    def like_noise(self) -> Array:
        return self.peak < _NOISE * jnp.max(self.peak)


def pooled(values: Array, groups: Sequence[Sequence[int]]) -> Array:
    """Give each row the largest value in its group."""
    members = np.array([np.isin(np.arange(len(values)), group) for group in groups], bool)
    members = members.reshape(-1, len(values))
    if len(values) <= _FEW_ROWS:
        together = np.eye(len(values), dtype=bool) | (members.T @ members)
        return jnp.max(jnp.where(together, values[None], -jnp.inf), axis=1)
    largest = jnp.max(jnp.where(members, values[None], -jnp.inf), axis=1, keepdims=True)
    return jnp.maximum(values, jnp.max(jnp.where(members, largest, -jnp.inf), axis=0))


def starting_sizes(u: Array) -> Array:
    """A field that starts at zero, or at rounding level, borrows the size of the others."""
    size = jnp.max(jnp.abs(u), axis=1)
    largest = jnp.max(size)
    borrowed = jnp.where(largest > 0, jnp.minimum(largest, 1.0), 1.0)
    return jnp.where(size > jnp.finfo(u.dtype).eps ** 0.75 * borrowed, size, borrowed)


def own_sizes(peaks: Array, noise: Array, otherwise: Array) -> Array:
    """Return each field's peak where that stands clear of its rounding `noise`."""
    return jnp.where(peaks > _CLEAR_OF_NOISE * noise, peaks, otherwise)


def allowance(extent: Extent, small: Array, attempts: Array) -> Array:
    """Return how many attempts at a step the second pass may take."""
    doubtful = small & (extent.found < _NOISE * jnp.max(extent.peak))
    return 10 * attempts + jnp.where(jnp.any(doubtful), 500, 20_000)
