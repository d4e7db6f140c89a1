"""The passes that give a term an unknown of its own, because the stencils cannot take it.

Stencils know first derivatives in t, second derivatives along each axis, and scalars as data.
Whatever goes beyond that gets a *helper*: one more unknown, with an equation that defines it. A
helper is named by the term that it stands for, so that messages speak of what the user wrote.

    dtt(u), dt(dxx(u))          the field v = dt(u), which leaves dt(v) and dxx(v)
    integral(f, 0, x)           the field J, with dx(J) = f and J = 0 at the left
    integral(u) beside fields   the scalar q = integral(u)
    dt(u) in a condition        the scalar w, with the condition u = w; the rest is w's equation

`high_derivatives.py` has the helpers for third and fourth derivatives.
"""

from collections.abc import Iterator
from functools import partial

from .._errors import ProblemError
from .._graph.nodes import (
    FUNCTIONALS,
    IN_X,
    STATE,
    Node,
    Shapes,
    difference,
    node,
    number,
    rate_of,
    rewriter,
    unknown_node,
    walk,
)
from .form import SIDES
from .model import Equation, Model
from .setting import Setting

_X = Node("x", uses=frozenset("x"))


def is_running(current: Node) -> bool:
    return current.op == "integral" and any(limit.op == "x" for limit in current.args[1:])


def replace_running_integrals(setting: Setting, model: Model) -> None:
    shapes = Shapes()
    helpers: dict[Node, Node] = {}

    def from_left(integrand: Node) -> Node:
        if setting.periodic:
            raise ProblemError(
                f"{setting.source}: an integral up to x is not periodic. Use a domain with ends."
            )
        if (key := shapes.of(integrand)) not in helpers:
            weighted = node("chain", integrand, *[_X] * setting.power, value=("*",) * setting.power)
            term = node("integral", integrand, number(setting.x[0]), _X)
            name = model.name_of(term)
            helpers[key] = model.add(
                "field", name, lambda helper: difference(node("dx", helper), weighted), term
            )
            model.conditions[0].append(Equation(f"{name} = 0", helpers[key]))
        return helpers[key]

    def change(current: Node) -> Node:
        if not is_running(current):
            return current
        whole, (low, high) = from_left(current.args[0]), current.args[1:]

        def up_to(limit: Node) -> Node:
            if limit.op == "number" and limit.value == setting.x[0]:
                return number(0)
            return whole if limit.op == "x" else node("at", whole, limit)

        return difference(up_to(high), up_to(low))

    model.rewrite(change)


def _is_plain_rate(current: Node) -> bool:
    return current.op == "dt" and current.args[0].op in ("field", "scalar")


def replace_rates(model: Model) -> None:
    """Leave `dt` only where the scheme takes it.

    On a line that is on expressions of the fields' values, and on scalars in their equations.
    """

    def where_needed(current: Node) -> Node:
        if model.staggered:
            second = current.op == "dt" and "dt" in current.args[0].uses
            return node("dt", rewriter(_expanded)(current.args[0])) if second else current
        if current.op == "dt" and current.args[0].uses & {"dt", "scalar", "nonlocal", *IN_X}:
            return _expanded(current)
        mixed = current.op in IN_X and "dt" in current.uses
        return rewriter(_expanded)(current) if mixed else current

    model.rewrite(where_needed)
    if model.staggered:
        model.rewrite(_expanded, model.outputs)
    else:
        model.rewrite(_expanded, model.scalar_equations, *model.conditions, model.outputs)
    while rate := next(_rates_to_replace(model), None):
        _replace_rate(model, rate)


def _expanded(current: Node) -> Node:
    on_unknowns = current.op == "dt" and current.args[0].uses & STATE
    return rate_of(current.args[0]) if on_unknowns else current


def _replace_rate(model: Model, rate: Node) -> None:
    unknown = rate.args[0]

    def holds_it(current: Node) -> bool:
        parts = walk(current.args if current.op == "dt" else ())
        return any((part.op, part.value) == (unknown.op, unknown.value) for part in parts)

    def define() -> Node:
        return model.add(unknown.op, model.name_of(rate), lambda new: difference(rate, new), rate)

    def replaced(part: Node) -> Node:
        return helper if _is_plain_rate(part) and holds_it(part) else part

    def under_rates(part: Node) -> Node:
        nested = part.op == "dt" and "dt" in part.args[0].uses
        return node("dt", rewriter(replaced)(part.args[0])) if nested else part

    if model.staggered:
        # Other rates stay, since the unknown has conditions on the sides and its helper has none.
        helper = define()
        model.rewrite(replaced, model.outputs)
        model.rewrite(under_rates)
        return
    model.rewrite(lambda part: _expanded(part) if holds_it(part) else part)
    helper = define()
    lines = model.equations if unknown.op == "field" else model.scalar_equations
    definition = lines[-1]
    model.rewrite(replaced)
    lines[-1] = definition


def _rates_to_replace(model: Model) -> Iterator[Node]:
    """Yield the rates under another derivative, and those of scalars outside their equations."""
    for part in walk(model.roots()):
        if (part.op == "dt" or part.op in IN_X) and "dt" in part.args[0].uses:
            yield from filter(_is_plain_rate, walk(part.args))
    if not model.staggered:
        beside_fields = walk(model.roots(model.equations, model.outputs, *model.conditions))
        yield from (p for p in beside_fields if _is_plain_rate(p) and p.args[0].op == "scalar")


def replace_dynamic_conditions(setting: Setting, model: Model) -> None:
    """Hand a condition that holds dt or dxx to a scalar: the value of its field at that end.

    On a staggered grid the values on a side are unknowns already.
    """
    if not model.staggered:
        for side in (0, 1):
            _replace_at_end(setting, model, side)


def _replace_at_end(setting: Setting, model: Model, side: int) -> None:
    lines = model.conditions[side]
    taken: set[int] = set()
    for k, (label, root) in sorted(enumerate(lines), key=lambda pair: pair[1].label):
        local = list(walk([root], stop=lambda part: part.op in FUNCTIONALS))
        held = [p.args[0] for p in local if _is_plain_rate(p)]
        held = held or list(walk([p for p in local if p.op in IN_X and p.order == 2]))
        numbers = {part.value for part in held if part.op == "field"}
        if not numbers:
            continue
        if not numbers - taken:
            raise ProblemError(
                f'{setting.source}, [boundary] {SIDES[side]}: "{label}" is a second condition with '
                "dt or dxx of the same field. Remove one."
            )
        j = min(numbers - taken, key=model.fields.__getitem__)
        taken.add(j)

        equation = partial(_condition_at_end, root, j, setting.x[side])
        name = f"{model.fields[j]} at the {SIDES[side]} end"
        value = model.add("scalar", name, equation, root)
        model.scalar_equations[-1] = model.scalar_equations[-1]._replace(label=label)
        model.end_values[value.value] = j, side
        lines[k] = Equation(label, difference(unknown_node("field", j), value))


def _condition_at_end(root: Node, j: int, place: float, value: Node) -> Node:
    """Return a condition as an equation for the scalar that is field j's value there."""

    def own_rate(part: Node) -> Node:
        return node("dt", value) if _is_plain_rate(part) and part.args[0].value == j else part

    return node("at", rewriter(own_rate)(root), number(place))


def scalar_for(model: Model, term: Node) -> Node:
    model.defined.append(len(model.scalars))
    return model.add("scalar", model.name_of(term), lambda helper: difference(helper, term), term)


def replace_functionals(setting: Setting, model: Model) -> None:
    """Give a scalar to each `at`, `integral` and `mean` that the fields feel."""
    shapes = Shapes()
    helpers: dict[Node, Node] = {}

    def change(current: Node) -> Node:
        if current.op not in FUNCTIONALS or "x" in current.uses:
            return current
        if (key := shapes.of(current)) not in helpers:
            helpers[key] = scalar_for(model, current)
        return helpers[key]

    model.rewrite(change, model.equations, *model.conditions)
    for lines in (model.equations, *model.conditions):
        for label, root in lines:
            if any(part.op in FUNCTIONALS for part in walk([root])):
                raise ProblemError(
                    f'{setting.source} ("{label}"): equations of fields and conditions take `at` '
                    "with fixed places only. Give a number for each, or take the mean of it."
                )
