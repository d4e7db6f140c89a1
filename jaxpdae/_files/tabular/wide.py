"""The heading of a wide table: a corner that names the first column, then positions or times."""

import re
from typing import NamedTuple

from .cells import is_number
from .clocks import is_time
from .headings import Headings, Rank
from .rows import Row
from .units import spelled

OTHER_AXIS = {"t": "x", "x": "t"}

_TOP = re.compile(
    r"(?:(?P<field>[^\W\d]\w*?)(?: ?[(\[](?P<unit>[^)\]=]*)[)\]])?(?: at |[ _]?@ ?| ?\(|[ _]))??"
    r"(?:(?P<axis>[^\W\d]\w*) ?= ?)?"
    r"(?P<value>[-+.]?\d[^()\[\]]*?)\)?(?: ?[(\[](?P<last>[^)\]]*)[)\]])?"
)


class Top(NamedTuple):
    """A heading such as "0.5", "x = 0.5 mm" or "c at 10 min (mM)"."""

    value: str
    axis: str = ""
    field: str = ""
    field_unit: str = ""


class Corner(NamedTuple):
    place: int
    down: str
    """The axis along the first column."""
    labels: tuple[str, str]
    """The headings of that axis, and of the other."""
    tops: dict[int, Top]


def _top(cell: str, headings: Headings) -> Top | None:
    if is_number(cell) or is_time(cell):
        return Top(cell)
    found = _TOP.fullmatch(re.sub(r"(?i)^(?:after|at) ", "", spelled(cell)[:100]))
    if not found or not (is_number(found["value"]) or is_time(found["value"])):
        return None
    value, axis, last = found["value"], found["axis"] or "", found["last"] or ""
    has_unit = not value[-1].isdigit()
    if last and not has_unit:
        value, last = f"{value} {last}", ""
    match = headings.match(found["field"]) if found["field"] else None
    if match and match.name in OTHER_AXIS and not axis:  # "Depth 5 mm"
        return Top(value, found["field"], "", last)
    if found["field"] and not (match and (has_unit or axis)):  # "c 1" is a replicate
        return None
    return Top(value, axis, match.name if match else "", found["unit"] or last)


def axis_of(label: str, headings: Headings) -> str | None:
    match = headings.of([label]).get(0)
    return match.name if match and match.name in OTHER_AXIS else None


def names_axis(label: str, axis: str, headings: Headings) -> bool:
    """As `axis_of`, where a "T" cannot be the time."""
    match = headings.of([label]).get(0)
    return match is not None and match.name == axis and match.rank != Rank.CAPITAL_T


def _labels(corner: str, headings: Headings) -> tuple[str, str]:
    r"""Cut "t (s) \ x (m)" or "Time / Depth" in two."""
    for cut in re.finditer(r"\s*[\\/]\s*", corner):
        if "\\" in cut[0] or axis_of(corner[cut.end() :], headings):
            return corner[: cut.start()], corner[cut.end() :]
    return corner, ""


def corner_of(row: Row, previous: Row, headings: Headings) -> Corner | None:
    """Return None unless the row heads a wide table. Its corner may stand in the row before."""
    if set(headings.wanted.axes) != set(OTHER_AXIS):
        return None
    tops = {k: top for k, cell in enumerate(row.cells) if (top := _top(cell, headings))}
    if len(tops) < 2 or 0 in tops:
        return None
    for place in reversed(range(min(tops))):
        labels = _labels(row.cells[place] or previous.cell(place), headings)
        if down := axis_of(labels[0], headings):
            others = [cell for k, cell in enumerate(row.cells) if k != place and k not in tops]
            is_long = any(match.rank < Rank.MEAN for match in headings.of(others).values())
            return None if is_long else Corner(place, down, labels, tops)
    return None
