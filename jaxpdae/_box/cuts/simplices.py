"""The part of a segment, triangle or tetrahedron in which a linear function is positive.

A function is given by a list of arrays, its values at the vertices. Shares of the simplex are
products of the shares of its edges up to their zeros, so a tiny part keeps its digits.
"""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Simplices(NamedTuple):
    """A unit cube, cut into simplices of equal size whose vertices lie on a lattice."""

    vertices: np.ndarray  # (axes + 1, simplices), as numbers of the lattice's points
    points: np.ndarray  # (axes + 1, axes, simplices), measured from the cube's centre
    gradients: np.ndarray  # likewise: those of the barycentric coordinates


@cache
def simplices_of(axes: int, steps: int) -> Simplices:
    """Cut each small cube as Kuhn does, and mirror its neighbours, so that no diagonal leads."""
    paths = []
    for cube in map(np.array, itertools.product(range(steps), repeat=axes)):
        for order in itertools.permutations(range(axes)):
            moves = np.eye(axes, dtype=int)[list(order)] * (1 - 2 * (cube % 2))
            paths.append(cube + cube % 2 + np.cumsum([0 * cube, *moves], axis=0))
    corners = np.array(paths)
    points = corners / steps - 0.5
    inverse = np.linalg.inv(np.concatenate([points, np.ones((*points.shape[:2], 1))], axis=2))
    numbers = np.ravel_multi_index(tuple(corners.T), (steps + 1,) * axes)
    return Simplices(numbers, points.transpose(1, 2, 0), inverse[:, :axes].T)


def _positive_first(values: Sequence[Array], points: Sequence[Any]) -> tuple[list[Any], ...]:
    values, points = list(values), list(points)
    for last in range(len(values) - 1, 0, -1):
        for k in range(last):
            swap = (values[k] <= 0) & (values[k + 1] > 0)
            for row in (row for row in (values, points) if row):
                a, b = row[k : k + 2]
                row[k : k + 2] = jnp.where(swap, b, a), jnp.where(swap, a, b)
    return values, points


def _reach(start: Array, end: Array) -> Array:
    """Return the share of an edge from its positive start to its zero."""
    crosses = (start > 0) & (end <= 0)
    return jnp.where(crosses, start / jnp.where(crosses, start - end, 1), start > 0)


def positive_share(values: Sequence[Array]) -> Array:
    a, *others = _positive_first(values, ())[0]
    if len(others) == 1:
        return _reach(a, others[0])
    if len(others) == 2:
        b, c = others
        return _reach(a, b) * _reach(a, c) + (1 - _reach(a, c)) * _reach(b, c)
    # Three tetrahedra fill a prism. Those that a corner lacks have a factor of zero.
    b, c, d = others
    ac, ad, bc, bd = _reach(a, c), _reach(a, d), _reach(b, c), _reach(b, d)
    prism = _reach(a, b) * ac * ad + ac * (1 - ad) * bd + (1 - ac) * bc * bd
    return prism + (1 - ad) * (1 - bd) * _reach(c, d)


def positive_moment(values: Sequence[Array], points: Sequence[Any]) -> Array:
    """Return that share times its centroid, for a segment or a triangle.

    `points` has for each vertex an array with one more axis in front, for the coordinates.
    """
    (a, *others), (p, *ends) = _positive_first(values, points)
    if len(others) == 1:
        ab = _reach(a, others[0])
        return ab * (p + ab * (ends[0] - p) / 2)
    (b, c), (q, r) = others, ends
    ab, ac, bc = _reach(a, b), _reach(a, c), _reach(b, c)
    on_ab, on_ac, on_bc = p + ab * (q - p), p + ac * (r - p), q + bc * (r - q)
    return (ab * ac * (p + on_ab + on_ac) + (1 - ac) * bc * (q + on_ac + on_bc)) / 3
