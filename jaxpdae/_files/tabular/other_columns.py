"""Columns that name no quantity. They may still hold another's units or dates."""

import re
from collections.abc import Mapping, Sequence

from .cells import as_text, is_gap, is_number
from .clocks import ELAPSED_WORDS, is_time
from .headings import Headings, parsed
from .reading import Account, RawColumn, flag
from .selection import check_labels
from .units import is_like, meanings

_UNIT_HEADING = re.compile(r"(?i)(?:(.+)[ _.])?(?:units?|uom|einheit|unité|unidad)(?:[ _](.+))?")
_FACTOR_HEADING = re.compile(r"(?i)(?:.*[ _])?(?:dilution|multiplier|scal\w+[ _]factor).*")
_MOST_WORDS = 20
"""So many different texts of a column are searched for units."""


def _owners(
    label: str, units: Sequence[str], place: int, read: Mapping[int, RawColumn], headings: Headings
) -> list[RawColumn]:
    """Return the columns that a column of units belongs to."""
    if not units or not all(map(meanings, units)):
        return []
    wanted, heading = headings.wanted, _UNIT_HEADING.fullmatch(label)
    if heading and (owner := headings.of([heading[1] or heading[2] or ""]).get(0)):
        return [column for column in read.values() if column.name == owner.name]
    fitting = {
        k: column
        for k, column in read.items()
        if all(is_like(unit, wanted.like(column.name)) for unit in units)
    }
    left = read.get(place - 1)
    if left and heading and left.name in wanted.measured:
        return [column for column in read.values() if column.name == left.name]
    if heading and len(fitting) == 1:
        return list(fitting.values())
    if left and place - 1 in fitting and wanted.like(left.name):
        is_sure = all(len(unit) > 1 or unit.islower() for unit in units) or len(fitting) == 1
        return [left] if is_sure and (heading or label == f"column {place + 1}") else []
    return []


def _with_dates(dates: Sequence[str], times: Sequence[str]) -> list[str]:
    date, stamps = "", []
    for cell, time in zip(dates, times, strict=True):
        date = cell.removesuffix(" 00:00:00") or date  # often typed once a day
        stamps.append(time if is_gap(time) else f"{date} {time}")
    return stamps


def account_for(
    label: str,
    cells: Sequence[str],
    place: int,
    read: Mapping[int, RawColumn],
    headings: Headings,
    account: Account,
    is_in_table: bool = True,
) -> None:
    """Join a column to the one among those `read` that it completes, or else report it."""
    distinct = list(dict.fromkeys(cells))
    words = [cell for cell in distinct[:_MOST_WORDS] if not is_gap(cell) and not is_number(cell)]
    if len(distinct) <= _MOST_WORDS and (owners := _owners(label, words, place, read, headings)):
        for column in owners:
            texts = [cell if isinstance(cell, str) else as_text(cell) for cell in column.cells]
            column.cells = [
                type(cell)(f"{cell} {unit}") if unit in words and is_number(cell) else cell
                for cell, unit in zip(texts, cells, strict=True)
            ]
            column.heading += f", {label}"
        return
    if is_time(cells[0]) and re.fullmatch(r"[^:]+(?: 00:00:00)?", cells[0]):
        for column in read.values():
            if column.name == "t" and re.match(r"\d\d?:", str(column.cells[0])):
                if not ELAPSED_WORDS.search(column.heading):
                    column.cells = _with_dates(cells, list(column.cells))
                    column.heading = f"{label}, {column.heading}"
                    column.units += parsed(label).units
                    return
    account.ignored.append(label)
    if not any(distinct) and parsed(label).units:  # a note beside the heading, as "t in min"
        account.skipped.append((f"column {place + 1}", label))
    if words:
        account.skipped.append((f"column '{label}'", "; ".join(words)))
    if words and _UNIT_HEADING.fullmatch(label) and not headings.reading.units:
        account.doubt(
            f"the units in the column '{label}' were not applied. State them with "
            f"{flag('units', 'NAME=UNIT')}."
        )
    if _FACTOR_HEADING.fullmatch(label):
        for factor in filter(is_number, distinct[:_MOST_WORDS]):
            account.skipped.append((f"column '{label}'", f"multiplier {factor}"))
    points = [column.cells for column in read.values() if column.name in headings.wanted.axes]
    check_labels(label, cells, is_in_table, points, headings, account)
