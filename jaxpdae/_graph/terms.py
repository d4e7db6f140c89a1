"""An expression as a sum of terms, each a constant times something that is not.

Constants are made of numbers and parameters. They are moved out of brackets and derivatives, so
that `dx(nu*dx(u) - p)` and `nu*dxx(u) - dx(p)` give the same two terms.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from .nodes import Node, Shapes, node, number

ONE = number(1)

Factor = tuple[str, Node]
"""A part of a product, with the sign "*" or "/" before it."""


class Term(NamedTuple):
    constant: Node
    core: Node  # ONE for a term that is constant altogether


def is_sum(current: Node) -> bool:
    return current.op == "chain" and current.value[0] in ("+", "-")


def is_product(current: Node) -> bool:
    return current.op == "chain" and current.value[0] in ("*", "/")


def factors_of(current: Node, sign: str = "*") -> list[Factor]:
    """Take a product apart, through any brackets and minus signs."""
    if current.op == "neg":
        return [("*", number(-1)), *factors_of(current.args[0], sign)]
    if not is_product(current):
        return [(sign, current)]
    signs = ("*" if own == sign else "/" for own in ("*", *current.value))
    return [f for own, arg in zip(signs, current.args, strict=True) for f in factors_of(arg, own)]


def product_of(factors: Sequence[Factor]) -> Node:
    factors = [factor for factor in factors if factor[1] is not ONE]
    if not factors or factors[0][0] == "/":
        factors = [("*", ONE), *factors]
    signs, parts = zip(*factors, strict=True)
    return node("chain", *parts, value=signs[1:]) if signs[1:] else parts[0]


def sum_of(parts: Sequence[Node]) -> Node:
    if len(parts) < 2:
        return parts[0] if parts else number(0)
    return node("chain", *parts, value=("+",) * (len(parts) - 1))


def joined(terms: Sequence[Term]) -> Node:
    return sum_of([product_of([("*", constant), ("*", core)]) for constant, core in terms])


class Expander:
    """Expands expressions. Cores that are typed alike come out as the same node."""

    def __init__(self) -> None:
        self.shapes, self.terms = Shapes(), cache(self._gathered)

    def _gathered(self, current: Node) -> tuple[Term, ...]:
        found: dict[Node, list[Node]] = {}
        for constant, core in self._terms(current):
            if not (constant.op == "number" and constant.value == 0):
                found.setdefault(core if core is ONE else self.shapes.of(core), []).append(constant)
        return tuple(Term(sum_of(constants), core) for core, constants in found.items())

    def _scaled(self, factors: Sequence[Factor], current: Node) -> list[Term]:
        return [Term(product_of([*factors, ("*", c)]), core) for c, core in self.terms(current)]

    def _terms(self, current: Node) -> list[Term]:
        if not current.uses:
            return [Term(current, ONE)]
        if is_sum(current):
            pairs = zip(("+", *current.value), current.args, strict=True)
            minus = [("*", number(-1))]
            return [
                term
                for sign, arg in pairs
                if not (arg.op == "number" and arg.value == 0)
                for term in self._scaled(minus if sign == "-" else [], arg)
            ]
        if current.op in ("d", "dt"):
            radial = current.op == "d" and current.value[1]
            return [
                Term(constant, node(current.op, core, value=current.value))
                for constant, core in self.terms(current.args[0])
                if core is not ONE or radial
            ]
        if current.op == "neg" or is_product(current):
            factors = factors_of(current)
            constants = [factor for factor in factors if not factor[1].uses]
            others = [factor for factor in factors if factor[1].uses]
            if len(others) == 1 and others[0][0] == "*":
                return self._scaled(constants, others[0][1])
            return [Term(product_of(constants), product_of(others))]
        return [Term(ONE, current)]
