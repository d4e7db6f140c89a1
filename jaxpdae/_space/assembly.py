"""From stencils at one node to residuals and banded Jacobians over the grid.

A stencil is traced once, on scalars. Its program shows which neighbours and fields it touches,
and autodiff of that program, mapped over the nodes, gives the diagonals.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from .._linalg.banded import WRITTEN_OUT_ENTRIES, Banded, Entry
from .._linalg.segments import join, padded, window
from .._problem.dependence import depends
from .grid import REACH, Mesh
from .local import Local
from .rows import INSIDE, LEFT, RIGHT, Stencil

ROW_BY_ROW = 8
"""Up to this many rows each is differentiated alone; more share array operations."""

_OFFSETS = range(-REACH, REACH + 1)
_MESH = ("x", "h", "1/h", "face", "area", "1/width", "1/volume", "left share", "exists")

Key = tuple[str, Any, int]
"""An input of a stencil: (state, field, offset), ("mesh", name, offset), ("range", field, 0) or
("scalar", leaf, 0)."""


class Data(NamedTuple):
    """What a run depends on besides the state."""

    params: Any
    mesh: Mesh
    ranges: Any = None
    """How far each field varies at the start, by which the limiter tells a front from a smooth
    extremum. None stands for zeros."""


class Program(NamedTuple):
    """Some rows of one site, with everything removed that they do not need."""

    slots: tuple[int, ...]
    closed: Any
    keys: list[Key]
    touches: np.ndarray  # (slots, keys)


def _trace(
    stencils: Mapping[int, Stencil], size: int, params: Any, frozen: bool
) -> tuple[Any, list[Key]]:
    leaves, tree = jax.tree.flatten(params)
    keys: list[Key] = [("scalar", k, 0) for k in range(len(leaves) + 1)]
    keys += [("mesh", name, s) for name in _MESH for s in _OFFSETS]
    keys += [("range", j, 0) for j in range(size)]
    keys += [(state, j, s) for state in ("u", "ut", "held") for j in range(size) for s in _OFFSETS]

    def rows(*inputs: Array) -> list[Array]:
        value = dict(zip(keys, inputs, strict=True))
        mesh = {name: {s: value["mesh", name, s] for s in _OFFSETS} for name in _MESH}
        ranges = tuple(value["range", j, 0] for j in range(size))
        u, ut, held = (
            {s: tuple(value[state, j, s] for j in range(size)) for s in _OFFSETS}
            for state in ("u", "ut", "held")
        )
        given = jax.tree.unflatten(tree, inputs[1 : len(leaves) + 1])
        local = Local(inputs[0], given, mesh, ranges, u, ut, held, frozen)
        return [jnp.asarray(stencil(local), float) for stencil in stencils.values()]

    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    shapes = [scalar, *leaves, *[scalar] * (len(keys) - len(leaves) - 1)]
    return jax.make_jaxpr(rows)(*shapes), keys


def _pruned(closed: Any, keys: list[Key], slots: Sequence[int], wanted: Sequence[int]) -> Program:
    jaxpr, used = dce_jaxpr(closed.jaxpr, [slot in wanted for slot in slots])
    consts = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    pruned = ClosedJaxpr(jaxpr, [consts[var] for var in jaxpr.constvars])
    kept = [key for key, use in zip(keys, used, strict=True) if use]
    return Program(tuple(wanted), pruned, kept, depends(pruned)[0])


class _Inputs:
    """The inputs of stencils over a span of nodes. Each is cut out once."""

    def __init__(self, data: Data, t: Any, periodic: bool, **states: Any) -> None:
        self.mesh, self.ranges, self.nodes = data.mesh, data.ranges, states["u"].shape[1]
        self.scalars = [jnp.asarray(t, float), *jax.tree.leaves(data.params)]
        self.periodic = periodic
        self.rows = {name: jnp.unstack(a) for name, a in states.items() if a is not None}
        self.over, self._extended = cache(self._over), cache(self._extend)

    def _extend(self, state: str, j: int) -> Array:
        return padded(self.rows[state][j], REACH, REACH, self.periodic)

    def _over(self, key: Key, start: int, stop: int) -> Array:
        kind, which, s = key
        if kind == "scalar":
            return self.scalars[which]
        if kind == "range":
            return jnp.zeros(()) if self.ranges is None else self.ranges[which]
        if kind == "mesh":
            return window(self.mesh[which], start + s + REACH, stop + s + REACH)
        if kind not in self.rows:
            return jnp.zeros(())
        if start + s >= 0 and stop + s <= self.nodes:
            return window(self.rows[kind][which], start + s, stop + s)
        return window(self._extended(kind, which), start + s + REACH, stop + s + REACH)


def vectorised(function: Callable[..., Any], args: list[Array], axes: Any, length: int) -> Any:
    """Map a function along the nodes, over the arguments whose axis is not None."""
    return jax.vmap(lambda a: function(*a), in_axes=(axes,), axis_size=length)(args)


class Operator:
    """Rows over the grid. `stencils[site][slot]` may be absent, which gives a row of zeros.

    `params` gives only shapes. States have shape (size, nodes).
    """

    def __init__(
        self,
        stencils: Mapping[int, Mapping[int, Stencil]],
        size: int,
        params: Any,
        periodic: bool,
        frozen: bool = False,
        mapper: Callable[..., Any] = vectorised,
    ) -> None:
        self.size, self.periodic, self.mapper = size, periodic, mapper
        self.sites = (INSIDE,) if periodic else (LEFT, INSIDE, RIGHT)
        self.whole: dict[int, Program] = {}
        self.parts: list[tuple[int, Program]] = []
        for site, rows in ((site, stencils[site]) for site in self.sites if stencils.get(site)):
            closed, keys = _trace(rows, size, params, frozen)
            whole = self.whole[site] = _pruned(closed, keys, list(rows), list(rows))
            if size > ROW_BY_ROW:
                self.parts.append((site, whole))
            else:
                self.parts += [
                    (site, _pruned(whole.closed, whole.keys, whole.slots, [slot])) for slot in rows
                ]
        # Jitted so that each is traced once, however often a step calls it.
        self.residual = jax.jit(self._residual, inline=True)
        self.jacobian = jax.jit(self._jacobian, static_argnums=0, inline=True)

    def _span(self, site: int, nodes: int) -> tuple[int, int]:
        if self.periodic:
            return 0, nodes
        return ((0, 1), (1, nodes - 1), (nodes - 1, nodes))[site]

    def _mapped(self, function: Any, site: int, keys: list[Key], inputs: _Inputs) -> Any:
        """Apply a function of a stencil's inputs at each node of a site."""
        start, stop = self._span(site, inputs.nodes)
        values = [inputs.over(key, start, stop) for key in keys]
        axes = [
            None if k == "scalar" or not a.ndim else 0
            for (k, _, _), a in zip(keys, values, strict=True)
        ]
        return self.mapper(function, values, axes, stop - start)

    def _joined(self, segments: Mapping[int, Array], nodes: int) -> Array:
        spans = {site: self._span(site, nodes) for site in self.sites}
        return join(
            [
                segments[site] if site in segments else jnp.zeros(b - a)
                for site, (a, b) in spans.items()
            ]
        )

    def _residual(
        self, data: Data, t: Any, u: Array, ut: Array | None = None, held: Array | None = None
    ) -> Array:
        inputs = _Inputs(data, t, self.periodic, u=u, ut=ut, held=held)
        rows: list[dict[int, Array]] = [{} for _ in range(self.size)]
        for site, program in self.whole.items():
            values = self._mapped(jaxpr_as_fun(program.closed), site, program.keys, inputs)
            for slot, value in zip(program.slots, values, strict=True):
                rows[slot][site] = value
        return jnp.stack([self._joined(row, u.shape[1]) for row in rows])

    def _jacobian(
        self,
        by: str,
        data: Data,
        t: Any,
        u: Array,
        ut: Array | None = None,
        held: Array | None = None,
    ) -> Banded:
        """Differentiate by "u", "ut" or "held"."""
        inputs, nodes = _Inputs(data, t, self.periodic, u=u, ut=ut, held=held), u.shape[1]
        segments: dict[Entry, dict[int, Any]] = {}
        blocks: dict[int, Array] = {}
        for site, program in self.parts:
            active = [
                k
                for k, key in enumerate(program.keys)
                if key[0] == by and program.touches[:, k].any()
            ]
            if not active:
                continue
            found = self._mapped(_gradients(program, active), site, program.keys, inputs)
            if self.size > ROW_BY_ROW:
                stacked = jnp.stack(found).reshape(len(active), len(found[0]), -1)
                blocks[site] = stacked.transpose(2, 0, 1).reshape(-1, len(found[0]))
            for r, a in np.argwhere(program.touches[:, active]).tolist():
                _, j, s = program.keys[active[a]]
                value = r * len(active) + a if blocks else found[a]
                segments.setdefault((program.slots[r], j, s), {})[site] = value
        if not blocks:
            diagonals = {entry: self._joined(parts, nodes) for entry, parts in segments.items()}
            return Banded.of(diagonals, self.size, self.periodic)
        columns = []
        for site in self.sites:
            start, stop = self._span(site, nodes)
            block = jnp.pad(blocks.get(site, jnp.zeros((0, stop - start))), ((0, 1), (0, 0)))
            columns.append(
                block[np.array([p.get(site, len(block) - 1) for p in segments.values()])]
            )
        values = jnp.concatenate(columns, axis=1)
        few = len(segments) <= WRITTEN_OUT_ENTRIES
        return Banded(tuple(values) if few else values, tuple(segments), self.size, self.periodic)


def _gradients(program: Program, active: list[int]) -> Any:
    def gradients(*inputs: Array) -> tuple[Array, ...]:
        def rows(*moving: Array) -> list[Array]:
            changed = dict(zip(active, moving, strict=True))
            return jaxpr_as_fun(program.closed)(*(changed.get(k, a) for k, a in enumerate(inputs)))

        values, pullback = jax.vjp(rows, *(inputs[k] for k in active))
        if len(values) == 1:
            return pullback([jnp.ones_like(values[0])])
        return jax.vmap(pullback)(list(jnp.eye(len(values))))

    return gradients
