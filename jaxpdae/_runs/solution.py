"""The result of a run."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ProblemError, unknown
from .._space.interpolation import interpolate
from .._stepping.status import Status
from .doubts import worded


@dataclass(frozen=True, eq=False)
class Origin:
    """What a solution knows of its run, other than traced values."""

    name: str
    fields: tuple[str, ...]
    t: np.ndarray
    x: np.ndarray
    options: dict[str, Any]
    text: str | None
    rerun: Callable[[Any, np.ndarray], "Solution"] | None  # (params, times)
    warnings: tuple[str, ...] = ()  # those that the run's table of doubts does not hold
    degree: int = 1  # of the elements, for high order


def field_index(fields: tuple[str, ...], name: str) -> int:
    if name not in fields:
        raise KeyError(unknown("field", name, fields))
    return fields.index(name)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Frames of a run: `u` has shape (times, nodes, fields), and is NaN where not computed."""

    u: Array
    u_end: Array
    """The state at `t_end`, shape (nodes, fields)."""
    t_end: Array
    """The time reached: the last frame's, the event's, or that of a failure."""
    status: Array
    params: Any
    _stats: dict[str, Any]
    _origin: Origin

    def tree_flatten(self) -> tuple[tuple[Any, ...], Origin]:
        return (self.u, self.u_end, self.t_end, self.status, self.params, self._stats), self._origin

    @classmethod
    def tree_unflatten(cls, origin: Origin, leaves: tuple[Any, ...]) -> "Solution":
        return cls(*leaves, origin)  # type: ignore[call-arg]

    @property
    def t(self) -> np.ndarray:
        return self._origin.t

    @property
    def x(self) -> np.ndarray:
        return self._origin.x

    @property
    def name(self) -> str:
        return self._origin.name

    @property
    def fields(self) -> tuple[str, ...]:
        return self._origin.fields

    @property
    def options(self) -> dict[str, Any]:
        """The options of the run, with the defaults filled in."""
        return dict(self._origin.options)

    @property
    def problem_text(self) -> str | None:
        return self._origin.text

    @property
    def stats(self) -> dict[str, Any]:
        """The method, steps, rejections, constraint residual and initial corrections."""
        stats = {key: value for key, value in self._stats.items() if key not in ("doubts", "error")}
        return {"method": self._origin.options["method"], **stats}

    @property
    def error(self) -> dict[str, Any] | None:
        """For each field, an estimate of its largest absolute error over the nodes and frames.

        It covers space and time together. None unless `estimate` or `tol` was given.
        """
        if (found := self._stats.get("error")) is None:
            return None
        return {name: found[..., j][()] for j, name in enumerate(self.fields)}

    @property
    def discretisation(self) -> dict[str, Any]:
        """The options that repeat this run: `solve(problem, params, **discretisation)`."""
        options = self._origin.options
        steps = "dt" if options["dt"] else "rtol"
        return {"grid": self.x, "order": options.get("order", 2), steps: options[steps]}

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is in doubt, each with the field, the place, the cause and the cure.

        For a batch these are its worst members'. Inside a transform, use `doubtful`.
        """
        doubts = self._stats.get("doubts")
        if doubts is None or isinstance(doubts, jax.core.Tracer):
            return self._origin.warnings
        return self._origin.warnings + worded(doubts, self.fields, len(self.x) - 1)

    @property
    def doubtful(self) -> Array:
        """Whether a run that ended well has warnings. Unlike those, it can be traced."""
        doubts = self._stats.get("doubts", np.zeros((1, 2)))
        return self.ok & ((doubts[..., 0] > 1).any(axis=-1) | bool(self._origin.warnings))

    @property
    def ok(self) -> Array:
        return (self.status == Status.OK) | (self.status == Status.EVENT)

    @property
    def message(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or np.ndim(self.status):
            return "A traced or batched run: see `status`."
        return Status(int(self.status)).explain(float(self.t_end))

    def __getitem__(self, name: str) -> Array:
        return self.u[..., field_index(self.fields, name)]

    def __repr__(self) -> str:
        return (
            f"Solution({self.name!r}, fields={list(self.fields)}, {self.u.shape}: {self.message})"
        )

    def evaluate(self, t: Any, x: Any, derivative: int = 0) -> Array:
        """Return the fields, or their first or second x-derivative, at t and x broadcast together.

        The result has one more axis, for the fields. Times that were not saved are solved for
        again, not interpolated between frames, so they are as accurate as the saved ones.
        """
        if derivative not in (0, 1, 2):
            raise ProblemError(f"evaluate: derivative must be 0, 1 or 2, not {derivative!r}.")
        if isinstance(t, jax.core.Tracer):
            raise ProblemError("evaluate: t cannot be traced. Give it as numbers.")
        slack = 1e-9 * (self.x[-1] - self.x[0])
        if not isinstance(x, jax.core.Tracer):
            if not np.all(
                (np.asarray(x) >= self.x[0] - slack) & (np.asarray(x) <= self.x[-1] + slack)
            ):
                raise ProblemError(
                    f"evaluate: x leaves the domain [{self.x[0]:g}, {self.x[-1]:g}]."
                )
        shape = np.broadcast_shapes(np.shape(t), np.shape(x))
        times = np.broadcast_to(np.asarray(t, dtype=float), shape).ravel()
        frame = np.rint(np.interp(times, self.t, np.arange(len(self.t)))).astype(int)
        frames = self.u
        if not np.allclose(self.t[frame], times, rtol=0, atol=1e-13 * np.abs(self.t).max()):
            if self._origin.rerun is None:
                raise ProblemError(
                    "evaluate: this solution cannot be solved again. Use a saved time."
                )
            wanted, frame = np.unique(times, return_inverse=True)
            frames = self._origin.rerun(self.params, wanted).u
        points = jnp.broadcast_to(jnp.asarray(x, float), shape).ravel()
        found = _interpolate(self.x, frames, frame, points, derivative, self._origin.degree)
        return found.reshape(*shape, -1)

    def _final_on(self, nodes: np.ndarray) -> Array:
        if np.array_equal(nodes, self.x):
            return jnp.asarray(self.u_end, float)
        first = np.zeros(len(nodes), int)
        return _interpolate(self.x, self.u_end[None], first, nodes, 0, self._origin.degree)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw profiles and a space-time map of each field; return the matplotlib figure."""
        from .._output.plots import plot_solution

        return plot_solution(self, path)

    def to_xarray(self) -> Any:
        from .._output.saving import to_dataset

        return to_dataset(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc), .npz or .csv, atomically."""
        from .._output.saving import save_solution

        save_solution(self, path)


_interpolate = jax.jit(interpolate, static_argnums=(4, 5))
