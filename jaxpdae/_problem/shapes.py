"""Reading `cut` and `parts` in [domain]: what a box loses, and the parts of its sides."""

from collections.abc import Mapping
from typing import Any

from .._errors import ProblemError, unknown
from .._graph.nodes import AXES, COMPARISONS, Node, walk
from .expressions import Scope
from .syntax import normalise
from .vectors import ON_CUT, Shape, Side

_STEPS = (*COMPARISONS, "sign", "floor", "ceil")

_MOST_SHAPES = 64
"""Of cuts and parts together. One cut may hold any number of holes."""


def _table(value: Any, place: str, example: str) -> dict[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ProblemError(f"{place}: expected a table such as {example}, not {value!r:.60}.")
    return dict(value or {})


def _is_condition(root: Node) -> bool:
    if root.op == "chain" and root.value[0] in ("&", "|"):
        return all(map(_is_condition, root.args))
    return root.op in COMPARISONS


def _test(scope: Scope, text: Any, place: str) -> Node:
    root = scope.parse(text, place, ("field", "t"))
    if not _is_condition(root) or "x" not in root.uses:
        raise ProblemError(
            f"{scope.source}, {place}: expected comparisons of the coordinates, joined by & and |, "
            'such as "x^2 + y^2 < a^2".'
        )
    return root


def _has_moving_step(test: Node) -> bool:
    """Say whether a side of a comparison jumps at a place that a parameter sets."""
    if test.op == "chain":
        return any(map(_has_moving_step, test.args))
    steps = (part for part in walk(test.args) if part.op in _STEPS and "x" in part.uses)
    return any(part.op == "parameter" for part in walk(list(steps)))


def _cut(scope: Scope, name: str, text: Any) -> Shape:
    test = _test(scope, text, f"[domain] cut, {name}")
    if _has_moving_step(test):
        raise ProblemError(
            f"{scope.source}, [domain] cut, {name}: a step within a comparison cannot move with a "
            "parameter. Write it with & and |, as in (y < 0.2) | ((y < 0.4) & (x < a))."
        )
    return Shape(name, ON_CUT, test)


def _part(scope: Scope, name: str, given: Any, sides: Mapping[str, Side]) -> Shape:
    title = f"[domain] parts, {name}"
    place, example = f"{scope.source}, {title}", '{ side = "left", where = "y > 0.8" }'
    given = _table(given, place, example)
    for key in (key for key in given if key not in ("side", "where")):
        raise ProblemError(f"{place}: {unknown('key', key, ('side', 'where'))}")
    if len(given) < 2:
        raise ProblemError(f"{place}: give its side and where it lies, as in {example}.")
    if not isinstance(given["side"], str) or given["side"] not in sides:
        raise ProblemError(f"{place}: {unknown('side', given['side'], sides)}")
    return Shape(name, sides[given["side"]], _test(scope, given["where"], title))


def read_shapes(
    scope: Scope, domain: Mapping[str, Any], periodic: tuple[bool, ...]
) -> tuple[Shape, ...]:
    """Return the cuts and then the parts, and tell the scope the names of all boundaries."""
    place = f"{scope.source}, [domain]"
    cuts = _table(domain.get("cut"), f"{place} cut", '{ hole = "x^2 + y^2 < 0.1" }')
    parts = _table(domain.get("parts"), f"{place} parts", "{ inlet = { side = ..., where = ... } }")
    if len(periodic) == 1:
        if cuts or parts:
            raise ProblemError(f"{place}: 'cut' and 'parts' need a box. Add y = [start, end].")
        return ()
    if len(cuts) + len(parts) > _MOST_SHAPES:
        raise ProblemError(f"{place}: the limit is {_MOST_SHAPES} cuts and parts. Join some by |.")
    every = [Side(axis, end) for axis in range(len(AXES)) for end in (0, 1)]
    taken = {"all", *(side.name for side in every[: 2 * len(periodic)])}
    for name in (*cuts, *parts):
        if not isinstance(name, str) or not name.isidentifier() or normalise(name) != name:
            raise ProblemError(
                f"{place}: {name!r} cannot be a name. Use letters, digits and '_', and start with "
                "a letter."
            )
        if name in taken:
            raise ProblemError(f"{place}: '{name}' already names a boundary. Choose another name.")
        taken.add(name)
    sides = {side.name: side for side in every[: 2 * len(periodic)] if not periodic[side.axis]}
    shapes = (
        *(_cut(scope, name, text) for name, text in cuts.items()),
        *(_part(scope, name, given, sides) for name, given in parts.items()),
    )
    scope.boundaries = sides | {shape.name: shape.side for shape in shapes}
    return shapes
