"""Values at true places, and integrals over the true x. Both keep within each region."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._mesh.cells import node_volumes
from ..._mesh.interpolation import interpolate
from .atlas import Atlas, Pieces, filled, library

_SLACK = 1e-9
"""The share of a region's width by which a place may lie outside it, as a typed end does."""


class AtPlaces(NamedTuple):
    """Both are (points, quantities)."""

    values: Array  # for a point that is outside, that at the nearest end
    outside: Array  # of the regions in which the quantity lives


def at_places(
    shares: Any,
    quantities: Sequence[Pieces],
    ends: Any,
    frame: Any,
    x: Any,
    derivative: int = 0,
    degree: int = 1,
) -> AtPlaces:
    """Interpolate in the region that holds each place. Of two that do, the left one counts.

    Args:
        shares: `Atlas.shares`.
        quantities: the pieces of each, (times, nodes).
        ends: (points, regions + 1), at each point's time.
        frame, x: (points,), the number of each point's frame, and its place.
    """
    xp = library(quantities)
    values = xp.stack([xp.stack(filled(pieces)) for pieces in quantities], axis=-1)
    lives = np.array([[piece is not None for piece in pieces] for pieces in quantities]).T
    return _at_places(shares, values, lives, ends, frame, x, derivative, degree)


@partial(jax.jit, static_argnums=(6, 7))
def _at_places(
    shares: Array,
    values: Array,
    lives: Array,
    ends: Array,
    frame: Array,
    x: Array,
    derivative: int,
    degree: int,
) -> AtPlaces:
    """`values` are (regions, times, nodes, quantities), and `lives` (regions, quantities)."""
    # NaN is kept out of all that is differentiated, where it would spread to the other points.
    ends, x = jnp.where(jnp.isnan(ends), 0, ends).T, x[None]
    low, high = ends[:-1], ends[1:]
    slack = _SLACK * jnp.abs(high - low) + 4 * jnp.finfo(ends.dtype).eps * jnp.abs(x)
    distance = lax.stop_gradient(jnp.maximum(jnp.maximum(low - x, x - high) - slack, 0))
    width = jnp.where(high > low, high - low, 1)
    share = jnp.where(distance > 0, jnp.where(x > high, 1.0, 0.0), (x - low) / width)

    def read(values: Array, share: Array) -> Array:
        one = partial(interpolate, derivative=derivative, degree=degree)
        return jax.vmap(one, (0, 0, None, 0))(shares, values, frame, share)

    is_known = jnp.isfinite(read(*lax.stop_gradient((values, share))))
    is_known &= (high > low)[..., None] | (derivative == 0)
    found = read(jnp.where(jnp.isfinite(values), values, 0), share) / width[..., None] ** derivative
    distances = jnp.where(lives[:, None], distance[..., None], jnp.inf)
    nearest = jnp.argmin(distances, axis=0, keepdims=True)
    chosen = jnp.take_along_axis(jnp.where(is_known, found, jnp.nan), nearest, axis=0)[0]
    return AtPlaces(chosen, distances.min(axis=0) > 0)


def integral(atlas: Atlas, pieces: Pieces, ends: Any, degree: int) -> Any:
    """Integrate one state's pieces with the weight x^power, as the fluxes conserve them."""
    total, m = 0.0, atlas.power
    for k, (region, piece) in enumerate(zip(atlas.regions, pieces, strict=True)):
        low, width = ends[k], ends[k + 1] - ends[k]
        # With x = low + width*s the weight is a polynomial in s, whose terms have fixed rules.
        for j in range(m + 1) if piece is not None else ():
            moment = (piece * node_volumes(region.shares, degree, j).astype(piece.dtype)).sum()
            total = total + math.comb(m, j) * low ** (m - j) * width ** (j + 1) * moment
    return total
