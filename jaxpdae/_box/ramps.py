"""The parts of a box's expressions that jump with the unknowns, and get ramps.

`_graph/ramps.py` says how and why. The stencils hand each part that they evaluate to
`Switches.value`. If it holds a switch outside any derivative or functional, it is evaluated as
typed, and the correction for all its switches together is added.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .._graph.canonical import LEAVES, Canonical, variables_of
from .._graph.nodes import STATE, Node, node, rewriter, unknown_node, walk, with_args
from .._graph.operations import OPERATIONS, Kind, switch_kind
from .._graph.ramps import FROM_INSIDE, MARGIN, Pointwise, across_arrays, correction
from .._graph.switches import Jump, jumps_of
from .._problem.form import Form
from .._problem.ramps import margins_in, ramps_rates
from .._problem.vectors import Side
from .grid import Grid, Mesh, Region, Span, with_span
from .roles import Location

_POINTWISE = frozenset([*OPERATIONS, "chain", "call", "rate", "dt"])


class _Stencils(Protocol):
    """What the ramps need of `Stencils`."""

    mesh: Mesh
    params: Any
    margins: Sequence[Any]
    in_cells: bool

    @property
    def grid(self) -> Grid: ...

    @property
    def locations(self) -> Sequence[Location]: ...

    def value(self, part: Node, region: Region, flux: int | None = None) -> Any: ...


class Switched(NamedTuple):
    sharp: Node  # the same expression, in which no switch is found again
    jumps: list[Jump]
    inputs: dict[Node, Node]  # for each variable of the jumps, what the stencils evaluate
    stands_for: dict[Node, Node]  # see `Margins`

    @property
    def in_signals(self) -> list[Node]:
        """The inputs that are also wanted at the neighbouring points."""
        return [self.inputs[v] for v in variables_of(*(jump.signal for jump in self.jumps))]


class Switches:
    def __init__(self, form: Form) -> None:
        assert form.box
        self.form, self.defaults, self.graph = form, form.box.defaults, Canonical(form.power)
        self._sharp: set[Node] = set()
        self.of, self.on_side = cache(self._of), cache(self._on_side)

    def value(
        self,
        stencils: _Stencils,
        as_typed: Callable[[Node, Region, int | None], Any],
        part: Node,
        region: Region,
        flux: int | None,
    ) -> Any:
        """Return `as_typed(part, region, flux)` with its ramps, if the stencils have margins."""
        if part.op == FROM_INSIDE:
            return _from_inside(stencils, part.args[0], region)
        if part.op == MARGIN:
            return stencils.margins[part.value] if stencils.margins else 0.0
        switched = None
        if stencils.margins:
            switched = (self.on_side if _side_of(stencils.grid, region) else self.of)(part)
        if switched is None:
            return as_typed(part, region, flux)
        sharp = as_typed(switched.sharp, region, flux)
        return sharp + self._correction(stencils, switched, region, flux)

    def _correction(
        self, stencils: _Stencils, switched: Switched, region: Region, flux: int | None
    ) -> Array:
        known = {
            variable: jnp.asarray(stencils.value(part, region, flux), float)
            for variable, part in switched.inputs.items()
        }
        pairs = zip(stencils.grid.intervals, stencils.grid.periodic, strict=True)
        periods = [count if wraps else None for count, wraps in pairs] if stencils.in_cells else []
        evaluator = Pointwise(stencils.params)
        margins = margins_in(self.form, stencils.margins, switched.stands_for)
        return correction(switched.jumps, evaluator, known, margins, across_arrays(known, periods))

    @cached_property
    def _with_rates(self) -> bool:
        return ramps_rates(self.form, self.defaults)

    def _is_new_switch(self, part: Node) -> bool:
        # Under dt a kink is a jump, and a piece of a Python function may turn out to be one.
        rough = part.op in ("call", "rate") or bool(switch_kind(part))
        return rough and bool(part.uses & STATE) and part not in self._sharp

    def _on_side(self, root: Node) -> Switched | None:
        """As `of`, for a condition, whose switches read their fields extrapolated from inside.

        But a term with a slope is a flux, and must switch there as it does in the cells.
        """
        found = self.of(root)
        if found is None or any(jump.term.order for jump in found.jumps):
            return found
        inner = rewriter(lambda part: node(FROM_INSIDE, part) if part.op == "field" else part)

        @cache
        def changed(part: Node) -> Node:
            if _is_input(part):
                return part
            jumps = switch_kind(part) == Kind.JUMP
            return inner(part) if jumps else with_args(part, [changed(arg) for arg in part.args])

        return self.of(changed(root))

    def _of(self, root: Node) -> Switched | None:
        if not self.form.graph.may_jump:
            return None
        parts = list(walk([root], stop=_is_input))
        if not any(self._is_new_switch(part) for part in parts if not _is_input(part)):
            return None
        graph = self.graph
        inputs: dict[Node, Node] = {}
        stands_for: dict[Node, Node] = {}

        @cache
        def named(part: Node) -> Node:
            """Give a name to each of the scheme's own nodes, which the graph does not know."""
            if not _is_input(part):
                return with_args(part, [named(arg) for arg in part.args])
            if part.uses & STATE and any(map(_is_foreign, walk([part]))):
                name = unknown_node("scalar", -1 - len(inputs))
                own = part.args[0] if part.op == FROM_INSIDE else graph.zero
                stands_for[graph.of(name)] = own
                inputs[graph.of(name)] = part
                return name
            if part.uses:
                inputs[graph.of(part)] = part
            return part

        @cache
        def sharp(part: Node) -> Node:
            if _is_input(part):
                return part
            copy = replace(part, args=tuple(map(sharp, part.args)))
            self._sharp.add(copy)
            return copy

        jumps = jumps_of(graph, graph.of(named(root)), self.defaults, self._with_rates)
        if not jumps:
            return None
        terms = [jump.term for jump in jumps]
        held = {part: inputs[part] for part in walk(terms) if part in inputs}
        rest = {v: graph.original.get(v, v) for v in variables_of(*terms)}
        return Switched(sharp(root), jumps, rest | held, stands_for)


def _side_of(grid: Grid, region: Region) -> Side | None:
    """Return the side that a region lies in, if any."""
    walls = (axis for axis in grid.axes if not grid.periodic[axis])
    for side in (Side(axis, end) for axis in walls for end in (0, 1)):
        if region[side.axis] in (grid.on_side(side.axis, c, side.end) for c in (False, True)):
            return side
    return None


def _from_inside(stencils: _Stencils, field: Node, region: Region) -> Any:
    """Return a field, which on a side is extrapolated from the two cells next to it."""
    grid, side = stencils.grid, _side_of(stencils.grid, region)
    if side is None or not stencils.locations[field.value][side.axis]:
        return stencils.value(field, region)
    axis, inward = side.axis, 1 - 2 * side.end
    slot = grid.on_side(axis, True, side.end).start
    spans = [Span(True, k, k + 1) for k in (slot, slot + inward, slot + 2 * inward)]
    near, far = (stencils.value(field, with_span(region, axis, span)) for span in spans[1:])
    x = [grid.along(stencils.mesh, "place", axis, span) for span in spans]
    return near + (near - far) * (x[0] - x[1]) / (x[1] - x[2])


def _is_input(part: Node) -> bool:
    """Data are inputs too, as the stencils average them over the cells."""
    return part.op not in _POINTWISE or not part.uses & STATE


def _is_foreign(part: Node) -> bool:
    return bool(part.uses & STATE) and part.op not in _POINTWISE | LEAVES
