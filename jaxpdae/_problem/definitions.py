"""Definitions with arguments, such as `"U(s)" = "1 - s^2"`.

The text is parsed once, with a stand-in node for each argument. A call is a copy of that graph with
the call's arguments in their places, so nothing after the parser knows that there was a call. Other
names were resolved when the text was parsed, so an argument cannot capture them.
"""

import re
from collections.abc import Callable, Sequence

from .._errors import ProblemError
from .._graph.nodes import OPERATORS, Node, postorder, walk, with_args

_HEADING = re.compile(r"([^()]*)\(([^()]*)\)\s*")


def split_heading(key: str, place: str) -> tuple[str, tuple[str, ...]]:
    """Return the name and the arguments in a key such as "f(a, b)". A plain name has none."""
    if not (match := _HEADING.fullmatch(key)):
        return key, ()
    name, arguments = match[1].strip(), tuple(part.strip() for part in match[2].split(","))
    if arguments == ("",):
        raise ProblemError(f"{place} {key}: it has no arguments. Write '{name}' without brackets.")
    for argument in arguments:
        if not argument.isidentifier() or argument in OPERATORS:
            raise ProblemError(
                f"{place} {key}: '{argument}' cannot be an argument. Give each a name of its own, "
                f'as in "{name}(a, b)".'
            )
        if arguments.count(argument) > 1:
            raise ProblemError(f"{place} {key}: two arguments are called '{argument}'. Rename one.")
    return name, arguments


class Definition:
    """A parsed text, in which the nodes `stand_ins` have the places of the arguments."""

    def __init__(self, name: str, stand_ins: dict[str, Node], body: Node) -> None:
        self.stand_ins, self.body = stand_ins, body
        self.heading = f"{name}({', '.join(stand_ins)})"
        self.parts: list[Node] = []
        """The nodes that hold an argument, each after its operands. Calls share all the others."""
        holding = set(stand_ins.values())
        for part in postorder([body], lambda _: False):
            if holding.intersection(part.args):
                holding.add(part)
                self.parts.append(part)
        self._calls: dict[tuple[Node, ...], Node] = {}

    def applies(self, operations: Sequence[str], argument: str) -> bool:
        """Say whether the argument stands in the first operand of one of these operations."""
        operands = [part.args[0] for part in self.parts if part.op in operations]
        return self.stand_ins[argument] in walk(operands)

    def called(self, args: Sequence[Node], as_typed: Callable[[Node], Node]) -> Node:
        """Return a call's graph. `as_typed` folds and checks a node as the parser would have."""
        if tuple(args) not in self._calls:
            new = dict(zip(self.stand_ins.values(), args, strict=True))
            for part in self.parts:
                new[part] = as_typed(with_args(part, [new.get(arg, arg) for arg in part.args]))
            self._calls[tuple(args)] = new.get(self.body, self.body)
        return self._calls[tuple(args)]
