"""Steps in a box's data that move with the parameters, written as comparisons.

A box integrates a comparison of the place by the share of each cell in which it holds, which has a
derivative by the edge's place. `sign`, `floor`, `ceil` and `mod` would only be sampled.
"""

from typing import Any

from .._graph.nodes import STATE, Node, node, walk
from .._graph.operations import OPERATIONS


def with_edges(part: Node) -> Node:
    """Rewrite one node, if it is such a step."""
    entry = OPERATIONS.get(part.op)
    if entry is None or entry.by_comparisons is None or "x" not in part.uses or part.uses & STATE:
        return part
    if part.op == "atan2":  # Its rule needs a test that stays sharp, and here all get shares.
        return part
    if not any(inner.op in ("parameter", "call") for inner in walk([part])):
        return part
    return entry.by_comparisons(_as_parsed, *part.args)


def _as_parsed(op: str, *args: Node, value: Any = None) -> Node:
    """Build a node as the parser would. The marks in `value` concern only ramps."""
    return node("chain", *args, value=(op,)) if op in ("+", "-", "*", "/") else node(op, *args)
