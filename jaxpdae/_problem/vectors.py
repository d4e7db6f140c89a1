"""Spelling out `grad`, `div`, `lap`, `dot` and `dn` for the axes that a problem has.

On a line they become `dx` and `div`. In a box every derivative becomes a node "d", whose value is
(axis, radial). A radial one stands for x^-1 d/dx (x f), the first part of a cylinder's divergence.
A vector exists only on the way, as a tuple of its components.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple, NoReturn

from .._errors import ProblemError, unknown
from .._graph.nodes import AXES, FUNCTIONALS, IN_X, Node, differentiated, node, with_args
from .syntax import SPATIAL

SIDE_NAMES = (("left", "right"), ("bottom", "top"), ("back", "front"))

Spelled = Node | tuple[Node, ...]


class Side(NamedTuple):
    axis: int
    end: int  # 0 at the low end of the axis, 1 at the high one

    @property
    def name(self) -> str:
        return SIDE_NAMES[self.axis][self.end]


ON_CUT = Side(-1, 0)
"""Stands for the edge of any cut, which lies across no axis in particular."""

NORMALS = tuple(Node("normal", value=a, uses=frozenset({"x", "scalar"})) for a in range(len(AXES)))
"""The components of that edge's outward normal. They count as scalars, so nothing samples them."""


class Shape(NamedTuple):
    """A cut, or a part of a side."""

    name: str
    side: Side  # ON_CUT for a cut
    test: Node  # which holds where points are removed, or within the part


def along_axis(inner: Node, axis: int, radial: bool = False) -> Node:
    return node("d", inner, value=(axis, radial))


def total(parts: list[Node]) -> Node:
    return node("chain", *parts, value=("+",) * (len(parts) - 1)) if parts[1:] else parts[0]


def product(first: Node, second: Node) -> Node:
    return node("chain", first, second, value=("*",))


class _Speller:
    def __init__(
        self, axes: int, curved: bool, side: Side | None, place: str, boundaries: Mapping[str, Side]
    ) -> None:
        self.axes, self.curved, self.side, self.place = axes, curved, side, place
        self.boundaries = boundaries
        self.spelled = cache(self._spelled)

    def fail(self, cause: str) -> NoReturn:
        raise ProblemError(f"{self.place}: {cause}")

    def number(self, value: Spelled) -> Node:
        if isinstance(value, tuple):
            self.fail(
                "a vector stands where a number is needed. Take its div(...) or dot(..., ...)."
            )
        return value

    def slope(self, inner: Node, axis: int) -> Node:
        if axis >= self.axes:
            name = AXES[axis]
            self.fail(f"there is no axis {name}. Add {name} = [start, end] to [domain].")
        return along_axis(inner, axis) if self.axes > 1 else differentiated("dx", inner)

    def gradient(self, inner: Node) -> Spelled:
        parts = tuple(self.slope(inner, axis) for axis in range(self.axes))
        return parts if self.axes > 1 else parts[0]

    def divergence(self, value: Spelled) -> Node:
        if self.axes == 1:
            return node("div", self.number(value))
        if not isinstance(value, tuple):
            if not self.curved:
                self.fail("div needs a vector, as in div(k*grad(u)). Or write dx(...) + dy(...).")
            value = (value,)
        return total([along_axis(part, a, self.curved and a == 0) for a, part in enumerate(value)])

    def _functional(self, current: Node) -> Node:
        """Spell out an integrand for the boundary that it names, and never for the cut around."""
        name, side = current.value, None
        if name is not None:
            if name not in self.boundaries:
                self.fail(
                    f"in {current.op}(..., {name}): {unknown('boundary', name, self.boundaries)}"
                    if self.boundaries
                    else f"in {current.op}(..., {name}): nothing has that name. Give two limits."
                )
            side = self.boundaries[name]
        given = (self.axes, self.curved, side, self.place, self.boundaries)
        return with_args(current, [spelled_out(arg, *given) for arg in current.args])

    def _along_normal(self, inner: Node) -> Node:
        if inner.op in AXES:
            return NORMALS[AXES.index(inner.op)]
        return total([product(NORMALS[a], self.slope(inner, a)) for a in range(self.axes)])

    def _spelled(self, current: Node) -> Spelled:
        if current.op in FUNCTIONALS and (current.value is not None or self.side == ON_CUT):
            return self._functional(current)
        op, args = current.op, [self.spelled(arg) for arg in current.args]
        if op in SPATIAL or (op in IN_X and self.axes > 1):
            return self._operator(op, args)
        if not any(isinstance(arg, tuple) for arg in args):
            return with_args(current, [self.number(arg) for arg in args])
        self._check_linear(current, [isinstance(arg, tuple) for arg in args])
        return tuple(
            with_args(current, [arg[axis] if isinstance(arg, tuple) else arg for arg in args])
            for axis in range(self.axes)
        )

    def _check_linear(self, current: Node, vectors: list[bool]) -> None:
        """Vectors may be added, scaled and chosen between."""
        signs = ("*", *current.value) if current.op == "chain" else ("", "")
        if signs[1] in ("*", "/"):
            allowed = sum(vectors) == 1 and signs[vectors.index(True)] == "*"
        elif current.op == "where":
            allowed = vectors == [False, True, True]
        else:
            allowed = all(vectors) and (signs[1] in ("+", "-") or current.op in ("neg", "dt"))
        if not allowed:
            self.number(())

    def _operator(self, op: str, args: list[Spelled]) -> Spelled:
        if op == "div":
            return self.divergence(args[0])
        if op == "dot":
            if self.axes > 1 and not all(isinstance(arg, tuple) for arg in args):
                self.fail("dot needs two vectors, as in dot(grad(u), grad(v)).")
            first, second = (arg if isinstance(arg, tuple) else (arg,) for arg in args)
            return total([product(*pair) for pair in zip(first, second, strict=True)])
        inner = self.number(args[0])
        if op == "grad":
            return self.gradient(inner)
        if op == "lap":
            if self.axes == 1 and not self.curved:
                return node("dxx", inner)
            return self.divergence(self.gradient(inner))
        if op == "dn":
            if self.side is None:
                self.fail(
                    "dn is the outward derivative, so it belongs in [boundary]"
                    + (", or in integral(..., NAME) over one" if self.boundaries else "")
                    + ". Use dx here."
                )
            if self.side == ON_CUT:
                return self._along_normal(inner)
            slope = self.slope(inner, self.side.axis)
            return slope if self.side.end else node("neg", slope)
        for letter in op[1:]:
            inner = self.slope(inner, AXES.index(letter))
        return inner


def spelled_out(
    root: Node,
    axes: int,
    curved: bool,
    side: Side | None,
    place: str,
    boundaries: Mapping[str, Side] = {},
) -> Node:
    """`side` is where the expression stands, and `boundaries` are what integrals may name."""
    speller = _Speller(axes, curved, side, place, boundaries)
    return speller.number(speller.spelled(root))
