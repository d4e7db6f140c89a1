"""A problem's parsed statements, which the passes rewrite in place."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import NamedTuple

from .._graph.nodes import Node, rewriter, unknown_node, walk
from .._graph.printing import spelled
from .vectors import Side


class Equation(NamedTuple):
    label: str
    root: Node


@dataclass
class Model:
    """The parsed statements. Rewriting changes them in place, and appends the helpers."""

    fields: list[str]
    scalars: list[str]
    equations: list[Equation]  # of the fields
    scalar_equations: list[Equation]
    conditions: Sequence[list[Equation]]  # for each of the `sides`
    outputs: list[Equation]
    sides: Sequence[Side] = (Side(0, 0), Side(0, 1))
    staggered: bool = False
    """Whether the scheme evaluates the graph itself on a staggered grid, as in a box.

    It then takes `dt` anywhere but under another `dt`, and keeps a flux between the cells.
    """
    curvatures: dict[int, Node] = field(default_factory=dict)  # helper field -> second derivative
    served: list[int] = field(default_factory=list)  # by each helper field: a declared one
    defined: list[int] = field(default_factory=list)  # the scalars that stand for functionals
    end_values: dict[int, tuple[int, int]] = field(default_factory=dict)  # scalar -> field, side
    helper_count: int = 0

    def roots(self, *groups: list[Equation]) -> list[Node]:
        """Return the expressions of some groups, or of all."""
        return [line.root for group in groups or self.groups for line in group]

    @property
    def groups(self) -> list[list[Equation]]:
        return [self.equations, self.scalar_equations, *self.conditions, self.outputs]

    def rewrite(self, change: Callable[[Node], Node], *groups: list[Equation]) -> None:
        """`change` may append helpers to the groups; those are left as they are."""
        rewritten = rewriter(change)
        for group, count in [(group, len(group)) for group in groups or self.groups]:
            group[:count] = [Equation(label, rewritten(root)) for label, root in group[:count]]

    def copy(self) -> "Model":
        """Return a model that can be rewritten without changing this one."""
        parts = {name: copy(value) for name, value in vars(self).items()}
        parts["conditions"] = [list(lines) for lines in self.conditions]
        return Model(**parts)

    def name_of(self, term: Node) -> str:
        return spelled(term, self.fields, self.scalars)

    def add(self, kind: str, name: str, equation: Callable[[Node], Node], term: Node) -> Node:
        """Add a helper "field" or "scalar" for a term. `equation` is given its node."""
        names = self.fields if kind == "field" else self.scalars
        if self.staggered and "..." in name:  # Saved boxes number the names that are cut short.
            name += f" ({self.helper_count})"
        self.helper_count += 1
        while name in self.fields or name in self.scalars:
            name += "'"
        helper = unknown_node(kind, len(names))
        if kind == "field":
            declared = len(self.fields) - len(self.served)
            j = next((part.value for part in walk([term]) if part.op == "field"), 0)
            self.served.append(j if j < declared else self.served[j - declared])
        names.append(name)
        lines = self.equations if kind == "field" else self.scalar_equations
        lines.append(Equation(name, equation(helper)))
        return helper
