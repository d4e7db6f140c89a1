"""What carries each field of a box along each axis, read from the graph of its equation.

Along one axis the equation of a field u is M u_t + C u_x + B u_xx + ..., however it is typed. We
find M, C and B as expressions, and return the equation with three kinds of node that only
`upwinding.py` can evaluate:

    "velocity"      data that carry u, as their mean between the two values that a face joins
    "carried"       a velocity times a slope of u, formed on the faces and then averaged
    "correction"    the upwind or fitted flux through a face, less the central one
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from operator import and_
from typing import Literal, NamedTuple

import jax
import numpy as np

from .._graph.nodes import STATE, Node, node, number, rewriter, unknown_node, walk, with_args
from .._graph.operations import GENERIC_VALUE
from .._graph.terms import ONE, Factor, factors_of, is_product, is_sum, product_of, sum_of
from .._problem.drifts import with_drift_fluxes
from .._problem.vectors import Side, along_axis
from .data import Place, axes_of, has_steps, value_at
from .narrow import may_peak
from .sides import Closure, linear_parts

Order = int | Literal["dt"]
"""Of the derivative that a coefficient multiplies: 0, 1 or 2 along the axis, or the rate."""

_POLE = 1e9
"""How many times its value in the middle a factor must have on a side to count as infinite."""


class Monomial(NamedTuple):
    """One product in a coefficient."""

    outer: tuple[Factor, ...]  # the factors outside all derivatives
    inner: tuple[Factor, ...] = ()
    radial: bool | None = None  # of the derivative around the flux; None if there is no flux


Coefficients = dict[Order, list[Monomial]]


class MixedSide(NamedTuple):
    """The coefficients of u and of its slope in a condition that holds both."""

    value: Node
    slope: Node


@dataclass(frozen=True, eq=False)
class Transport:
    """How one field is carried along one axis."""

    field: int
    axis: int
    choice: str  # of the option `convection`
    convection: Node  # C
    diffusion: Node | None  # B
    orientation: tuple[Node, ...]  # the first that is not zero has the sign of the mass
    nonlinear: bool  # C depends on the field's own value
    fitted: bool  # drift may come to rest against diffusion
    stated: tuple[int, ...]  # the ends at which a condition gives the value
    mixed: dict[int, MixedSide]  # by end
    length: float  # of the axis

    @property
    def may_be_steep(self) -> bool:
        """Whether a drift that comes to rest may be far faster somewhere than samples show."""
        leaves = (part.value for part in walk([self.convection]) if part.op == "velocity")
        return self.fitted and any(axis == self.axis and may_peak(data) for data, axis in leaves)

    @property
    def coefficients(self) -> list[Node]:
        """All expressions that the correction and the slopes on the sides depend on."""
        of_sides = [part for side in self.mixed.values() for part in side]
        return [self.convection, self.diffusion or ONE, *self.orientation, *of_sides]


@cache
def fields_in(root: Node) -> frozenset[int]:
    return frozenset(part.value for part in walk([root]) if part.op == "field")


def flow_velocities(closure: Closure) -> set[int]:
    """Return the fields that a multiplier keeps free of divergence."""
    roles = closure.roles
    return {u for p in roles.multipliers if p < roles.size for u, _ in roles.partners(p)}


def _terms_without(part: Node, j: int) -> list[Node]:
    """Return a part that lacks field j, or else the data in a sum, as the height in a soil's head.

    Other fields in such a sum may follow j itself, as its Laplacian does, and so carry nothing.
    """
    if j not in fields_in(part):
        return [part]
    signed = zip(("+", *part.value), part.args, strict=True) if is_sum(part) else ()
    terms = ((sign, term) for sign, arg in signed for term in _terms_without(arg, j))
    data = ((sign, term) for sign, term in terms if term.uses and not term.uses & STATE)
    return [node("neg", term) if sign == "-" else term for sign, term in data]


def _vanishes_if_flat(part: Node, j: int) -> bool:
    if part.op == "d":
        return not _terms_without(part.args[0], j)
    if part.op == "neg" or is_product(part):
        return any(sign == "*" and _vanishes_if_flat(f, j) for sign, f in factors_of(part))
    if is_sum(part) or part.op == "where":
        terms = part.args[1:] if part.op == "where" else part.args
        return all(_vanishes_if_flat(term, j) for term in terms)
    return part.op == "number" and part.value == 0


def _if_flat(monomials: list[Monomial], j: int) -> list[Monomial]:
    """Set the slopes of field j to zero, since D(u) u_x holds u but carries nothing."""

    @rewriter
    def flat(part: Node) -> Node:
        if part.op != "d" or j not in fields_in(part):
            return part
        rest = _terms_without(part.args[0], j)
        return with_args(part, [sum_of(rest)]) if rest else number(0)

    return [
        Monomial(tuple((sign, flat(part)) for sign, part in (*one.outer, *one.inner)))
        for one in monomials
        if not _vanishes_if_flat(product_of([*one.outer, *one.inner]), j)
    ]


def coefficients_of(root: Node, j: int, axis: int) -> Coefficients:
    """Linearise an expression in field j, leaving out the derivatives of the coefficients."""

    def chained(pairs: Sequence[tuple[Sequence[Factor], Node]]) -> Coefficients:
        """Add up the coefficients of some arguments, each times its factors."""
        found: Coefficients = {}
        for factors, arg in pairs:
            for order, monomials in linearised(arg).items():
                scaled = [one._replace(outer=(*factors, *one.outer)) for one in monomials]
                found.setdefault(order, []).extend(scaled)
        return found

    @cache
    def linearised(part: Node) -> Coefficients:
        minus: Factor = ("*", number(-1))
        if j not in fields_in(part):
            return {}
        if part.op == "field":
            return {0: [Monomial(())]}
        if part.op == "dt":
            return {"dt": linearised(part.args[0]).get(0, [])}
        if part.op == "d":
            if part.value[0] != axis:
                return {}
            inner = linearised(part.args[0])
            radial = None if part.args[0].op == "field" and not part.value[1] else part.value[1]
            lower = {1: _if_flat(inner.get(0, []), j), 2: inner.get(1, [])}
            return {
                order: [Monomial((), (*one.outer, *one.inner), radial) for one in monomials]
                for order, monomials in lower.items()
            }
        if is_sum(part):
            signed = zip(("+", *part.value), part.args, strict=True)
            return chained([([minus] if sign == "-" else [], arg) for sign, arg in signed])
        if part.op == "neg" or part.op == "carried" or is_product(part):
            factors = [("*", a) for a in part.args] if part.op == "carried" else factors_of(part)
            pairs = []
            for k, (sign, arg) in enumerate(factors):
                quotient = [minus, ("/", arg), ("/", arg)] if sign == "/" else []
                pairs.append(([*factors[:k], *factors[k + 1 :], *quotient], arg))
            return chained(pairs)
        partials = [node("partial", *part.args, value=(part, k)) for k in range(len(part.args))]
        return chained([([("*", by)], arg) for by, arg in zip(partials, part.args, strict=True)])

    return {order: found for order, found in linearised(root).items() if found}


def _velocity(data: Node, axis: int) -> Node:
    """Return a leaf that stands for data. It counts as a scalar, so that nothing samples it."""
    return Node("velocity", value=(data, axis), uses=frozenset({"x", "scalar"}))


def _holds_derivative(data: Node) -> bool:
    return any(part.op == "d" for part in walk([data]))


def _any_state(part: Node, _: object) -> float | None:
    """Stand in for whatever holds an unknown, but for the arithmetic that joins it to data."""
    return None if part.op in ("chain", "neg") else GENERIC_VALUE


class _Reader:
    """Reads the equation of field j."""

    def __init__(self, closure: Closure, j: int) -> None:
        self.closure, self.roles, self.j = closure, closure.roles, j

    def has_pole(self, factors: Sequence[Factor], axis: int) -> bool:
        """Say whether a product is infinite on a side, as the 1/x of a Laplacian is."""
        plain = [factor for factor in factors if "x" in factor[1].uses]
        if not plain:
            return False
        shares = [np.array([0, 1, 0.4567]) if a == axis else 0.4567 for a in self.roles.box.axes]
        x = tuple(a + (b - a) * s for (a, b), s in zip(self.roles.box.spans, shares, strict=True))
        with jax.core.eval_context(), np.errstate(all="ignore"):
            place, defaults = Place(self.roles.form.t[0], x), self.roles.box.defaults
            sizes = np.abs(value_at(product_of(plain), place, defaults, _any_state)) + np.zeros(3)
        return not np.isfinite(sizes).all() or bool(0 < _POLE * sizes[2] < sizes[:2].max())

    def _differenced(self, part: Node, axis: int) -> Node:
        """Replace each slope of data by a difference, which no steep potential can slip through."""
        if part.op == "d" and not part.uses & STATE and not part.value[1] and not has_steps(part):
            return _velocity(part, part.value[0])
        if part.op in ("d", "dt") or not _holds_derivative(part):
            return part
        return with_args(part, [self._differenced(arg, axis) for arg in part.args])

    def _on_faces(self, factors: list[Factor], axis: int) -> list[Factor]:
        """Return the factors of a velocity, with its data integrated along the axis."""
        if any(_holds_derivative(part) for _, part in factors):
            return [(sign, self._differenced(part, axis)) for sign, part in factors]
        fixed = [factor for factor in factors if factor[1].uses == {"x"}]
        data = product_of(fixed)
        if not fixed or not may_peak(data) or axis not in axes_of(data):
            return factors
        return [("*", _velocity(data, axis)), *(f for f in factors if f not in fixed)]

    def with_velocities(self, part: Node, flux: int | None = None) -> Node:
        """Mark what carries the field. `flux` is the axis of the derivative around the part."""
        j = self.j
        if j not in fields_in(part) or part.op == "dt":
            return part
        if part.op == "d":
            inner = self.with_velocities(part.args[0], part.value[0])
            return with_args(part, [inner]) if flux is None else part
        if is_product(part):
            factors = factors_of(part)
            own = [f for f in factors if j in fields_in(f[1])]
            sloped = [f for f in own if f[1].order]
            if flux is not None and not sloped and not self.has_pole(factors, flux):
                return product_of(self._on_faces(factors, flux))
            if flux is None and len(sloped) == 1 and part.order == 1 and "dt" not in part.uses:
                (sign, slope), others = sloped[0], [f for f in factors if f is not sloped[0]]
                if sign == "*" and slope.op == "d" and slope.args[0].op == "field":
                    axis, radial = slope.value
                    varies = any(f[1].uses for f in others) and not has_steps(part)
                    if varies and not radial and not self.has_pole(others, axis):
                        speed = product_of(self._on_faces(others, axis))
                        return node("carried", speed, slope, value=axis)
        return with_args(part, [self.with_velocities(arg, flux) for arg in part.args])

    def _mixed_sides(self, axis: int, held: frozenset[int]) -> dict[int, MixedSide]:
        """`held` are the fields in the equation's C and B."""
        found = {}
        for end in (0, 1):
            rule = self.closure.rules.get((self.j, Side(axis, end)))
            if rule is None or not rule.slope or rule.root.op == "patches":
                continue
            # A condition of data alone cannot be the flux if that holds unknowns but the flow.
            if linear_parts(rule.root, self.j, axis) and held - flow_velocities(self.closure):
                continue
            parts = coefficients_of(rule.root, self.j, axis)
            value = _if_flat(parts.get(0, []), self.j)
            if value and 1 in parts:
                found[end] = MixedSide(_total(value), _total(parts[1]))
        return found

    def correction(self, root: Node, axis: int, choice: str) -> tuple[Transport, Node] | None:
        """Return the transport along an axis, if there is any, and the term that it adds."""
        j, roles = self.j, self.roles
        every = [coefficients_of(root, j, a) for a in roles.box.axes]
        first, second = every[axis].get(1, []), every[axis].get(2, [])
        first = [one for one in first if not self.has_pole((*one.outer, *one.inner), axis)]
        signs = [_total(every[axis]["dt"])] if "dt" in every[axis] else []
        signs += [node("neg", _total(one[2])) for one in every if 2 in one][:1]
        if not first or not signs:
            return None
        # In dx(A*v*u)/A the correction belongs under the same derivative, to conserve A*u.
        fluxes = [one for one in first if one.radial is not None]
        shared = reduce(and_, (Counter(one.outer) for one in (*first, *second)))
        weight = [factor for factor in shared.elements() if fluxes and factor[1].uses]
        convection = _total(first, weight)
        diffusion = _total(second, weight) if second else None
        carriers = fields_in(convection)
        sides = [Side(axis, end) for end in (0, 1) if roles.locations[j][axis]]
        rules = {side.end: self.closure.rules_in_patches(j, side) for side in sides}
        stated = tuple(end for end, each in rules.items() if any(rule.alone for rule in each))
        mixed = {}
        if sides and diffusion:
            mixed = self._mixed_sides(axis, carriers | fields_in(diffusion))
        varies = carriers - flow_velocities(self.closure) or _varies_along(convection, axis)
        transport = Transport(
            field=j,
            axis=axis,
            choice=choice,
            convection=convection,
            diffusion=diffusion,
            orientation=tuple(
                product_of([("*", s), *(("*", f) for _, f in weight)]) for s in signs
            ),
            nonlinear=j in carriers,
            fitted=bool(diffusion and j not in carriers and (varies or mixed)),
            stated=stated if choice in ("auto", "upwind") else (),
            mixed=mixed if choice in ("auto", "upwind") else {},
            length=roles.box.spans[axis][1] - roles.box.spans[axis][0],
        )
        radial = fluxes[0].radial if fluxes else bool(roles.form.power) and axis == 0
        flux = node("correction", unknown_node("field", j), value=transport)
        return transport, product_of([*weight, ("*", along_axis(flux, axis, bool(radial)))])


def _varies_along(root: Node, axis: int) -> bool:
    data = [part.value[0] for part in walk([root]) if part.op == "velocity"]
    return any(axis in axes_of(part) for part in (root, *data))


def _total(monomials: Sequence[Monomial], without: Sequence[Factor] = ()) -> Node:
    products = []
    for one in monomials:
        outer = list(one.outer)
        for factor in without:
            outer.remove(factor)
        products.append(product_of([*outer, *one.inner]))
    return sum_of(products)


def mass_of(equation: Node, j: int) -> Node | None:
    """Return the coefficient of a field's rate."""
    found = coefficients_of(equation, j, 0).get("dt")
    return _total(found) if found else None


def with_transport(
    closure: Closure, j: int, equation: Node, root: Node, choice: str
) -> tuple[Node, list[Transport]]:
    """Return `root` as a `choice` of convection has it, and the transports of field j.

    `root` is the field's `equation`, or that without its rate.
    By default an incompressible flow's own velocities stay central. On the staggered grid that
    conserves their energy, and they form no shocks.
    """
    roles = closure.roles
    is_solid = any(j in group for group in roles.displacements)
    if choice == "central" or is_solid or (choice == "auto" and j in flow_velocities(closure)):
        return root, []
    reader = _Reader(closure, j)
    marked, rest = (reader.with_velocities(with_drift_fluxes(a)) for a in (equation, root))
    found = [one for axis in roles.box.axes if (one := reader.correction(marked, axis, choice))]
    if not found:
        return root, []
    return sum_of([rest, *(term for _, term in found)]), [transport for transport, _ in found]
