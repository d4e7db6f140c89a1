"""What `sweep` returns."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .._errors import unknown
from .._graph.nodes import AXES
from .._runs.regions.atlas import Atlas, library
from .._runs.solution import field_index
from .._stepping.event import which_event
from .._stepping.status import Status, is_success
from .members import Members
from .on_disk import OnDisk
from .places import mean_where_it_lives


def named_leaves(tree: Any, root: str) -> dict[str, Any]:
    """Flatten a pytree into arrays named by their paths; a bare array is called `root`."""
    pairs = jax.tree_util.tree_flatten_with_path(tree)[0]
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or root: leaf for path, leaf in pairs
    }


PARTS = ("status", "t_end", "u", "reduced", "doubtful", "others", "event", "ends", "r")
"""The results in a `Sweep`, in order."""


@dataclass(frozen=True, eq=False)
class Layout:
    name: str
    fields: tuple[str, ...]
    t: np.ndarray
    x: np.ndarray
    varied: tuple[str, ...]
    product: bool
    further_axes: tuple[np.ndarray, ...] = ()  # the nodes in y and z
    atlas: Atlas | None = None  # of a stacked problem, for which `x` is the reference interval's
    shares_x: bool = True  # all members have the same nodes, at all times

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return dict(zip(AXES, (self.x, *self.further_axes), strict=False))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """Results with one row a member. In a product the last parameter varies fastest."""

    status: Any
    t_end: Any
    u: Any
    """(members, times, nodes, fields), or None if the runs were reduced."""
    reduced: Any
    """What `reduce` returned, with a leading axis of members; NaN for those that failed."""
    doubtful: Any
    """Which members ended well, but with a result that a single solve would warn of."""
    _others: dict[str, Any] | None  # the scalars and outputs, unless the runs were reduced
    _event: Any  # None unless there are several events
    _ends: Any  # of the regions, or None; see `places_of`
    _r: dict[str, Any] | None
    _columns: list[Any]
    _layout: Layout = field(metadata={"static": True})

    @property
    def _members(self) -> Members:
        return Members(
            dict(zip(self._layout.varied, self._columns, strict=True)), self._layout.product
        )

    @property
    def t(self) -> np.ndarray:
        return self._layout.t

    @property
    def x(self) -> Any:
        """The nodes; as (members, nodes) if an end holds a parameter that is varied.

        If an end moves they are (members, times, nodes), or with no frames kept those at `t_end`.
        """
        if (atlas := self._layout.atlas) is None:
            return self._layout.x
        xp = library(self._ends)
        ends = xp.asarray(self._ends)
        if self._layout.shares_x:  # A member that has not been run has no ends.
            ends = ends[xp.argmax(xp.isfinite(ends[:, 0]))]
        return atlas.x(ends)

    def r(self, name: str) -> Any:
        """Return each member's nodes in r for an inner field that was kept; see `Solution.r`."""
        if name not in (self._r or {}):
            raise KeyError(unknown("inner field", name, self._r or ()))
        return (self._r or {})[name]

    @property
    def y(self) -> np.ndarray | None:
        return self._layout.axes.get("y")

    @property
    def z(self) -> np.ndarray | None:
        return self._layout.axes.get("z")

    @property
    def fields(self) -> tuple[str, ...]:
        return self._layout.fields

    @property
    def params(self) -> dict[str, Any]:
        """Each member's values of the varied parameters."""
        return self._members.take(np.arange(len(self)))

    @property
    def ok(self) -> Any:
        return is_success(self.status)

    @property
    def event(self) -> Any:
        """Which event ended each member's run: its index in the list, or -1 if none did."""
        return which_event(self.status, self._event)

    @property
    def _endings(self) -> dict[str, Any]:
        """How the runs ended."""
        names = ["status", "t_end", "doubtful"] + ([] if self._event is None else ["event"])
        return {name: getattr(self, name) for name in names}

    @property
    def failures(self) -> dict[str, int]:
        """How many members failed, by cause."""
        codes, counts = np.unique(np.asarray(self.status)[~np.asarray(self.ok)], return_counts=True)
        return {Status(code).name.lower(): int(n) for code, n in zip(codes, counts, strict=True)}

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, name: str) -> Any:
        if self.u is not None:
            others = self._others or {}
            field_index((*self.fields, *others), name)
            if name in others:
                return others[name]
            j = self.fields.index(name)
            return self.u.of_field(j) if isinstance(self.u, OnDisk) else self.u[..., j]
        results = named_leaves(self.reduced, "value")
        if name not in results:
            raise KeyError(unknown("result", name, results))
        return results[name]

    def __repr__(self) -> str:
        if isinstance(self.status, jax.core.Tracer):
            return f"Sweep of {self._layout.name}: {len(self)} traced members"
        causes = "".join(f", {count} {cause}" for cause, count in self.failures.items())
        doubtful = int(np.sum(self.doubtful))
        causes = f" ({doubtful} doubtful)" * bool(doubtful) + causes
        return (
            f"Sweep of {self._layout.name}: {len(self)} members, {int(np.sum(self.ok))} ok{causes}"
        )

    def to_xarray(self) -> Any:
        """Return a dataset with the parameters as coordinates, and as dimensions in a product."""
        import xarray

        product, shape = self._layout.product, self._members.shape
        dims = tuple(self._members.values) if product else ("member",)
        coords: dict[str, Any] = {"t": self.t}
        for parameter, value in self._members.values.items():
            for name, leaf in named_leaves({parameter: value}, "").items():
                name += " values" * (leaf.ndim > 1)
                own = [f"{name} axis {k}" for k in range(1, leaf.ndim)]
                coords[name] = ((parameter if product else "member", *own), np.asarray(leaf))
        results = (
            named_leaves(self.reduced, "value")
            if self.u is None
            else {n: self[n] for n in (*self.fields, *(self._others or ()))}
        )
        axes, nodes, places = self._places()
        known: dict[Any, Any] = {(len(self.t),): ("t",), nodes: axes}
        known[len(self.t), *nodes] = ("t", *axes)
        for name, (own, at, of_members) in places.items():
            name += " of the nodes" * (name in coords)
            at = np.reshape(at, shape + at.shape[1:]) if of_members else at
            coords[name] = ((*dims, *own) if of_members else own, at)
        inner = {f"{kind}{n}": f"node_{n}" for n in self._r or () for kind in ("", "final_")}
        variables = {}
        for name, values in [*results.items(), *self._endings.items()]:
            own = known.get(values.shape[1:], [f"{name} axis {k}" for k in range(1, values.ndim)])
            own = ["t", *axes, inner[name]][1 - values.ndim :] if name in inner else own
            own = ["t"] if name in (self._others or ()) and values.ndim == 2 else own
            name += " of the run" * (name in variables or name in coords)
            if isinstance(values, OnDisk):
                variables[name] = values.variable((*dims, *own), shape)
            else:
                variables[name] = ((*dims, *own), np.reshape(values, shape + values.shape[1:]))
        return xarray.Dataset(
            variables, coords, {"name": self._layout.name, "members": math.prod(shape)}
        )

    def _places(self) -> tuple[tuple[str, ...], tuple[int, ...], dict[str, Any]]:
        """Return the dimensions in space, their lengths, and the coordinates along them.

        Each of those has its dimensions, its values, and whether each member has its own.
        """
        layout, x = self._layout, np.asarray(self.x)
        if layout.shares_x:
            axes = layout.axes | {"x": x}
            dims, lengths = tuple(axes), tuple(map(len, axes.values()))
            places = {name: ((name,), at, False) for name, at in axes.items()}
        else:
            dims, lengths = ("node",), x.shape[-1:]
            is_final = x.ndim == 2 and layout.atlas is not None and layout.atlas.moves
            places = {"x_end" if is_final else "x": (("t", "node")[1 - x.ndim :], x, True)}  # type: ignore[dict-item]
        for name, r in (self._r or {}).items():
            places[f"r_{name}"] = ((*dims, f"node_{name}")[1 - r.ndim :], np.asarray(r), True)  # type: ignore[assignment]
        return dims, lengths, places

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw a line over one parameter or a map over two. Profiles show as their final mean."""
        from .._output.plots import plot_sweep

        data = self.to_xarray().isel(t=-1)
        data = data.drop_vars(list(data.data_vars)[-len(self._endings) :])
        dims, _, places = self._places()
        data = data.drop_dims([f"node_{name}" for name in self._r or ()])
        for n in [n for n in data.data_vars if dims[0] in data[n].dims]:
            if self._layout.atlas:
                mean = mean_where_it_lives(data[n], data[next(iter(places))], dims[0])
            else:
                mean = data[n].integrate(dims) / math.prod(map(np.ptp, self._layout.axes.values()))
            label = f"mean of {n}" + " at the end" * (self.u is not None)
            data = data.drop_vars(n).assign({label: mean})
        scalars = [n for n in data.data_vars if not any(" axis " in str(d) for d in data[n].dims)]
        failed = sum(self.failures.values())
        title = self._layout.name + f" ({failed} of {len(self)} members failed)" * (failed > 0)
        return plot_sweep(title, data[scalars], list(self._members.values), path)
