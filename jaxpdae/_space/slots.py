"""Running a coarser grid in the arrays of a finer one, so that both share one compiled program.

The nodes take the first slots, up to `mesh["last"]`, and the other slots are idle. Stencils expect
the right end in the last slot, so they are shown a copy of the last few nodes there, and the end's
row is moved back to its place. A ring needs none of this: it is simply repeated.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.banded import Banded
from .._semidiscrete import Data
from .assembly import Operator
from .grid import REACH, Mesh

TAIL = 2 * REACH + 2
"""The nodes that are copied; more than the row at an end can see."""


def fits(nodes: int, slots: int, periodic: bool) -> bool:
    """Both numbers include both ends."""
    return (slots - 1) % (nodes - 1) == 0 if periodic else TAIL <= nodes <= slots - 2 * TAIL


def in_slots(mesh: Mesh, values: Any, slots: int, periodic: bool) -> tuple[Mesh, Any]:
    """Spread a mesh, and any state to continue from, over more slots."""
    nodes = len(mesh["nodes"])

    def spread(array: Any) -> np.ndarray:
        array = np.asarray(array)
        extra = array.shape[-1] - nodes
        margin = REACH if extra > 0 else 0
        place = np.arange(slots + extra) - margin
        if periodic:
            return array[..., place % (nodes - 1) + margin]
        place = np.where(place >= slots - TAIL, place - slots + nodes, np.minimum(place, nodes - 1))
        return array[..., place + margin]

    lists = ("jumps", "doubt", "marks", "last")  # which do not run along the nodes
    found = {name: a if name.endswith(lists) else spread(a) for name, a in mesh.items()}
    return found, None if values is None else spread(values)


def _last(mesh: Mesh) -> Array:
    return mesh["last"].astype(jnp.int32)


def last_node(mesh: Mesh) -> Any:
    """Return the slot of the right end's node."""
    return _last(mesh) if "last" in mesh else len(mesh["nodes"]) - 1


def node_in_each(mesh: Mesh) -> Any:
    """Return the number of the node that each slot is shown as, as `in_slots` spreads a mesh."""
    slots = np.arange(len(mesh["nodes"]))
    if "last" not in mesh:
        return slots
    in_tail = slots - slots[-1] + _last(mesh)
    return jnp.where(slots >= len(slots) - TAIL, in_tail, jnp.minimum(slots, _last(mesh)))


def idle(mesh: Mesh, like: Array) -> Array:
    return jnp.broadcast_to(jnp.arange(like.shape[-1]) > _last(mesh), like.shape)


def without_idle(mesh: Mesh, values: Array) -> Array:
    return jnp.where(idle(mesh, values), 0, values) if "last" in mesh else values


def as_shown(mesh: Mesh, u: Array | None) -> Any:
    """Return states (..., slots) with the last nodes in the last slots."""
    if u is None or "last" not in mesh:
        return u
    tail = lax.dynamic_slice_in_dim(u, _last(mesh) + 1 - TAIL, TAIL, axis=-1)
    return lax.dynamic_update_slice_in_dim(u, tail, u.shape[-1] - TAIL, axis=-1)


def filled(mesh: Mesh, u: Array) -> Array:
    """Give the idle slots the last node's values, which widen no field's range."""
    if "last" not in mesh:
        return u
    return jnp.where(idle(mesh, u), lax.dynamic_slice_in_dim(u, _last(mesh), 1, axis=-1), u)


def _moved_back(mesh: Mesh, rows: Array, spare: Any) -> Array:
    at_end = jnp.broadcast_to(jnp.arange(rows.shape[-1]) == _last(mesh), rows.shape)
    return jnp.where(idle(mesh, rows), spare, jnp.where(at_end, rows[..., -1:], rows))


class SlotOperator:
    """An `Operator` whose idle rows ask for no change."""

    def __init__(self, rows: Operator) -> None:
        self.rows, self.factored = rows, rows.factored

    def only(self, slots: Any) -> "SlotOperator":
        return SlotOperator(self.rows.only(slots))

    def residual(self, data: Data, t: Any, *states: Array | None) -> Array:
        shown = (as_shown(data.mesh, state) for state in states)
        return _moved_back(data.mesh, self.rows.residual(data, t, *shown), 0)

    def jacobian(self, by: str, data: Data, t: Any, *states: Array | None) -> Banded:
        shown = (as_shown(data.mesh, state) for state in states)
        return _with_idle_rows(data.mesh, self.rows.jacobian(by, data, t, *shown))

    def shifted(self, pace: Array, data: Data, t: Any, *states: Array | None) -> Banded:
        shown = (as_shown(data.mesh, state) for state in states)
        return _with_idle_rows(data.mesh, self.rows.shifted(pace, data, t, *shown))


def _with_idle_rows(mesh: Mesh, matrix: Banded) -> Banded:
    # Unrelated numbers make a block regular whenever its pattern allows that.
    spare = [
        0.0 if s else 1.0 if i == j else float(np.sin((1 + i + matrix.size * j) ** 2)) / 10
        for i, j, s in matrix.entries
    ]
    column = jnp.asarray(spare, float)[:, None]
    return replace(matrix, values=_moved_back(mesh, matrix.values, column))
