"""Small cells that hold several materials.

Blending them would lose the resistance of a thin insulator, so a small cell is cut into layers
where its tests of the place change.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._graph.nodes import Node, walk
from .._graph.terms import factors_of, is_product, is_sum
from .data import Place, axes_of, edge_of, hair, halves, has_regions, is_of_place, value_at

_MOST_CUTS = 6
"""In one small cell."""

_PARTS = 4
"""The small cells along a flux, for a conductivity that is averaged in every evaluation."""


def blends_exactly(root: Node) -> bool:
    """Say whether the mean of data follows from the shares in which their tests hold."""
    for part in walk([root], stop=is_of_place):
        if is_of_place(part) or not has_regions(part) or part.op == "neg":
            continue
        if is_sum(part):
            continue
        if is_product(part):
            varied = [factor for factor in factors_of(part) if has_regions(factor[1])]
            axes = [axis for _, factor in varied for axis in axes_of(factor)]
            if len(set(axes)) == len(axes) and all(sign == "*" for sign, _ in varied):
                continue
        if part.op != "where" or any(map(has_regions, part.args[1:])):
            return False
    return True


def mixed(root: Node, params: Any, axes: Sequence[int], place: Place) -> Array:
    """Return the mean over each small cell, which is cut into layers along these axes."""
    if not axes:
        return jnp.asarray(value_at(root, place, params), float)
    values, lengths = layers(root, place, params, axes[0], partial(mixed, root, params, axes[1:]))
    return jnp.where(lengths > 0, values * lengths, 0).sum(axis=0)


def layers(
    root: Node, place: Place, params: Any, axis: int, evaluate: Callable[[Place], Any]
) -> tuple[Array, Array]:
    """Return the value in each layer along the axis, and its share of the small cell."""
    found = (part for part in walk([root]) if is_of_place(part) and axis in axes_of(part))
    edges = {half: edge_of(half, place, params) for test in found for half in halves(test)}
    blend = jnp.asarray(evaluate(place), float)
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
        end, shares = jnp.ones_like(start), dict(place.shares)
        for test, edge in edges.items():
            passed = cuts[test] <= start + hair() / 4
            end = jnp.where(~passed & (cuts[test] < end), cuts[test], end)
            holds = passed == (edge.changes[axis] > 0)
            shares[test] = jnp.where(across[test], holds, shares.get(test, edge.share))
        value = jnp.asarray(evaluate(place._replace(shares=shares)), float)
        return end, (jnp.broadcast_to(value, start.shape), end - start)

    return lax.scan(layer, jnp.zeros_like(blend), length=1 + min(len(edges), _MOST_CUTS))[1]


def harmonic_mean(values: Array, lengths: Array) -> Array:
    """Average along the first axis. A zero blocks, and values of both signs get the plain mean."""
    # A sliver is what `hair` leaves of an edge on a border. It has a derivative, but no weight.
    real = lengths > 10 * hair()
    lengths = jnp.where(real, lengths, lengths - lax.stop_gradient(lengths))
    weights = lengths / lengths.sum(axis=0)
    one_sign = (~real | (values > 0)).all(axis=0) | (~real | (values < 0)).all(axis=0)
    size = lax.stop_gradient(jnp.where(real, jnp.abs(values), 0).max(axis=0))
    usable = one_sign[None] & (jnp.abs(values) > 0)
    # In units of the largest, as the derivative of a tiny value's reciprocal would overflow.
    relative = jnp.where(usable, values / jnp.where(size > 0, size, 1)[None], 1)
    resistance = jnp.where(usable, weights / relative, 0).sum(axis=0)
    blocked = (real & (values == 0)).any(axis=0)
    plain = jnp.where(blocked, 0, (weights * values).sum(axis=0))
    return jnp.where(one_sign, size / jnp.where(one_sign, resistance, 1), plain)


def in_series(root: Node, cells: Place, params: Any, axis: int, state: Callable[..., Any]) -> Array:
    """Return the harmonic mean of a conductivity that changes during a run, over whole cells."""
    widths = tuple(w / _PARTS if a == axis else w for a, w in enumerate(cells.widths))

    def part(offset: Array) -> tuple[Array, Array]:
        x = tuple(x + offset * widths[a] if a == axis else x for a, x in enumerate(cells.x))
        evaluate = partial(value_at, root, params=params, state=state)
        return layers(root, Place(cells.t, x, widths), params, axis, evaluate)

    found = jax.vmap(part)(jnp.arange(_PARTS) - (_PARTS - 1) / 2)
    return harmonic_mean(*(a.reshape(-1, *a.shape[2:]) for a in found))
