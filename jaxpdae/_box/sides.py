"""Which condition closes which field on each side of a box, and what is missing or too much."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._errors import quoted
from .._graph.nodes import AXES, STATE, Node, node, number, rate_of, rewriter, unknown_node
from .._graph.terms import ONE, factors_of, is_product, joined, product_of, sum_of
from .._problem.model import Equation
from .._problem.vectors import Side, along_axis
from .high_order import unsupported
from .roles import Roles, Use


class Rule(NamedTuple):
    """The condition that a field has on one side."""

    label: str
    root: Node
    slope: bool  # it holds a derivative across the side
    alone: bool  # it states the field's value, with no other field or derivative in it
    along: bool  # it holds a derivative along the side
    to_corners: bool  # it holds on the slots at the side's ends too


class Linear(NamedTuple):
    """The data in the condition value*u + slope*du/dx + rest = 0. None stands for zero."""

    value: Node | None
    slope: Node | None
    rest: Node | None


class Closure:
    def __init__(self, roles: Roles) -> None:
        self.roles, self.names = roles, roles.form.fields
        self.rules: dict[tuple[int, Side], Rule] = {}
        self.ghost_rules: dict[tuple[int, Side], Rule] = {}
        """The second condition of a clamped field, on its slope."""
        self.complaints: list[str] = []
        self.notes: list[str] = []
        self.counts: dict[Side, tuple[int, int, int]] = {}  # the fewest, the most, those given
        self.outflows: list[tuple[int, Side]] = []  # nothing may enter here, as nothing is stated
        self.clamps: set[tuple[int, Side]] = set()
        """The rules that do not hold their field, and so constrain the cells beside the side."""
        for side, given in roles.box.conditions.items():
            self._close(side, given)
        self.complaints = unsupported(roles) or self.complaints
        roots = [*roles.equations, *(rule.root for rule in self.rules.values())]
        self.floating = [
            j for j in range(roles.size) if not any(roles.shows_value(root, j) for root in roots)
        ]
        """The fields that are fixed only up to a constant."""
        for j in (j for j in range(roles.size) if j not in roles.evolving + roles.multipliers):
            if any(field == j for field, _ in self.outflows) and not any(
                k == j for k, _ in self.rules
            ):
                self.complaints.append(f"'{self.names[j]}' needs a condition where it enters.")

    def is_open(self, field: int, side: Side) -> bool:
        """Say whether a field that has nodes on the side obeys its own equation there."""
        moved = {self.roles.velocity(j): j for group in self.roles.displacements for j in group}
        rule = self.rules.get((moved.get(field, field), side))
        return not self.roles.locations[field][side.axis] and (rule is None or rule.slope)

    def _is_axis(self, side: Side) -> bool:
        return bool(self.roles.form.power) and side == (0, 0) and self.roles.box.spans[0][0] == 0

    def _add(self, field: int, side: Side, label: str, root: Node) -> None:
        self.rules[field, side] = self._rule(field, side, label, root)

    def _rule(self, field: int, side: Side, label: str, root: Node) -> Rule:
        root = joined(self.roles.expander.terms(root))
        uses = [use for use in self.roles.uses(root) if use.row < self.roles.size]
        across = [use.row for use in uses if use.axes == (side.axis,)]
        slope = field in across or (bool(across) and self.roles.locations[field][side.axis])
        along = any(len(use.axes) == 1 and use.axes != (side.axis,) for use in uses)
        to_corners = self._needs_corners(field) and all(len(use.axes) < 2 for use in uses)
        return Rule(label, root, slope, uses == [Use(field)], along, to_corners)

    def _needs_corners(self, field: int) -> bool:
        """Say whether a second derivative of the field is taken along a side.

        It reaches the corners, where an extrapolated value would be too rough for it.
        """
        roles = self.roles
        inside = (use for j in roles.rows for use in roles.held_by(j) if len(use.axes) > 2)
        roots = (root for lines in roles.box.conditions.values() for _, root in lines)
        on_sides = (use for root in roots for use in roles.uses(root) if len(use.axes) > 1)
        return any(use.row == field for use in (*inside, *on_sides))

    def _add_for_rate(self, field: int, rate: int, side: Side) -> None:
        """Give the helper for a field's rate the time derivative of that field's condition."""

        def known(part: Node) -> Node:
            own = part.op == "dt" and self.roles.uses(part) == {Use(field, (), True)}
            return unknown_node("field", rate) if own else part

        rule = self.rules[field, side]
        terms = self.roles.expander.terms(node("dt", rule.root))
        root = joined(
            [term._replace(core=rewriter(known)(rate_of(*term.core.args))) for term in terms]
        )
        self._add(rate, side, rule.label, root)

    def _close(self, side: Side, stated: tuple[Equation, ...]) -> None:
        roles, fields, given = self.roles, range(self.roles.size), list(stated)
        spread = [j for j in fields if roles.is_spread(j, side.axis)]
        rates = {
            j: rate
            for j, rate in roles.form.rates.items()
            if rate in spread or roles.is_clamped(j, side.axis)
        }
        clamped = {j: stated[k] for (j, at), k in roles.clamped.items() if at == side}
        for j, line in clamped.items():
            self.ghost_rules[j, side] = self._rule(j, side, *line)
            given.remove(line)
        # A clamped field's helpers obey their own equations on the side.
        spread = [j for j in spread if j in clamped or roles.owner(j) not in clamped]
        spread = [j for j in spread if j not in rates.values()]
        scores = np.array([[self._score(c.root, j, side, spread) for j in fields] for c in given])
        chosen = dict(
            zip(*linear_sum_assignment(scores.reshape(-1, roles.size), True), strict=True)
        )
        for k, (label, root) in enumerate(given):
            if k in chosen and scores[k, chosen[k]] > 0:
                self._add(int(chosen[k]), side, label, root)
            else:
                self.complaints.append(
                    f'{side.name}: "{label}" is one condition too many. Remove it.'
                )
        for j in (j for j in spread if (j, side) in self.rules):
            self._check_clamp(j, side)
        for j in (j for j in rates if (j, side) in self.rules):
            self._add_for_rate(j, rates[j], side)
        pairs = [pair[:2] for pair in roles.pairs if pair.axis == side.axis]
        paired = {j for pair in pairs for j in pair}
        carried = [j for j in fields if Use(j, (side.axis,)) in roles.held_by(j)]
        carried = [j for j in carried if not roles.is_spread(j, side.axis) and j not in paired]
        if self._is_axis(side):
            for j in (j for j in fields if (j, side) not in self.rules):
                field = unknown_node("field", j)
                even = roles.locations[j][0] or roles.is_clamped(j, 0)
                self._add(j, side, "symmetry", along_axis(field, 0) if even else field)
            self.counts[side] = 0, roles.size, len(given)
            return
        for j in (j for j in fields if j in roles.multipliers):
            for partner in (p for p, axis in roles.partners(j) if axis == side.axis):
                self._check_constraint(side, j, partner)
        waves = [pair for pair in pairs if not set(pair) & {*spread, *roles.multipliers}]
        waves = waves[:1] if len({*paired}) < 2 * len(pairs) else waves
        held = {
            p
            for j in roles.multipliers
            if j in fields
            for p, a in roles.partners(j)
            if a == side.axis
        }
        missing: list[tuple[int, ...]] = [
            (j,) for j in spread if j not in held and (j, side) not in self.rules
        ]
        if waves and not any((j, side) in self.rules for j in paired):
            missing.append(waves[0])
        for group in missing:
            if group[0] in roles.box.curvatures:
                name = self.names[roles.owner(group[0])]
                self.complaints.append(
                    f"{side.name}: '{name}' needs two conditions, as the equations differentiate "
                    f"it four times by {AXES[side.axis]}. Give two of {name}, its slope, "
                    f"{self.names[group[0]]} and the slope of that."
                )
                continue
            names = " or ".join(quoted([self.names[j]]) for j in group)
            self.complaints.append(
                f"{side.name}: {names} needs a condition, as the equations differentiate it by "
                f"{AXES[side.axis]}. Add one to '{side.name}' or to 'all'."
            )
        self.outflows += [(j, side) for j in carried if (j, side) not in self.rules]
        fewest = len({*spread, *held}) + len(waves) + len(clamped)
        self.counts[side] = (
            fewest,
            max(fewest + len(carried), len(stated) * (not self.complaints)),
            len(stated),
        )

    def _score(self, root: Node, field: int, side: Side, spread: list[int]) -> float:
        uses, needs = self.roles.uses(root), field in spread
        own = {use.axes for use in uses if use.row == field}
        if (side.axis,) in own:
            return 5 if needs else 2.5
        if () in own:
            return (4 if needs else 2) + 0.1 * (not self.roles.locations[field][side.axis])
        # A second condition on one field may stand in for another's, as at a clamped edge.
        coupled = {use.row for use in self.roles.held_by(field)}
        coupled |= {j for j in self.roles.rows if Use(field) in self.roles.held_by(j)}
        stands_in = needs and any(use.axes == (side.axis,) and use.row in coupled for use in uses)
        return 0.5 if own else 0.1 if stands_in else -100

    def _check_clamp(self, field: int, side: Side) -> None:
        rule = self.rules[field, side]
        held = {use.row for use in self.roles.uses(rule.root)}
        if field in held:
            return
        self.clamps.add((field, side))
        if self.roles.curvatures_of(owner := self.roles.owner(field)):
            self.complaints.append(
                f'{side.name}: "{rule.label}" does not fit beside the other condition on '
                f"'{self.names[owner]}'. State its value or its slope, and a higher derivative."
            )
        elif {field, *held} & set(self.roles.evolving):
            self.complaints.append(
                f"{side.name}: '{self.names[field]}' has no condition of its own, and "
                f'"{rule.label}" can stand in for one only in a problem without t. State a flow by '
                "its velocity and pressure, or leave out t for the steady state."
            )

    def _check_constraint(self, side: Side, multiplier: int, partner: int) -> None:
        """Either the flow through a side is given, or the multiplier there."""
        own, other = (self.rules.get((j, side)) for j in (multiplier, partner))
        name, flow = self.names[multiplier], self.names[partner]
        states_multiplier = own is not None and not own.slope
        if other is not None and not other.slope:
            if own is not None and states_multiplier:
                self.complaints.append(
                    f'{side.name}: "{other.label}" and "{own.label}" cannot both hold, as '
                    f"'{name}' follows from '{flow}'. Keep one."
                )
        elif other is None:
            if own is None:
                self.complaints.append(
                    f"{side.name}: '{flow}' needs a condition. State it for a wall or an inlet, "
                    f"or state '{name}' for an outlet."
                )
        elif not states_multiplier and Use(multiplier) not in self.roles.uses(other.root):
            self._add(multiplier, side, f"{name} = 0", unknown_node("field", multiplier))
            others = (p for p, axis in self.roles.partners(multiplier) if axis != side.axis)
            if any(
                not t.core.order and "dt" not in t.core.uses
                for p in others
                for t in self.roles.terms(p)
            ):
                self.notes.append(
                    f"the outlet on the {side.name} has no condition for '{name}', so it was given "
                    f"{name} = 0, which a force along that side may not allow. State it there."
                )


def linear_parts(root: Node, field: int, axis: int) -> Linear | None:
    """Take a condition apart, if it is linear in one field and its derivative along the axis."""
    if not root.uses & STATE:
        return Linear(None, None, root)
    if root.op == "field" and root.value == field:
        return Linear(ONE, None, None)
    if root.op == "d" and root.value == (axis, False):
        inner = root.args[0]
        return Linear(None, ONE, None) if inner.op == "field" and inner.value == field else None
    if root.op == "neg" or is_product(root):
        data = [factor for factor in factors_of(root) if not factor[1].uses & STATE]
        (sign, inner), *more = (factor for factor in factors_of(root) if factor[1].uses & STATE)
        parts = None if more or sign == "/" else linear_parts(inner, field, axis)
        return parts and Linear(*(p and product_of([*data, ("*", p)]) for p in parts))
    if root.op != "chain" or root.value[0] not in ("+", "-"):
        return None
    signed = [
        arg if sign == "+" else node("chain", number(-1), arg, value=("*",))
        for sign, arg in zip(("+", *root.value), root.args, strict=True)
    ]
    each = [linear_parts(arg, field, axis) for arg in signed]
    if None in each:
        return None
    columns = ([part for part in column if part] for column in zip(*each, strict=True))
    return Linear(*(sum_of(column) if column else None for column in columns))
