"""The calls of tabulated functions, and the check that they stay within the tables' points."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._graph.nodes import FUNCTIONALS, Node, node, walk
from .model import Model

_FORGIVEN = 1e-2
"""The share of a table's span by which an argument may leave it, as a slight overshoot does."""


class Lookup(NamedTuple):
    table: str  # a parameter's name
    argument: Node
    boundary: str | None  # the side, part or cut on which it is taken, if not all over the domain


def lookups_in(model: Model, boundaries: Sequence[str]) -> Iterator[Lookup]:
    """`boundaries` name the places of the model's groups of conditions."""
    inside = model.roots(model.equations, model.scalar_equations, model.outputs)
    waiting: list[tuple[Node, str | None, Sequence[Node]]] = [(root, None, ()) for root in inside]
    for lines, name in zip(model.conditions, boundaries, strict=True):
        waiting += [(line.root, name, ()) for line in lines]
    while waiting:
        root, boundary, place = waiting.pop()
        for part in walk([root], stop=lambda part: part.op in FUNCTIONALS):
            if part.op == "at":
                waiting.append((part.args[0], boundary, part.args[1:]))
            elif part.op in FUNCTIONALS:
                waiting.append((part.args[0], part.value, ()))
            elif part.op == "lookup" and "dt" not in part.uses:
                argument = node("at", part.args[0], *place) if place else part.args[0]
                yield Lookup(part.value, argument, boundary)


def furthest_beyond(lookups: Sequence[Lookup], params: Any, read: Callable[[Lookup], Any]) -> Array:
    """Return a score, above 1 if some argument lies beyond its table's points, and that argument.

    `read` gives an argument's values in one state. Those that are NaN do not count.
    """
    scores, arguments = [jnp.zeros(1)], [jnp.zeros(1)]
    for lookup in lookups:
        (low, high), at = params[lookup.table].points[[0, -1]].tolist(), jnp.ravel(read(lookup))
        scores.append(jnp.maximum(low - at, at - high) / (_FORGIVEN * (high - low)))
        arguments.append(at)
    every = jnp.nan_to_num(jnp.concatenate(scores))
    worst = jnp.argmax(every)
    return jnp.stack([every[worst], jnp.concatenate(arguments)[worst]])
