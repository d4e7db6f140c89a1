"""Steps in a box's data that move with the parameters, written as comparisons.

A box integrates a comparison of the place by the share of each cell in which it holds, which has a
derivative by the edge's place. `sign`, `floor`, `ceil` and `mod` would only be sampled.
"""

from .._graph.nodes import STATE, Node, difference, node, number, walk
from .._graph.terms import product_of, sum_of


def with_edges(part: Node) -> Node:
    """Rewrite one node, if it is such a step."""
    if part.op not in ("sign", "floor", "ceil", "mod") or "x" not in part.uses or part.uses & STATE:
        return part
    if not any(inner.op in ("parameter", "call") for inner in walk([part])):
        return part
    a, zero = part.args[0], number(0)
    if part.op == "sign":
        return difference(node(">", a, zero), node("<", a, zero))
    if part.op == "mod":
        periods = _stairs("floor", product_of([("*", a), ("/", part.args[1])]))
        return difference(a, product_of([("*", part.args[1]), ("*", periods)]))
    return _stairs(part.op, a)


def _stairs(op: str, a: Node) -> Node:
    """The nearest whole number jumps too, but there the comparison makes up for it.

    That holds only if both are taken at the same points, so they must not be two terms of a sum.
    """
    nearest, one = node("floor", sum_of([a, number(0.5)])), number(1)
    if op == "ceil":
        return node("where", node(">", a, nearest), sum_of([nearest, one]), nearest)
    return node("where", node("<", a, nearest), difference(nearest, one), nearest)
