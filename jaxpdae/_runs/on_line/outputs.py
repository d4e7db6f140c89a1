"""What is read from states on a line: outputs, the arguments of tables, and any expression."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..._graph.nodes import Node
from ..._graph.ramps import FROM_INSIDE, MARGIN
from ..._problem.form import SIDES, Readings
from ..._problem.lookups import Lookup, furthest_beyond
from ..._problem.readings import readings_of
from ..._problem.vectors import Side
from ..._semidiscrete import Data, margins_of
from ..._space.grid import REACH
from ..._space.reading import Reader, split
from ..._space.system import System


def _read(system: System, readings: Readings, data: Data, times: Array, frames: Array) -> Array:
    """Return (times, nodes, expressions) for frames (times, rows, points); NaN where those are."""

    def one(t: Array, state: Array) -> Array:
        reader = Reader(system.structure, system.degree, data, t, split(system.form, state))
        return jnp.stack(
            [jnp.broadcast_to(a, reader.nodes.shape) for a in reader.read(readings)], 1
        )

    # A frame that was not reached must not spoil the derivatives of the others.
    reached = jnp.isfinite(frames[:, :1, :1])
    found = jax.vmap(one)(times, jnp.where(reached, frames, frames[-1:]))
    return jnp.where(reached, found, jnp.nan)


def with_outputs(
    system: System, data: Data, times: Array, frames: Array, t_end: Array, last: Array
) -> tuple[Array, Array]:
    """Return the frames and the last state at the nodes, with a further column for each output."""
    states = jnp.concatenate([frames, last[None]])
    found = _read(system, system.form.outputs, data, jnp.append(times, t_end), states)
    whole = jnp.concatenate([system.at_nodes(states), found], axis=2)
    return whole[:-1], whole[-1]


def read_at_nodes(
    system: System, data: Data, t: Array, state: Array, roots: Sequence[Node], side: Side | None
) -> list[Array]:
    """Return expressions at the nodes, or at one end."""
    form = system.form
    readings = readings_of(roots, form.fields, form.scalars.names, form.power, system.defaults)
    rows = split(form, state)
    found = Reader(system.structure, system.degree, data, t, rows).read(readings)
    return [values[-side.end] if side and values.ndim else values for values in found]


def read_where_sampled(
    system: System, data: Data, t: Array, state: Array, roots: Sequence[Node], side: Side | None
) -> list[Array]:
    """The same, but x gives for each node all the places where its stencils take the data."""
    if all(root.op == MARGIN for root in roots):
        margins = margins_of(data)
        return [margins[root.value] if len(margins) else jnp.zeros(()) for root in roots]
    roots = [root.args[0] if root.op == FROM_INSIDE else root for root in roots]
    found = read_at_nodes(system, data, t, state, roots, side)
    if side or system.degree > 1:
        return found
    count = state.shape[-1]
    names = (name for name in ("x", "face", "cell points", "face points") if name in data.mesh)
    places = jnp.vstack([data.mesh[name][..., REACH : REACH + count] for name in names])
    pairs = zip(roots, found, strict=True)
    return [places if root.op == "x" else a[:count] if a.ndim else a for root, a in pairs]


def beyond_tables(system: System, data: Data, t: Array, state: Array) -> Array:
    """Return the score of `furthest_beyond`, and its argument."""

    def read(lookup: Lookup) -> Array:
        side = Side(0, SIDES.index(lookup.boundary)) if lookup.boundary else None
        return read_at_nodes(system, data, t, state, [lookup.argument], side)[0]

    return furthest_beyond(system.form.lookups, data.params, read)
