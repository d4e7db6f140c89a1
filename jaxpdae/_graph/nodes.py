"""The nodes of an expression graph, and how to visit and rebuild them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

OPERATORS = ("dt", "dx", "dxx", "div")


IN_X = {"dx": 1, "div": 1, "dxx": 2}
"""The derivatives in x, with their orders."""


FUNCTIONALS = ("at", "integral", "mean")


AXES = ("x", "y", "z")


STATE = frozenset({"field", "scalar", "nonlocal"})
"""What a node uses if it depends on the unknowns: a field, a scalar, or a functional."""


COMPARISONS = ("<", "<=", ">", ">=")


@dataclass(frozen=True, eq=False)
class Node:
    """An expression. Definitions are shared, not copied, so nodes compare by identity."""

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    size: int = 1
    depth: int = 1
    uses: frozenset[str] = frozenset()  # of "t", "x", STATE, and the operators applied to unknowns
    order: int = 0  # of the highest x-derivative of a field, outside functionals


def node(op: str, *args: Node, value: Any = None) -> Node:
    uses = frozenset().union(*(a.uses for a in args))
    order = max((a.order for a in args), default=0)
    if op in IN_X and "field" in uses:
        order += IN_X[op]
        uses |= {op, "dxx"} if order > 1 else {op}
    elif op == "d" and "field" in uses:  # in a box: along the axis value[0], radially if value[1]
        order += 1
    elif op == "dt" and uses & STATE:
        uses |= {op}
    elif op in FUNCTIONALS:
        running = any(limit.op in AXES for limit in args[1:])
        uses = (uses - {"x", "field", *IN_X}) | {"nonlocal", *(("x", "field") * running)}
        order = 0
    size = 1 + sum(a.size for a in args) * (2 if op in OPERATORS else 1)
    return Node(op, args, value, size, 1 + max((a.depth for a in args), default=0), uses, order)


def differentiated(op: str, inner: Node) -> Node:
    return node("dxx", inner.args[0]) if op == "dx" == inner.op else node(op, inner)


def difference(left: Node, right: Node) -> Node:
    return node("chain", left, right, value=("-",))


def number(value: float) -> Node:
    return Node("number", value=float(value))


TIME = Node("t", uses=frozenset("t"))
COORDINATES = {name: Node(name, uses=frozenset("x")) for name in AXES}
"""In `Node.uses`, "x" stands for any of them."""


def unknown_node(kind: str, number: int) -> Node:
    return Node(kind, value=number, uses=frozenset({kind}))


def walk(roots: Sequence[Node], stop: Callable[[Node], bool] = lambda _: False) -> Iterator[Node]:
    """Visit each node once, and not the arguments of those where `stop` holds."""
    seen, stack = set(), list(roots)[::-1]
    while stack:
        current = stack.pop()
        if current not in seen:
            seen.add(current)
            yield current
            stack.extend(() if stop(current) else current.args[::-1])


def with_args(current: Node, args: Sequence[Node]) -> Node:
    if all(new is old for new, old in zip(args, current.args, strict=True)):
        return current
    if current.op in IN_X:
        return differentiated(current.op, args[0])
    return node(current.op, *args, value=current.value)


def rewriter(change: Callable[[Node], Node]) -> Callable[[Node], Node]:
    """Return the function that applies `change` to every node of an expression, innermost first."""

    @cache
    def rewritten(current: Node) -> Node:
        return change(with_args(current, [rewritten(arg) for arg in current.args]))

    return rewritten


class Shapes:
    """Gives the same node for expressions that are typed alike, so that they can be keys."""

    def __init__(self) -> None:
        known: dict[Any, Node] = {}
        self.of = rewriter(lambda n: known.setdefault((n.op, n.value, n.args), n))


def rate_of(current: Node) -> Node:
    """Return the derivative by t, with `dt` moved inwards until it stands on the unknowns."""

    @cache
    def rate(part: Node) -> Node:
        if not part.uses & STATE or not part.args:
            return node("dt", part)
        if part.op == "dt":
            inner = part.args[0]
            return rate(rate(inner)) if inner.args and inner.op != "dt" else node("dt", part)
        if part.op in ("d", *IN_X, *FUNCTIONALS):
            return with_args(part, [rate(part.args[0]), *part.args[1:]])
        moving = tuple(k for k, arg in enumerate(part.args) if arg.uses & {"t", *STATE})
        rates = [rate(part.args[k]) for k in moving]
        return node("rate", *part.args, *rates, value=(part, moving))

    return rate(current)


def postorder(roots: Iterable[Node], stop: Callable[[Node], bool]) -> Iterator[Node]:
    """Visit each node once, after its arguments. Those of nodes where `stop` holds are left out."""
    seen: set[Node] = set()
    waiting = [(root, False) for root in roots][::-1]
    while waiting:
        current, ready = waiting.pop()
        if ready:
            yield current
        elif current not in seen:
            seen.add(current)
            waiting.append((current, True))
            if not stop(current):
                waiting += [(arg, False) for arg in reversed(current.args)]
