"""The pass that undoes the product rule where data jump.

Where k jumps, dx(k) is a spike, and the slope of T that multiplies it has two values. The product
has a meaning only together with T's second derivative, as the limit of ever steeper smooth data.
An integrating factor m, with dx(m)/m = b/a, puts the two into one flux, which has one value:

    a*dxx(T) + b*dx(T)              a/m*dx(m*dx(T))

    k*dxx(T) + dx(k)*dx(T)          m = k
    dxx(T) + dx(g)*dx(T)            m = exp(g)

To find m, b/a is written by the chain rule as a sum of terms s*f^p*dx(f), where f jumps and s does
not. Each has an antiderivative. A product that is left over is refused.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple, NoReturn

from .._errors import ProblemError
from .._graph.nodes import (
    AXES,
    FUNCTIONALS,
    STATE,
    Node,
    Shapes,
    difference,
    differentiated,
    node,
    number,
    rewriter,
    walk,
    with_args,
)
from .._graph.operations import ROOTS, jumps
from .._graph.terms import Expander, Factor, factors_of, is_product, is_sum, product_of, sum_of
from .continuity import axes_of_jumps, is_continuous
from .high_derivatives import axis_of
from .model import Equation, Model
from .setting import Setting

_LOGARITHMS = {"log": 1.0, "ln": 1.0, "log2": 1.4426950408889634, "log10": 0.4342944819032518}
"""With the slope of each at 1."""


class Monomial(NamedTuple):
    """A number times powers of expressions, in which factors that are typed alike cancel."""

    number: float
    powers: dict[Node, float]

    def times(self, other: "Monomial", power: float = 1) -> "Monomial":
        powers = dict(self.powers)
        for base, exponent in other.powers.items():
            powers[base] = powers.get(base, 0) + power * exponent
        kept = {base: exponent for base, exponent in powers.items() if exponent}
        return Monomial(self.number * other.number**power, kept)

    def factors(self) -> list[Factor]:
        found: list[Factor] = [] if self.number == 1 else [("*", number(self.number))]
        for base, exponent in self.powers.items():
            power = base if abs(exponent) == 1 else node("pow", base, number(abs(exponent)))
            found.append(("*" if exponent > 0 else "/", power))
        return found


_UNIT = Monomial(1.0, {})


class Diffusion(NamedTuple):
    """The term outside*d(inside*slope), where d is a derivative like `derivative`."""

    outside: list[Factor]
    derivative: Node
    inside: list[Factor]


def undo_product_rule(setting: Setting, model: Model) -> None:
    for i, (label, root) in enumerate(model.equations):
        if any(map(_is_steep_slope, walk([root]))):
            folder = _Folder(setting, model, label)
            model.equations[i] = Equation(label, folder.checked(folder.folded(root, False)))


def _is_steep_slope(part: Node) -> bool:
    """Say whether this is a first derivative of something that jumps, of a table or of a call."""
    if part.op not in ("dx", "d") or part.args[0].order or axis_of(part.args[0]) is not None:
        return False
    data = (p for p in walk([part]) if p.uses == {"x"})
    return jumps(part) or any(p.op in ("parameter", "lookup", "call") for p in data)


def _products(part: Node) -> list[list[Factor]]:
    """Multiply out the brackets that hold derivatives of fields, or of data that jump."""

    def is_sloped(inner: Node) -> bool:
        return bool(inner.order) or any(map(_is_steep_slope, walk([inner])))

    if is_sum(part) and is_sloped(part):
        found = []
        for sign, arg in zip(("+", *part.value), part.args, strict=True):
            minus = [("*", number(-1))] if sign == "-" else []
            found += [minus + factors for factors in _products(arg)]
        return found
    found = [[]]
    for sign, factor in factors_of(part):
        opened = sign == "*" and is_sum(factor) and is_sloped(factor)
        choices = _products(factor) if opened else [[(sign, factor)]]
        found = [factors + more for factors in found for more in choices]
    return found


def _derivative_like(model: Node, inner: Node) -> Node:
    if model.op == "d":
        return node("d", inner, value=model.value)
    return differentiated("div" if model.op == "div" else "dx", inner)


class _Folder:
    """Folds the product rules of one equation."""

    def __init__(self, setting: Setting, model: Model, label: str) -> None:
        self.setting, self.model, self.label = setting, model, label
        self.shapes, self.has_folded = Shapes(), False
        self.is_spike, self.folded = cache(self._is_spike), cache(self._folded)

    def _is_spike(self, part: Node) -> bool:
        """Say whether this is a derivative across a true jump in the data."""
        axis = axis_of(part)
        if axis is None or part.args[0].order or axis not in axes_of_jumps(part):
            return False
        if part.uses & STATE:
            # What drives a flux, as c/K does in dx(D*dx(c/K)), is continuous in the solution.
            fluxes = (p for p in walk(self.model.roots()) if axis_of(p) is not None and p.order > 1)
            driving = (p for p in walk(list(fluxes)) if axis_of(p) is not None)
            if self.shapes.of(part.args[0]) in {self.shapes.of(p.args[0]) for p in driving}:
                return False
        return not is_continuous(self.setting, part.args[0], axis)

    def _monomial(self, part: Node) -> Monomial:
        if part.op == "number" and part.value:
            return Monomial(part.value, {})
        if part.op == "neg" or is_product(part):
            found = _UNIT
            for sign, factor in factors_of(part):
                found = found.times(self._monomial(factor), 1 if sign == "*" else -1)
            return found
        if part.op in ROOTS or (part.op == "pow" and part.args[1].op == "number"):
            base, power = self._monomial(part.args[0]), ROOTS.get(part.op) or part.args[1].value
            if float(power).is_integer() or (base.number > 0 and [*base.powers.values()] == [1]):
                return _UNIT.times(base, power)
        if part.op == "exp":
            exponent = self._monomial(part.args[0])
            plain = product_of(exponent._replace(number=1.0).factors())
            if abs(exponent.number) == 1:
                return Monomial(1.0, {self.shapes.of(node("exp", plain)): exponent.number})
        return Monomial(1.0, {self.shapes.of(part): 1})

    def _pieces(self, ratio: Monomial, data: Node) -> Iterator[tuple[Monomial, Node]]:
        """Write ratio*d(data) as a sum of terms r*d(f) by the chain rule, and yield each (r, f)."""
        if "x" not in data.uses and "field" not in data.uses:
            return
        whole = self._monomial(data)
        varying = [base for base in whole.powers if base.uses]
        plain = not data.uses & STATE and not any(base.uses for base in ratio.powers)
        if ratio.powers.get(self.shapes.of(data)) == -1 or (plain and len(varying) > 1):
            yield ratio, self.shapes.of(data)  # It has an antiderivative as it stands.
        elif whole != Monomial(1.0, {self.shapes.of(data): 1}):
            for base, power in whole.powers.items():
                yield from self._pieces(ratio.times(whole).times(Monomial(power, {base: -1})), base)
        elif data.op in _LOGARITHMS:
            inverse = Monomial(_LOGARITHMS[data.op], {}).times(self._monomial(data.args[0]), -1)
            yield from self._pieces(ratio.times(inverse), data.args[0])
        elif data.op == "exp":
            yield from self._pieces(ratio.times(whole), data.args[0])
        elif data.op == "pow" and not data.args[1].uses:
            slope = ratio.times(whole).times(self._monomial(data.args[1]))
            yield from self._pieces(slope.times(self._monomial(data.args[0]), -1), data.args[0])
        elif is_sum(data) and self.shapes.of(data) not in ratio.powers:
            for sign, arg in zip(("+", *data.value), data.args, strict=True):
                yield from self._pieces(ratio.times(Monomial(-1 if sign == "-" else 1, {})), arg)
        else:
            yield self._by_whole_sum(ratio, self.shapes.of(data))

    def _by_whole_sum(self, ratio: Monomial, data: Node) -> tuple[Monomial, Node]:
        """Write ratio*d(f) as ratio/c*d(b + c*f), if the ratio has that sum for a factor."""
        for base in filter(is_sum, ratio.powers):
            varying = [term for term in Expander().terms(base) if term.core.uses]
            if len(varying) == 1 and self.shapes.of(varying[0].core) is data:
                return ratio.times(self._monomial(varying[0].constant), -1), base
        return ratio, data

    def _integrating_factor(
        self, ratio: Monomial, step: Node
    ) -> tuple[Monomial, list[Node]] | None:
        """Return m and some terms without a spike, whose sum with d(m)/m is ratio*step."""
        whole = self._monomial(step.args[0])
        left = ratio.times(whole)
        if not left.powers and math.isclose(left.number, 1):
            return whole, []  # which needs no logarithm, and so may vanish
        factor, rest = _UNIT, []
        for piece, data in self._pieces(ratio, step.args[0]):
            power = piece.powers.get(data, 0) + 1
            smooth = piece.times(Monomial(1.0, {data: 1 - power}))
            scale = product_of(smooth.factors())
            if power == 0 and not smooth.powers and float(smooth.number).is_integer():
                factor = factor.times(Monomial(1.0, {data: 1}), smooth.number)
            elif not jumps(data):
                rest.append(product_of([*piece.factors(), ("*", _derivative_like(step, data))]))
            elif jumps(scale) or scale.uses & STATE or (power and data.uses & STATE):
                return None
            elif not self.is_spike(_derivative_like(step, data)):
                rest.append(product_of([*piece.factors(), ("*", _derivative_like(step, data))]))
            else:
                raised = product_of(Monomial(1 / (power or 1), {data: power}).factors())
                primitive = self._centred(raised if power else node("log", node("abs", data)))
                exponent = product_of([("*", scale), ("*", primitive)])
                factor = factor.times(Monomial(1.0, {node("exp", exponent): 1}))
                if "x" in scale.uses:
                    slope = node("neg", _derivative_like(step, scale))
                    rest.append(product_of([("*", slope), ("*", primitive)]))
        return (factor, rest) if factor.powers else None

    def _centred(self, data: Node) -> Node:
        """Subtract the value in the middle of the domain, so that an offset cannot overflow exp."""
        tables = (part for part in walk([data]) if part.op == "parameter" and "x" in part.uses)
        if data.uses & STATE or any(tables):
            return data
        spans = zip(AXES, self.setting.spans, strict=False)
        middle = {axis: number((low + high) / 2) for axis, (low, high) in spans}
        return difference(data, rewriter(lambda part: middle.get(part.op, part))(data))

    def _diffusion(self, term: list[Factor], slope: Node) -> Diffusion | None:
        """Take a term apart, if it is a multiple of the derivative of a multiple of the slope."""
        sloped = [factor for factor in term if factor[1].order]
        if len(sloped) != 1 or sloped[0][0] != "*" or axis_of(sloped[0][1]) != axis_of(slope):
            return None
        outer = sloped[0][1]
        flux = factors_of(node("dx", *outer.args) if outer.op == "dxx" else outer.args[0])
        within = [(sign, self.shapes.of(part)) for sign, part in flux if part.order]
        if within != [("*", self.shapes.of(slope))]:
            return None
        outside, inside = ([f for f in factors if not f[1].order] for factors in (term, flux))
        return Diffusion(outside, outer, inside)

    def _folded(self, part: Node, opened: bool) -> Node:
        """Fold each whole sum. The factor m depends on all its terms, whatever the brackets.

        `opened` says that this part was multiplied out with a sum around it.
        """
        if not opened and is_sum(part):
            part = self._folded_sum(part)
        linear = part.op == "neg" or is_product(part)
        linear &= sum(bool(arg.order) for arg in part.args) == 1
        opened = is_sum(part) or (opened and linear)
        return with_args(part, [self.folded(arg, opened) for arg in part.args])

    def _folded_sum(self, part: Node) -> Node:
        if part.order < 2 or not any(map(_is_steep_slope, walk([part]))):
            return part
        terms, changed = _products(part), False
        for term in list(terms):
            if (found := self._folded_term(term, terms)) is not None:
                terms, changed = found, True
        self.has_folded |= changed
        return sum_of([product_of(term) for term in terms]) if changed else part

    def _folded_term(
        self, term: list[Factor], terms: list[list[Factor]]
    ) -> list[list[Factor]] | None:
        """Return the terms with one of them, b*step*slope, taken into the flux of that slope."""
        derivatives = [k for k, (sign, p) in enumerate(term) if sign == "*" and p.op in ("dx", "d")]
        for i, j in ((i, j) for i in derivatives for j in derivatives if i != j):
            step, slope = term[i][1], term[j][1]
            if not (_is_steep_slope(step) and slope.order == 1 and step.value == slope.value):
                continue
            others = [factor for k, factor in enumerate(term) if k not in (i, j)]
            parts = [(t, found) for t in terms if (found := self._diffusion(t, slope))]
            if any(factor.order for _, factor in others):
                continue
            # All second derivatives of the slope's field together, or else each alone.
            for chosen in (parts, *([part] for part in parts)):
                new = self._flux(step, slope, others, [found for _, found in chosen])
                alone = len(chosen) < len(parts)
                if new is None or (alone and any(jumps(f) for _, f in new[0] if not f.order)):
                    continue
                gone = [term, *(t for t, _ in chosen[1:])]
                kept = [t for t in terms if not any(t is other for other in gone)]
                return [new[0] if t is chosen[0][0] else t for t in kept] + new[1:]
        return None

    def _flux(
        self, step: Node, slope: Node, others: list[Factor], parts: list[Diffusion]
    ) -> list[list[Factor]] | None:
        """Return the sum of the parts and others*step*slope as a flux's term and smooth ones."""
        if not parts:
            return None
        outside, outer, inside = parts[0]
        if len(parts) > 1:
            kinds = {(part.derivative.op, part.derivative.value) for part in parts}
            if len(kinds) > 1 or any(part.inside for part in parts):
                return None
            outside = [("*", sum_of([product_of(part.outside) for part in parts]))]
        before, within = (self._monomial(product_of(factors)) for factors in (outside, inside))
        coefficient = before.times(within)
        ratio = self._monomial(product_of(others)).times(coefficient, -1)
        if (found := self._integrating_factor(ratio, step)) is None:
            return None
        factor, rest = found
        flux = product_of([*within.times(factor).factors(), ("*", slope)])
        whole = [*before.times(factor, -1).factors(), ("*", _derivative_like(outer, flux))]
        return [whole, *([*coefficient.factors(), *factors_of(r), ("*", slope)] for r in rest)]

    def checked(self, root: Node) -> Node:
        """Refuse a spike that still multiplies a slope across its jump."""

        def within(part: Node) -> Iterator[Node]:
            return walk([part], stop=lambda p: p.op in FUNCTIONALS)

        for part in walk([root]):
            if not (is_product(part) or part.op == "pow") or "field" not in part.uses:
                continue
            factors = [f for _, f in factors_of(part)] if is_product(part) else [part.args[0]] * 2
            for k, factor in enumerate(factors):
                others = [p for other in factors[:k] + factors[k + 1 :] for p in within(other)]
                slopes = [p for p in others if p.order and axis_of(p) is not None]
                for step in (p for p in within(factor) if axis_of(p) is not None):
                    for slope in (s for s in slopes if axis_of(s) in axes_of_jumps(step)):
                        if self.is_spike(step):
                            self._refuse(step, slope)
                    # dxx(V)*n belongs to the dx(V)*dx(n) that has gone into another flux.
                    second = step.op == "dxx" or axis_of(step.args[0]) is not None
                    for field in (p for p in others if p.op == "field"):
                        if second and self.has_folded and not step.order and jumps(step):
                            self._refuse(step, field)
        return root

    def _refuse(self, step: Node, other: Node) -> NoReturn:
        raise ProblemError(
            f'{self.setting.source} ("{self.label}"): {self.model.name_of(step)} is the derivative '
            f"of a jump, and its product with {self.model.name_of(other)} has no value there. "
            "Write the flux under one derivative, as in dx(k*dx(T)), or smooth the jump."
        )
