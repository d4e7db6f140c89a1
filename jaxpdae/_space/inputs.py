"""Where the inputs of stencils are read from.

A *site* is a run of nodes that share their stencils: the left end, the inside, the right end, or
the faces between the nodes. A *slot* is the number of one of its rows.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from .._compiler.nodewise import Read, Run, shared
from .._compiler.segments import padded
from .._problem.typed import typed_in, without_typed
from .._semidiscrete import Data, margins_of
from .grid import REACH
from .rows import INSIDE, LEFT, RIGHT
from .tracing import SCALES, Key, Traced

FACE = 1 + max(LEFT, INSIDE, RIGHT)
"""The site between a node and the next. The last node has none, unless it is on a ring."""


class Inputs:
    """The arrays of one evaluation. `states` are "u", "ut" and "held"; None is zeros.

    An inner axis has many lines at once, as many as `mesh["lanes"]` is long. Each node is then that
    many points in a row, in the states and in the mesh, and a scalar has a value for each lane.
    Starts and offsets count nodes, and lengths count points.
    """

    def __init__(self, data: Data, t: Any, periodic: bool, **states: Any) -> None:
        self.data, self.periodic, self.nodes = data, periodic, states["u"].shape[1]
        self.lanes = len(data.mesh["lanes"]) if "lanes" in data.mesh else 1
        leaves = jax.tree.leaves(without_typed(data.params))
        self._numbers = [jnp.asarray(t, float), *map(jnp.asarray, leaves)]
        self._states = states
        self._padded: dict[str, Array] = {}
        self.face_labels: Sequence[tuple[int, Key | None]] = ()

    def set_faces(self, values: Array, labels: Sequence[tuple[int, Key | None]]) -> None:
        """Each row is a face's value, labelled (slot, None), or its derivative by a key."""
        self._states["face"], self.face_labels = values, labels

    def span(self, site: int) -> tuple[int, int]:
        """Return the first node of a site, and how many points it has."""
        n = self.nodes // self.lanes
        spans = {LEFT: (0, 1), INSIDE: (1, n - 2), RIGHT: (n - 1, 1), FACE: (0, n - 1)}
        start, count = (0, n) if self.periodic else spans[site]
        return start, count * self.lanes

    def along(self, kind: str, row: int | None, start: int, count: int) -> Read:
        """Read from a state or the faces, which are padded if the run reaches beyond their ends."""
        source, start, reach = self._states[kind], start * self.lanes, REACH * self.lanes
        if 0 <= start <= source.shape[1] - count:
            return Read(source, row, start)
        if kind not in self._padded:
            after = reach + self.nodes - source.shape[1]
            self._padded[kind] = padded(source, reach, after, self.periodic)
        return Read(self._padded[kind], row, start + reach)

    def _read(self, key: Key, start: int, count: int) -> Read:
        kind, which, offset = key
        if kind == "scalar":
            return shared(self._numbers[which])
        if kind == "typed":
            return Read(typed_in(self.data.params).values, which, None)
        if kind == "mesh":
            return Read(self.data.mesh[which], None, (start + offset + REACH) * self.lanes)
        if kind == "scalars" and "lanes" in self.data.mesh:
            return Read(jnp.tile(self.data.scalars[which], count // self.lanes), None, 0)
        source = getattr(self.data, kind) if kind in SCALES else self._states[kind]
        if kind == "margins":
            if isinstance(source, tuple):
                return shared(-np.ones((), self._numbers[0].dtype))
            source = margins_of(self.data)
        if source is None:
            return shared(np.zeros((), self._numbers[0].dtype))
        if kind in SCALES:
            return shared(source[which]) if isinstance(source, tuple) else Read(source, which, None)
        row = self.face_labels.index((which, None)) if kind == "face" else which
        return self.along(kind, row, start + offset, count)

    def run(self, site: int, traced: Traced | None, slots: Sequence[int] = ()) -> Run:
        """With `slots` the results are those, and zeros for any that the site lacks."""
        start, count = self.span(site)
        if traced is None:
            return Run(count)
        reads = tuple(self._read(key, start, count) for key in traced.keys)
        formula = traced.in_order(slots or traced.slots)
        if [read.array.dtype for read in reads] != [aval.dtype for aval in formula.in_avals]:
            # It was traced for the defaults, and an array of those may hold integers.
            return Run.of(count, jaxpr_as_fun(formula), reads)
        return Run(count, formula, reads)
