"""The condition that a field has on a side, also where the parts of that side have different ones.

A side's *patches* are its parts and then the rest of it. If their conditions differ only in their
data, as a wall's and an inlet's do, they are merged into one, which suits the fast path too. Others
become a node "patches", which `patches.py` evaluates.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._graph.nodes import FUNCTIONALS, Node, difference, node, number, walk
from .._graph.terms import ONE, Expander, joined, product_of, sum_of
from .._problem.box_form import Box
from .._problem.vectors import Shape, Side
from .data import Place, value_at
from .roles import Roles, Use

_SAMPLES = {2: 2048, 3: 128}
"""Along each axis of a side, to see whether anything is left of it."""


class Rule(NamedTuple):
    """The condition that a field has on one side."""

    label: str
    root: Node
    slope: bool  # it holds a derivative across the side
    alone: bool  # it states the field's value, with no other field or derivative in it
    along: bool  # it holds a derivative along the side
    to_corners: bool  # it holds on the slots at the side's ends too


@dataclass(frozen=True, eq=False)
class Patched:
    """A field whose conditions differ between the patches of a side."""

    field: int
    side: Side
    rules: tuple[Rule | None, ...]  # of each patch
    is_merged: bool
    partly_open: bool  # its nodes on the side are stated in some patches, and free in others

    def states(self, k: int) -> bool:
        rule = self.rules[k]
        return rule is not None and not rule.slope


def is_left(box: Box, side: Side, removed: Sequence[Shape]) -> bool:
    """Say whether some shapes leave anything of a side, at the problem's own parameters."""
    if not removed:
        return True
    shares = (np.arange(count := _SAMPLES[len(box.spans)]) + 0.4567) / count
    x: Any = [low + (high - low) * shares for low, high in box.spans]
    x[side.axis] = np.array([box.spans[side.axis][side.end]])
    gone: Any = False
    with jax.core.eval_context():
        for shape in removed:
            gone = gone | (
                np.asarray(value_at(shape.test, Place(0.0, np.ix_(*x)), box.defaults)) > 0
            )
    return not np.all(gone)


def merged(expander: Expander, rules: Sequence[Rule | None], tests: Sequence[Node]) -> Node | None:
    """Return one condition for all patches, if they have the same terms in the fields."""
    if None in rules:
        return None
    stated, data = [], []
    for rule in filter(None, rules):
        terms = expander.terms(rule.root)
        own = [term for term in terms if "field" in term.core.uses]
        rest = joined([term for term in terms if "field" not in term.core.uses])
        stated.append(expander.shapes.of(own[0].core if len(own) == 1 else joined(own)))
        data.append(product_of([("*", rest), ("/", own[0].constant)]) if len(own) == 1 else rest)
    if len(set(stated)) > 1:
        return None
    within = [node("where", test, one, number(0)) for test, one in zip(tests, data, strict=False)]
    elsewhere = product_of([("*", difference(ONE, sum_of(tests))), ("*", data[-1])])
    return sum_of([stated[0], *within, elsewhere])


def blended(patched: Patched, tests: Sequence[Node], centred: bool) -> Rule:
    """Return the rule for conditions of different kinds."""
    rules = list(filter(None, patched.rules))
    return Rule(
        " | ".join(dict.fromkeys(rule.label for rule in rules)),
        node("patches", *(rule.root for rule in rules), *tests, value=patched),
        any(rule.slope for rule in rules) or (not centred and None in patched.rules),
        False,
        any(rule.along for rule in rules),
        False,
    )


def unmeasured(
    roles: Roles, patched: Iterable[Patched], parts: Mapping[Side, Sequence[Shape]]
) -> Iterator[str]:
    """Refuse the normal stress where a side holds a field in some patches only.

    It is singular where such a patch ends, and the ghost there follows the free patch beside it.
    """
    for one in (one for one in patched if one.partly_open):
        free = {part.name for k, part in enumerate(parts[one.side]) if not one.states(k)}
        names = {one.side.name, *(p.name for p in roles.box.parts if p.side == one.side)} - free
        for label, root in (*roles.box.scalar_equations, *roles.box.outputs):
            integrals = (p for p in walk([root]) if p.op in FUNCTIONALS and p.value in names)
            if any(Use(one.field, (one.side.axis,)) in roles.uses(p) for p in integrals):
                yield (
                    f'{one.side.name}: "{label}" integrates the slope of '
                    f"'{roles.form.fields[one.field]}' across this side, which holds it in a part "
                    "only. That stress is singular. Take the force from the other boundaries."
                )
