"""A problem in two or three dimensions, as its scheme takes it.

On a staggered grid the parts of one expression are evaluated at different places. So a box keeps
its equations as graphs of nodes, where a line turns them into pointwise functions.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._graph.nodes import Node, number, rewriter, walk
from .._graph.operations import GENERIC_VALUE
from .model import Equation
from .problem_graph import Roots
from .vectors import Shape, Side


@dataclass(frozen=True, eq=False)
class Box:
    spans: tuple[tuple[float, float], ...]
    periodic: tuple[bool, ...]
    equations: tuple[Equation, ...]  # one for each field
    scalar_equations: tuple[Equation, ...]
    conditions: Mapping[Side, tuple[Equation, ...]]
    outputs: tuple[Equation, ...]
    curvatures: Mapping[int, Node]  # the second derivative that each such helper field stands for
    defaults: Any  # the problem's own parameters
    cuts: Mapping[Shape, tuple[Equation, ...]]  # each with its conditions
    parts: Mapping[Shape, tuple[Equation, ...]]  # a side's own conditions hold on the rest of it
    named_sides: tuple[Side, ...]  # whose conditions stand under their own name, not under `all`

    @property
    def axes(self) -> range:
        return range(len(self.spans))

    @property
    def cuts_move(self) -> bool:
        """Whether any cut may change with the parameters."""
        parts = walk([cut.test for cut in self.cuts])
        return any(part.op in ("parameter", "lookup", "call") for part in parts)

    @property
    def all_conditions(self) -> list[Equation]:
        groups = (*self.conditions.values(), *self.cuts.values(), *self.parts.values())
        return [line for lines in groups for line in lines]

    def roots(self) -> Roots:
        """Return what is searched for jumps and peaks, in which a cut has some fixed normal."""
        fixed = rewriter(lambda part: number(GENERIC_VALUE) if part.op == "normal" else part)

        def listed(*lines: Equation) -> list[Equation]:
            return [Equation(label, fixed(root) if self.cuts else root) for label, root in lines]

        conditions = {side: list(lines) for side, lines in self.conditions.items()}
        for part, lines in self.parts.items():
            conditions[part.side] += lines
        return Roots(
            listed(*self.equations, *self.scalar_equations),
            conditions,
            [root for _, root in listed(*self.outputs)],
            [root for lines in self.cuts.values() for _, root in listed(*lines)],
        )
