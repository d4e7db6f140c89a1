"""The uses of third and fourth derivatives that the stencils of a box cannot close at its sides."""

from collections.abc import Iterator

from .._graph.nodes import AXES, walk
from .._problem.vectors import Side
from .roles import Roles, Use


def unsupported(roles: Roles) -> list[str]:
    """Return a complaint for each use of the first kind that is found."""
    for check in (_odd_order, _free_edge, _open_beside_a_clamp, _second_derivative_in_condition):
        if found := [
            f"{at.name}: {text}" for at in roles.box.conditions for text in check(roles, at)
        ]:
            return found
    return []


def _odd_order(roles: Roles, side: Side) -> Iterator[str]:
    """A third derivative alone needs more conditions at one end than at the other."""
    uses = [use for root in roles.equations[: roles.size] for use in roles.as_typed(root)]
    for j in range(roles.form.declared):
        own = [use.axes for use in uses if use.row == j]
        highest = max((axes.count(side.axis) for axes in own), default=0)
        if highest % 2 and any(len(axes) > 2 and side.axis in axes for axes in own):
            axis = AXES[side.axis]
            yield (
                f"the highest derivative of '{roles.form.fields[j]}' by {axis} is of odd order, "
                f"which a box takes only if {axis} is periodic. Make it so, or solve on a line."
            )


def _free_edge(roles: Roles, side: Side) -> Iterator[str]:
    """A plate's free edge would need derivatives along it, and a force in its corners."""
    held = [{use.row for use in roles.uses(root)} for _, root in roles.box.conditions[side]]
    for j in range(roles.form.declared):
        helpers = set(roles.curvatures_of(j))
        own = [rows for rows in held if rows & {j, *helpers}]
        if len(own) > 1 and all(rows & helpers for rows in own):
            yield (
                f"all conditions on '{roles.form.fields[j]}' hold its second or third derivative, "
                "as at a plate's free edge. In a box one must be on its value or its slope alone."
            )


def _is_stated(roles: Roles, field: int, side: Side) -> bool:
    """Say whether a condition on this side holds the field's value and no other field."""
    held = (roles.uses(root) for _, root in roles.box.conditions[side])
    return any({use for use in uses if use.row < roles.size} == {Use(field)} for uses in held)


def _open_beside_a_clamp(roles: Roles, side: Side) -> Iterator[str]:
    """Where nodes on a side obey their equation, only a field's own slope is known there."""
    for j in range(roles.form.declared):
        if not roles.is_clamped(j, side.axis) or _is_stated(roles, j, side):
            continue
        roots = [roles.equations[k] for k in range(roles.size) if roles.owner(k) == j]
        outer = [p for p in walk(roots) if p.op == "d" and p.value[0] == side.axis]
        inner = [p.args[0] for p in walk([q.args[0] for q in outer]) if p in outer]
        held = (use for part in inner if part.args for use in roles.uses(part))
        if any(roles.owner(use.row) == j for use in held):
            yield (
                f"'{roles.form.fields[j]}' is clamped on the opposite side, and its value is not "
                "stated on this one. A box takes that only for a constant times lap(lap(...)). "
                "If this side is a plane of symmetry, solve for both halves."
            )


def _second_derivative_in_condition(roles: Roles, side: Side) -> Iterator[str]:
    """These are the second derivatives that no helper stands for."""

    def seconds(at: Side) -> Iterator[tuple[str, Use]]:
        for label, root in roles.box.conditions[at]:
            yield from ((label, use) for use in roles.uses(root) if len(use.axes) > 1)

    for label, (j, axes, _) in seconds(side):
        name, across = roles.form.fields[j], axes.count(side.axis)
        if helpers := roles.curvatures_of(roles.owner(j)):
            if across > 1:
                yield (
                    f"\"{label}\" holds a second derivative of '{name}' that the equations do not. "
                    f"Write it as they do, with {roles.form.fields[helpers[0]]}."
                )
        elif across == 1 or (across == 2 and (len(axes) > 2 or not roles.locations[j][side.axis])):
            yield f"\"{label}\" holds a derivative of '{name}' that a box cannot take on a side."
        elif not across and any(
            use.row == j and side.axis in use.axes
            for other in roles.box.conditions
            if other.axis in axes
            for _, use in seconds(other)
        ):
            yield (
                f"\"{label}\" spreads '{name}' along this side, and a condition on the next side "
                "does too. A box has no equation for the corner between them."
            )
