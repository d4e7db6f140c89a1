"""Putting a drift that is typed by the product rule back under its derivative.

    v*dx(n) + n*dx(v)               dx(v*n)
    dx(V)*dx(n) + n*dxx(V)          dx(dx(V)*n)

Where the data v are steep, each of the two terms is huge and they nearly cancel. Differenced one by
one they would make or destroy n, which the flux cannot do.
"""

import math
from collections import Counter
from collections.abc import Iterator

from .._graph.nodes import STATE, Node, Shapes, node, number, walk
from .._graph.terms import Factor, factors_of, is_sum, product_of, sum_of


def _is_slope_of_data(part: Node) -> bool:
    return part.op in ("d", "dx", "dxx", "div") and not part.uses & STATE


def _products(part: Node) -> list[list[Factor]]:
    """Multiply out the brackets that hold a derivative of a field, or a divergence of data."""
    if is_sum(part) and (part.order or all(map(_is_slope_of_data, part.args))):
        found = []
        for sign, arg in zip(("+", *part.value), part.args, strict=True):
            minus: list[Factor] = [("*", number(-1))] if sign == "-" else []
            found += [minus + factors for factors in _products(arg)]
        return found
    factors = factors_of(part)
    for k, (sign, factor) in enumerate(factors):
        if sign == "*" and factor is not part and len(opened := _products(factor)) > 1:
            return [[*factors[:k], *inner, *factors[k + 1 :]] for inner in opened]
    return [factors]


def _signature(factors: list[Factor], shapes: Shapes) -> tuple[float, dict[Node, int]]:
    """Return what products have in common if they are equal on paper."""
    numbers, powers = [], Counter[Node]()
    for sign, part in factors:
        if part.op == "number" and part.value:
            numbers.append(part.value if sign == "*" else 1 / part.value)
        else:
            powers[shapes.of(part)] += 1 if sign == "*" else -1
    return math.prod(sorted(numbers)), {part: n for part, n in powers.items() if n}


def _completions(factors: list[Factor]) -> Iterator[tuple[list[Factor], list[Factor]]]:
    """For a term with n*dx(v), yield the term that would complete it, and the sum of the two."""
    fields = [f for f in factors if f[0] == "*" and f[1].op == "field"]
    for field in fields[:1]:
        for slope in (f for f in factors if f[0] == "*" and _is_slope_of_data(f[1])):
            rest, outer = list(factors), slope[1]
            rest.remove(field)
            rest.remove(slope)
            velocity = factors_of(node("dx", *outer.args) if outer.op == "dxx" else outer.args[0])
            if outer.op == "d":
                gradient = node("d", field[1], value=(outer.value[0], False))
            else:
                gradient = node("dx", field[1])
            op = "dx" if outer.op == "dxx" else outer.op
            flux = node(op, product_of([*velocity, field]), value=outer.value)
            yield [*rest, *velocity, ("*", gradient)], [*rest, ("*", flux)]


def with_drift_fluxes(root: Node) -> Node:
    """Return an equation with its drifts as fluxes; the same node if it has none to fold."""
    if not root.order or not any(map(_is_slope_of_data, walk([root]))):
        return root
    terms, shapes = _products(root), Shapes()
    count = len(terms)
    for term in list(terms):
        for missing, whole in _completions(term):
            wanted = _signature(missing, shapes)
            if match := next((t for t in terms if _signature(t, shapes) == wanted), None):
                terms = [whole if t is match else t for t in terms if t is not term]
                break
    return sum_of([product_of(term) for term in terms]) if len(terms) < count else root
