"""Whether a problem suits the fast path, and its equations sorted into the parts that it needs.

The fast path wants every stiff or constrained part to have constant coefficients:

    an evolving field   mass*dt(u) - sum of b*dxx(u) + decay*u + push*dx(p) + rest = 0
    an elliptic field   the same without mass and push, and with other fields alone in the rest
    a multiplier p      sum of weight*dx(u) + data = 0

The rest may be anything of first order, as it is stepped explicitly.

A flow whose density *varies* may have any mass and any push that are free of derivatives. Its
multiplier is then found by iteration. Diffusion that is not plain counts among the rest.
"""

from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter

from .._graph.nodes import STATE, Node, walk
from .._graph.operations import jumps
from .._graph.terms import Term, factors_of, is_product, is_sum, joined
from .._problem.vectors import Side
from .data import has_regions
from .roles import Roles
from .sides import Closure, Linear, linear_parts


class Unsuited(Exception):
    """Says why a problem needs the general path."""


@dataclass
class Parts:
    """The constants of one equation."""

    mass: Node | None = None
    decay: Node | None = None
    spread: dict[int, Node] = field(default_factory=dict)  # -b, by axis
    slopes: dict[int, tuple[int, Node]] = field(
        default_factory=dict
    )  # axis -> (field, push or weight)
    rest: list[Term] = field(default_factory=list)
    flow: list[Term] = field(default_factory=list)  # all but a constant mass and the push
    push: Term | None = None  # the whole term
    stores: list[Term] = field(default_factory=list)  # those with dt, if the mass is not constant


def _is_field(part: Node, j: int) -> bool:
    return part.op == "field" and part.value == j


def _is_affine_in_rates(part: Node) -> bool:
    if "dt" not in part.uses or part.op == "dt":
        return all("dt" not in arg.uses for arg in part.args)
    if is_product(part):
        (sign, inner), *more = (factor for factor in factors_of(part) if "dt" in factor[1].uses)
        return not more and sign == "*" and _is_affine_in_rates(inner)
    return (part.op == "neg" or is_sum(part)) and all(map(_is_affine_in_rates, part.args))


class Separable:
    def __init__(self, closure: Closure) -> None:
        self.closure, roles = closure, closure.roles
        self.roles: Roles = roles
        if roles.box.cuts:
            raise Unsuited("the box has cuts")
        if len(roles.rows) > roles.size:
            raise Unsuited("it has scalars, or functionals in its equations")
        if not roles.evolving:
            raise Unsuited("nothing evolves")
        self.evolving, self.multipliers = roles.evolving, roles.multipliers
        self.pushed = {u for p in self.multipliers for u, _ in roles.partners(p)} & {*self.evolving}
        self.varies = any(
            not self._has_plain_mass(u) or any(self._varying_push(u, t) for t in roles.terms(u))
            for u in self.pushed
        )
        self.only_explicit = False
        """Some diffusion is not plain, so no step can take it implicitly."""
        self.parts = [self._sorted(j) for j in roles.rows]
        self.in_order = self._ordered_by_rates()
        """The evolving fields, each after those whose rates its equation holds."""
        self.flows = [joined(parts.flow) for parts in self.parts]
        others = [j for j in roles.rows if j not in (*self.evolving, *self.multipliers)]
        needs = {j: {u.row for t in self.parts[j].rest for u in roles.uses(t.core)} for j in others}
        try:
            self.elliptic = [j for j in TopologicalSorter(needs).static_order() if j in others]
        except CycleError:
            raise Unsuited("an equation without dt is nonlinear, or coupled to another") from None
        self.conditions = {key: self._linear(*key) for key in closure.rules}
        self._check_constraints()
        flows = {(u, a) for p in self.multipliers for a, (u, _) in self.parts[p].slopes.items()}
        rules = (one for (j, side), one in closure.rules.items() if (j, side.axis) in flows)
        roots = [one.root for one in rules if not one.slope]
        roots += [self.flows[p] for p in self.multipliers]
        self.constraints_move = any("t" in root.uses for root in roots)
        if self.varies and self.constraints_move:
            raise Unsuited("its density varies, and what flows in or out depends on t")

    @property
    def carries_density(self) -> bool:
        """Whether a field, and not just data, makes the masses or the pushes vary."""
        terms = (t for u in self.pushed for t in (*self.parts[u].stores, self.parts[u].push) if t)
        held = {use.row for term in terms for use in self.roles.uses(term.core)}
        return bool(held - {*self.pushed, *self.multipliers})

    def _unsuited(self, j: int, cause: str) -> Unsuited:
        return Unsuited(f'"{self.roles.labels[j]}" {cause}')

    def _has_plain_mass(self, j: int) -> bool:
        cores = (core for _, core in self.roles.terms(j) if "dt" in core.uses)
        return all(core.op == "dt" and _is_field(core.args[0], j) for core in cores)

    def _varying_push(self, j: int, term: Term) -> tuple[int, int] | None:
        """Return the multiplier and the axis, if a term is its slope times a coefficient."""
        factors, roles = factors_of(term.core), self.roles
        sloped = [factor for factor in factors if factor[1].order or "dt" in factor[1].uses]
        if len(factors) < 2 or len(sloped) != 1 or sloped[0][0] != "*" or sloped[0][1].op != "d":
            return None
        inner, (axis, radial) = sloped[0][1].args[0], sloped[0][1].value
        held = {use.row for one in factors if one is not sloped[0] for use in roles.uses(one[1])}
        if radial or inner.op != "field" or held & {*self.multipliers, *self.pushed}:
            return None
        is_push = inner.value in self.multipliers and (inner.value, axis) in roles.partners(j)
        return (inner.value, axis) if is_push else None

    def _check_store(self, j: int, core: Node) -> None:
        """A rate must follow from one division at each slot."""
        uses = self.roles.uses(core)
        others = {use.row for use in uses if use.rate} - {j}
        is_open = any(self.closure.is_open(j, side) for side in self.roles.box.conditions)
        # Such a product is formed between the cells, where it mixes their rates.
        on_faces = core.order and any(has_regions(p) or jumps(p) for p in walk([core]))
        if on_faces or not _is_affine_in_rates(core) or any(u.rate and u.axes for u in uses):
            raise self._unsuited(j, "is not a mass times a rate")
        if others - (set(self.evolving) - self.pushed) or (others and is_open):
            raise self._unsuited(j, "holds a rate that no formula gives")
        if j not in self.evolving or any(use.row in self.multipliers for use in uses):
            raise self._unsuited(j, "has a mass that is not constant")

    def _ordered_by_rates(self) -> list[int]:
        held = {j: {u.row for u in self.roles.held_by(j) if u.rate} - {j} for j in self.evolving}
        try:
            return list(TopologicalSorter(held).static_order())
        except CycleError:
            raise Unsuited("two equations hold each other's rates") from None

    def _sorted(self, j: int) -> Parts:
        roles, parts = self.roles, Parts()
        stores = self.varies and not self._has_plain_mass(j)
        curved, waves = bool(roles.form.power), j in roles.form.rates.values()
        for term in roles.terms(j):
            constant, core = term
            inner, (axis, radial) = (
                (core.args[0], core.value) if core.op == "d" else (core, (0, None))
            )
            conservative = radial == (curved and axis == 0)
            if stores and "dt" in core.uses:
                self._check_store(j, core)
                parts.stores.append(term)
                parts.flow.append(term)
                self.only_explicit = True
                continue
            if j in self.pushed and (push := self._varying_push(j, term)):
                if push[1] in parts.slopes:
                    raise self._unsuited(j, "joins several constraints or flows")
                parts.slopes[push[1]], parts.push = (push[0], constant), term
                continue
            if core.op == "dt" and _is_field(core.args[0], j):
                parts.mass = constant
                continue
            if core.op == "d" and inner.op == "field" and (inner.value, axis) in roles.partners(j):
                is_push = inner.value in self.multipliers and not radial
                if is_push or (j in self.multipliers and conservative):
                    if axis in parts.slopes:
                        raise self._unsuited(j, "joins several constraints or flows")
                    parts.slopes[axis] = inner.value, constant
                    parts.flow += [] if is_push else [term]
                    parts.push = term if is_push else None
                    continue
            parts.flow.append(term)
            is_plain = conservative and inner.value == (axis, False) and _is_field(inner.args[0], j)
            if _is_field(core, j) and not stores:
                parts.decay = constant
            elif is_plain and not stores:
                parts.spread[axis] = constant
            elif "dt" in core.uses:
                raise self._unsuited(j, "has a mass that is not constant")
            elif core.order > 1 and not waves and not (self.varies and j in self.evolving):
                raise self._unsuited(j, "has a second derivative that is not plain diffusion")
            elif any(use.row in self.multipliers for use in roles.uses(core)):
                raise self._unsuited(
                    j, "holds a multiplier other than by a constant times its slope"
                )
            elif j in self.multipliers and core.uses & STATE:
                raise self._unsuited(j, "is more than a divergence")
            else:
                parts.rest.append(term)
                self.only_explicit |= self.varies and core.order > 1
        if j not in (*self.evolving, *self.multipliers) and (not parts.spread or parts.slopes):
            raise self._unsuited(j, "is algebraic, or steady and constrained")
        return parts

    def _linear(self, j: int, side: Side) -> Linear:
        rule = self.closure.rules[j, side]
        found = linear_parts(rule.root, j, side.axis)
        if found is None:
            raise Unsuited(f'the condition "{rule.label}" is not linear in one field')
        if j not in self.evolving and found.value and found.slope:
            raise Unsuited(
                f'the condition "{rule.label}" mixes the value and the slope of a field without dt'
            )
        return found

    def _check_constraints(self) -> None:
        pushed = [u for p in self.multipliers for u, _ in self.parts[p].slopes.values()]
        for p in self.multipliers:
            for axis, (u, _) in self.parts[p].slopes.items():
                matches = {a: one[0] for a, one in self.parts[u].slopes.items()} == {axis: p}
                if not matches or pushed.count(u) > 1:
                    raise self._unsuited(p, "does not match the slopes of its multiplier")
                for side in (
                    Side(axis, end) for end in (0, 1) if not self.roles.box.periodic[axis]
                ):
                    rule = self.closure.rules.get((p, side))
                    if self.closure.is_open(u, side) and (rule is None or rule.slope):
                        raise self._unsuited(p, "has an open side without the multiplier's value")
        if any(self.parts[j].slopes for j in self.evolving if j not in pushed):
            raise Unsuited("a multiplier acts on a field that its constraint does not hold")
