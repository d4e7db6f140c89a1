"""The columns of a text file or a workbook.

A *long* table has a column for each quantity. A *wide* one holds a single quantity, with a row for
each time and a column for each position, or the other way round.
"""

import os
import re
from collections.abc import Mapping, Sequence
from itertools import compress, islice
from pathlib import Path

import numpy as np

from ..._errors import ProblemError, quoted, unknown
from ..text import read_text
from . import workbooks
from .cells import is_gap, is_number
from .columns import Table, converted
from .headings import MEAN, WHOLE_TABLE, Headings, Match, parsed
from .layout import Body, Header, body_of, find_header
from .other_columns import account_for
from .reading import Account, RawColumn, Reading, Wanted, flag
from .rows import Row, Sheet, TextSheet
from .selection import kept_rows
from .unit_rows import bare_unit, label_below, labels_replicate, units_around, units_over
from .units import is_like
from .wide import OTHER_AXIS, Corner, names_axis

MAX_BYTES = 2**28

_OTHER_SPREADSHEETS = (".xls", ".xlsb", ".ods", ".numbers")
_ROWS_OF_OTHER_SHEETS = 50
"""So many rows of a sheet without data are searched for units."""


def _cells(rows: Sequence[Row], k: int, is_measured: bool) -> list[str]:
    """A merged range gives its time or position to each row, but is only one measurement."""
    return ["" if is_measured and k in row.copies else row.cell(k) for row in rows]


def _labelled(header: Header, body: Body) -> list[str]:
    """Return the headings, with a name for each column that has cells but no heading."""
    labels = list(header.row.cells)
    for k in (k for k, label in enumerate(labels) if not label):
        below = "".join(row.cell(k) for row in body.below[:1])
        if k and labels[k - 1] and labels_replicate(below):  # as text keeps a merged heading
            labels[k] = labels[k - 1]
        elif any(row.cell(k) for row in body.data):
            labels[k] = f"column {k + 1}"
    return labels


def _selected(header: Header, body: Body, headings: Headings, account: Account) -> Body:
    labels, rows = _labelled(header, body), body.data
    kept = kept_rows(labels, lambda k: _cells(rows, k, False), len(rows), headings, account)
    return body._replace(data=list(compress(rows, kept)))


def _without_statistics(
    matches: dict[int, Match], body: Body, headings: Headings, account: Account
) -> dict[int, Match]:
    """Columns under one heading are no replicates if the words below it are "Mean" and "SD"."""
    for name in {match.name for match in matches.values()} - set(headings.stated_by_place):
        words = {k: label_below(k, body) for k, match in matches.items() if match.name == name}
        means = [k for k, word in words.items() if MEAN.fullmatch(word)]
        if len(means) == 1:
            matches = {k: m for k, m in matches.items() if k not in words or k in means}
        elif len({word.rstrip("0123456789") for word in words.values()}) > 1:
            account.doubt(
                f"{quoted(list(filter(None, words.values())))} under '{name}' were read as "
                "replicates. Choose the columns by their places, as in "
                f"{flag('columns', repr(f'{name}=column {min(words) + 1}'))}."
            )
    return matches


def _long(header: Header, body: Body, headings: Headings, account: Account) -> list[RawColumn]:
    wanted, labels = headings.wanted, _labelled(header, body)
    matches = headings.checked(labels, account.place(header.row.line), account)
    matches = _without_statistics(matches, body, headings, account)
    header = header._replace(names={k: match.name for k, match in matches.items()})
    around, lines = units_around(body, header, wanted, account), [row.line for row in body.data]
    columns = {}
    for k, match in matches.items():
        units = [*match.units, *around[k]] or units_over([k], body, wanted.like(match.name))
        cells = _cells(body.data, k, match.name in wanted.measured)
        label = match.label or ("" if MEAN.fullmatch(word := label_below(k, body)) else word)
        columns[k] = RawColumn(match.name, labels[k], cells, lines, units, label)
    others = [k for k, label in enumerate(labels) if label and k not in matches]
    for k in others:
        is_in_table = all(labels[k : min(matches)] + labels[max(matches) : k])
        cells = _cells(body.data, k, False)
        account_for(labels[k], cells, k, columns, headings, account, is_in_table)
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
    lines, first = [row.line for row in body.data], headings.of([labels[0]])[0]
    side = RawColumn(down, labels[0], _cells(body.data, place, False), lines, list(first.units))
    for k, label in enumerate(header.row.cells):
        if k not in header.names and any(row.cell(k) for row in body.data):
            if k > place and (is_gap(label) or not re.fullmatch(r"[^\W\d]\D*", label)):
                raise ProblemError(
                    f"{account.place(header.row.line)}: the heading {label!r} of column {k + 1} is "
                    f"no value of {across}. Correct it, or remove the column."
                )
            label = label or f"column {k + 1}"
            account_for(label, _cells(body.data, k, False), k, {place: side}, headings, account)
        elif k not in header.names and label:
            account.skipped.append((f"line {header.row.line}", label))
    over = (row.cell(k) for row in body.above[-1:] for k in tops)
    label = labels[1] or next((cell for cell in over if names_axis(cell, across, headings)), "")
    account.skipped = [entry for entry in account.skipped if entry[1].strip(",;| ") != label]
    around = units_around(body, header, wanted, account)
    match = headings.of([label]).get(0)
    units = list(match.units if match else parsed(label).units)
    units = units or units_over(list(tops), body, wanted.like(across))
    beside = (bare_unit(cell) for k, cell in enumerate(header.row.cells) if k not in header.names)
    units = units or [unit for unit in beside if unit and is_like(unit, wanted.like(across))]
    own = [top.field_unit for top in tops.values() if top.field_unit]
    values, like = [top.value for top in tops.values()], wanted.like(name)
    is_bare = not units and all(value[-1].isdigit() for value in values)
    for unit in (unit for k in tops for unit in around[k]):
        is_of_axis = is_like(unit, wanted.like(across)) and not (like and is_like(unit, like))
        (units if is_of_axis and (is_bare or like) else own).append(unit)
    if not own and not is_like(like or "", wanted.like(across)):
        own = units_over(list(tops), body, like)
    rows, columns = np.indices((len(lines), len(tops))).reshape(2, -1)
    cells = zip(*(_cells(body.data, k, True) for k in tops), strict=True)
    side.units += around[place]
    side.label, side.spread = first.label or label_below(place, body), rows
    return [
        side,
        RawColumn(
            across,
            label or f"line {header.row.line}",
            values,
            [header.row.line] * len(tops),
            units,
            spread=columns,
        ),
        RawColumn(
            name,
            WHOLE_TABLE,
            [c for row in cells for c in row],
            np.array(lines)[rows],
            own,
            label_below(min(tops), body),
        ),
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
            f"name the columns with {flag('columns', 'NAME=HEADING')}, where 'column 2' is the "
            "second. A table with a column for each position or time needs 't' or 'x' in its "
            "corner."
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
    body = _selected(header, body, headings, account)
    if header.corner:
        columns = _wide(header, header.corner, body, headings, account)
    else:
        columns = _long(header, body, headings, account)
    return converted(columns, wanted, reading, account, header.delimiter)
