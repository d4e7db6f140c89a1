"""Terms that act only in a narrow range of an unknown, such as `abs(T - 0.5) < 0.01`.

Where the solution is smooth, one long step may pass the whole range and see nothing of it. So a
step is too long if it takes any point past two marks of such a term.
"""

from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .capacities import OfValue, course_of
from .course import COMPARISONS, FRONTS, INTERPOLATIONS, Course
from .traced import Operation, Value, interpret

_ROOM = 16

_NARROWEST = 1e-6
"""Marks that are closer than this share of the unknown's size count as one."""


class Window(NamedTuple):
    row: int  # of the unknown in a state
    course: Course

    def is_passed(self, params: Any, before: Array, after: Array, sizes: Array) -> Array:
        low, high = (pick(before[self.row], after[self.row]) for pick in (jnp.minimum, jnp.maximum))
        marks = self.course.marks(params, low.min(), high.max(), _ROOM).places[:, None]
        wide = marks[1:] - marks[:-1] > _NARROWEST * sizes[self.row]
        return (wide & (low[None] < marks[:-1]) & (high[None] > marks[1:])).any()


def may_have_window(function: OfValue, params: Any) -> bool:
    """Say whether the operations on a value can switch something on and off again."""
    seen: Counter[str] = Counter()

    def visit(operation: Operation) -> list[Value]:
        name = operation.name
        if "value" not in operation.uses or set(operation.within) & set(INTERPOLATIONS):
            return operation.results()
        if name in ("abs", "square", "integer_pow") or (
            name == "mul" and all("value" in factor.uses for factor in operation.inputs)
        ):
            return operation.results("turns")
        if name in (*COMPARISONS, *FRONTS, "exp"):
            seen["peak"] += name == "cosh" or "turns" in operation.uses
            seen["edge"] += name != "exp"
        return operation.results()

    given = ("value", jnp.zeros(())), (None, jnp.zeros(())), (None, params)
    jax.eval_shape(lambda: interpret(function, visit, *given)[0])
    return seen["peak"] > 0 or seen["edge"] > 1


def windows_of(functions: dict[int, OfValue], params: Any) -> tuple[Window, ...]:
    """`functions` give, by row, all terms as functions of that row's value."""
    found = (item for item in functions.items() if may_have_window(item[1], params))
    return tuple(Window(row, course_of(function, params)) for row, function in found)
