"""Tabulated functions of x, of t, or of any argument."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ProblemError


@partial(jax.jit, static_argnums=0)
def table_lookup(even: bool, at: Any, points: Any, values: Array) -> Array:
    """Interpolate. Being one call in a traced program, it is read back as one operation."""
    if not even:
        return jnp.interp(at, points, values)
    position = (at - points[0]) / ((points[-1] - points[0]) / (len(points) - 1))
    cell = jnp.clip(jnp.floor(position), 0, len(points) - 2).astype(jnp.int32)
    return values[cell] + (position - cell) * (values[cell + 1] - values[cell])


@jax.tree_util.register_pytree_node_class
class Table:
    """A piecewise linear function, `Table(x=points, values=...)` or `Table(t=points, values=...)`.

    Use it as a parameter. In equations its name stands for its value at x or t; in pointwise
    functions, call it. Only the values are leaves, so they can be differentiated and fitted.

    `Table(at=points, values=...)` is a function of any argument, called in equations as `k(c)`.
    Beyond its points it keeps the end values, and a run that goes there is warned about.
    """

    def __init__(self, *, values: Any, x: Any = None, t: Any = None, at: Any = None) -> None:
        axes = {axis: a for axis, a in (("x", x), ("t", t), ("at", at)) if a is not None}
        if len(axes) != 1:
            raise ProblemError("Table: give the points as one of x=..., t=... and at=...")
        ((self.axis, given),) = axes.items()
        points = np.asarray(given, dtype=float)
        if points.ndim != 1 or len(points) < 2 or not np.all(np.diff(points) > 0):
            raise ProblemError("Table: the points must be two or more increasing numbers.")
        if np.shape(values) != points.shape:
            raise ProblemError(f"Table: {len(points)} points, but values of {np.shape(values)}.")
        self._points = points.tobytes()
        self.values = values if isinstance(values, Array) else np.asarray(values, dtype=float)

    @property
    def points(self) -> np.ndarray:
        return np.frombuffer(self._points)

    def __call__(self, at: Any) -> Array:
        gaps = np.diff(self.points)
        even = self.axis != "at" and np.ptp(gaps) <= 1e-10 * gaps[0]
        return table_lookup(bool(even), at, self.points, jnp.asarray(self.values))

    def __repr__(self) -> str:
        return f"Table({self.axis}={self.points}, values={self.values})"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[str, bytes]]:
        return (self.values,), (self.axis, self._points)

    @classmethod
    def tree_unflatten(cls, static: tuple[str, bytes], leaves: tuple[Any]) -> "Table":
        table = cls.__new__(cls)
        table.axis, table._points = static
        (table.values,) = leaves
        return table
