"""A conductivity along a flux, where materials lie in series.

A point's small cell may hold several. Blending them would lose the resistance of a thin insulator,
so the small cell is cut into layers where its tests of the place change.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._problem.expressions import walk
from .._problem.syntax import COMPARISONS, Node
from .data import Place, axes_of, edge_of, hair, halves, value_at

_MOST_CUTS = 6
"""In one small cell."""


def layers(root: Node, place: Place, params: Any, axis: int) -> tuple[Array, Array]:
    """Return the value in each layer along the axis, and its share of the small cell."""
    found = (part for part in walk([root]) if part.op in COMPARISONS and axis in axes_of(part))
    edges = {half: edge_of(half, place, params) for test in found for half in halves(test)}
    blend = jnp.asarray(value_at(root, place, params), float)
    if not edges:
        return blend[None], jnp.ones_like(blend)[None]
    # An edge that runs along the flux puts materials side by side, and there they do blend.
    across = {
        test: 3 * jnp.abs(edge.changes[axis]) > sum(map(jnp.abs, edge.changes))
        for test, edge in edges.items()
    }
    cuts = {
        test: jnp.where(across[test], 0.5 - jnp.sign(edge.changes[axis]) * edge.depth, 2.0)
        for test, edge in edges.items()
    }

    def layer(start: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        end, shares = jnp.ones_like(start), {}
        for test, edge in edges.items():
            passed = cuts[test] <= start + hair() / 4
            end = jnp.where(~passed & (cuts[test] < end), cuts[test], end)
            shares[test] = jnp.where(across[test], passed == (edge.changes[axis] > 0), edge.share)
        value = jnp.asarray(value_at(root, place._replace(shares=shares), params), float)
        return end, (jnp.broadcast_to(value, start.shape), end - start)

    return lax.scan(layer, jnp.zeros_like(blend), length=1 + min(len(edges), _MOST_CUTS))[1]


def harmonic_mean(values: Array, lengths: Array) -> Array:
    """Average along the first axis. A zero blocks, and values of both signs get the plain mean."""
    # A sliver is what `hair` leaves of an edge on a border. It has a derivative, but no weight.
    real = lengths > 10 * hair()
    lengths = jnp.where(real, lengths, lengths - lax.stop_gradient(lengths))
    weights = lengths / lengths.sum(axis=0)
    one_sign = (~real | (values > 0)).all(axis=0) | (~real | (values < 0)).all(axis=0)
    usable = one_sign[None] & (jnp.abs(values) > 0)
    resistance = jnp.where(usable, weights / jnp.where(usable, values, 1), 0).sum(axis=0)
    blocked = (real & (values == 0)).any(axis=0)
    plain = jnp.where(blocked, 0, (weights * values).sum(axis=0))
    return jnp.where(one_sign, 1 / jnp.where(one_sign, resistance, 1), plain)
