"""The result of a run in two or three dimensions."""

import os
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._errors import ProblemError
from ..._graph.nodes import AXES
from ..._space.interpolation import interpolate
from ..solution import Solution

_WINDOW = 6


@jax.tree_util.register_pytree_node_class
class BoxSolution(Solution):
    """`u` has shape (times, nx + 1, ny + 1[, nz + 1], fields), and `u_end` is one frame."""

    @property
    def y(self) -> np.ndarray:
        return self._origin.axes[1]

    @property
    def z(self) -> np.ndarray:
        if len(self._origin.axes) < 3:
            raise AttributeError("this solution has no axis z.")
        return self._origin.axes[2]

    @property
    def stats(self) -> dict[str, Any]:
        """As on a line, and the "path": "fast" or "general"."""
        fast = self._origin.options["method"] == "splitting"
        return super().stats | {"path": "fast" if fast else "general"}

    @property
    def discretisation(self) -> dict[str, Any]:
        return super().discretisation | {"grid": self._origin.axes}

    def evaluate(
        self, t: Any, x: Any, derivative: int = 0, *, y: Any = None, z: Any = None
    ) -> Array:
        """Return the fields, or a derivative by x, at t, x, y and z broadcast together."""
        axes = self._origin.axes
        places = [place for place in (x, y, z) if place is not None]
        if len(places) != len(axes) or y is None:
            raise ProblemError(f"evaluate: give a place by {', '.join(AXES[: len(axes)])}.")
        self._check_places(t, places, derivative)
        shape = np.broadcast_shapes(np.shape(t), *map(np.shape, places))
        frames, frame = self._frames_at(t, shape)
        points = jnp.stack(
            [jnp.broadcast_to(jnp.asarray(a, float), shape).ravel() for a in places], 1
        )
        return at_points(axes, frames, frame, points, derivative).reshape(*shape, -1)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw maps of the last frame, or slices of it. A path to a .gif gets all frames."""
        from ..._output.maps import plot_box

        return plot_box(self, path)


@partial(jax.jit, static_argnums=4)
def at_points(axes: Any, frames: Array, frame: Array, points: Array, derivative: int = 0) -> Array:
    """Interpolate frames (times, *nodes, fields) at points (count, axes), axis by axis."""
    sizes = [min(_WINDOW, len(x)) for x in axes]

    def one(k: Array, point: Array) -> Array:
        firsts = [
            jnp.clip(jnp.sum(x <= at) - _WINDOW // 2, 0, len(x) - size).astype(k.dtype)
            for x, at, size in zip(axes, point, sizes, strict=True)
        ]
        values = lax.dynamic_slice(frames, [k, *firsts, 0 * k], [1, *sizes, frames.shape[-1]])
        for axis, (x, first, size) in enumerate(zip(axes, firsts, sizes, strict=True)):
            near, order = lax.dynamic_slice(x, [first], [size]), derivative * (axis == 0)
            values = interpolate(
                near, values.reshape(1, size, -1), jnp.zeros(1, int), point[axis : axis + 1], order
            )
        return values[0]

    return jax.vmap(one)(frame, points)
