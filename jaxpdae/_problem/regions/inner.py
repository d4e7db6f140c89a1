"""Inner axes as problems of their own on the reference interval.

Such a problem holds at each outer node, and all that it takes from there is a scalar to it. The
outer problem gets a field for each `surface` and `inner_mean`, with the equation "it = 0".
`_space/nested.py` joins the two, and puts the reading in the place of that zero.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from ..._graph.nodes import (
    FUNCTIONALS,
    IN_X,
    OPERATORS,
    Node,
    differentiated,
    node,
    number,
    rewriter,
    unknown_node,
    walk,
    with_args,
)
from ..._graph.terms import ONE
from ..layout import Reading
from ..vectors import Side, spelled_out
from .mapping import Absent, Mapper, Refused
from .sections import READINGS, Part
from .stretch import ZERO, Stretch, is_number, times

TOWARDS_THE_SURFACE = "1 - sinh(6*(1 - s))/sinh(6)"
"""The default grading. Each of 64 intervals is a tenth longer than the one outside it, and the
last is 0.05% of the radius."""

TOWARDS_BOTH_ENDS = "tanh(3*(2*s - 1))"

_MIDDLE = number(0.5)


class Group:
    """The inner axes that share a geometry and a grading, and so become one problem."""

    def __init__(self, power: int, grading: Any) -> None:
        self.power, self.grading = power, grading
        self.axes: list[InnerAxis] = []
        self.rows: list[tuple[int, int]] = []  # (field, region)
        self.borrowed: list[tuple[str, int]] = []
        self.readings: list[Reading] = []

    def scalar_for(self, kind: str, number: int) -> Node:
        if (kind, number) not in self.borrowed:
            self.borrowed.append((kind, number))
        return unknown_node("scalar", self.borrowed.index((kind, number)))


class InnerAxis:
    """The inner axis of one region. `fields` are its own, by their numbers among all fields."""

    def __init__(
        self,
        part: Part,
        k: int,
        fields: list[int],
        outer: Mapper,
        ends: list[Node],
        groups: dict[Any, Group],
    ) -> None:
        self.part, self.k, self.fields, self.outer = part, k, fields, outer
        self.ends = [outer.of(end, k) for end in ends]
        if any(end.uses - {"x"} for end in self.ends):
            raise Refused("the ends of r may depend on the parameters and on x, and nothing else.")
        self.radial = bool(part.power) and is_number(self.ends[0], 0)
        both = not self.radial and bool(part.conditions(0)[1])
        default = TOWARDS_BOTH_ENDS if both else TOWARDS_THE_SURFACE
        key = part.power * self.radial, default if part.grading is None else part.grading
        self.group = groups.setdefault((key[0], str(key[1])), Group(*key))
        self.group.axes.append(self)
        self.group.rows += [(j, k) for j in fields]
        self._mapped = cache(self._map)
        low, high = (self._borrowing(end) for end in self.ends)
        self.stretch = Stretch(low, high, part.power, self.radial)

    def _borrowing(self, root: Node) -> Node:
        """Turn an expression of the stacked outer problem into one of this problem's scalars."""

        def change(part: Node) -> Node:
            if part.op in ("field", "scalar", "x"):
                return self.group.scalar_for(part.op, part.value or 0)
            return part

        return rewriter(change)(root)

    def of(self, root: Node, end: int | None = None) -> Node:
        """Map an expression that holds inside, or at one `end` of r."""
        root = self.outer.chosen(root, self.k)
        for part in walk([root]):
            if part.op in ("dx", "dxx", *FUNCTIONALS):
                raise Refused(
                    f"'{part.op}' acts along x, and cannot be used on the inner axis. Give that "
                    "term a field or a scalar of its own, and use that here."
                )
        along_r = rewriter(lambda p: differentiated("dx", *p.args) if p.op == "dr" else p)(root)
        if end is None and any(part.op == "dn" for part in walk([root])):
            raise Refused(
                "dn is the outward derivative, so it belongs in a condition. Use dr here."
            )
        side = None if end is None else Side(0, end)
        return self._mapped(spelled_out(along_r, 1, bool(self.part.power), side, "r"), end == 1)

    def _map(self, part: Node, at_surface: bool) -> Node:
        op = part.op
        if op == "r":
            return self.stretch.x
        if op == "field" and part.value in self.fields:
            return unknown_node("field", self.group.rows.index((part.value, self.k)))
        if op == "surface" and at_surface:
            return self.of(part.value, 1)
        if op in ("field", "scalar", "x", "region", *READINGS) or (part.uses and not part.args):
            try:
                return self._borrowing(self.outer.mapped(part, self.k))
            except Refused:
                if op != "field":
                    raise
                name, region = self.outer.fields[part.value], self.outer.regions[self.k]
                raise Absent(f"'{name}' is not on the inner axis of '{region}'") from None
        args = [self._mapped(arg, at_surface) for arg in part.args]
        if op == "dt" and any(map(self._evolves, walk(args))):
            raise Refused(
                "dt of an outer field cannot be used on the inner axis. Give that rate an outer "
                "field of its own, and use that here."
            )
        return self.stretch.derivative(op, args[0]) if op in OPERATORS else with_args(part, args)

    def _evolves(self, part: Node) -> bool:
        return part.op == "scalar" and self.group.borrowed[part.value][0] != "x"

    def read(self, leaf: Node) -> Node:
        """Return what a `surface` evaluates at the end, or what an `inner_mean` sums over r.

        The sum is weighted by the reference interval's own volumes, and divided by their total.
        """
        root = self.of(leaf.value, 1 if leaf.op == "surface" else None)
        if root.order > (leaf.op == "surface") or "dt" in root.uses:
            limit = "first derivatives" if leaf.op == "surface" else "no derivatives"
            raise Refused(
                f"'{leaf.op}' takes {limit} along r, and no dt. Write dt({leaf.op}(...)), or give "
                "the term an inner field of its own."
            )
        if leaf.op == "surface" or self.stretch.density is ONE:
            return root
        low, high, m = self.stretch.low, self.stretch.high, self.part.power
        powers = (times(*[low] * k, *[high] * (m - k)) for k in range(m + 1))
        mean_area = node("chain", *powers, value=("+",) * m)
        return node(
            "chain", times(number(m + 1), self.stretch.density, root), mean_area, value=("/",)
        )


def with_values(root: Node, values: Mapping[str, Callable[[int], Node]]) -> Node:
    """Put expressions in the places of some kinds of leaf. Derivatives become zeros."""

    @cache
    def changed(part: Node) -> Node:
        if part.op in values:
            return values[part.op](part.value)
        return (
            ZERO if part.op in IN_X and part.order else with_args(part, [*map(changed, part.args)])
        )

    return changed(root)


def at_the_middle(root: Node) -> Node:
    return rewriter(lambda part: _MIDDLE if part.op == "x" else part)(root)
