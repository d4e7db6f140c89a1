"""The result of a run."""

import os
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ProblemError, unknown
from .._graph.nodes import AXES
from .._stepping.event import which_event
from .._stepping.status import Status, is_success
from .columns import errors_by_name, for_users
from .diagnostics import worded
from .evaluating import checked_places, frames_at, in_regions
from .naming import Naming, RegionNaming
from .origin import Origin
from .regions.atlas import Atlas, Pieces, library
from .regions.endings import too_thin
from .regions.unstacking import Placing, inner_line
from .sampling import on_other_nodes, within_domain
from .wording import doubts_of_regions, message_of

_UNLISTED = (
    "inner",
    "inner at the end",
    "diagnostics",
    "depth",
    "error",
    "event",
    "others",
    "others at the end",
    "placing",
    "placing at the end",
    "r",
    "state",
)
"""What `_stats` holds besides statistics. The "others" are the quantities that `u` lacks.
The "depth" is each node's distance from the nearest cut, in cells, and negative beyond it."""


def field_index(fields: tuple[str, ...], name: str) -> int:
    if name not in fields:
        raise KeyError(unknown("field", name, fields))
    return fields.index(name)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Frames of a run: `u` has shape (times, nodes, fields), and is NaN where not computed.

    In a box, "nodes" stands for an axis of the array for each of x, y and z.
    `solution[name]` is a field (times, nodes), a scalar (times,), or an output of either shape.

    With regions the nodes are those of all, from left to right, and a quantity is NaN where it does
    not live. A field on an inner axis is not in `u`; by its name it is (times, nodes, nodes in r).
    """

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
    def x(self) -> Any:
        """The nodes; as (times, nodes) if an end of the domain or of a region moves."""
        atlas = self._origin.atlas
        return atlas.x(self._ends()) if atlas else self._origin.axes[0]

    @property
    def x_end(self) -> Any:
        """The nodes of `u_end`."""
        atlas = self._origin.atlas
        return atlas.x(self._ends(final=True)) if atlas else self.x

    @property
    def regions(self) -> dict[str, Any]:
        """Each region's two ends; as (times, 2) if any end moves."""
        regions = enumerate(self._origin.atlas.regions if self._origin.atlas else ())
        return {own.name: self._ends()[..., k : k + 2] for k, own in regions if own.name}

    def r(self, name: str) -> Any:
        """Return an inner field's nodes in r; as (nodes, nodes in r) if they vary along x."""
        if name not in self.inner:
            raise KeyError(unknown("inner field", name, self.inner))
        return library(r := self._stats["r"][name]).asarray(r)

    @property
    def _atlas(self) -> Atlas:
        assert self._origin.atlas is not None
        return self._origin.atlas

    def _placing(self, final: bool) -> Placing:
        return self._shown()._stats["placing at the end" if final else "placing"]

    def _ends(self, final: bool = False) -> Any:
        """Return the regions' ends. They have an axis for the frames only if any of them moves."""
        ends = self._placing(final or not self._atlas.moves).ends
        return library(ends).asarray(ends)

    def _pieces(self, name: str, final: bool = False) -> Pieces:
        """Return a quantity of x region by region, in all frames or at `t_end`."""
        line, limits = self._final(name) if final else self[name], self._placing(final).right_limits
        return self._atlas.pieces(self._atlas.named[name], line, limits.get(name))

    @property
    def y(self) -> np.ndarray:
        return self._nodes_along("y")

    @property
    def z(self) -> np.ndarray:
        return self._nodes_along("z")

    @property
    def mask(self) -> Array:
        """Which nodes belong to the domain, shape (nodes,). The fields are NaN at the others."""
        if (depth := self._stats.get("depth")) is None:
            return np.ones(self.u_end.shape[np.ndim(self.status) : -1], bool)  # type: ignore[return-value]
        return depth >= 0

    def _nodes_along(self, axis: str) -> np.ndarray:
        if AXES.index(axis) >= len(self._origin.axes):
            raise AttributeError(f"this solution has no axis {axis}.")
        return self._origin.axes[AXES.index(axis)]

    @property
    def name(self) -> str:
        return self._origin.name

    @property
    def fields(self) -> tuple[str, ...]:
        return self._origin.fields

    @property
    def inner(self) -> tuple[str, ...]:
        """The fields that live on an inner axis."""
        return self._origin.names("inner")

    @property
    def scalars(self) -> tuple[str, ...]:
        return self._origin.names("scalar")

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._origin.names("output")

    @property
    def units(self) -> dict[str, str]:
        return dict(self._origin.units)

    @property
    def steady(self) -> bool:
        """Whether the one frame is a steady state."""
        return bool(self._origin.options.get("steady"))

    @property
    def options(self) -> dict[str, Any]:
        """The options of the run, with the defaults filled in."""
        return dict(self._origin.options)

    @property
    def problem_text(self) -> str | None:
        return self._origin.text

    @property
    def stats(self) -> dict[str, Any]:
        """The method, steps, rejections, constraint residual and initial corrections.

        On a staggered grid there is also the "path": "fast" or "general".
        """
        stats = {key: value for key, value in self._stats.items() if key not in _UNLISTED}
        method = self._origin.options["method"]
        if self._origin.staggering:
            stats["path"] = "fast" if method == "splitting" else "general"
        return {"method": method, **stats}

    @property
    def error(self) -> dict[str, Any] | None:
        """For each field, inner field, scalar and output, its estimated largest absolute error.

        It covers all nodes and frames, and space and time together.
        None unless `estimate` or `tol` was given.
        """
        found = self._stats.get("error")
        return None if found is None else errors_by_name(self._origin, found)

    @property
    def discretisation(self) -> dict[str, Any]:
        """The options that repeat this run: `solve(problem, params, **discretisation)`."""
        options = self._origin.options
        grid = self._origin.grid
        steps = "dt" if options["dt"] else "rtol"
        found = {"grid": grid, "order": options.get("order", 2), steps: options[steps]}
        return found | ({"steady": True} if self.steady else {})

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is in doubt, each with the field, the place, the cause and the cure.

        For a batch these are its worst members'. Inside a transform, use `doubtful`.
        """
        origin, scores = self._origin, self._stats.get("diagnostics")
        notes = origin.warnings
        if origin.atlas and notes:
            notes = tuple(map(self._naming().plain, notes))
        if scores is None or isinstance(scores, jax.core.Tracer):
            return notes
        of_table = worded(scores, self._naming()) if np.any(np.asarray(scores)[..., 0] > 1) else ()
        return (*notes, *of_table, *self._doubts_of_regions())

    def _naming(self, final: bool = False) -> Naming:
        """Return the words for what was found in any frame, or at `t_end`."""
        origin = self._origin
        if origin.atlas is None:
            return Naming(origin.all_columns, origin.axes)
        ends = self._ends(final)
        is_known = library(ends) is np and ends.ndim == 1
        return RegionNaming(
            origin.all_columns, origin.axes, origin.atlas, ends if is_known else None
        )

    def _doubts_of_regions(self) -> list[str]:
        if not (self._origin.atlas and self._atlas.moves):
            return []
        run = self._shown()
        ending = run.status, run.t_end, run._stats.get("event")
        return doubts_of_regions(run._origin, run._ends(final=True), *ending)

    @property
    def doubtful(self) -> Array:
        """Whether a run that ended well has warnings. Unlike those, it can be traced."""
        scores = self._stats.get("diagnostics", np.zeros((1, 2)))
        has_doubts = (scores[..., 0] > 1).any(axis=-1) | bool(self._origin.warnings)
        if self._origin.atlas and self._atlas.moves:  # One that has vanished is too thin as well.
            has_doubts = has_doubts | too_thin(self._atlas, self._ends(final=True)).any(axis=-1)
        return self.ok & has_doubts

    @property
    def ok(self) -> Array:
        return is_success(self.status)

    @property
    def event(self) -> Any:
        """Which event ended the run: its index in the list, and 0 for a single one.

        If none did it is None, or -1 where the result is traced or a batch.
        """
        found = which_event(self.status, self._stats.get("event"))
        if isinstance(found, jax.core.Tracer) or found.ndim:
            return found
        return int(found) if found >= 0 else None

    @property
    def message(self) -> str:
        return message_of(self._origin, self.status, self.t_end, self._stats.get("event"))

    def __getitem__(self, name: str) -> Array:
        others = self._stats.get("others", {})
        field_index((*self.fields, *others, *self.inner), name)
        if name in self.inner and name not in others:  # as it is in one that was loaded
            return jax.device_put(inner_line(self._atlas, name, self._stats["inner"]))
        return others[name] if name in others else self.u[..., self.fields.index(name)]

    def _final(self, name: str) -> Array:
        """Return a field, scalar or output at `t_end`."""
        if name in self.fields:
            return self.u_end[..., self.fields.index(name)]
        return self._stats["others at the end"][name]

    def _where_it_lives(self, name: str, final: bool = False) -> Any:
        """Return a quantity in its own regions only, with both sides of the ends they share."""
        atlas = self._origin.atlas
        if atlas is None or not atlas.named[name].along_x:
            return self._final(name) if final else self[name]
        pieces = [piece for piece in self._pieces(name, final) if piece is not None]
        return library(pieces).concatenate(pieces, atlas.named[name].axis)

    def _with_notes(self, *notes: str) -> "Solution":
        """Return the run with further warnings."""
        warnings = (*self._origin.warnings, *notes)
        return replace(self, _origin=replace(self._origin, warnings=warnings))

    def _shown(self) -> "Solution":
        """Turn a run whose `u` has all the columns into one for users, where it has the fields."""
        origin = self._origin
        if origin.fields == origin.shown.fields:
            return self
        u, u_end, status, stats = for_users(origin, self.u, self.u_end, self.status, self._stats)
        return Solution(u, u_end, self.t_end, status, self.params, stats, origin.shown)

    @property
    def _rows(self) -> tuple[str, ...]:
        """The names of the rows of the state, which a run that continues this one must share."""
        if self._origin.staggering and "state" not in self._stats:
            raise ProblemError(
                "initial: this solution is from a copy that has lost the NetCDF group with the "
                "final state. Continue from the original, or copy it with xarray.open_datatree."
            )
        return self._origin.rows

    def __repr__(self) -> str:
        return (
            f"Solution({self.name!r}, fields={list(self.fields)}, {self.u.shape}: {self.message})"
        )

    def evaluate(
        self, t: Any, x: Any, derivative: int = 0, *, y: Any = None, z: Any = None
    ) -> Array:
        """Return the fields, or their first or second x-derivative, at times and places.

        t, x, and in a box y and z, are broadcast together. The result has one more axis, for the
        fields. Times that were not saved are solved for again, not interpolated between frames, so
        they are as accurate as the saved ones.

        A field is NaN outside its regions. On an end that two share it has the left one's value.
        """
        origin = self._origin
        ends = self._ends(final=True) if origin.atlas else None
        places = checked_places(origin, ends, t, (x, y, z), derivative)
        shape = np.broadcast_shapes(np.shape(t), *map(np.shape, places))
        times = np.broadcast_to(np.asarray(self.t[0] if self.steady else t, float), shape)
        again, frame = frames_at(origin, self.params, times.ravel())
        run = self if again is None else again
        points = jnp.stack([jnp.broadcast_to(jnp.asarray(a, float), shape) for a in places], -1)
        points, how = points.reshape(-1, len(places)), (derivative, origin.degree)
        if origin.atlas:
            fields = [run._pieces(name) for name in run.fields]
            values = in_regions(run._atlas, fields, run._ends(), frame, points[:, 0], *how)
        else:
            depth = self._stats.get("depth")
            values = within_domain(depth, origin.axes, run.u, frame, points, *how)
        return values.reshape(*shape, -1)

    def _final_on(self, nodes: np.ndarray) -> Array:
        return self._carried(self.u_end, nodes)

    def _state_on(self, nodes: np.ndarray) -> Array:
        """Return the last state with its helpers and scalars, to continue from."""
        state = self._carried(self._stats.get("state", self.u_end), nodes)
        if self._origin.atlas and self._atlas.moves and isinstance(self.status, jax.core.Tracer):
            # Such a run is refused if it is concrete. Here the one that continues it must fail.
            return jnp.where(self.status == Status.VANISHED, jnp.nan, state)
        return state

    def _carried(self, values: Array, nodes: np.ndarray) -> Array:
        origin = self._origin
        return jnp.asarray(on_other_nodes(values, origin.axes[:1], (nodes,), origin.degree), float)

    def plot(self, path: str | os.PathLike[str] | None = None, *, at: Any = None) -> Any:
        """Draw each field, and return the matplotlib figure.

        A line gets profiles and a space-time map. A box gets maps of the last frame, or slices of
        it; a path to a .gif gets all frames. Inner fields are drawn along r at the nodes nearest
        to the places `at`; by default at the two ends of where they live.
        """
        from .._output.pictures import plot_run

        return plot_run(self, path, at)

    def to_xarray(self) -> Any:
        from .._output.saving import to_dataset

        return to_dataset(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc), .npz or .csv, atomically."""
        from .._output.saving import save_solution

        save_solution(self, path)
