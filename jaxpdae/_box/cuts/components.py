"""The connected components of what the cuts leave."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..grid import Grid
from .pieces import along


class Components(NamedTuple):
    """A component's *label* is the lowest flat index among its half cells."""

    labels: Array  # of each half cell; one that is cut away is a component of its own
    of_walls: Array  # (room,): the label of each wall's half cell
    kept: Array  # for each half cell, whether most of it is left


def labels_of(grid: Grid, apertures: Sequence[Array]) -> Array:
    """Label the half cells, given the open shares of their low faces across each axis.

    Each round hands the lowest label among a half cell's neighbours to it and to the half cell that
    its label names, and then follows labels to their own. So labels spread by doubling distances.
    """
    shape, joins = apertures[0].shape, []
    for axis, shares in enumerate(apertures):
        is_inner = (np.arange(shape[axis]) > 0) | grid.periodic[axis]
        joins.append((shares > 0) & along(is_inner, axis, len(shape)))

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lowest = old = carry[0]
        for axis, below in enumerate(joins):
            for step, joined in ((1, below), (-1, jnp.roll(below, -1, axis))):
                lowest = jnp.minimum(lowest, jnp.where(joined, jnp.roll(old, step, axis), old))
        new = lowest.ravel().at[old.ravel()].min(lowest.ravel())
        new = new[new[new]].reshape(shape)
        return new, (new != old).any()

    own = jnp.arange(apertures[0].size, dtype=jnp.int32).reshape(shape)
    return lax.while_loop(lambda carry: carry[1], spread, (own, jnp.array(True)))[0]
