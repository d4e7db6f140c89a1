"""The values that a start or an exact solution has at the nodes of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.on_host import OnHost
from .._errors import ProblemError
from .._graph.nodes import Node
from .expressions import evaluate
from .form import Point
from .stated_values import AtNodes

_SKEW = 0.77
"""Each further axis's offset beside the last one's, so that a point also leaves a diagonal."""

_SETTLED = 1e-2
"""The share of the largest value by which two points beside a 0/0 may differ, for it to have a
limit."""


@dataclass(frozen=True, eq=False)
class Formula:
    """Data of t and the place. `power` is that of x in a volume."""

    root: Node
    power: int

    def at(self, t: Any, x: Any, params: Any, *across: Any) -> Array:
        """Return the value at one point, whose y and z are `across`."""
        return evaluate([self.root], Point(t, x, (), across=across), params, self.power)[0]

    def __call__(self, t: Any, x: Any, params: Any, *across: Any) -> Array:
        """Return the values at the nodes, given those along each axis.

        For 0/0, as sin(x)/x at zero, it is the limit if there is one.
        """

        def over(places: list[Array], params: Any) -> Array:
            return jnp.vectorize(lambda x, *across: self.at(t, x, params, *across))(*places)

        axes, fixed = [jnp.asarray(a, float) for a in (x, *across)], lax.stop_gradient(params)
        places = jnp.meshgrid(*axes, indexing="ij")
        if len(x) < 2:
            return over(places, params)
        share = jnp.finfo(axes[0].dtype).eps ** 0.25
        gaps = (
            jnp.append(jnp.diff(a), a[-2] - a[-1]) * (share * _SKEW**k) for k, a in enumerate(axes)
        )
        pairs = list(zip(places, jnp.meshgrid(*gaps, indexing="ij"), strict=True))
        here, near, far = jax.vmap(lambda k: over([a + k * inward for a, inward in pairs], fixed))(
            jnp.arange(3.0)
        )
        size = jnp.max(jnp.where(jnp.isfinite(here), jnp.abs(here), 0))
        removable = jnp.isnan(here) & (jnp.abs(far - near) <= _SETTLED * size)
        return over([jnp.where(removable, a + inward, a) for a, inward in pairs], params)


@dataclass(frozen=True, eq=False)
class NodalValues:
    """Values given at the nodes of a line, which ties them to grids of that many."""

    values: np.ndarray
    place: str

    def __call__(self, t: Any, x: Array, params: Any) -> Array:
        if len(x) != len(self.values):
            raise ProblemError(
                f"{self.place}: {len(self.values)} values, but the grid has {len(x)} nodes. "
                f"Use grid={len(self.values) - 1}, or give a jaxpdae.Table, which suits any grid."
            )
        return jnp.asarray(self.values, float)


def profile_of(root: Node, power: int) -> Formula | NodalValues:
    if isinstance(given := root.value, AtNodes) and given.values.ndim == 1:
        return NodalValues(given.values, given.place)
    return Formula(root, power)


def values_at_nodes(
    root: Node, power: int, axes: Sequence[np.ndarray], params: Any, times: Any
) -> np.ndarray:
    """Return data as (times, *nodes), for concrete parameters."""
    profile: Any = profile_of(root, power)
    at = OnHost(lambda t, params: profile(t, axes[0], params, *axes[1:]))
    return np.stack([at(t, params) for t in np.asarray(times, float)])
