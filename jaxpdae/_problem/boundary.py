"""Reading [boundary], for any number of axes."""

from typing import Any

from .._errors import ProblemError
from .._graph.nodes import AXES
from .model import Equation
from .setting import Setting, listed, section
from .vectors import ON_CUT, Side


def given_by_side(setting: Setting, given: Any) -> dict[Side, tuple[str, Any]]:
    """Return for each side the key that covers it, its own name or "all", and what is given there.

    A periodic axis has no sides, and "all" leaves out the axis of a cylinder or sphere.
    """
    place = f"{setting.source}, [boundary]"
    sides = [Side(axis, end) for axis in range(len(setting.spans)) for end in (0, 1)]
    names = ["all", *(side.name for side in sides), *(shape.name for shape in setting.shapes)]
    given, found = section(given, place, names), {}
    for side in sides:
        if setting.wraps[side.axis]:
            closed = all(setting.wraps) and not setting.shapes
            if given.get(side.name) or (closed and given.get("all")):
                raise ProblemError(
                    f"{place}: {AXES[side.axis]} is periodic, so there is no side '{side.name}'. "
                    "A periodic domain has no boundary. Remove the conditions, or 'periodic'."
                )
            continue
        is_axis = setting.power and side == (0, 0) and setting.x[0] == 0
        key = side.name if side.name in given or is_axis else "all"
        found[side] = key, given.get(key, ())
    return found


def given_by_shape(setting: Setting, given: Any) -> list[tuple[str, Any]]:
    """Return the same for each cut and part. Failing "all", a part is as the rest of its side."""
    given, found = given or {}, []
    for name, side, _ in setting.shapes:
        keys = (name, "all") if side == ON_CUT else (name, "all", side.name)
        if side != ON_CUT and name not in given and given.keys() >= {"all", side.name}:
            raise ProblemError(
                f"{setting.source}, [boundary]: the part '{name}' has no list, and could take that "
                f"of 'all' or of '{side.name}'. Give it its own."
            )
        key = next((key for key in keys if key in given), name)
        found.append((key, given.get(key, ())))
    return found


def parsed_conditions(setting: Setting, side: Side, key: str, texts: Any) -> list[Equation]:
    """Parse the conditions that are listed under `key`, as they hold on one side."""
    lines = []
    for k, text in enumerate(listed(texts, f"{setting.source}, [boundary] {key}")):
        place = f"[boundary] {key}, equation {k + 1}"
        root = setting.parse(text, place, equation=True, side=side)
        if "field" not in root.uses:
            raise ProblemError(
                f"{setting.source}, {place}: it holds no field at that end. Name one, outside any "
                "at, integral or mean; an equation for a scalar goes in 'equations'."
            )
        lines.append(Equation(text, root))
    return lines
