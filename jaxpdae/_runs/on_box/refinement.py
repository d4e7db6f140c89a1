"""For `tol` a box refines all its axes alike."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..machine import free_memory
from ..options import tightest_rtol
from ..plan import Plan
from ..refinement import Refinement, Wish
from ..regridding import subdivided

_FIRST_GRID = 32
"""Intervals along each axis: the fewest whose error two coarser grids can estimate."""

_MOST_POINTS, _MOST_POINTS_SPLIT = 70_000, 1_100_000
"""Nodes of the finest grid whose run takes minutes at most: by implicit steps, and by splitting."""


class BoxRefinement(Refinement):
    def __init__(self, wish: Wish) -> None:
        self.wish, options = wish, wish.options
        # No trial is spent on the steps, so they start tight enough.
        self.rtol = max(min(options.rtol or 1, options.tol / 10, 1e-5), tightest_rtol())
        self.order = options.order or 2  # Planning refuses any other.

    def first_grid(self, order: int) -> Any:
        """None stands for the problem's own, or that of the run that is continued."""
        given = self.wish.given
        if given.grid is None and given.initial is None and "grid" not in self.wish.problem.options:
            return _FIRST_GRID
        return given.grid

    def finer_grid(self, plan: Plan, factor: float) -> Any:
        """It can be coarsened twice. One that was given by its nodes keeps their grading."""
        counts = [4 * math.ceil(factor * (len(x) - 1) / 4) for x in plan.axes]
        stated = self.wish.options.grid
        by_nodes = isinstance(stated, list | tuple) and any(np.ndim(x) for x in stated)
        return tuple(map(subdivided, plan.axes, counts)) if by_nodes else counts

    def room(self, plan: Plan) -> float:
        """A run may take half the free memory."""
        most = _MOST_POINTS_SPLIT if plan.options.method == "splitting" else _MOST_POINTS
        growth = min(most / math.prod(map(len, plan.axes)), 0.5 * free_memory() / plan.needed_bytes)
        return growth ** (1 / len(plan.axes))

    def suited(self, plan: Plan, members: Sequence[Any]) -> list[Plan]:
        """One choice of path and method serves them all."""
        plan.check(members[0])
        if self.wish.varied or len(members) > 1:
            return [plan.remake(plan.problem, plan.given, members)] * len(members)
        return [plan.suited_to(members[0], alone=True)]
