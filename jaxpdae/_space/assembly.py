"""From stencils at one node to residuals and banded Jacobians over the grid.

A stencil is traced once, on scalars. Its program shows which neighbours and fields it touches,
and autodiff of that program, mapped over the nodes, gives the diagonals.

Two nodes share each face. So a costly flux is a stencil of its own, mapped over the faces first.
The rows read its values, and the chain rule joins the two Jacobians.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from .._compiler.segments import join, padded, stored, window
from .._linalg.banded import WRITTEN_OUT_ENTRIES, Banded, Entry, shift
from .._linalg.solver import factored
from .._semidiscrete import Data
from .averaging import Averaging
from .grid import REACH
from .local import Stencil
from .rows import INSIDE, LEFT, RIGHT
from .tracing import SCALES, Key, Traced, gradients_of, tangents_of, trace

ROW_BY_ROW = 8
"""Up to this many rows each is differentiated alone; more share array operations."""

LONG = 400
"""Operations from which a stencil is differentiated in all directions in one array operation.
Otherwise XLA compiles each diagonal on its own, with a copy of most of the stencil in each."""

_FACE, _NO_FACE = 3, 4
"""Sites: the face after each node, and the last node, which has none unless it is on a ring."""


class _Inputs:
    """The inputs of stencils over a span of nodes. Each is cut out once."""

    def __init__(self, data: Data, t: Any, periodic: bool, **states: Any) -> None:
        self.data, self.periodic, self.nodes = data, periodic, states["u"].shape[1]
        self.scalars = [jnp.asarray(t, float), *jax.tree.leaves(data.params)]
        self.rows: dict[str, Any] = {n: jnp.unstack(a) for n, a in states.items() if a is not None}
        self.over, self._extended = cache(self._over), cache(self._extend)

    def _extend(self, state: str, j: int) -> Array:
        return padded(self.rows[state][j], REACH, REACH, self.periodic)

    def _over(self, key: Key, start: int, stop: int) -> Array:
        kind, which, s = key
        if kind == "scalar":
            return self.scalars[which]
        if kind in SCALES:
            scales = getattr(self.data, kind)
            return jnp.zeros(()) if scales is None else scales[which]
        if kind == "mesh":
            return window(self.data.mesh[which], start + s + REACH, stop + s + REACH)
        if kind not in self.rows:
            return jnp.zeros(())
        if start + s >= 0 and stop + s <= self.nodes:
            return window(self.rows[kind][which], start + s, stop + s)
        return window(self._extended(kind, which), start + s + REACH, stop + s + REACH)


def vectorised(function: Callable[..., Any], args: list[Array], axes: Any, length: int) -> Any:
    """Map a function along the nodes, over the arguments whose axis is not None."""
    return jax.vmap(lambda a: function(*a), in_axes=(axes,), axis_size=length)(args)


def _is_long(traced: Traced) -> bool:
    return len(traced.closed.jaxpr.eqns) > LONG


class Operator:
    """Rows over the grid. `stencils[site][slot]` may be absent, which gives a row of zeros.

    `params` gives only shapes. States have shape (size, nodes). `faces` are the stencils for what
    rows may ask of a face by name.
    """

    factored = staticmethod(factored)

    def __init__(
        self,
        stencils: Mapping[int, Mapping[int, Stencil]],
        size: int,
        params: Any,
        periodic: bool,
        frozen: bool = False,
        mapper: Callable[..., Any] = vectorised,
        rules: Averaging | None = None,
        faces: Mapping[Hashable, Stencil] | None = None,
        scalars: int = 0,
    ) -> None:
        self.size, self.periodic, self.mapper = size, periodic, mapper
        self.sites = (INSIDE,) if periodic else (LEFT, INSIDE, RIGHT)
        self.face_sites = (_FACE,) if periodic else (_FACE, _NO_FACE)
        names = list(faces or ())
        self.whole = {
            site: trace(stencils[site], size, params, frozen, rules, names, scalars)
            for site in self.sites
            if stencils.get(site)
        }
        asked = {k for rows in self.whole.values() for kind, k, _ in rows.keys if kind == "face"}
        if faces and asked:
            wanted = {k: faces[names[k]] for k in sorted(asked)}
            self.whole[_FACE] = trace(wanted, size, params, frozen, rules, (), scalars)
        self.parts = {
            site: [whole]
            if size > ROW_BY_ROW or _is_long(whole)
            else [whole.only([slot]) for slot in whole.slots]
            for site, whole in self.whole.items()
        }
        # Jitted so that each is traced once, however often a step calls it.
        inline = not any(map(_is_long, self.whole.values()))
        self.residual = jax.jit(self._residual, inline=inline)
        self.jacobian = jax.jit(self._jacobian, static_argnums=0, inline=inline)

    def _span(self, site: int, nodes: int) -> tuple[int, int]:
        if self.periodic:
            return 0, nodes
        return ((0, 1), (1, nodes - 1), (nodes - 1, nodes), (0, nodes - 1), (nodes - 1, nodes))[
            site
        ]

    def _mapped(self, function: Any, site: int, keys: list[Key], inputs: _Inputs) -> Any:
        """Apply a function of a stencil's inputs at each node of a site."""
        start, stop = self._span(site, inputs.nodes)
        values = [inputs.over(key, start, stop) for key in keys]
        return self._along(function, keys, values, stop - start)

    def _along(self, function: Any, keys: list[Key], values: list[Array], length: int) -> Any:
        axes = [
            None if k == "scalar" or not a.ndim else a.ndim - 1
            for (k, _, _), a in zip(keys, values, strict=True)
        ]
        return self.mapper(function, values, axes, length)

    def _joined(self, segments: Mapping[int, Array], sites: tuple[int, ...], nodes: int) -> Array:
        spans = {site: self._span(site, nodes) for site in sites}
        return join(
            [
                segments[site] if site in segments else jnp.zeros(b - a)
                for site, (a, b) in spans.items()
            ]
        )

    def _values(self, site: int, inputs: _Inputs) -> dict[int, Array]:
        traced = self.whole[site]
        values = self._mapped(jaxpr_as_fun(traced.closed), site, traced.keys, inputs)
        return dict(zip(traced.slots, values, strict=True))

    def _inputs(self, data: Data, t: Any, **states: Any) -> _Inputs:
        inputs = _Inputs(data, t, self.periodic, **states)
        if _FACE in self.whole:
            inputs.rows["face"] = {
                k: self._joined({_FACE: values}, self.face_sites, inputs.nodes)
                for k, values in self._values(_FACE, inputs).items()
            }
        return inputs

    def _residual(
        self, data: Data, t: Any, u: Array, ut: Array | None = None, held: Array | None = None
    ) -> Array:
        inputs = self._inputs(data, t, u=u, ut=ut, held=held)
        found = {site: self._values(site, inputs) for site in self.sites if site in self.whole}
        rows = ({site: a[i] for site, a in found.items() if i in a} for i in range(self.size))
        return jnp.stack([self._joined(row, self.sites, inputs.nodes) for row in rows])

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
        inputs = self._inputs(data, t, u=u, ut=ut, held=held)
        direct = self._derivatives(by, self.sites, inputs)
        of_faces = self._derivatives(by, self.face_sites, inputs).diagonals()
        if not of_faces:
            return direct
        through: dict[Entry, Array] = {}
        for (i, k, s), weight in self._derivatives("face", self.sites, inputs).diagonals().items():
            for (_, j, r), value in ((e, value) for e, value in of_faces.items() if e[0] == k):
                term, entry = weight * shift(value, s, self.periodic), (i, j, s + r)
                through[entry] = through[entry] + term if entry in through else term
        return direct + Banded.of(through, self.size, self.periodic)

    def _all_gradients(
        self, site: int, traced: Traced, active: list[int], inputs: _Inputs
    ) -> Array:
        """Return (rows times active inputs, nodes), with the nodes on the fast axis throughout."""
        start, stop = self._span(site, inputs.nodes)
        given = [inputs.over(key, start, stop) for key in traced.keys]

        def rows(*moving: Array) -> Any:
            changed = dict(zip(active, moving, strict=True))
            values = [changed.get(k, a) for k, a in enumerate(given)]
            return self._along(jaxpr_as_fun(traced.closed), traced.keys, values, stop - start)

        moving = (jnp.broadcast_to(given[k], (stop - start,)) for k in active)
        values, pullback = jax.vjp(rows, *moving)
        units = jnp.broadcast_to(
            jnp.eye(len(values))[..., None], (len(values),) * 2 + (stop - start,)
        )
        return jnp.stack(jax.vmap(pullback)(list(units)), axis=1).reshape(-1, stop - start)

    def _derivatives(self, by: str, sites: tuple[int, ...], inputs: _Inputs) -> Banded:
        segments: dict[Entry, dict[int, Any]] = {}
        blocks: dict[int, Array] = {}
        found: Any
        parts = [(site, part) for site in sites for part in self.parts.get(site, ())]
        for site, traced in parts:
            if not (active := traced.active(by)):
                continue
            forward = _is_long(traced) and self.mapper is vectorised
            if self.size > ROW_BY_ROW:
                found = blocks[site] = self._all_gradients(site, traced, active, inputs)
            else:
                derivatives = (tangents_of if forward else gradients_of)(traced, active)
                found = self._mapped(derivatives, site, traced.keys, inputs)
                if forward:
                    found = [row for rows in found for row in jnp.unstack(stored(rows.T))]
                elif len(traced.slots) > 1:
                    found = jnp.stack(found).transpose(2, 0, 1).reshape(-1, len(found[0]))
            for r, a in np.argwhere(traced.touches[:, active]).tolist():
                (_, j, s), row = traced.keys[active[a]], r * len(active) + a
                segments.setdefault((traced.slots[r], j, s), {})[site] = (
                    row if blocks else found[row]
                )
        if not blocks:
            diagonals = {
                e: self._joined(pieces, sites, inputs.nodes) for e, pieces in segments.items()
            }
            return Banded.of(diagonals, self.size, self.periodic)
        columns = []
        for site in sites:
            start, stop = self._span(site, inputs.nodes)
            block = jnp.pad(blocks.get(site, jnp.zeros((0, stop - start))), ((0, 1), (0, 0)))
            columns.append(
                block[np.array([p.get(site, len(block) - 1) for p in segments.values()])]
            )
        values = jnp.concatenate(columns, axis=1)
        few = len(segments) <= WRITTEN_OUT_ENTRIES
        return Banded(tuple(values) if few else values, tuple(segments), self.size, self.periodic)
