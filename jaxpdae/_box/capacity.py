"""Capacities that change from part to part: where they may be zero, and how they weigh a start."""

import jax.numpy as jnp
from jax import Array

from .._graph.nodes import STATE, Node, walk
from .._graph.operations import Kind, jumps, roughest
from .._graph.terms import ONE, Term, factors_of, joined, product_of
from .grid import Region
from .roles import Roles
from .stencils import Stencils


def _materials(core: Node) -> Node:
    """Return the factors of a term that jump from place to place."""
    factors = factors_of(core.args[0] if core.op == "dt" else core)
    return product_of([f for f in factors if f[1].uses == {"x"} and jumps(f[1])])


def _capacity(roles: Roles, j: int) -> Node:
    """Return C of `C*dt(T) = lap(T)` or of `dt(T) = lap(T)/C`, as far as it jumps."""
    own = [term for term in roles.terms(j) if any(use.row == j for use in roles.uses(term.core))]
    stored = [Term(constant, _materials(core)) for constant, core in own if "dt" in core.uses]
    spread = next((_materials(core) for _, core in own if core.order == 2), ONE)
    return product_of([("*", joined(stored)), ("/", spread)]) if stored else ONE


def may_lack_capacity(roles: Roles, j: int) -> bool:
    """Say whether data may switch a field's capacity off, in a part of the box or for a time.

    Smooth data are zero at single points at most, or everywhere.
    """
    stored = [core for _, core in roles.terms(j) if "dt" in core.uses]
    data = (part for part in walk(stored) if not part.uses & STATE)
    return any(roughest(part, along) >= Kind.KINK for part in data for along in "xt")


def cell_means(stencils: Stencils, roles: Roles, j: int, start: Node, region: Region) -> Array:
    """Weigh a start that jumps by the capacity, so that each cell stores the right amount."""
    means = stencils.on(start, region)
    if not (jumps(start) and jumps(capacity := _capacity(roles, j))):
        return means
    stored = stencils.on(product_of([("*", capacity), ("*", start)]), region)
    total = stencils.on(capacity, region)
    usable = jnp.isfinite(total) & (total != 0)
    return jnp.where(usable, jnp.where(usable, stored, 0) / jnp.where(usable, total, 1), means)
