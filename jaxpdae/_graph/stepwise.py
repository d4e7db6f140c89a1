"""The operations that jump, written with comparisons. These are rules of the table of operations.

Only a comparison gets a ramp (`ramps.py`), or a share of a box's cell, and so a derivative by the
place of its jump. Each rule takes `make(op, *arguments, value=None)`, which builds one node in the
caller's form of the graph, and then the operation's arguments.
"""

import math
from collections.abc import Callable

from .nodes import Node, number

Make = Callable[..., Node]

CONTINUOUS = "continuous"
"""The `Node.value` of a comparison that only chooses between two branches that meet."""

NEAREST = "nearest"
"""That of the whole number next to the argument of `floor`, `ceil` or `mod`."""


def sign(make: Make, a: Node) -> Node:
    return make("-", make(">", a, number(0)), make("<", a, number(0)))


def _stairs(make: Make, a: Node, beyond: str, step: str) -> Node:
    """The nearest whole number jumps too, but there the comparison makes up for it.

    That holds only if both are taken at the same points, so they must not be two terms of a sum.
    """
    nearest = make("floor", make("+", a, number(0.5)), value=NEAREST)
    return make("where", make(beyond, a, nearest), make(step, nearest, number(1)), nearest)


def floor(make: Make, a: Node) -> Node:
    return _stairs(make, a, "<", "-")


def ceil(make: Make, a: Node) -> Node:
    return _stairs(make, a, ">", "+")


def remainder(make: Make, a: Node, b: Node) -> Node:
    return make("-", a, make("*", b, floor(make, make("/", a, b))))


def angle(make: Make, y: Node, x: Node) -> Node:
    """Left of the origin, it is half a turn from the opposite angle."""
    left = make("<", x, number(0), value=CONTINUOUS)
    opposite = make("atan2", make("neg", y), make("neg", x))
    turn = make("*", number(2 * math.pi), make("-", make(">=", y, number(0)), number(0.5)))
    return make("where", left, make("+", opposite, turn), make("atan2", y, x))
