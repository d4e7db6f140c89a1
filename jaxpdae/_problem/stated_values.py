"""The initial values, guesses and exact solutions of a problem, as graphs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from .._graph.nodes import Node


class StatedValues(NamedTuple):
    """Each is by row: the fields, and then the scalars."""

    initial: Mapping[int, Node]
    guess: Mapping[int, Node]
    exact: Mapping[int, Node]

    @property
    def start(self) -> dict[int, Node]:
        return {**self.guess, **self.initial}

    @property
    def intervals(self) -> tuple[int, ...] | None:
        """Those along each axis of any values that are given at nodes."""
        roots = (*self.initial.values(), *self.guess.values())
        arrays = (root.value.values for root in roots if isinstance(root.value, AtNodes))
        return next((tuple(count - 1 for count in array.shape) for array in arrays), None)


@dataclass(frozen=True, eq=False)
class AtNodes:
    """The value of a node "call": numbers at the problem's own nodes, and lines between them."""

    values: np.ndarray
    axes: tuple[np.ndarray, ...]  # those nodes
    place: str  # for messages

    def __call__(self, params: Any, *coordinates: Any) -> Array:
        pairs = zip(coordinates, self.axes, strict=True)
        places = [jnp.interp(x, nodes, jnp.arange(len(nodes), dtype=float)) for x, nodes in pairs]
        return map_coordinates(jnp.asarray(self.values, float), jnp.broadcast_arrays(*places), 1)
