"""Conditions with a derivative along their side, such as a stress, where two sides meet.

At a corner the two sides may state the same thing, or contradict each other, so their conditions
cannot both determine slots there. Those slots are extrapolated. The equation beside them is then
corrected to what it would be if its own side's condition held, which gives it the stated flux.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._graph.nodes import Node
from .._problem.vectors import Side
from .grid import Region, shape_of
from .patches import PatchStencils


class Corners(NamedTuple):
    """The ends of one field's condition on one side."""

    field: int
    side: Side
    root: Node
    slots: Region  # all along the side
    ruled: Region  # those of them that the condition determines
    at: Region  # where it is evaluated
    beside: Region  # the first slots within the box

    def mask(self) -> np.ndarray:
        """Return which of the slots lie at a corner."""
        found = np.ones(shape_of(self.slots), bool)
        pairs = zip(self.ruled, self.slots, strict=True)
        found[tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)] = False
        return found


def correction(stencils: PatchStencils, corners: Corners, i: int, equation: Node) -> Array:
    """Return what to add to equation i `beside` the side: a Newton step in the corners' slots."""
    j, mask = corners.field, corners.mask()

    def both(values: Array) -> tuple[Array, Array]:
        moved = stencils.nudged(j, values)
        condition = moved.hosting(j).on(corners.root, corners.at, corners.side.axis)
        return condition, moved.weighed(i, equation, corners.beside)

    spans = zip(corners.slots, stencils.grid.shape, strict=True)
    nudge = jnp.pad(jnp.asarray(mask, float), [(a.start, size - a.stop) for a, size in spans])
    (unmet, _), (of_condition, of_equation) = jax.jvp(both, (stencils.fields[j],), (nudge,))
    usable = mask & (of_condition != 0)
    return jnp.where(usable, -unmet * of_equation / jnp.where(usable, of_condition, 1), 0)
