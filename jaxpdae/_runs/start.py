"""The state that a run starts from."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._problem.setting import Formula
from .._semidiscrete import Data
from .._space.system import System
from .._stepping.initial import consistent


def averaged_fields(system: System) -> tuple[int, ...]:
    """Return the fields whose initial values stand for cells: those that evolve and spread."""
    structure, profiles = system.structure, system.form.initial
    spreading = {structure.own[i] for i in np.flatnonzero(structure.spatial).tolist()}
    return tuple(
        j
        for j, profile in profiles.items()
        if j in spreading and structure.mass[:, j].any() and isinstance(profile, Formula)
    )


def _stated(system: System, data: Data, t: Any) -> Array:
    form, mesh, nodes = system.form, data.mesh, data.mesh["nodes"]
    profiles, count = {**form.guess, **form.initial}, len(nodes) - form.periodic
    columns = [
        (profiles[j](t, nodes, data.params) if j in profiles else 0 * nodes)[:count]
        for j in range(form.size)
    ]
    for j in averaged_fields(system) if "start points" in mesh else ():
        at = jax.vmap(jax.vmap(profiles[j].at, (None, 0, None)), (None, 0, None))  # type: ignore[attr-defined]
        means = jnp.sum(mesh["start weights"] * at(t, mesh["start points"], data.params), axis=0)
        columns[j] = jnp.where(mesh["start plain"] > 0, columns[j], means)
    return jnp.stack(columns)


def initial_state(system: System, solver: str) -> Callable[..., tuple[Array, Array]]:
    """Return (data, t, values or None) -> (consistent state, corrections (2, fields))."""
    form = system.form

    def find(data: Data, t: Any, values: Any) -> tuple[Array, Array]:
        given = frozenset(form.initial if values is None else range(form.size))
        count = len(data.mesh["nodes"]) - form.periodic
        values = _stated(system, data, t) if values is None else values[:, :count]
        u = consistent(system, given, solver)(data, t, values)
        moved = jnp.abs(lax.stop_gradient(u - values))
        moved *= np.array([j in given for j in range(form.size)])[:, None]
        return u, jnp.stack([moved[:, 1:-1].max(axis=1), jnp.maximum(moved[:, 0], moved[:, -1])])

    if ("initial state", solver) not in system.cache:
        system.cache["initial state", solver] = jax.jit(find)
    return system.cache["initial state", solver]
