"""Gathering a flux that is typed region by region into one conductivity times its slope.

`where(x < a, dx(T), 5*dx(T))` and `(x < a)*dx(T) + 5*(x > a)*dx(T)` are the same flux as
`where(x < a, 1, 5)*dx(T)`. Only in that form can the materials be put in series.
"""

from typing import Any

from .._graph.nodes import FUNCTIONALS, Node, node, number
from .._graph.terms import (
    ONE,
    Expander,
    Term,
    factors_of,
    is_product,
    is_sum,
    joined,
    product_of,
    sum_of,
)
from .data import has_regions


class MaterialExpander(Expander):
    def _gathered(self, current: Node) -> tuple[Term, ...]:
        if current.op in FUNCTIONALS and has_regions(current.args[0]):
            inner = joined(self.terms(current.args[0]))
            current = node(current.op, inner, *current.args[1:], value=current.value)
        terms = super()._gathered(current)
        if not any(core.order and has_regions(core) for _, core in terms):
            return terms
        # By the derivative around a flux, if any, and by the slope in it.
        groups: dict[tuple[Any, Node], list[Term]] = {}
        for constant, core in terms:
            outer = core.value if core.op == "d" and core.order == 2 else None
            for slope, factor in self._by_slope(core.args[0] if outer else core).items():
                groups.setdefault((outer, slope), []).append(Term(constant, factor))
        found = []
        for (outer, slope), group in groups.items():
            if slope is not ONE and len(group) > 1 and any(has_regions(t.core) for t in group):
                group = [Term(ONE, sum_of([_times(*term) for term in group]))]
            for constant, factor in group:
                core = (
                    node("d", _times(factor, slope), value=outer)
                    if outer
                    else _times(factor, slope)
                )
                found.append(Term(constant, core if core is ONE else self.shapes.of(core)))
        return tuple(found)

    def _by_slope(self, part: Node) -> dict[Node, Node]:
        """Return the factor of each slope in an expression. That of ONE is what holds none."""
        if not part.order:
            return {ONE: part}
        if part.op == "neg" or is_product(part):
            plain = [factor for factor in factors_of(part) if not factor[1].order]
            sloped = [factor for factor in factors_of(part) if factor[1].order]
            if len(sloped) == 1 and sloped[0][0] == "*":
                inner = self._by_slope(sloped[0][1])
            else:
                inner = {self.shapes.of(product_of(sloped)): ONE}
            return {slope: product_of([*plain, ("*", factor)]) for slope, factor in inner.items()}
        if is_sum(part) and (has_regions(part) or all(map(_is_square, part.args))):
            found: dict[Node, list[Node]] = {}
            for sign, arg in zip(("+", *part.value), part.args, strict=True):
                for slope, factor in self._by_slope(arg).items():
                    found.setdefault(slope, []).append(
                        node("neg", factor) if sign == "-" else factor
                    )
            return {slope: sum_of(factors) for slope, factors in found.items()}
        if part.op == "where" and has_regions(part.args[0]) and not part.args[0].order:
            branches = [self._by_slope(branch) for branch in part.args[1:]]
            return {
                slope: node("where", part.args[0], *(b.get(slope, number(0)) for b in branches))
                for slope in branches[0] | branches[1]
            }
        return {self.shapes.of(part): ONE}


def _is_square(part: Node) -> bool:
    """Say whether this is a power or a product of slopes, as in dot(grad(V), grad(V))."""
    return part.op == "pow" or sum(factor.order for _, factor in factors_of(part)) > 1


def _times(first: Node, second: Node) -> Node:
    return product_of([("*", first), ("*", second)])
