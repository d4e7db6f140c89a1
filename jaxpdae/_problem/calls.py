"""A call such as `D(c)` in a text, where the parameter D is a Python function.

The function is read into a graph once (`lifting.py`), and each call is a copy of that graph with
the call's arguments put in. So its jumps, kinks and peaks are found as if it had been typed out.
What it does with whole arrays, as in the layers of a network, becomes an opaque node. Those nodes
read the function's arrays from the parameters, so other arrays need no other program.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp

from .._errors import ProblemError
from .._graph.nodes import Node, node, postorder, unknown_node, walk, with_args
from .._graph.opaque import Opaque
from .lifting import lifted

_WIDEST = 3
"""Entries of an array that are followed one by one. That suits a few arguments in a vector, and
leaves the layers of even a small network to matrix products, which compile much faster."""

_MOST_OPERATIONS, _MOST_LEVELS = 2000, 60
"""A graph beyond these, as from a Python loop, stays one node, to keep to the parser's limits."""

_MOST_REPEATS = 50
"""A graph that is this many times larger when its shared parts are written out is an iteration.
It gets no bound, which would widen with every step and take minutes to compile."""


class Calls:
    """The calls of the function `params[name]`. `params` are the problem's own."""

    def __init__(self, name: str, params: Any) -> None:
        self.name, self.params = name, params
        self._graph = cache(self._read)

    def __call__(self, args: Sequence[Node]) -> Node:
        """Return the node of one call, or raise `LookupError(message)`."""
        return _with_arguments(self._graph(len(args)), *args)

    def _read(self, count: int) -> Node:
        """Return the graph in which the field k stands for the argument k."""
        stand_ins = [unknown_node("field", k) for k in range(count)]
        function = self._convention(count)
        root = lifted(function, stand_ins, self.params, max(_WIDEST, count))[0].item()
        iterates = root.size > _MOST_REPEATS * len(list(walk([root])))
        if root.size <= _MOST_OPERATIONS and root.depth <= _MOST_LEVELS and not iterates:
            return _copied(root, partial(self._named, jnp.result_type(float)))

        def at_each_point(params: Any, *values: Any) -> Any:
            numbers = (jnp.asarray(value, float) for value in values)
            return jnp.vectorize(lambda *at: function(*at, params))(*numbers)

        whole = Opaque(at_each_point, name=self.name)
        if not iterates:
            whole = replace(whole, equivalent=partial(_with_arguments, root))
        return node("call", *stand_ins, value=whole)

    def _convention(self, count: int) -> Callable[..., Any]:
        """Return the function of (*numbers, params). A network may want them as one vector."""
        numbers, errors = [jax.ShapeDtypeStruct((), jnp.result_type(float))] * count, []
        for stacked in (False, True):
            function = partial(self._value, stacked)
            try:
                jax.eval_shape(function, *numbers, self.params)
            except Exception as error:  # A user's function may raise anything.
                errors.append(error)
            else:
                return function
        apart, together = (f"{type(e).__name__}: {e}".splitlines()[0][:300] for e in errors)
        causes = apart if apart == together else f"{apart}\nWith them in one vector, {together}"
        raise LookupError(
            f"'{self.name}' cannot be called by JAX with {count} number(s). It must return one "
            f"real number, and use jax.numpy, with jnp.where in place of 'if'.\n{causes}"
        ) from errors[0]

    def _value(self, stacked: bool, *args: Any) -> Any:
        *numbers, params = args
        function = params[self.name]
        result = jnp.asarray(function(jnp.stack(numbers)) if stacked else function(*numbers))
        if result.size != 1 or jnp.iscomplexobj(result):
            raise ValueError(f"it returns an array of {result.dtype} with shape {result.shape}.")
        return result.reshape(()).astype(float)

    def _named(self, precision: Any, part: Node) -> Node:
        if part.op != "call":
            return part
        function = partial(self._in_precision, precision, part.value.function)
        opaque = replace(part.value, function=function, name=f"a part of {self.name}")
        return replace(part, value=opaque)

    def _in_precision(self, precision: Any, function: Callable[..., Any], *args: Any) -> Any:
        """Traced operations keep their types, so they serve the one precision alone."""
        if jnp.result_type(float) != precision:
            raise ProblemError(
                f"the function '{self.name}' was traced in {precision}, but the run is in "
                f"{jnp.result_type(float)}. Set jax_enable_x64 before you build the problem."
            )
        return function(*args)


def _copied(root: Node, change: Callable[[Node], Node]) -> Node:
    """As `rewriter`, without recursion, since a Python loop may nest a graph very deeply."""
    new: dict[Node, Node] = {}
    for part in postorder([root], lambda _: False):
        new[part] = change(with_args(part, [new[arg] for arg in part.args]))
    return new[root]


def _with_arguments(root: Node, *args: Node) -> Node:
    return _copied(root, lambda part: args[part.value] if part.op == "field" else part)
