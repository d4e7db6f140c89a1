"""Rewriting a model as people write it into one that the stencils can take.

Stencils know first derivatives in t, second derivatives in x, and scalars as data. Whatever goes
beyond that gets a *helper*: one more unknown, with an equation that defines it. A helper is named
by the term that it stands for, so that messages speak of what the user wrote.

    dtt(u), dt(dxx(u))          the field v = dt(u), which leaves dt(v) and dxx(v)
    dxxx(u), dxxxx(u)           the field m = dxx(u), which leaves dx(m) and dxx(m)
    integral(f, 0, x)           the field J, with dx(J) = f and J = 0 at the left
    integral(u) beside fields   the scalar q = integral(u)
    dt(u) in a condition        the scalar w, with the condition u = w; the rest is w's equation
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from .._errors import ProblemError
from .._graph.nodes import (
    FUNCTIONALS,
    IN_X,
    STATE,
    Node,
    Shapes,
    difference,
    differentiated,
    node,
    number,
    rate_of,
    rewriter,
    unknown_node,
    walk,
)
from .._graph.printing import spelled
from .form import SIDES
from .setting import Setting

_X = Node("x", uses=frozenset("x"))


class Line(NamedTuple):
    label: str
    root: Node


@dataclass
class Model:
    """The parsed statements. Rewriting changes them in place, and appends the helpers."""

    fields: list[str]
    scalars: list[str]
    equations: list[Line]  # of the fields
    scalar_equations: list[Line]
    conditions: tuple[list[Line], list[Line]]
    outputs: list[Line]
    served: list[int] = field(default_factory=list)  # by each helper field: a declared one
    defined: list[int] = field(default_factory=list)  # the scalars that stand for functionals
    end_values: dict[int, tuple[int, int]] = field(default_factory=dict)  # scalar -> field, side

    def roots(self, *groups: list[Line]) -> list[Node]:
        """Return the expressions of some groups, or of all."""
        return [line.root for group in groups or self.groups for line in group]

    @property
    def groups(self) -> list[list[Line]]:
        return [self.equations, self.scalar_equations, *self.conditions, self.outputs]

    def rewrite(self, change: Callable[[Node], Node], *groups: list[Line]) -> None:
        """`change` may append helpers to the groups; those are left as they are."""
        rewritten = rewriter(change)
        for group, count in [(group, len(group)) for group in groups or self.groups]:
            group[:count] = [Line(label, rewritten(root)) for label, root in group[:count]]

    def name_of(self, term: Node) -> str:
        return spelled(term, self.fields, self.scalars)

    def add(self, kind: str, name: str, equation: Callable[[Node], Node], term: Node) -> Node:
        """Add a helper "field" or "scalar" for a term. `equation` is given its node."""
        names = self.fields if kind == "field" else self.scalars
        while name in self.fields or name in self.scalars:
            name += "'"
        helper = unknown_node(kind, len(names))
        if kind == "field":
            declared = len(self.fields) - len(self.served)
            j = next((part.value for part in walk([term]) if part.op == "field"), 0)
            self.served.append(j if j < declared else self.served[j - declared])
        names.append(name)
        lines = self.equations if kind == "field" else self.scalar_equations
        lines.append(Line(name, equation(helper)))
        return helper


def add_helpers(setting: Setting, model: Model) -> None:
    shapes = Shapes()
    _for_running_integrals(setting, model, shapes)
    _for_rates(model)
    _for_high_derivatives(model, shapes)
    for side in (0, 1):
        _for_conditions(setting, model, side)
    _for_functionals(model, shapes)
    for label, root in model.outputs:
        if "dt" in root.uses:
            raise ProblemError(
                f"{setting.source}, [outputs] {label}: the time derivative of a field is not kept. "
                "Write the right-hand side of its equation in its place."
            )


def is_running(current: Node) -> bool:
    return current.op == "integral" and any(limit.op == "x" for limit in current.args[1:])


def _for_running_integrals(setting: Setting, model: Model, shapes: Shapes) -> None:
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
            model.conditions[0].append(Line(f"{name} = 0", helpers[key]))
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


def _for_rates(model: Model) -> None:
    """Leave `dt` only on expressions of the fields' values, and on scalars in their equations."""

    def where_needed(current: Node) -> Node:
        if current.op == "dt" and current.args[0].uses & {"dt", "scalar", "nonlocal", *IN_X}:
            return _expanded(current)
        mixed = current.op in IN_X and "dt" in current.uses
        return rewriter(_expanded)(current) if mixed else current

    model.rewrite(where_needed)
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

    model.rewrite(lambda part: _expanded(part) if holds_it(part) else part)
    helper = model.add(unknown.op, model.name_of(rate), lambda new: difference(rate, new), rate)
    lines = model.equations if unknown.op == "field" else model.scalar_equations
    definition = lines[-1]
    model.rewrite(lambda part: helper if _is_plain_rate(part) and holds_it(part) else part)
    lines[-1] = definition


def _rates_to_replace(model: Model) -> Iterator[Node]:
    """Yield the rates under another derivative, and those of scalars outside their equations."""
    for part in walk(model.roots()):
        if (part.op == "dt" or part.op in IN_X) and "dt" in part.args[0].uses:
            yield from filter(_is_plain_rate, walk(part.args))
    beside_fields = walk(model.roots(model.equations, model.outputs, *model.conditions))
    yield from (p for p in beside_fields if _is_plain_rate(p) and p.args[0].op == "scalar")


def _for_high_derivatives(model: Model, shapes: Shapes) -> None:
    helpers: dict[Node, Node] = {}

    def is_second(part: Node) -> bool:
        return part.op in IN_X and part.order == 2

    def helper_for(part: Node) -> Node:
        if is_second(part) and (key := shapes.of(part)) not in helpers:
            name = model.name_of(part)
            helpers[key] = model.add("field", name, lambda helper: difference(helper, part), part)
        return helpers[key] if is_second(part) else part

    def lowered(inner: Node) -> Node:
        return rewriter(helper_for)(inner) if inner.order == 2 else inner

    def change(current: Node) -> Node:
        if current.op not in IN_X or current.order <= 2:
            return current
        inner = lowered(current.args[0])
        if current.op == "dxx" and inner.order == 1:
            return node("dx", lowered(differentiated("dx", inner)))
        return differentiated(current.op, inner)

    given = len(model.equations)
    model.rewrite(change)
    definitions = model.equations[given:]
    # A helper stands for its term everywhere else too, conditions included.
    model.rewrite(lambda n: helpers.get(shapes.of(n), n) if helpers and is_second(n) else n)
    model.equations[given:] = definitions


def _for_conditions(setting: Setting, model: Model, side: int) -> None:
    """Hand a condition that holds dt or dxx to a scalar: the value of its field at that end."""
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
        lines[k] = Line(label, difference(unknown_node("field", j), value))


def _condition_at_end(root: Node, j: int, place: float, value: Node) -> Node:
    """Return a condition as an equation for the scalar that is field j's value there."""

    def own_rate(part: Node) -> Node:
        return node("dt", value) if _is_plain_rate(part) and part.args[0].value == j else part

    return node("at", rewriter(own_rate)(root), number(place))


def scalar_for(model: Model, term: Node) -> Node:
    model.defined.append(len(model.scalars))
    return model.add("scalar", model.name_of(term), lambda helper: difference(helper, term), term)


def _for_functionals(model: Model, shapes: Shapes) -> None:
    helpers: dict[Node, Node] = {}

    def change(current: Node) -> Node:
        if current.op in FUNCTIONALS and (key := shapes.of(current)) not in helpers:
            helpers[key] = scalar_for(model, current)
        return helpers[key] if current.op in FUNCTIONALS else current

    model.rewrite(change, model.equations, *model.conditions)
