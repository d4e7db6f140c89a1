"""Which condition closes which field on the edge of each cut, and what is missing or too much."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from .._errors import quoted
from .._graph.nodes import FUNCTIONALS, Node, walk
from .._graph.switches import may_jump
from .._graph.terms import factors_of, is_product, is_sum, joined
from .._problem.model import Equation
from .balances import links_of, unbalanced
from .roles import Roles, Use


class CutRule(NamedTuple):
    label: str
    root: Node
    fields: tuple[int, ...]  # whose value it determines; a vector's components, along the normal
    alone: bool  # it states that field's value, with no other field or derivative in it


@cache
def local_fields(root: Node) -> frozenset[int]:
    parts = walk([root], stop=lambda part: part.op in FUNCTIONALS)
    return frozenset(part.value for part in parts if part.op == "field")


def is_affine(root: Node, fields: frozenset[int]) -> bool:
    if root.op == "field" or not local_fields(root) & fields:
        return True
    if is_product(root):
        moving = [factor for factor in factors_of(root) if local_fields(factor[1]) & fields]
        return len(moving) == 1 and moving[0][0] == "*" and is_affine(moving[0][1], fields)
    linear = is_sum(root) or root.op in ("d", "neg")
    return linear and all(is_affine(arg, fields) for arg in root.args)


class CutConditions:
    def __init__(self, roles: Roles) -> None:
        self.roles, self.names, fields = roles, roles.form.fields, range(roles.size)
        self.spread = [j for j in fields if any(roles.is_spread(j, a) for a in roles.box.axes)]
        self.complaints: list[str] = []
        self.counts: dict[str, tuple[int, int, int]] = {}  # as `Closure.counts`
        self.links = links_of(roles)
        """For each field that stands for the flow through a face, the axis across that."""
        hubs = (j for j in fields if all(roles.locations[j]) and j not in self.spread)
        flows = ({a: u for u, a in roles.partners(j) if u not in self.spread} for j in hubs)
        self.flows = [tuple(u for _, u in sorted(flow.items())) for flow in flows if flow]
        """The vectors of first-order systems, which take a condition on their normal part."""
        self.carried = [
            j
            for j in fields
            if any(use.row == j and use.axes for use in roles.held_by(j))
            and not (j in self.spread or roles.partners(j))
        ]
        self.rules = [self._matched(cut.name, lines) for cut, lines in roles.box.cuts.items()]
        """Those of each cut."""
        if self.rules:
            self.complaints += self._unsupported()
        self.groups = self._groups()
        """For each field with a condition, all whose values are found together with its own."""

    @property
    def roots(self) -> list[Node]:
        return [rule.root for rules in self.rules for rule in rules]

    @property
    def unstated(self) -> dict[int, list[bool]]:
        """The carried fields that lack a condition on some cut, and on which they do."""
        found = {
            j: [not any(j in r.fields for r in own) for own in self.rules] for j in self.carried
        }
        return {j: lacking for j, lacking in found.items() if any(lacking)}

    def is_stated(self, j: int) -> bool:
        """Say whether a field's value is data on all cuts."""
        return all(any(r.alone and r.fields == (j,) for r in rules) for rules in self.rules)

    def _groups(self) -> dict[int, frozenset[int]]:
        every = [rule for rules in self.rules for rule in rules]
        closed = sorted({j for rule in every for j in rule.fields})
        joins = np.zeros((self.roles.size,) * 2, bool)
        for rule in every:
            joins[rule.fields[0], [j for j in local_fields(rule.root) if j in closed]] = True
        group = connected_components(joins, directed=False)[1]
        return {j: frozenset(k for k in closed if group[k] == group[j]) for j in closed}

    def _score(self, root: Node, j: int) -> float:
        own = {len(use.axes) for use in self.roles.uses(root) if use.row == j}
        if not own or not (j in self.spread or j in self.carried or j in self.links):
            return -100
        return (4 if j in self.spread else 1) + (1 in own) / 2

    def _matched(self, name: str, lines: Sequence[Equation]) -> list[CutRule]:
        roles, waiting = self.roles, []
        rules: list[CutRule] = []
        for label, stated in lines:
            root = joined(roles.expander.terms(stated))
            uses = {use for use in roles.uses(root) if use.row < roles.size}
            flow = next((f for f in self.flows if {Use(u) for u in f} <= uses), None)
            if cause := self._refusal(root, uses):
                self.complaints.append(f'{name}: "{label}" {cause}')
            elif flow and len(flow) == len(roles.box.axes) and flow not in (r[2] for r in rules):
                rules.append(CutRule(label, root, flow, False))
            else:
                waiting.append(CutRule(label, root, (), len(uses) == 1 and not min(uses).axes))
        free = [j for j in range(roles.size) if not any(j in rule.fields for rule in rules)]
        scores = np.array([[self._score(rule.root, j) for j in free] for rule in waiting])
        scores = scores.reshape(len(waiting), len(free))
        chosen = dict(zip(*linear_sum_assignment(scores, True), strict=True))
        for k, rule in enumerate(waiting):
            if k in chosen and scores[k, chosen[k]] > 0:
                rules.append(rule._replace(fields=(free[chosen[k]],)))
            else:
                self.complaints.append(f'{name}: "{rule.label}" {self._surplus(rule.root)}')
        closed = {j for rule in rules for j in rule.fields}
        cure = f"Add one to '{name}' or to 'all'."
        if not self.complaints:
            for j in (j for j in self.spread if j not in closed):
                self.complaints.append(f"{name}: '{self.names[j]}' needs a condition. {cure}")
            for flow in (flow for flow in self.flows if not closed >= set(flow)):
                self.complaints.append(
                    f"{name}: the flow of {quoted([self.names[u] for u in flow])} through it needs "
                    f'a condition, such as "{self._across(flow)} = 0". {cure}'
                )
        fewest = len(self.spread) + len(self.flows)
        self.counts[name] = fewest, max(fewest + len(self.carried), len(rules)), len(lines)
        return rules

    def _across(self, flow: Sequence[int]) -> str:
        return " + ".join(f"{self.names[u]}*dn({'xyz'[self.links[u]]})" for u in flow)

    def _refusal(self, root: Node, uses: set[Use]) -> str | None:
        if any(use.rate or len(use.axes) > 1 for use in uses):
            return "holds dt or a second derivative of a field, which a cut does not take."
        parts = (part for part in walk([root]) if may_jump(part))
        if any(self.roles.uses(part) for part in parts):
            return "jumps with the unknowns, which a cut does not take. Smooth it, as by tanh."
        return None

    def _surplus(self, root: Node) -> str:
        roles, held = self.roles, local_fields(root)
        if any(roles.curvatures_of(j) for j in held):
            return (
                "is a second condition on one field. A cut cannot be clamped: it takes one on the "
                "field and one on its Laplacian."
            )
        for j in (j for j in held if j not in self.spread and roles.partners(j)):
            if all(roles.locations[j]):
                return (
                    f"states '{self.names[j]}', which a cut does not take. State the flow through "
                    "it, or a traction; or eliminate the flow, and solve an equation of second "
                    f"order for '{self.names[j]}'."
                )
        return "is one condition too many. Remove it."

    def _unsupported(self) -> Iterator[str]:
        roles = self.roles
        for j in (j for j in range(roles.size) if unbalanced(roles.equations[j])):
            yield (
                f'with a cut, a second derivative may only be multiplied and added, and "'
                f'{roles.labels[j]}" does more to one. Give it a field of its own.'
            )
        box = roles.box
        for label, root in (*box.scalar_equations, *box.outputs):
            for part in (part for part in walk([root]) if part.op in ("integral", "mean")):
                if any(p.op == "at" and "x" in p.uses for p in walk(part.args)):
                    yield (
                        f'"{label}" integrates a line from at(...), which a box with cuts does not '
                        "take. Name a side, as in mean(f, left), or give limits."
                    )
                elif any(cut.name == part.value for cut in box.cuts) and part.args[0].order > 1:
                    yield f'"{label}" holds a second derivative, which an edge does not have.'
        if roles.clamped:
            yield "a box with a cut cannot have a clamped side. State the Laplacian there."
