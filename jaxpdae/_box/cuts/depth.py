"""The *depth*: a level-set function that is positive in the domain and negative in the cuts.

Each comparison in a cut is a *surface*. Its *margin* is the difference of its two sides, which is
negative where it holds. Divided by the length of its gradient, a margin is about the signed
distance to the surface, whatever its units. `&` takes the larger of two distances and `|` the
smaller.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._graph.nodes import Node, difference, node
from ..._problem.vectors import Shape
from ..data import Place, axes_of, value_at

_FAR = 1e6
"""The depth, in cells, of a point whose margin has no gradient or no value."""


class _Joined(NamedTuple):
    by_and: bool
    members: tuple[Any, ...]  # more of these, or the numbers of surfaces


def _choices(side: Node) -> tuple[str, Sequence[Node]] | None:
    """Return "max" or "min" and its arguments, if one side of a comparison is such a choice."""
    if "x" not in side.uses:
        return None
    if side.op == "abs":
        return "max", (side.args[0], node("neg", side.args[0]))
    if side.op == "chain" and side.value[0] in ("max", "min"):
        return side.value[0], side.args
    return None


class Surfaces:
    def __init__(self, cuts: Sequence[Shape]) -> None:
        self.margins: list[Node] = []  # each is negative where its comparison holds
        self.removes = reduce(
            lambda a, b: node("chain", a, b, value=("|",)), (cut.test for cut in cuts)
        )
        trees = []
        owners: list[int] = []
        for k, cut in enumerate(cuts):
            trees.append(self._read(cut.test))
            owners += [k] * (len(self.margins) - len(owners))
        self._tree, self.owners = _Joined(False, tuple(trees)), np.array(owners, np.int32)

    def _read(self, test: Node) -> Any:
        if test.op == "chain":
            return _Joined(test.value[0] == "&", tuple(map(self._read, test.args)))
        return self._less(*(test.args if "<" in test.op else test.args[::-1]))

    def _less(self, small: Node, large: Node) -> Any:
        """Take abs(x) < a as two surfaces, so that the corner between them stays sharp."""
        if found := _choices(small):
            return _Joined(found[0] == "max", tuple(self._less(one, large) for one in found[1]))
        if found := _choices(large):
            return _Joined(found[0] == "min", tuple(self._less(small, one) for one in found[1]))
        self.margins.append(difference(small, large))
        return len(self.margins) - 1

    def depth(self, x: Sequence[Array], units: Sequence[Any], params: Any) -> tuple[Array, Array]:
        """Return the depth at some points, and the number of the surface that sets it.

        It is measured in `units`, a length for each axis.
        """
        shape = np.broadcast_shapes(*(a.shape for a in x))

        def of(tree: Any) -> tuple[Array, Array]:
            if not isinstance(tree, _Joined):
                depth = _distance(self.margins[tree], tuple(x), units, params)
                return jnp.broadcast_to(depth, shape), jnp.full(shape, tree, jnp.int32)

            def chosen(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
                first = a[0] >= b[0] if tree.by_and else a[0] <= b[0]
                return jnp.where(first, a[0], b[0]), jnp.where(first, a[1], b[1])

            return reduce(chosen, map(of, tree.members))

        return of(self._tree)


def _distance(margin: Node, x: tuple[Array, ...], units: Sequence[Any], params: Any) -> Array:
    """Return a margin over the length of its gradient. That length has no derivative."""
    values = jnp.asarray(value_at(margin, Place(0.0, x), params), float)
    place, fixed = Place(0.0, x), lax.stop_gradient(params)

    def slope(axis: int) -> Array:
        def moved(at: Array) -> Array:
            return jnp.asarray(value_at(margin, place.moved(axis, at), fixed), float)

        return jax.jvp(moved, (x[axis],), (jnp.ones_like(x[axis]) * units[axis],))[1]

    size = reduce(jnp.hypot, map(slope, axes_of(margin)), jnp.zeros(()))
    usable = jnp.isfinite(size) & (jnp.abs(values) < _FAR * size)
    # A comparison with NaN does not hold.
    return jnp.where(
        usable, values / jnp.where(usable, size, 1), jnp.where(values < 0, -_FAR, _FAR)
    )


def snapped(depth: Array) -> Array:
    """Move depths that are almost zero to just below it, and keep their derivatives.

    So an edge along a grid line leaves no sliver that only rounding has made, and derivatives by
    its position are one-sided.
    """
    eps = float(jnp.finfo(depth.dtype).eps)
    close = (depth < eps ** (1 / 3)) & (depth > -(eps**0.6))
    return jnp.where(close, depth - lax.stop_gradient(depth) - eps**0.6, depth)
