"""The check that no adaptive step passes over a narrow term, as a run's time loop gets it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._graph.bounds import Ramp
from .._graph.guard import hides_a_peak, watches
from .._graph.nodes import Node
from .._problem.capacities import capacities_of
from .._problem.form import Form
from .._problem.vectors import Side
from .._semidiscrete import Data
from .._stepping.driver import Guard

Read = Callable[[Data, Array, Array, Sequence[Node], Side | None], Sequence[Array]]
"""(data, t, state, expressions, side) -> their values all over the grid, or on that side."""


def guard_of(form: Form, defaults: Any, design: Any, read: Read) -> Guard | None:
    """Return None for fixed steps and steady states, and if no term can be narrow."""
    if design.scan_length is not None or design.steady:
        return None
    graph = form.graph
    with_rates = design.method != "sdirk" or not capacities_of(form, defaults).are_integrated
    places = {None: graph.inside, **graph.conditions}
    watched = [
        watch
        for side, roots in places.items()
        for watch in watches(graph.canonical, roots, side, with_rates)
    ]

    def at(data: Data, t: Array, u: Array, variables: Sequence[Node], side: Side | None) -> Any:
        return read(data, t, u, [graph.canonical.original.get(v, v) for v in variables], side)

    def guard(data: Data, t0: Array, t1: Array, u0: Array, u1: Array) -> Array:
        ends = partial(at, data, t0, u0), partial(at, data, t1, u1)
        return jnp.any(
            jnp.stack([hides_a_peak(one, data.params, Ramp(t0, t1), *ends) for one in watched])
        )

    return guard if watched else None
