"""Working on parsed expressions: rebuilding, comparing, differentiating by t, and spelling them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from .syntax import AXES, COMPARISONS, FUNCTIONALS, IN_X, STATE, Node, differentiated, node

_LONGEST_NAME = 60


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
        if part.op in IN_X or part.op in FUNCTIONALS:
            return with_args(part, [rate(part.args[0]), *part.args[1:]])
        moving = tuple(k for k, arg in enumerate(part.args) if arg.uses & {"t", *STATE})
        rates = [rate(part.args[k]) for k in moving]
        return node("rate", *part.args, *rates, value=(part, moving))

    return rate(current)


def spelled(current: Node, fields: Sequence[str], scalars: Sequence[str]) -> str:
    """Write an expression out for messages, cut short if it is long."""

    def text(part: Node, depth: int, inner: bool = True) -> str:
        if part.op in ("field", "scalar"):
            return (fields if part.op == "field" else scalars)[part.value]
        if not part.args:
            if part.op == "call":
                return "..."
            return f"{part.value:g}" if part.op == "number" else part.value or part.op
        if depth > 4 or part.op == "rate":
            return "..."
        signs = {"pow": ("^",), "chain": part.value}.get(part.op)
        signs = (part.op,) if part.op in COMPARISONS else signs
        if signs and not signs[0].isalpha():
            first, *others = (text(arg, depth + 1) for arg in part.args)
            whole = first + "".join(map("".join, zip(signs, others, strict=True)))
            return f"({whole})" if inner else whole
        name = signs[0] if signs else {"neg": "-", "lookup": part.value}.get(part.op, part.op)
        if part.op == "d":
            name = "div" if part.value[1] else f"d{AXES[part.value[0]]}"
        return f"{name}({', '.join(text(arg, depth + 1, False) for arg in part.args)})"

    whole = text(current, 0, False)
    return whole if len(whole) <= _LONGEST_NAME else whole[: _LONGEST_NAME - 3] + "..."
