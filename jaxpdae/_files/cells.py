"""Cells and numbers in delimited text, as spreadsheets and instruments write them."""

import csv
import math
import re
from collections.abc import Collection, Iterator, Sequence

from .._errors import ProblemError
from .._problem.syntax import normalise

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
COMMENTS = ("#", "%", "//", "!")
_SHEET_ERROR = re.compile(r"#(?i:n/[ad]|nv)|#[^\s\d#a-z][^\sa-z]*[!?]")  # #DIV/0!, #WERT!, #NAME?
_TOO_NARROW = re.compile(r"#{3,}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


def cells_of(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _is_comment(cells: Sequence[str], unread: Collection[int]) -> bool:
    """Tell a comment from a row whose first number a spreadsheet has replaced by a '#' code."""
    if _SHEET_ERROR.fullmatch(cells[0]):
        return False
    if _TOO_NARROW.fullmatch(cells[0]):
        read = (cell for k, cell in enumerate(cells) if k not in unread)
        legible = (cell for cell in read if cell.lower() not in MISSING and cell[0] != "#")
        return not NUMBER.fullmatch(next(legible, ""))
    return cells[0].startswith(COMMENTS)


def rows_below(
    lines: Sequence[str], start: int, delimiter: str, unread: Collection[int]
) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = cells_of(line, delimiter)
        if any(cells) and not _is_comment(cells, unread):
            yield number, cells


def _mark(cell: str) -> str:
    """Return a number's decimal mark, if any, or "grouped" for one that may mark thousands."""
    if _GROUPED.fullmatch(cell):
        return "grouped"
    return next((mark for mark in ",." if mark in cell), "")


def _number(cell: str, place: str) -> float:
    text = normalise(cell)
    if text.lower() in MISSING:
        return math.nan
    value = (
        float(re.sub("[dD]", "e", text).replace(",", ".")) if NUMBER.fullmatch(text) else math.inf
    )
    if not math.isfinite(value):
        raise ProblemError(
            f"{place}: {cell[:40]!r} is not a finite number. Correct it, or write NaN."
        )
    return value


class Numbers:
    """Reads the cells of one table, and then checks that their decimal marks agree."""

    def __init__(self, source: str, delimiter: str) -> None:
        self.source, self.delimiter = source, delimiter
        self.marks: dict[str, tuple[int, str]] = {}

    def read(self, cell: str, line: int, column: str) -> float:
        self.marks.setdefault(_mark(cell), (line, cell))
        return _number(cell, f"{self.source}, line {line}, column '{column}'")

    def check(self) -> None:
        comma = self.marks.get(",") or self.marks.get("grouped")
        if comma and ("." in self.marks or ("," not in self.marks and self.delimiter != ";")):
            raise ProblemError(
                f"{self.source}, line {comma[0]}: the comma in '{comma[1]}' could mark decimals or "
                "thousands. Use one decimal mark throughout, and no thousands separators."
            )
