"""For `tol` a line can move its nodes, and raise its order by elements."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._errors import ProblemError
from ..._graph.operations import Kind
from ..._mesh.cells import nodes_of
from ..._problem.profiles import NodalValues
from ..._space.elements import edges_for
from ..._space.system import System
from ..grids import axes_for
from ..options import tightest_rtol
from ..plan import Plan
from ..refinement import FIRST_ELEMENTS, Refinement, Wish, roughness_power
from ..regridding import TIGHTER, subdivided
from .high_order import degree_for, objection, seams_of
from .other_grids import with_inner_axes
from .roughness import RoughnessMonitor, edges_of, evened_out

_FIRST_INTERVALS, _FIRST_BESIDE_INNER = 200, 32

_MOST_NODES, _MOST_INNER_NODES = 30_000, 300_000

_MOST_WORK = 2e8
"""Unknowns times attempted steps, in one trial."""


class LineRefinement(Refinement):
    def __init__(self, wish: Wish, checked_system: Callable[..., System]) -> None:
        form, options, tol = wish.problem._form, wish.options, wish.options.tol
        if any(isinstance(p, NodalValues) for p in (*form.initial.values(), *form.guess.values())):
            raise ProblemError(
                "tol: it chooses the nodes, but initial values are given at nodes. "
                "Give them as an expression, a function or a jaxpdae.Table."
            )
        system = checked_system(wish.problem, options, options.initial is not None)
        self.wish, self.system = wish, system
        self.rtol = options.rtol or min(max(tol / 10, TIGHTER * tightest_rtol()), 1e-4)
        seams = seams_of(system, wish.params, tuple(np.linspace(*system.form.t, 3).tolist()))
        possible = not objection(system, options) and not seams.moved_by(wish.varied)
        self.order = options.order or (6 if possible else 2)
        parted = system.structure.terms.potential_values.any() and len(seams.places(Kind.JUMP))
        undamped, graph = system.structure.waves(first_order_only=True), system.form.graph
        switches = graph.jumps_with_fields(graph.inside)
        self.may_jump = bool(switches or parted or undamped)
        self.delicate = bool(switches or parted or (undamped and seams.start_jumps))
        self.delicate |= bool(system.densities.any() and tol >= 1e-4)

    def _degree(self, order: int) -> int:
        return 1 if order == 2 else degree_for(self.system, order)

    def _grid(self, edges: np.ndarray, order: int) -> np.ndarray:
        return nodes_of(edges, self._degree(order), self.system.form.power)

    def first_grid(self, order: int) -> np.ndarray:
        degree = self._degree(order)
        count = _FIRST_INTERVALS if order == 2 else FIRST_ELEMENTS * degree
        layout = self.system.form.layout
        count = _FIRST_BESIDE_INNER if layout and layout.inner else count
        (nodes,) = axes_for(self.wish.problem, self.wish.given, count)
        return self._grid(edges_for(nodes, degree, np.zeros(0)), order)

    def finer_grid(self, plan: Plan, factor: float) -> Any:
        edges = edges_of(plan)
        nodes = self._grid(subdivided(edges, round(factor * (len(edges) - 1))), plan.options.order)
        return with_inner_axes(plan, nodes)

    def room(self, plan: Plan) -> float:
        if inner := sum(map(len, plan.inner_axes.values())):
            return (_MOST_INNER_NODES / (inner * len(plan.nodes))) ** 0.5
        return _MOST_NODES / len(plan.nodes)

    def suited(self, plan: Plan, members: Sequence[Any]) -> list[Plan]:
        first = plan.suited_to(members[0])
        return [first.suited_to(params) for params in members]

    def monitor(self, plan: Plan) -> RoughnessMonitor | None:
        """The nodes of regions and of inner axes stay as their gradings put them."""
        return None if self.system.form.layout else RoughnessMonitor(plan, _MOST_WORK)

    def even_grid(self, plan: Plan, roughness: np.ndarray, cells: int, order: int) -> np.ndarray:
        growth = 0.1 if order == 2 else 0.8
        edges = evened_out(edges_of(plan), roughness, roughness_power(plan), cells, growth)
        return self._grid(edges, order)
