"""Columns of numbers from a text file or a workbook.

A *long* table has a column for each quantity. A *wide* one holds a single quantity, with a row for
each time and a column for each position, or the other way round.
"""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import ProblemError, quoted
from .._problem.syntax import normalise
from . import workbooks
from .cells import COMMENTS, MISSING, NUMBER, Numbers, cells_of, rows_below
from .headings import WHOLE_TABLE, Headings, name_and_unit
from .text import read_text
from .units import converted

MAX_BYTES = 2**28

_OTHER_AXIS = {"t": "x", "x": "t"}
_COORDINATE = re.compile(
    rf"(?:([^\W\d]\w*)\s*=\s*)?({NUMBER.pattern})\s*[(\[]?([^\W\d][^)\]]*)?[)\]]?"
)


class Columns(NamedTuple):
    values: dict[str, np.ndarray]  # NaN where a cell is empty
    lines: np.ndarray
    ignored: list[str]
    units: dict[str, str]  # empty where none is given


class _Header(NamedTuple):
    line: int  # counted from 0
    delimiter: str
    cells: list[str]
    down: str | None = None  # in a wide table, the axis along its first column


def _wide_axis(cells: Sequence[str], headings: Headings) -> str | None:
    r"""Read a corner such as "Time (s)" or "t \ x", if positions or times follow it."""
    count = sum(bool(_COORDINATE.fullmatch(normalise(cell))) for cell in cells[1:])
    if count < 2 or any(headings.of(cells)[1:]) or "y" in headings.names:
        return None
    (axis,) = headings.of([_corner(cells[0])[0]])
    return axis if axis in _OTHER_AXIS and _OTHER_AXIS[axis] in headings.names else None


def _corner(cell: str) -> tuple[str, str]:
    down, *across = re.split(r"\s*(?:\\|/(?=\s*[txTX]\b))\s*", cell, maxsplit=1)
    return down, "".join(across)


def _header(lines: Sequence[str], headings: Headings, required: Collection[str]) -> _Header | None:
    """Find the last heading before the numbers: titles may happen to hold the names too."""
    found, most = None, 0
    for k, line in enumerate(lines[:1000]):
        bare = line.lstrip().lstrip("#%/!") if line.lstrip().startswith(COMMENTS) else line
        options = []
        for delimiter in ";\t, ":
            # Between spaces, a unit in brackets belongs to the name before it.
            joined = re.sub(r"\s*([(\[][^)\]]*[)\]])", lambda m: m[1].replace(" ", "*"), bare)
            cells = cells_of(joined if delimiter == " " else bare, delimiter)
            matched = set(headings.of(cells)) - {None}
            if down := _wide_axis(cells, headings):
                options.append((2, _Header(k, delimiter, cells, down)))
            elif matched and matched >= set(required):
                options.append((len(matched), _Header(k, delimiter, cells)))
        if options:
            count, best = max(options, key=lambda option: option[0])
            if found is None or bare is line or count >= most:
                found, most = best, count
        elif found and bare is line and any(map(NUMBER.fullmatch, cells_of(line, found.delimiter))):
            break
    return found


def _body(
    lines: Sequence[str], header: _Header, read: Sequence[bool], source: str
) -> tuple[list[tuple[int, list[str]]], list[str]]:
    """Return the rows below a heading, and each column's unit if the first of them gives those."""
    needed = max(k for k, cell in enumerate(header.cells) if cell) + 1
    unread = {k for k, flag in enumerate(read) if not flag}
    rows, units = list(rows_below(lines, header.line, header.delimiter, unread)), [""] * len(read)
    if len(rows) > 1:
        first = [cell for cell, flag in zip(rows[0][1], read, strict=False) if flag]
        numeric = any(
            re.match(r"[-+.,]*\d(?!/)|#", normalise(cell)) and cell != "1" for cell in first
        )
        if not numeric and any(cell.lower() not in (*MISSING, "1") for cell in first):
            cells = rows.pop(0)[1]
            units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in cells + units][
                : len(read)
            ]
    for number, cells in rows:
        if len(cells) < needed or any(cells[len(read) :]):
            raise ProblemError(
                f"{source}, line {number}: {len(cells)} cells under {len(read)} headings. Write "
                "NaN for a gap; with decimal commas, separate the cells by semicolons."
            )
    if not rows:
        raise ProblemError(
            f"{source}: no rows below the heading on line {header.line + 1}. Add the data."
        )
    return rows, units


def _one_unit(given: Sequence[str], name: str, source: str) -> str:
    units = sorted(set(given) - {""})
    if len(units) > 1:
        raise ProblemError(f"{source}: '{name}' is given in {quoted(units)}. Use one unit.")
    return "".join(units)


def _long(lines: Sequence[str], header: _Header, headings: Headings, source: str) -> Columns:
    headings.check(header.cells, f"{source}, line {header.line + 1}")
    names, numbers = headings.of(header.cells), Numbers(source, header.delimiter)
    rows, below = _body(lines, header, [bool(name) for name in names], source)
    table = [
        [numbers.read(cell, line, n) for n, cell in zip(names, cells, strict=False) if n]
        for line, cells in rows
    ]
    numbers.check()
    return Columns(
        dict(zip(filter(None, names), np.array(table).T, strict=True)),
        np.array([line for line, _ in rows]),
        [cell for cell, name in zip(header.cells, names, strict=True) if cell and not name],
        {
            n: _one_unit([name_and_unit(cell)[1], unit], n, source)
            for n, cell, unit in zip(names, header.cells, below, strict=True)
            if n
        },
    )


def _wide(
    lines: Sequence[str], header: _Header, headings: Headings, source: str, filling: Sequence[str]
) -> Columns:
    down, numbers = header.down or "t", Numbers(source, header.delimiter)
    across, corner = _OTHER_AXIS[down], _corner(header.cells[0])
    names = [name for name, heading in headings.stated.items() if heading == WHOLE_TABLE] or filling
    if len(names) != 1:
        raise ProblemError(
            f"{source}: the table has a column for each {across}, but does not say which of "
            f"{quoted(names)} it holds. Name it with --column 'NAME=*' (columns= in Python)."
        )
    tops = {
        k: found
        for k, cell in enumerate(header.cells)
        if k and (found := _COORDINATE.fullmatch(normalise(cell)))
    }
    for word in {top[1] for top in tops.values()} - {None}:
        if headings.of([word]) != [across]:
            raise ProblemError(
                f"{source}: the columns are headed by '{word}', where {across} is expected."
            )
    rows, below = _body(
        lines, header, [k == 0 or k in tops for k in range(len(header.cells))], source
    )
    for k, cell in enumerate(header.cells):
        if k and k not in tops and any(cells[k : k + 1] not in ([], [""]) for _, cells in rows):
            raise ProblemError(
                f"{source}, line {header.line + 1}: the heading {cell!r} of column {k + 1} is no "
                f"value of {across}. Correct it, or remove the column."
            )
    places = [numbers.read(top[2], header.line + 1, across) for top in tops.values()]
    values = {
        down: np.repeat([numbers.read(cells[0], line, down) for line, cells in rows], len(tops)),
        across: np.tile(places, len(rows)),
        names[0]: np.array(
            [numbers.read(cells[k], line, header.cells[k]) for line, cells in rows for k in tops]
        ),
    }
    numbers.check()
    units = {
        down: _one_unit([name_and_unit(corner[0])[1], below[0]], down, source),
        across: _one_unit(
            [
                name_and_unit(corner[1])[1],
                *((top.groups()[-1] or "").strip() for top in tops.values()),
            ],
            across,
            source,
        ),
        names[0]: _one_unit([below[k] for k in tops], names[0], source),
    }
    return Columns(values, np.repeat([line for line, _ in rows], len(tops)), [], units)


def read_columns(
    path: str | os.PathLike[str],
    headings: Headings,
    required: Collection[str] = (),
    filling: Sequence[str] = (),
) -> Columns:
    """Read the columns that the `headings` know. A wide table may hold one of `filling`."""
    if Path(path).suffix.lower() in workbooks.SUFFIXES:
        sheets = workbooks.read_sheets(path, MAX_BYTES)
    else:
        sheets = {"": read_text(path, MAX_BYTES).split("\n")}
    found = {
        name: header
        for name, lines in sheets.items()
        if (header := _header(lines, headings, required))
    }
    if not found:
        wanted = [headings.stated.get(name, name) for name in required or headings.names]
        raise ProblemError(
            f"{path}: found no heading line with {quoted(wanted)}. Add one above the numbers, or "
            "name the columns with --column NAME=HEADING (columns= in Python). A table with a "
            "column for each position or time needs 't' or 'x' in its corner."
        )
    if len(found) > 1:
        raise ProblemError(
            f"{path}: the sheets {quoted(found)} all hold data. Save each as a file of its own."
        )
    ((sheet, header),) = found.items()
    source = f"{path}, sheet '{sheet}'" if sheet else str(path)
    if header.down:
        return _wide(sheets[sheet], header, headings, source, filling)
    return _long(sheets[sheet], header, headings, source)


def in_units(
    columns: Columns, units: Mapping[str, str], source: str
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the columns in a problem's units, and any warnings about that."""
    found, notes = {}, []
    for name, values in columns.values.items():
        # A standard deviation has the unit of its measurement, unless it says otherwise.
        of = name.removesuffix("_sigma") if name.removesuffix("_sigma") in columns.values else name
        own, theirs = columns.units.get(name, ""), columns.units.get(of, "")
        wanted = units.get(of, theirs if own and theirs and of != name else None)
        found[name], warnings = converted(
            values, own or theirs, wanted, f"{source}: '{name}'", of != name
        )
        notes += warnings if own else []
    return found, notes
