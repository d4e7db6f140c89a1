"""The parts of a box's expressions that jump with the unknowns, and get ramps.

`_graph/ramps.py` says how and why. The stencils ask of each part that they evaluate whether it
holds a switch outside any derivative or functional. If so they evaluate it as typed, and add the
correction for all its switches together.
"""

from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

from .._graph.canonical import LEAVES, Canonical, variables_of
from .._graph.nodes import STATE, Node, node, rewriter, unknown_node, walk, with_args
from .._graph.operations import OPERATIONS, Kind, switch_kind
from .._graph.ramps import FROM_INSIDE
from .._graph.switches import Jump, jumps_of
from .._problem.form import Form
from .._problem.ramps import ramps_rates

_POINTWISE = frozenset([*OPERATIONS, "chain", "call", "rate", "dt"])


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


def _is_input(part: Node) -> bool:
    """Data are inputs too, as the stencils average them over the cells."""
    return part.op not in _POINTWISE or not part.uses & STATE


def _is_foreign(part: Node) -> bool:
    return bool(part.uses & STATE) and part.op not in _POINTWISE | LEAVES
