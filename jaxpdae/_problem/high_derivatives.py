"""The pass that leaves no more than two derivatives along any one axis.

A second derivative that is differentiated again along its own axis becomes a helper field.

    dxxx(u), dxxxx(u)       m = dxx(u), which leaves dx(m) and dxx(m)
    lap(lap(u))             m = lap(u), which leaves lap(m)
    dxx(dyy(u))             stays, as a compact stencil takes it

One helper for a whole Laplacian is cheaper than one for each axis. It serves unless the model also
needs a part of that sum alone, as a plate does whose edge has `dxx(w) = 0`.
"""

from collections.abc import Callable
from functools import cache

from .._graph.nodes import (
    AXES,
    FUNCTIONALS,
    IN_X,
    Node,
    Shapes,
    difference,
    differentiated,
    node,
    rewriter,
    walk,
    with_args,
)
from .._graph.terms import is_sum
from .model import Equation, Model


def axis_of(part: Node) -> int | None:
    """Return the axis along which a node differentiates, if it is a derivative in space."""
    return part.value[0] if part.op == "d" else 0 if part.op in IN_X else None


def order_counter() -> Callable[[Node, int], int]:
    """Return (expression, axis) -> the most derivatives along that axis around any field."""

    @cache
    def order(part: Node, axis: int) -> int:
        if not part.order:
            return 0
        own = IN_X.get(part.op, 1) if axis_of(part) == axis else 0
        return own + max(order(arg, axis) for arg in part.args)

    return order


def replace_high_derivatives(model: Model) -> None:
    trial = _Reduction(model.copy(), whole_sums=True)
    trial.run()
    _Reduction(model, whole_sums=trial.is_unambiguous()).run()


class _Reduction:
    def __init__(self, model: Model, whole_sums: bool) -> None:
        self.model, self.whole_sums = model, whole_sums
        self.shapes, self.order = Shapes(), order_counter()
        self.helpers: dict[Node, Node] = {}  # by the shape of their terms
        self.lowered = cache(self._lowered)

    def run(self) -> None:
        model, given = self.model, len(self.model.equations)
        model.rewrite(self._reduced)
        if not self.helpers:
            return
        if model.staggered:
            # A side has no second derivative across it, but for the helper's value there.
            for side, lines in zip(model.sides, model.conditions, strict=True):
                lines[:] = [Equation(label, self._known(root, side.axis)) for label, root in lines]
            return
        # On a line a helper stands for its term everywhere.
        definitions = model.equations[given:]
        model.rewrite(lambda part: self.helpers.get(self.shapes.of(part), part))
        model.equations[given:] = definitions

    def is_unambiguous(self) -> bool:
        """Say whether no field has two helpers, and no condition needs a part of one."""
        model = self.model
        fields = [j for term in model.curvatures.values() for j in _fields(term)]
        return len(fields) == len(set(fields)) and not any(
            self._is_second(part, side.axis) and _fields(part) & set(fields)
            for side, lines in zip(model.sides, model.conditions, strict=True)
            for part in walk([line.root for line in lines])
        )

    def _is_second(self, part: Node, axis: int) -> bool:
        """Say whether this is a second derivative along the axis, or a Laplacian with one."""
        if self.whole_sums and is_sum(part) and self.order(part, axis) == 2:
            axes = [axis_of(arg) for arg in part.args]
            seconds = all(
                a is not None and self.order(arg, a) == arg.order == 2
                for a, arg in zip(axes, part.args, strict=True)
            )
            return seconds and len(set(axes)) == len(axes) and "-" not in part.value
        return axis_of(part) == axis and self.order(part, axis) == 2

    def _reduced(self, current: Node) -> Node:
        axis = axis_of(current)
        if axis is None or self.order(current, axis) <= 2:
            return current
        inner = self.lowered(current.args[0], axis)
        if current.op == "dxx" and inner.order == 1:
            return node("dx", self.lowered(differentiated("dx", inner), axis))
        return with_args(current, [inner])

    def _lowered(self, part: Node, axis: int) -> Node:
        """Put helpers in place of the second derivatives along an axis."""
        if self.order(part, axis) < 2:
            return part
        if not self._is_second(part, axis):
            return with_args(part, [self.lowered(arg, axis) for arg in part.args])
        if (key := self.shapes.of(part)) not in self.helpers:
            helper = self.model.add("field", self._name(part), lambda m: difference(m, part), part)
            self.helpers[key], self.model.curvatures[helper.value] = helper, part
        return self.helpers[key]

    def _known(self, root: Node, axis: int) -> Node:
        """Put the helpers that exist in place of the second derivatives along an axis."""

        def change(part: Node) -> Node:
            wanted = self._is_second(part, axis)
            return self.helpers.get(self.shapes.of(part), part) if wanted else part

        return rewriter(change)(root)

    def _name(self, term: Node) -> str:
        seconds = term.args if is_sum(term) else (term,)
        plain = all(p.op == p.args[0].op == "d" and not p.args[0].args[0].args for p in seconds)
        if not plain or len(_fields(term)) > 1:
            return self.model.name_of(term)
        word = "lap" if is_sum(term) or term.value[1] else "d" + 2 * AXES[term.value[0]]
        return f"{word}({self.model.name_of(seconds[0].args[0].args[0])})"


def _fields(root: Node) -> set[int]:
    local = walk([root], stop=lambda part: part.op in FUNCTIONALS)
    return {part.value for part in local if part.op == "field"}
