"""What the rows just above and below a heading say of its columns' units."""

import re
from collections.abc import Iterable, Mapping, Sequence

from .cells import is_gap
from .clocks import CLOCK_FORMAT
from .headings import BRACKETS, REPLICATE, SCALED, parsed
from .layout import Body, Header, is_commented, splittings
from .reading import Account, Wanted
from .rows import Row
from .units import is_like, meanings


def bare_unit(cell: str) -> str:
    """Return "min" for "[min]", "in min" or "Units: min"."""
    cell = re.sub(r"(?i)^(?:units?: ?|in )", "", cell)
    bracket = BRACKETS.fullmatch(cell)
    return "".join(bracket.groups("")).strip() if bracket else cell


def labels_replicate(cell: str) -> bool:
    return bool(REPLICATE.fullmatch(cell)) or (cell.isdigit() and cell != "1")


def _possible_units(cells: Sequence[str], names: Mapping[int, str]) -> dict[int, str]:
    """Leave out the cells that label replicates: "rep 1", or "A" and "B", or "1" and "2"."""
    read = {k: cells[k] for k in names if k < len(cells) and not is_gap(cells[k])}
    for name in set(names.values()):
        short = [k for k in read if names[k] == name and len(read[k]) == 1]
        if len({read[k] for k in short}) > 1:
            read = {k: cell for k, cell in read.items() if k not in short}
    units = {k: bare_unit(cell) for k, cell in read.items() if not labels_replicate(cell)}
    return {k: unit for k, unit in units.items() if not is_gap(unit)}


def _spans(row: Row) -> list[range]:
    """Return where each cell stands in its line."""
    spans, end = [], 0
    for cell in row.cells:
        start = max(row.text.find(cell, end), end)
        spans.append(range(start, end := start + len(cell)))
    return spans


def _lined_up(row: Row, heading: Row) -> list[str]:
    """Spaces cannot show an empty cell. Put each under its heading, if the columns are aligned."""
    tops, cells = _spans(heading), [""] * len(heading.cells)
    for cell, span in zip(row.cells, _spans(row), strict=True):
        over = [k for k, top in enumerate(tops) if top.start < span.stop and span.start < top.stop]
        if len(over) != 1 or cells[over[0]]:
            return row.cells
        cells[over[0]] = cell
    return cells


def _as_units(row: Row, header: Header, wanted: Wanted) -> dict[int, str]:
    """Return the cells of a row of units by their places, and nothing for any other row."""
    ways: Iterable[list[str]] = splittings(row, header.delimiter)
    if row.cell(0) == "%" and header.delimiter != " ":  # a unit, not the mark of a comment
        ways = [row.cells]
    elif header.delimiter == " " and "  " in row.text and len(row.cells) < len(header.row.cells):
        ways = ways if is_commented(row) else [_lined_up(row, header.row)]
    for cells in (cells for cells in ways if not any(cells[len(header.row.cells) :])):
        units = _possible_units(cells, header.names)
        if any(unit == header.names[k] for k, unit in units.items()):  # "t" is no tonne there
            continue
        known = [k for k, unit in units.items() if meanings(unit) or CLOCK_FORMAT.fullmatch(unit)]
        if not is_commented(row) and row.line > header.row.line:
            if known or any(BRACKETS.fullmatch(cells[k]) for k in units):
                return units
            continue
        # A comment or a title must do more to show that it is not a sentence.
        if any(cell == "=" or (cell.isdigit() and cell != "1") for cell in cells):
            continue
        likes = {k: wanted.like(header.names[k]) for k in units}
        fitting = {k for k in known if likes[k] and is_like(units[k], likes[k])}
        axes = {k for k in units if header.names[k] in wanted.axes}
        is_whole = len(known) == len(units)
        if fitting and (is_whole or (fitting >= axes and len(known) > 1 and "in" not in cells)):
            return units
    return {}


def units_around(
    body: Body, header: Header, wanted: Wanted, account: Account
) -> dict[int, list[str]]:
    """Return the units for each column, and take their rows off the account's skipped texts."""
    found: dict[int, list[str]] = {k: [] for k in header.names}
    for row in [*body.above[-1:], *body.below]:
        if units := _as_units(row, header, wanted):
            place = f"line {row.line}"
            account.skipped = [entry for entry in account.skipped if entry[0] != place]
            for k, unit in units.items():
                if found[k] and not is_like(unit, found[k][0]):  # a label under the unit
                    account.skipped.append((place, unit))
                else:
                    found[k].append(unit)
        elif row.line > header.row.line and not is_commented(row):
            for k in (k for k in header.names if not found[k]):  # as in "measured (mM)"
                found[k] += filter(meanings, parsed(row.cell(k)).units)
    return found


def label_below(k: int, body: Body) -> str:
    """Return a word under a heading, which may be an unknown unit, or a scale such as "x1000"."""
    cells = (row.cell(k) for row in body.below if not is_commented(row))
    words = [cell for cell in cells if len(cell) > 1 and not meanings(bare_unit(cell))]
    words = [word for word in words if not is_gap(word) and not labels_replicate(word)]
    return next((word for word in words if SCALED.search(bare_unit(word))), "".join(words[:1]))


def units_over(places: Sequence[int], body: Body, like: str | None) -> list[str]:
    """Return the unit in a heading over some columns, such as "Concentration (mM)"."""
    cells = [row.cell(k) for row in body.above[-1:] for k in places if k and not is_commented(row)]
    return [unit for cell in cells for unit in parsed(cell).units if like and is_like(unit, like)]
