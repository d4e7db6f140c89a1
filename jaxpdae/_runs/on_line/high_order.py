"""Planning a run of order 4 or 6: the elements' degree, and edges on the jumps of the data."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._graph.breakpoints import BreakpointFinder
from ..._graph.operations import Kind
from ..._mesh.averaging import MOST_MARKS, Averaging
from ..._mesh.cells import nodes_of
from ..._problem.profiles import NodalValues
from ..._space.elements import edges_for, element_mesh
from ..._space.grid import Mesh
from ..._space.survey import averaging_of_equations, averaging_of_start, checking_only
from ..._space.system import System
from ..._stepping.methods import METHODS
from ..options import Options
from .start import averaged_fields


def objection(system: System, options: Options) -> str | None:
    """Say why these equations and options cannot have an order above 2, if they cannot."""
    if options.method in METHODS and METHODS[options.method].error_order is None:
        return f"the method '{options.method}' is the paper's, with its formulas"
    if not set(system.rows.convection) <= {"auto", "central"}:
        return "one-sided formulas for convection are of first order"
    form = system.form
    if form.layout and (form.layout.inner or len(form.layout.regions) > 1):
        return "regions and inner axes are of second order"
    if any(isinstance(p, NodalValues) for p in (*form.initial.values(), *form.guess.values())):
        return "initial values at nodes tie the run to those; a jaxpdae.Table would not"
    for end in system.closure.ends:
        if any(len(system.rows.groups[i].rows) > 1 for i in end.open):
            return "at an end that zero slopes mark as open, a system of waves needs the limiter"
    return None


def degree_for(system: System, order: int) -> int:
    """A field that its own diffusion does not smooth may lose an order, so it gets one more."""
    structure = system.structure
    smoothed = structure.order[np.arange(system.size), list(structure.own)] == 2
    plain = smoothed | (structure.order.max(axis=1) <= 0)
    return order if plain.all() and system.index < 2 else order + 1


@dataclass(frozen=True)
class Seams:
    """The places where data jump or kink, at the parameters that a plan was made for."""

    finders: tuple[BreakpointFinder, ...]
    span: tuple[float, float]
    params: Any

    def places(self, least: Kind, params: Any = None) -> np.ndarray:
        found = [np.zeros(0)]
        for finder in self.finders:
            given = self.params if params is None else params
            places, kinds, _ = finder.find(
                given, np.array(self.span, jnp.result_type(float)), MOST_MARKS
            )
            found.append(places[kinds >= least])
        close = 1e4 * np.finfo(jnp.result_type(float)).eps * np.abs(self.span).max()
        places = np.unique(np.concatenate(found)).astype(float)
        places = places[np.diff(places, prepend=self.span[0]) > close]
        return places[places < self.span[1] - close]

    @property
    def move(self) -> bool:
        return any(finder.moves and finder.strongest >= Kind.KINK for finder in self.finders)

    @cached_property
    def start_jumps(self) -> bool:
        """Whether the initial values, whose finder comes last, may jump."""
        return bool(len(replace(self, finders=self.finders[-1:]).places(Kind.JUMP)))

    def differ_at(self, params: Any) -> bool:
        return not np.array_equal(self.places(Kind.KINK), self.places(Kind.KINK, params))

    def moved_by(self, names: Collection[Any]) -> list[Any]:
        """Return those of the parameters that move a jump or a kink. None stands for all."""

        def nudged(value: Any) -> Any:
            length = self.span[1] - self.span[0]
            return jax.tree.map(lambda a: np.where(a == 0, 1e-3 * length, 1.001 * a), value)

        def changed(name: Any) -> Any:
            if name is None:
                return nudged(self.params)
            return {**self.params, name: nudged(self.params[name])}

        return [name for name in names if self.move and self.differ_at(changed(name))]


def _data(system: System, probes: tuple[float, ...]) -> Averaging:
    return averaging_of_equations(system.original, probes)


def _start(system: System) -> Averaging:
    return averaging_of_start(system.original, averaged_fields(system))


def seams_of(system: System, params: Any, probes: tuple[float, ...]) -> Seams:
    """`probes` are the times at which the data are looked at."""
    return Seams((_data(system, probes).finder, _start(system).finder), system.form.x, params)


def on_elements(
    system: System, order: int, nodes: np.ndarray, seams: Seams, probes: tuple[float, ...]
) -> tuple[System, np.ndarray, Averaging | None, Mesh]:
    """Return the system, its nodes, what checks the initial values, and the mesh's new arrays."""
    form, degree = system.form, degree_for(system, order)
    marks = seams.places(Kind.KINK)
    if len(marks) > (len(nodes) - 1) / degree:  # as a long table has
        marks = seams.places(Kind.JUMP)
    edges = edges_for(nodes, degree, marks)
    nodes = nodes_of(edges, degree, form.power)
    jumps = any(finder.strongest == Kind.JUMP for finder in seams.finders)
    mesh = element_mesh(form, edges, degree, jumps, jnp.result_type(float))
    rules, arrays = checking_only(_data(system, probes), seams.params, nodes)
    start, more = checking_only(_start(system), seams.params, nodes)
    return system.on_elements(degree, jumps).averaged_by(rules), nodes, start, mesh | arrays | more
