"""From expressions that hold `at`, `integral` and `mean` to the pointwise functions behind them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp

from .._graph.nodes import FUNCTIONALS, Node, Shapes, node, rewriter, unknown_node
from .._graph.printing import spelled
from .equations import Parsed
from .expressions import evaluate
from .form import Form, Functional, Point, Pointwise, Readings, Values
from .powers import with_safe_powers
from .ramps import with_ramps


def _places(nodes: Sequence[Node], params: Any, t: Any = 0.0, s: Values = ()) -> Values:
    return evaluate(nodes, Point(t, 0.0, (), s=s), params)


def readings_of(
    roots: Sequence[Node],
    fields: Sequence[str],
    scalars: Sequence[str],
    power: int,
    params: Any,
    form: Callable[[], Form] | None = None,
) -> Readings:
    """Give the scalars' rates and the functionals their places in `Point.s`.

    If `form` gives the problem that they belong to, their switches on the unknowns are ramps.
    """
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

    count = len(scalars)
    own = [node("dt", unknown_node("scalar", k)) for k in range(count)] + [t for t, _ in terms]
    stands_for = {unknown_node("scalar", k): part for k, part in enumerate(own, count)}

    def function(root: Node, at_faces: bool = True) -> Pointwise:
        plain: Pointwise = Parsed([root], power)
        if form:
            plain = with_ramps(plain, form, params, lambda: [root], at_faces, stands_for)
        return with_safe_powers(plain, probe, params)

    return Readings(
        tuple(
            Functional(
                t.op,
                function(t.args[0], t.op == "at"),
                t.args[0].order,
                partial(_places, t.args[1:]),
                name,
            )
            for t, name in terms
        ),
        tuple(map(function, roots)),
        tuple(root.order if root.uses & {"x", "field"} else None for root in roots),
    )
