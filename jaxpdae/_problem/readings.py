"""From expressions that hold `at`, `integral` and `mean` to the pointwise functions behind them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp

from .._graph.nodes import FUNCTIONALS, Node, Shapes, rewriter, unknown_node
from .._graph.printing import spelled
from .expressions import evaluate
from .form import Functional, Point, Pointwise, Readings, Values
from .powers import with_safe_powers


def _places(nodes: Sequence[Node], params: Any) -> Values:
    return evaluate(nodes, Point(0.0, 0.0, ()), params)


def readings_of(
    roots: Sequence[Node], fields: Sequence[str], scalars: Sequence[str], power: int, params: Any
) -> Readings:
    """Give the scalars' rates and the functionals their places in `Point.s`."""
    shapes, terms = Shapes(), []
    names = [*scalars, *(f"dt({name})" for name in scalars)]
    slots: dict[Node, Node] = {}

    def change(current: Node) -> Node:
        if current.op == "dt" and current.args[0].op == "scalar":
            return unknown_node("scalar", len(scalars) + current.args[0].value)
        if current.op not in FUNCTIONALS:
            return current
        if (key := shapes.of(current)) not in slots:
            slots[key] = unknown_node("scalar", len(names))
            names.append(spelled(current, fields, names))
            terms.append((current, names[-1]))
        return slots[key]

    roots = list(map(rewriter(change), roots))
    zero = jnp.zeros(())
    probe = Point(zero, zero, *[(zero,) * len(fields)] * 4)._replace(s=(zero,) * len(names))

    def function(root: Node) -> Pointwise:
        return with_safe_powers(lambda at, p: evaluate([root], at, p, power), probe, params)

    return Readings(
        tuple(
            Functional(
                t.op, function(t.args[0]), t.args[0].order, partial(_places, t.args[1:]), name
            )
            for t, name in terms
        ),
        tuple(map(function, roots)),
        tuple(root.order if root.uses & {"x", "field"} else None for root in roots),
    )
