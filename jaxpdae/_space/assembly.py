"""From stencils at one node to residuals and banded Jacobians over the grid.

A stencil is traced once, on scalars. Its program shows which neighbours and fields it touches,
and autodiff of that program, mapped over the nodes, gives the diagonals.

Two nodes share each face. So a costly flux is a stencil of its own, mapped over the faces first.
The rows read its values, and the chain rule joins the two Jacobians.
"""

import copy
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.nodewise import nodewise
from .._linalg.banded import Banded
from .._linalg.solver import factored
from .._mesh.averaging import Averaging
from .._semidiscrete import Data
from .inputs import FACE, Inputs
from .jacobians import diagonals, evaluate_faces
from .local import Stencil
from .rows import INSIDE, LEFT, RIGHT
from .tracing import trace


class Operator:
    """Rows over the grid. `stencils[site][slot]` may be absent, which gives a row of zeros.

    `params` gives only shapes. States have shape (size, nodes). `faces` are the stencils for what
    rows may ask of a face by name. If `frozen`, the coefficients of the paper's form are taken from
    the state `held`. `rules` integrate the data over cells, and `scalars` says how many there are.
    `homes` are those of `Banded`. Slots beyond the size give further rows, which have no column.
    """

    factored = staticmethod(factored)

    def __init__(
        self,
        stencils: Mapping[int, Mapping[int, Stencil]],
        size: int,
        params: Any,
        periodic: bool,
        frozen: bool = False,
        rules: Averaging | None = None,
        faces: Mapping[Hashable, Stencil] | None = None,
        scalars: int = 0,
        homes: tuple[int, ...] = (),
    ) -> None:
        self.size, self.periodic, self.homes = size, periodic, homes
        self.rows = range(max([size, *(slot + 1 for own in stencils.values() for slot in own)]))
        self.sites = (INSIDE,) if periodic else (LEFT, INSIDE, RIGHT)
        names = list(faces or ())
        self._traced = {
            site: trace(stencils[site], size, params, frozen, rules, names, scalars)
            for site in self.sites
            if stencils.get(site)
        }
        if faces and (asked := self._faces_asked()):
            wanted = {k: faces[names[k]] for k in asked}
            self._traced[FACE] = trace(wanted, size, params, frozen, rules, (), scalars)
        self._with_entry_points()

    def only(self, slots: Mapping[int, Collection[int]]) -> "Operator":
        """Return the operator with these rows at each site, and zeros for the others."""
        part = copy.copy(self)
        wanted = {site: [k for k in self._traced[site].slots if k in slots[site]] for site in slots}
        part._traced = {
            site: self._traced[site].only(own, True) for site, own in wanted.items() if own
        }
        if asked := part._faces_asked():
            part._traced[FACE] = self._traced[FACE].only(asked, True)
        part._with_entry_points()
        return part

    def _faces_asked(self) -> list[int]:
        keys = (key for rows in self._traced.values() for key in rows.keys)
        return sorted({k for kind, k, _ in keys if kind == "face"})

    def _with_entry_points(self) -> None:
        # Jitted so that each is traced once, however often a step calls it.
        self.residual = jax.jit(self._residual, inline=True)
        self.jacobian = jax.jit(self._jacobian, static_argnums=0, inline=True)
        self.shifted = jax.jit(self._shifted, inline=True)

    def _inputs(
        self, kinds: Sequence[str], data: Data, t: Any, u: Array, ut: Any, held: Any
    ) -> Inputs:
        """They include the faces' values, and their derivatives by these kinds of state."""
        inputs = Inputs(data, t, self.periodic, u=u, ut=ut, held=held)
        if FACE in self._traced:
            evaluate_faces(inputs, self._traced[FACE], self.size, kinds)
        return inputs

    def _residual(
        self, data: Data, t: Any, u: Array, ut: Array | None = None, held: Array | None = None
    ) -> Array:
        if not self._traced:
            return jnp.zeros((self.size, u.shape[1]))
        inputs, rows = self._inputs((), data, t, u, ut, held), self.rows
        return nodewise(*(inputs.run(site, self._traced.get(site), rows) for site in self.sites))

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
        return self.combined({by: 1.0}, data, t, u, ut, held)

    def _shifted(
        self,
        pace: Array,
        data: Data,
        t: Any,
        u: Array,
        ut: Array | None = None,
        held: Array | None = None,
    ) -> Banded:
        """Return dR/du + pace dR/du_t."""
        return self.combined({"u": 1.0, "ut": pace}, data, t, u, ut, held)

    def combined(self, weights: Mapping[str, Any], *at: Any) -> Banded:
        """Return a weighted sum of the Jacobians by some kinds of state, or by "scalars"."""
        inputs = self._inputs(list(weights), *at)
        sites = {site: self._traced.get(site) for site in self.sites}
        values, entries = diagonals(inputs, sites, self.size, weights)
        return Banded(values, entries, self.size, self.periodic, self.homes)
