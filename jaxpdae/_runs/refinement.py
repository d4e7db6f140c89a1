"""What a scheme lets the search for `tol` change, and what it knows beforehand of one problem.

A "grid" here is a value of the option `grid`.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._problem.problem import Problem
from .options import Options
from .plan import Plan
from .solution import Solution

FIRST_ELEMENTS = 8
"""The cells of a first trial of high order."""


class Wish(NamedTuple):
    """What a search is asked for."""

    problem: Problem
    options: Options  # with the defaults filled in
    given: Options  # as they came, without `tol`
    params: Any  # the first of the sets that the result must serve
    varied: Collection[Any]  # the names of those that it will be run with other values of


def roughness_power(plan: Plan) -> int:
    """Return the power of a cell's length with which its roughness goes."""
    return max(2, plan.degree)


class TooLong(Exception):
    """A trial has used up the work that it was allowed."""


class Monitor(Protocol):
    """Follows one run, to learn where it needs nodes."""

    def __call__(self, knots: Any, state: Any) -> int:
        """Note the state, and return the number of steps until the next look; or raise TooLong."""

    def roughness(self, solution: Solution | None) -> np.ndarray:
        """Return for each cell the worst field's, relative to its size."""


class Refinement(ABC):
    """The defaults are those of a second-order scheme whose nodes stay where they are."""

    rtol: float
    """Of the first trial."""
    order: int = 2
    """The highest that is worth trying, unless the user has stated one."""
    delicate: bool = False
    """That order is likely to fail, or to fail on any grid but the right one."""
    may_jump: bool = False
    """A field may have a jump, where the largest error cannot converge."""

    @abstractmethod
    def first_grid(self, order: int) -> Any: ...

    @abstractmethod
    def finer_grid(self, plan: Plan, factor: float) -> Any:
        """Return the grid with about that many times the cells along each axis, graded alike."""

    @abstractmethod
    def room(self, plan: Plan) -> float:
        """Return the largest such factor that time and memory allow."""

    @abstractmethod
    def suited(self, plan: Plan, members: Sequence[Any]) -> list[Plan]:
        """Return the plan to run each of these sets of parameters with."""

    def monitor(self, plan: Plan) -> Monitor | None:
        """Return None unless the scheme can move its nodes, by `even_grid`."""
        return None

    def even_grid(self, plan: Plan, roughness: np.ndarray, cells: int, order: int) -> Any:
        """Return the grid of so many cells, for that order, that evens out a run's roughness."""
        raise NotImplementedError
