"""Undoing the product rule where a conductivity jumps.

    k*dxx(T) + dx(k)*dx(T)          dx(k*dx(T))
    dxx(T) + dx(A)/A*dx(T)          dx(A*dx(T))/A

At the jump, the slope of T that multiplies dx(k) has two values. Only the flux has one.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from .._graph.nodes import STATE, Node, Shapes, differentiated, node, number, rewriter, walk
from .._graph.operations import jumps
from .._graph.terms import Factor, factors_of, is_product, is_sum, product_of, sum_of


def with_whole_fluxes(root: Node) -> Node:
    return rewriter(_folded)(root) if any(map(_is_slope_of_jump, walk([root]))) else root


def _is_slope_of_jump(part: Node) -> bool:
    return part.op in ("dx", "d") and not part.uses & STATE and jumps(part)


def _products(part: Node) -> list[list[Factor]]:
    """Multiply out the brackets that hold derivatives of fields."""
    if part.order and is_sum(part):
        return [
            [("*", number(-1))] * (sign == "-") + factors
            for sign, arg in zip(("+", *part.value), part.args, strict=True)
            for factors in _products(arg)
        ]
    if part.op == "neg" or is_product(part):
        factors = factors_of(part)
        sloped = [factor for factor in factors if factor[1].order]
        if len(sloped) == 1 and sloped[0][0] == "*":
            plain = [factor for factor in factors if not factor[1].order]
            return [plain + inner for inner in _products(sloped[0][1])]
        return [factors]
    return [[("*", part)]]


def _signature(factors: list[Factor], shapes: Shapes) -> tuple[float, dict[Node, int]]:
    """Return what products have in common if they are equal on paper."""
    numbers, powers = [], Counter[Node]()
    for sign, part in factors:
        if part.op == "number" and part.value:
            numbers.append(part.value if sign == "*" else 1 / part.value)
        else:
            powers[shapes.of(part)] += 1 if sign == "*" else -1
    return math.prod(sorted(numbers)), {part: n for part, n in powers.items() if n}


def _pairs(factors: list[Factor]) -> Iterator[tuple[list[Factor], list[Factor]]]:
    """For a term with dx(k)*dx(T), give the term that would complete it, and their sum."""
    for (i, (sign, step)), (j, (other, slope)) in itertools.permutations(enumerate(factors), 2):
        alike = (slope.op, slope.value) == (step.op, step.value) and sign == other == "*"
        if not (alike and slope.order and _is_slope_of_jump(step)):
            continue
        rest = [factor for k, factor in enumerate(factors) if k not in (i, j)]
        conductivity = factors_of(step.args[0])
        flux = product_of([*conductivity, ("*", slope)])
        # In a cylinder or sphere the outer derivative may be the divergence.
        outers: list[tuple[str, Any]] = [("dx", None), ("div", None)]
        if step.op == "d":
            outers = [("d", (step.value[0], radial)) for radial in (False, True)]
        for op, value in outers:
            second = node(op, slope, value=value) if value else differentiated(op, slope)
            yield [*rest, *conductivity, ("*", second)], [*rest, ("*", node(op, flux, value=value))]


def _folded(part: Node) -> Node:
    if part.order < 2 or not is_sum(part):
        return part
    terms, shapes = _products(part), Shapes()
    count = len(terms)
    for term in list(terms):
        for missing, whole in _pairs(term):
            wanted = _signature(missing, shapes)
            if match := next((t for t in terms if _signature(t, shapes) == wanted), None):
                terms = [whole if t is match else t for t in terms if t is not term]
                break
    return sum_of([product_of(term) for term in terms]) if len(terms) < count else part
