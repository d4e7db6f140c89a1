"""Whether a problem suits the fast path, and its equations sorted into the parts that it needs.

The fast path wants every stiff or constrained part to have constant coefficients:

    an evolving field   mass*dt(u) - sum of b*dxx(u) + decay*u + push*dx(p) + rest = 0
    an elliptic field   the same without mass and push, and with other fields alone in the rest
    a multiplier p      sum of weight*dx(u) + data = 0

The rest may be anything of first order, as it is stepped explicitly.
"""

from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter

from .._graph.nodes import STATE, Node
from .._graph.terms import Term, joined
from .._problem.vectors import Side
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
    flow: list[Term] = field(default_factory=list)  # all but the mass and the push


def _is_field(part: Node, j: int) -> bool:
    return part.op == "field" and part.value == j


class Separable:
    def __init__(self, closure: Closure) -> None:
        self.closure, roles = closure, closure.roles
        self.roles: Roles = roles
        if len(roles.rows) > roles.size:
            raise Unsuited("it has scalars, or functionals in its equations")
        if not roles.evolving:
            raise Unsuited("nothing evolves")
        self.evolving, self.multipliers = roles.evolving, roles.multipliers
        self.parts = [self._sorted(j) for j in roles.rows]
        self.flows = [joined(parts.flow) for parts in self.parts]
        others = [j for j in roles.rows if j not in (*self.evolving, *self.multipliers)]
        needs = {j: {u.row for t in self.parts[j].rest for u in roles.uses(t.core)} for j in others}
        try:
            self.elliptic = [j for j in TopologicalSorter(needs).static_order() if j in others]
        except CycleError:
            raise Unsuited("an equation without dt is nonlinear, or coupled to another") from None
        self.conditions = {key: self._linear(*key) for key in closure.rules}
        self._check_constraints()

    def _unsuited(self, j: int, cause: str) -> Unsuited:
        return Unsuited(f'"{self.roles.labels[j]}" {cause}')

    def _sorted(self, j: int) -> Parts:
        roles, parts = self.roles, Parts()
        curved, waves = bool(roles.form.power), j in roles.form.rates.values()
        for term in roles.terms(j):
            constant, core = term
            inner, (axis, radial) = (
                (core.args[0], core.value) if core.op == "d" else (core, (0, None))
            )
            conservative = radial == (curved and axis == 0)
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
                    continue
            parts.flow.append(term)
            if _is_field(core, j):
                parts.decay = constant
            elif conservative and inner.value == (axis, False) and _is_field(inner.args[0], j):
                parts.spread[axis] = constant
            elif "dt" in core.uses:
                raise self._unsuited(j, "has a mass that is not constant")
            elif core.order > 1 and not waves:
                raise self._unsuited(j, "has a second derivative that is not plain diffusion")
            elif any(use.row in self.multipliers for use in roles.uses(core)):
                raise self._unsuited(
                    j, "holds a multiplier other than by a constant times its slope"
                )
            elif j in self.multipliers and core.uses & STATE:
                raise self._unsuited(j, "is more than a divergence")
            else:
                parts.rest.append(term)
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
