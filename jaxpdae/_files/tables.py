"""Columns of numbers from delimited text, as spreadsheets and instruments write it."""

import csv
import math
import os
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import ProblemError, quoted
from .._problem.syntax import normalise
from .text import read_text

MAX_BYTES = 2**28
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_COMMENTS = ("#", "%", "//", "!")
_SHEET_ERROR = re.compile(r"#(?i:n/[ad]|nv)|#[^\s\d#a-z][^\sa-z]*[!?]")  # #DIV/0!, #WERT!, #NAME?
_TOO_NARROW = re.compile(r"#{3,}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


class Columns(NamedTuple):
    values: dict[str, np.ndarray]  # NaN where a cell is empty
    lines: np.ndarray
    ignored: list[str]


def match_name(cell: str, names: Collection[str]) -> str | None:
    """Match a heading, whatever its case, spaces and a unit in brackets."""
    text = re.sub(r"\s*[(\[].*[)\]]$", "", normalise(str(cell)).strip().strip("'\"").strip())
    text = re.sub(r"[\s_]+", "_", text) if " " in text else text
    exact = [name for name in names if normalise(name) == text]
    close = exact or [name for name in names if normalise(name).lower() == text.lower()]
    if len(close) > 1:
        raise ProblemError(f"the heading '{cell}' could mean {quoted(close)}. Match its case.")
    return close[0] if close else None


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _header(
    lines: Sequence[str], names: Collection[str], required: Collection[str]
) -> tuple[int, str, list[str]] | None:
    """Find the last heading before the numbers: titles may happen to hold the names too."""
    found = None
    for k, line in enumerate(lines[:1000]):
        bare = line.lstrip().lstrip("#%/!") if line.lstrip().startswith(_COMMENTS) else line
        options = []
        for delimiter in ";\t, ":
            cells = _cells(
                re.sub(r"\s*[(\[][^)\]]*[)\]]", "", bare) if delimiter == " " else bare, delimiter
            )
            matched = {match_name(cell, names) for cell in cells} - {None}
            if matched and matched >= set(required):
                options.append((len(matched), delimiter, cells))
        if options:
            best = max(options, key=lambda option: option[0])
            if found is None or bare is line or best[0] >= found[0]:
                found = (best[0], k, *best[1:])
        elif found and bare is line and any(map(_NUMBER.fullmatch, _cells(line, found[2]))):
            break
    return found[1:] if found else None


def _is_comment(cells: Sequence[str], unread: Collection[int]) -> bool:
    """Tell a comment from a row whose first number a spreadsheet has replaced by a '#' code."""
    if _SHEET_ERROR.fullmatch(cells[0]):
        return False
    if _TOO_NARROW.fullmatch(cells[0]):
        read = (cell for k, cell in enumerate(cells) if k not in unread)
        legible = (cell for cell in read if cell.lower() not in _MISSING and cell[0] != "#")
        return not _NUMBER.fullmatch(next(legible, ""))
    return cells[0].startswith(_COMMENTS)


def _rows(
    lines: Sequence[str], start: int, delimiter: str, unread: Collection[int]
) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _cells(line, delimiter)
        if any(cells) and not _is_comment(cells, unread):
            yield number, cells


def read_columns(
    path: str | os.PathLike[str], names: Collection[str], required: Collection[str] = ()
) -> Columns:
    """Read the columns headed by any of `names`."""
    lines = read_text(path, MAX_BYTES).split("\n")
    header = _header(lines, names, required)
    if header is None:
        raise ProblemError(
            f"{path}: found no heading line with {quoted(required or names)}. "
            "Add one above the numbers."
        )
    start, delimiter, headings = header
    matched = [match_name(cell, names) for cell in headings]
    for twin in (name for name in matched if name and matched.count(name) > 1):
        raise ProblemError(f"{path}, line {start + 1}: two columns are '{twin}'. Rename one.")
    needed = max(k for k, cell in enumerate(headings) if cell) + 1
    table, numbers = [], []
    marks: dict[str, tuple[int, str]] = {}
    unread = {k for k, name in enumerate(matched) if not name}
    for number, cells in _rows(lines, start, delimiter, unread):
        place = f"{path}, line {number}"
        if len(cells) < needed or any(cells[len(headings) :]):
            raise ProblemError(
                f"{place}: {len(cells)} cells under {len(headings)} headings. Write NaN for a gap; "
                "with decimal commas, separate the cells by semicolons."
            )
        row = []
        for name, cell in zip(matched, cells, strict=False):
            if name:
                row.append(_number(cell, f"{place}, column '{name}'"))
                marks.setdefault(_mark(cell), (number, cell))
        table.append(row)
        numbers.append(number)
    if not table:
        raise ProblemError(f"{path}: no rows below the heading on line {start + 1}. Add the data.")
    comma = marks.get(",") or marks.get("grouped")
    if comma and ("." in marks or ("," not in marks and delimiter != ";")):
        raise ProblemError(
            f"{path}, line {comma[0]}: the comma in '{comma[1]}' could mark decimals or "
            "thousands. Use one decimal mark throughout, and no thousands separators."
        )
    values = dict(zip(filter(None, matched), np.array(table).T, strict=True))
    ignored = [cell for cell, name in zip(headings, matched, strict=True) if cell and not name]
    return Columns(values, np.array(numbers), ignored)


def _mark(cell: str) -> str:
    """Return a number's decimal mark, if any, or "grouped" for one that may mark thousands."""
    if _GROUPED.fullmatch(cell):
        return "grouped"
    return next((mark for mark in ",." if mark in cell), "")


def _number(cell: str, place: str) -> float:
    text = normalise(cell)
    if text.lower() in _MISSING:
        return math.nan
    value = (
        float(re.sub("[dD]", "e", text).replace(",", ".")) if _NUMBER.fullmatch(text) else math.inf
    )
    if not math.isfinite(value):
        raise ProblemError(
            f"{place}: {cell[:40]!r} is not a finite number. Correct it, or write NaN."
        )
    return value
