"""A piece of a user's Python function that has no entry in the table of operations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .nodes import Node

_BATCH = 4096
"""Points that one compiled call takes, so that arrays of all lengths share it."""


@dataclass(frozen=True, eq=False)
class Opaque:
    """The value of a node "call". Nothing bounds it, so it is sampled densely."""

    function: Callable[..., Any]
    """(params, *arguments) -> values, point by point."""
    equivalent: Callable[..., Node | None] = lambda *_: None
    """(*arguments) -> a graph with the same values, if there is one."""
    integer: bool = False
    """Its values are whole numbers, so it is constant between its jumps."""
    holds_parameters: bool = True
    name: str = "call"
    """For messages."""

    def __call__(self, params: Any, *values: Any) -> Any:
        return self.function(params, *values)

    @cached_property
    def _compiled(self) -> Any:
        return jax.jit(self.function)

    def in_numpy(self, params: Any, *values: Any) -> np.ndarray:
        with jax.core.eval_context():
            if not values:
                return np.asarray(self.function(params))
            arrays = np.broadcast_arrays(*(np.asarray(a, jnp.result_type(float)) for a in values))
            shape, size = arrays[0].shape, arrays[0].size
            if not size:
                return arrays[0]
            rows = [np.pad(a.ravel(), (0, -size % _BATCH), "edge") for a in arrays]
            batches = zip(*(row.reshape(-1, _BATCH) for row in rows), strict=True)
            found = [np.broadcast_to(self._compiled(params, *batch), _BATCH) for batch in batches]
        return np.concatenate(found)[:size].reshape(shape)

    def partial(self, k: int) -> "Opaque":
        """Return the derivative by the argument k; the same object each time, so one node."""
        if k not in self._partials:
            self._partials[k] = self._partial(k)
        return self._partials[k]

    @cached_property
    def _partials(self) -> dict[int, "Opaque"]:
        return {}

    def _partial(self, k: int) -> "Opaque":
        def slope(params: Any, *values: Any) -> Any:
            arrays = jnp.broadcast_arrays(*(jnp.asarray(a, float) for a in values))

            def moved(a: Any) -> Any:
                return self.function(params, *arrays[:k], a, *arrays[k + 1 :])

            return jax.jvp(moved, (arrays[k],), (jnp.ones_like(arrays[k]),))[1]

        return Opaque(slope, holds_parameters=self.holds_parameters, name=self.name)
