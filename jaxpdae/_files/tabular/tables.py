"""The columns of a text file or a workbook.

A *long* table has a column for each quantity. A *wide* one holds a single quantity, with a row for
each time and a column for each position, or the other way round.
"""

import os
import re
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from ..._errors import ProblemError, quoted, unknown
from ..text import read_text
from . import workbooks
from .cells import is_gap, is_number
from .clocks import CLOCK_FORMAT, is_time
from .columns import Table, converted
from .headings import BRACKETS, REPLICATE, WHOLE_TABLE, Headings, parsed
from .layout import Body, Header, body_of, find_header, is_commented, splittings
from .reading import Account, RawColumn, Reading, Wanted, flag
from .rows import Row, Sheet, TextSheet
from .units import is_like, meanings
from .wide import OTHER_AXIS, Corner, names_axis

MAX_BYTES = 2**28

_OTHER_SPREADSHEETS = (".xls", ".xlsb", ".ods", ".numbers")
_ROWS_OF_OTHER_SHEETS = 50
"""So many rows of a sheet without data are searched for units."""


def _bare_unit(cell: str) -> str:
    bracket = BRACKETS.fullmatch(cell)
    return "".join(bracket.groups("")).strip() if bracket else cell.removeprefix("in ")


def _is_label(cell: str) -> bool:
    return bool(REPLICATE.fullmatch(cell)) or (cell.isdigit() and cell != "1")


def _as_units(row: Row, header: Header, wanted: Wanted) -> dict[int, str]:
    """Return the cells of a row of units by their places, and nothing for any other row."""
    is_aside = is_commented(row) or row.line < header.row.line
    for cells in (
        [row.cells]
        if row.cell(0) == "%" and header.delimiter != " "
        else splittings(row, header.delimiter)
    ):
        read = {k: cells[k] for k in header.names if k < len(cells) and cells[k]}
        if any(cells[len(header.row.cells) :]) or "2" in read.values():  # "1" is no unit there
            continue
        units = {k: _bare_unit(cell) for k, cell in read.items() if not _is_label(cell)}
        units = {k: unit for k, unit in units.items() if not is_gap(unit)}
        if any(unit == header.names[k] for k, unit in units.items()):  # "t" is no tonne there
            continue
        for name in set(header.names.values()):  # nor "A" and "B" under replicates units
            letters = {k for k in units if header.names[k] == name and len(units[k]) == 1}
            if len({units[k] for k in letters}) > 1:
                units = {k: unit for k, unit in units.items() if k not in letters}
        known = [k for k, unit in units.items() if meanings(unit) or CLOCK_FORMAT.fullmatch(unit)]
        if is_aside:
            likes = {k: wanted.like(header.names[k]) for k in known}
            fits = any(like and is_like(units[k], like) for k, like in likes.items())
            if fits and 2 * len(known) > len(units):
                return units
        elif known or any(BRACKETS.fullmatch(read[k]) for k in units):
            return units
    return {}


def _units_around(
    body: Body, header: Header, wanted: Wanted, account: Account
) -> dict[int, list[str]]:
    """Return what the rows just above and below the heading say of each column's unit."""
    found: dict[int, list[str]] = {k: [] for k in header.names}
    for row in [*body.above[-1:], *body.below]:
        if units := _as_units(row, header, wanted):
            account.skipped = [entry for entry in account.skipped if entry[0] != f"line {row.line}"]
            for k, unit in units.items():
                # A second row that is no unit here labels the column.
                if found[k] and not is_like(unit, found[k][0]):
                    account.skipped.append((f"line {row.line}", unit))
                else:
                    found[k].append(unit)
        elif row.line > header.row.line and not is_commented(row):
            for k in (k for k in header.names if not found[k] and not is_gap(row.cell(k))):
                own = parsed(row.cell(k)).units  # a second heading, such as "measured (mM)"
                found[k] += [unit for unit in own if meanings(unit)]
                is_bare = not found[k] and not parsed(header.row.cells[k]).units
                if is_bare and not _is_label(row.cell(k)) and row.cell(k) != "1":
                    account.doubt(
                        f"'{row.cell(k)}' on line {row.line} was taken for a label. If it is a "
                        f"unit, state it with {flag('units', 'NAME=UNIT')}."
                    )
    return found


def _units_over(places: Sequence[int], body: Body, like: str | None) -> list[str]:
    """Return the unit in a heading over some columns, such as "Concentration (mM)"."""
    cells = [row.cell(k) for row in body.above[-1:] for k in places if k and not is_commented(row)]
    return [unit for cell in cells for unit in parsed(cell).units if like and is_like(unit, like)]


def _cells(rows: Sequence[Row], k: int, is_measured: bool) -> list[str]:
    """A merged range gives its time or position to each row, but is only one measurement."""
    return ["" if is_measured and k in row.copies else row.cell(k) for row in rows]


def _labelled(header: Header, body: Body) -> list[str]:
    """Return the headings, with a name for each column that has cells but no heading."""
    labels = list(header.row.cells)
    for k in (k for k, label in enumerate(labels) if not label):
        below = "".join(row.cell(k) for row in body.below[:1])
        if k and labels[k - 1] and _is_label(below):  # as text keeps a merged heading
            labels[k] = labels[k - 1]
        elif any(row.cell(k) for row in body.data):
            labels[k] = f"column {k + 1}"
    return labels


def _join_companions(
    columns: Mapping[int, RawColumn], others: dict[int, str], body: Body, headings: Headings
) -> None:
    """Move the cells of a column "Unit" or "Date" from the `others` to those that they complete."""
    for k, label in list(others.items()):
        cells = _cells(body.data, k, False)
        if found := re.fullmatch(r"(?i)(?:(.+)[ _])?units?(?:[ _](.+))?", label):
            owner = headings.of([found[1] or found[2] or ""]).get(0)
            owners = [
                j for j, c in columns.items() if (c.name == owner.name if owner else j == k - 1)
            ]
            if owners and all(meanings(cell) for cell in set(cells)):
                for column in (columns[j] for j in owners):
                    pairs = zip(column.cells, cells, strict=True)
                    column.cells = [
                        type(cell)(f"{cell} {unit}")
                        if is_number(cell) and not is_gap(unit)
                        else cell
                        for cell, unit in pairs
                    ]
                    column.heading += f", {others.pop(k, label)}"
        elif any(map(is_time, cells[:1])) and re.fullmatch(r"[^:]+(?: 00:00:00)?", cells[0]):
            for column in (c for c in columns.values() if c.name == "t"):
                if re.match(r"\d\d?:", column.cells[0]):
                    date, stamps = "", []
                    for cell, time in zip(cells, column.cells, strict=True):
                        date = cell.removesuffix(" 00:00:00") or date  # often typed once a day
                        stamps.append(time if is_gap(time) else f"{date} {time}")
                    column.cells, column.heading = stamps, f"{others.pop(k)}, {column.heading}"
                    column.units += parsed(label).units


def _long(header: Header, body: Body, headings: Headings, account: Account) -> list[RawColumn]:
    wanted, labels = headings.wanted, _labelled(header, body)
    matches = headings.checked(labels, account.place(header.row.line), account)
    header = header._replace(names={k: match.name for k, match in matches.items()})
    around, lines = _units_around(body, header, wanted, account), [row.line for row in body.data]
    columns = {}
    for k, match in matches.items():
        units = [*match.units, *around[k]] or _units_over([k], body, wanted.like(match.name))
        cells = _cells(body.data, k, match.name in wanted.measured)
        columns[k] = RawColumn(match.name, labels[k], cells, lines, units, match.suffix)
    others = {k: label for k, label in enumerate(labels) if label and k not in matches}
    _join_companions(columns, others, body, headings)
    account.ignored = list(others.values())
    for k in (k for k in others if not header.row.cells[k] and k - 1 in columns):
        if (name := columns[k - 1].name) in wanted.measured and is_number(body.data[0].cell(k)):
            account.doubt(
                f"column {k + 1} has no heading. If it is a replicate of '{name}', give "
                f"--column '{name}={labels[k - 1]}' {flag('columns', repr(f'{name}={labels[k]}'))}."
            )
    return list(columns.values())


def _field_of(corner: Corner, body: Body, headings: Headings, account: Account) -> str:
    """Return the quantity that fills a wide table."""
    fields = headings.wanted.fields
    titles = (match.name for row in body.above for match in headings.of(row.cells).values())
    names = (
        [name for name, heading in headings.stated.items() if heading == [WHOLE_TABLE]]
        or sorted({top.field for top in corner.tops.values()} - {""})
        or sorted(set(titles) & set(fields))
        or fields
    )
    if len(names) != 1:
        raise ProblemError(
            f"{account.source}: the table has a column for each {OTHER_AXIS[corner.down]}, but "
            f"does not say which of {quoted(names)} it holds. Keep one, and name it with "
            f"{flag('columns', repr('NAME=*'))}."
        )
    if len({top.field for top in corner.tops.values()} - {""}) > 1:
        raise ProblemError(f"{account.source}: a wide table holds one field. Save each by itself.")
    return names[0]


def _wide(
    header: Header, corner: Corner, body: Body, headings: Headings, account: Account
) -> list[RawColumn]:
    wanted, (place, down, labels, tops) = headings.wanted, corner
    for row in body.below:
        if names_axis(row.cell(place), OTHER_AXIS[down], headings):
            # The corner labels its row, and the first column has its heading below.
            down, labels = OTHER_AXIS[down], (row.cell(place), labels[0])
            body = body._replace(below=[other for other in body.below if other is not row])
            header = header._replace(names=header.names | {place: down})
    across, name = OTHER_AXIS[down], _field_of(corner, body, headings, account)
    for word in {top.axis for top in tops.values()} - {""}:
        if not names_axis(word, across, headings):
            raise ProblemError(
                f"{account.source}: the columns are headed by '{word}', where {across} is expected."
            )
    for k, label in enumerate(header.row.cells):
        if k not in header.names and any(row.cell(k) for row in body.data):
            if k > place and not label[:1].isalpha():
                raise ProblemError(
                    f"{account.place(header.row.line)}: the heading {label!r} of column {k + 1} is "
                    f"no value of {across}. Correct it, or remove the column."
                )
            account.ignored.append(label or f"column {k + 1}")
    over = (row.cell(k) for row in body.above[-1:] for k in tops)
    label = labels[1] or next((cell for cell in over if names_axis(cell, across, headings)), "")
    around = _units_around(body, header, wanted, account)
    match = headings.of([label]).get(0)
    units = list(match.units if match else parsed(label).units)
    units = units or _units_over(list(tops), body, wanted.like(across))
    own = [top.field_unit for top in tops.values() if top.field_unit]
    values, like = [top.value for top in tops.values()], wanted.like(name)
    is_bare = not units and all(value[-1].isdigit() for value in values)
    for unit in (unit for k in tops for unit in around[k]):
        is_of_axis = is_like(unit, wanted.like(across)) and not (like and is_like(unit, like))
        (units if is_bare and is_of_axis else own).append(unit)
    if not own and not is_like(like or "", wanted.like(across)):
        own = _units_over(list(tops), body, like)
    lines, first = [row.line for row in body.data], headings.of([labels[0]])[0]
    rows, columns = np.indices((len(lines), len(tops))).reshape(2, -1)
    cells = zip(*(_cells(body.data, k, True) for k in tops), strict=True)
    return [
        RawColumn(
            down,
            labels[0],
            _cells(body.data, place, False),
            lines,
            [*first.units, *around[place]],
            first.suffix,
            spread=rows,
        ),
        RawColumn(
            across,
            label or f"line {header.row.line}",
            values,
            [header.row.line] * len(tops),
            units,
            spread=columns,
        ),
        RawColumn(name, WHOLE_TABLE, [c for row in cells for c in row], np.array(lines)[rows], own),
    ]


def _sheets(path: str | os.PathLike[str]) -> Mapping[str, Sheet]:
    suffix = Path(path).suffix.lower()
    if suffix in workbooks.SUFFIXES:
        return workbooks.read_sheets(path, MAX_BYTES)
    try:
        return {"": TextSheet(read_text(path, MAX_BYTES))}
    except ProblemError:
        if suffix in _OTHER_SPREADSHEETS and os.path.isfile(path):
            raise ProblemError(f"{path}: {suffix} is not read. Save it as .xlsx or CSV.") from None
        raise


def read_table(path: str | os.PathLike[str], wanted: Wanted, reading: Reading) -> Table:
    """Read the columns that are `wanted` from a file, in the problem's units."""
    sheets, headings = _sheets(path), Headings(wanted, reading)
    chosen = None if "" in sheets else reading.sheet
    if chosen is not None and chosen not in sheets:
        raise ProblemError(f"{path}: {unknown('sheet', chosen, sheets)}")
    headers = {name: find_header(sheet, headings, reading) for name, sheet in sheets.items()}
    found = {name: header for name, header in headers.items() if header and chosen in (None, name)}
    if not found:
        names = [reading.columns.get(name, [name])[0] for name in wanted.required or wanted.names]
        raise ProblemError(
            f"{path}: found no heading line with {quoted(names)}. Add one above the numbers, or "
            f"name the columns with {flag('columns', 'NAME=HEADING')}. A table with a "
            "column for each position or time needs 't' or 'x' in its corner."
        )
    if len(found) > 1:
        raise ProblemError(
            f"{path}: the sheets {quoted(found)} all hold data. "
            f"Choose with {flag('sheet', 'NAME')}."
        )
    ((name, header),) = found.items()
    account = Account(f"{path}, sheet '{name}'" if name else str(path))
    body = body_of(sheets[name], header, headings, reading, account)
    for other in (other for other, header in headers.items() if header is None):
        rows = islice(sheets[other].rows(""), _ROWS_OF_OTHER_SHEETS)
        if text := "; ".join(row.text for row in rows if row.text):
            account.skipped.append((f"sheet '{other}'", text))
    if header.corner:
        columns = _wide(header, header.corner, body, headings, account)
    else:
        columns = _long(header, body, headings, account)
    return converted(columns, wanted, reading, account, header.delimiter)
