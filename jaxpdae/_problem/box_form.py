"""A problem in two or three dimensions, as its scheme takes it.

On a staggered grid the parts of one expression are evaluated at different places. So a box keeps
its equations as graphs of nodes, where a line turns them into pointwise functions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jax import Array

from .._graph.nodes import Node
from .model import Equation
from .problem_graph import Roots
from .vectors import Side

Grading = Callable[[Array], Array] | None


@dataclass(frozen=True, eq=False)
class Box:
    spans: tuple[tuple[float, float], ...]
    periodic: tuple[bool, ...]
    gradings: tuple[Grading, ...]
    equations: tuple[Equation, ...]  # one for each field
    scalar_equations: tuple[Equation, ...]
    conditions: Mapping[Side, tuple[Equation, ...]]
    outputs: tuple[Equation, ...]
    initial: Mapping[int, Node]  # by row: the fields, and then the scalars
    guess: Mapping[int, Node]
    exact: Mapping[int, Node]
    intervals: tuple[int, ...] | None  # those of any initial values that are given at nodes
    curvatures: Mapping[int, Node]  # the second derivative that each such helper field stands for
    defaults: Any  # the problem's own parameters

    @property
    def axes(self) -> range:
        return range(len(self.spans))

    def roots(self) -> Roots:
        outputs = [line.root for line in self.outputs]
        return Roots([*self.equations, *self.scalar_equations], self.conditions, outputs)
