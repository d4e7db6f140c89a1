"""The rows of a sheet, and how delimited text is cut into them."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

COMMENTS = ("#", "%", "//", "!")
DELIMITERS = (";", "\t", ",", "|", " ")

_MOST_LINES_IN_A_ROW = 20
"""A quotation mark that is not closed within these is a stray one."""
_WORD = re.compile(r"""(?:"[^"]{0,200}"|\([^)]{0,80}\)|\[[^\]]{0,80}\]|\S)+""")


class Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]
    text: str
    copies: frozenset[int] = frozenset()
    """The cells that repeat the value of a merged range."""
    marks: Mapping[int, Sequence[str]] = {}
    """Formats that may be meant as a mask, such as "struck through", by cell."""

    def cell(self, k: int) -> str:
        return self.cells[k] if k < len(self.cells) else ""


class Sheet(Protocol):
    delimiters: Sequence[str]  # only "" in a workbook
    annotations: Sequence[tuple[str, str]]  # the place and the text of each comment on a cell

    def rows(self, delimiter: str) -> Iterator[Row]: ...


def _has_ditto_mark(line: str, delimiter: str) -> bool:
    return '"' in (cell.strip() for cell in line.split(delimiter))


def cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    if '"' not in line or (line.count('"') == 1 and _has_ditto_mark(line, delimiter)):
        return [" ".join(cell.split()) for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [" ".join(cell.split()) for cell in cells]


def without_marker(text: str) -> str:
    return text.lstrip().lstrip("#%/!").lstrip(" ")


class TextSheet:
    delimiters: Sequence[str] = DELIMITERS
    annotations: Sequence[tuple[str, str]] = ()

    def __init__(self, text: str) -> None:
        # DOS ended files with Ctrl-Z, and a program that appends may repeat the byte-order mark.
        self.lines = text.removesuffix("\x1a").replace("\ufeff", "").split("\n")

    def _height(self, k: int, delimiter: str) -> int:
        """Count the lines of the row that begins at line k: a quoted cell may hold line breaks."""
        line = self.lines[k]
        if line.count('"') % 2 == 0 or line.lstrip().startswith(COMMENTS):
            return 1
        if _has_ditto_mark(line, delimiter):
            return 1
        ahead = self.lines[k : k + _MOST_LINES_IN_A_ROW]
        reader = csv.reader(
            (text + "\n" for text in ahead), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        try:
            next(reader)
        except csv.Error:
            return 1
        return reader.line_num

    def rows(self, delimiter: str) -> Iterator[Row]:
        k = 0
        while k < len(self.lines):
            height = self._height(k, delimiter)
            text = " ".join(self.lines[k : k + height])
            yield Row(k + 1, cells_of(text, delimiter), text)
            k += height
