"""The sheets of an Excel workbook, as rows of texts that say all that a cell shows."""

import os
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from ..._errors import ProblemError
from .cells import UNCALCULATED, Stored, as_text
from .rows import Row
from .units import meanings

SUFFIXES = (".xlsx", ".xlsm")
COLOURED = "coloured"
_ZERO_FORMULAS = "formulas that all give 0, as if never calculated"

_MOST_CELLS = 20_000_000
"""Rows times columns. A format on the last cell of a sheet makes billions of empty ones."""
_FORMAT_TOKEN = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]|(General|[eE][-+]|.)')


def _with_unit(value: float, number_format: str) -> str:
    """Write a number with the unit that its format shows, as `0.0 "min"` and `0%` do."""
    code, before, after = "", "", ""
    number_format = re.sub(r"\[\$([^]-]+)[^]]*]", r'"\1"', number_format)  # a unit as a currency
    for quoted, escaped, other in _FORMAT_TOKEN.findall(number_format):
        if other == ";":  # the formats of negative numbers and of zero follow
            break
        if (
            other
            and (other[0] in "0#?.,%@" or len(other) > 1)
            and not (after.strip() and other != "%")
        ):
            code += other
        elif code:
            after += quoted + escaped + other
        else:
            before += quoted + escaped + other
    unit = after.strip(" )" if "(" not in after else " ")
    if not unit and re.search(r"[^\W\d]|[%°]", before) and "=" not in before:
        unit = before.strip()
    if "%" in code:
        return Stored(f"{Decimal(str(value)).scaleb(2):f} % {unit}".strip())
    if not re.search(r"[^\W\d]|[%‰°]", unit):
        return Stored(value)
    # Each comma after the digits shows the number in thousands.
    thousands = len(code) - len(code.rstrip(","))
    return Stored(f"{value / 1000**thousands if thousands else value} {unit}")


def _text(cell: Any, is_formula: bool) -> str:
    if cell.value is None:
        # The type "str" marks a formula whose result is a text, here an empty one.
        return UNCALCULATED if is_formula and cell.data_type not in ("str", "s") else ""
    if cell.data_type == "n" and cell.number_format != "General":
        return _with_unit(cell.value, cell.number_format)
    if isinstance(cell.value, datetime) and cell.value.year <= cell.parent.parent.epoch.year + 1:
        # Over 24 hours in a format such as h:mm arrive as a date at the calendar's beginning.
        from openpyxl.utils.datetime import to_excel

        return as_text(
            timedelta(seconds=round(86400 * to_excel(cell.value, cell.parent.parent.epoch), 3))
        )
    return as_text(cell.value)


def _marks(cell: Any) -> list[str]:
    if not cell.has_style:
        return []
    colour = cell.font.color
    is_black = colour is None or colour.value in (1, 8, "FF000000", "00000000")  # theme, index, RGB
    marks = {"struck through": cell.font.strike, COLOURED: cell.fill.fill_type or not is_black}
    return [mark for mark, holds in marks.items() if holds]


class WorkSheet:
    delimiters: Sequence[str] = ("",)

    def __init__(self, values: Any, formulas: Any, recalculates: bool) -> None:
        """`values` and `formulas` are one sheet, loaded with and without the formulas' results."""
        self.annotations: Sequence[tuple[str, str]] = [
            (f"comment on {cell.coordinate}", as_text(cell.comment.text))
            for row in values.iter_rows()
            for cell in row
            if cell.comment
        ]
        if any(meanings(word) for word in re.findall(r"[^\W\d_]+|%", values.title)):
            self.annotations = [("name of the sheet", values.title), *self.annotations]
        results: dict[int, dict[int, Any]] = defaultdict(dict)  # of formulas, by column and row
        for cell in (cell for row in formulas.iter_rows() for cell in row if cell.data_type == "f"):
            results[cell.column][cell.row] = values.cell(cell.row, cell.column).value
        # Writers that cannot calculate store 0, and ask for a calculation when the file is opened.
        zeros = {k for k, column in results.items() if all(v == 0 for v in column.values())}
        hidden = {
            k
            for group in values.column_dimensions.values()
            if group.hidden
            for k in range(group.min, group.max + 1)
        }
        self._rows = []
        for line, cells in enumerate(values.iter_rows(), 1):
            texts, marks = [], {}
            for k, cell in enumerate(cells, 1):
                is_formula = line in results.get(k, ())
                is_zero = is_formula and k in zeros
                texts.append(UNCALCULATED if is_zero and recalculates else _text(cell, is_formula))
                marks[k - 1] = _marks(cell)
                if k in hidden or values.row_dimensions[line].hidden:
                    marks[k - 1].append("hidden")
                if is_zero and len(results[k]) > 1:
                    marks[k - 1].append(_ZERO_FORMULAS)
            self._rows.append(Row(line, texts, " ".join(filter(None, texts)), marks=marks))
        for merged in values.merged_cells.ranges:
            self._spread(merged)

    def _spread(self, merged: Any) -> None:
        """Repeat a merged range's value in its cells. A heading stays in its own row."""
        value = self._rows[merged.min_row - 1].cells[merged.min_col - 1]
        last = merged.max_row if re.match(r"[-+.]?\d", value) else merged.min_row
        for line in range(merged.min_row, last + 1):
            row = self._rows[line - 1]
            copies = range(merged.min_col - (line > merged.min_row), merged.max_col)
            row.cells[copies.start : copies.stop] = [value] * len(copies)
            self._rows[line - 1] = row._replace(copies=row.copies.union(copies))

    def rows(self, delimiter: str) -> Iterator[Row]:
        return iter(self._rows)


def read_sheets(path: str | os.PathLike[str], limit: int) -> dict[str, WorkSheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as packed:
            if sum(part.file_size for part in packed.infolist()) > limit:
                raise ProblemError(
                    f"{path}: larger than the limit of {limit // 2**20} MiB. Shorten it."
                )
            # openpyxl reports this setting as true where the file does not have it.
            settings = (packed.read(n) for n in packed.namelist() if n.endswith("workbook.xml"))
            recalculates = bool(re.search(rb"fullCalcOnLoad=.(?:1|true)", b"".join(settings)))
        with warnings.catch_warnings(action="ignore"):  # of styles and charts
            values, formulas = (
                openpyxl.load_workbook(path, data_only=flag) for flag in (True, False)
            )
        for sheet in values.worksheets:
            if sheet.max_row * sheet.max_column > _MOST_CELLS:
                raise ProblemError(
                    f"{path}: the sheet '{sheet.title}' spans {sheet.dimensions}, which is over "
                    f"{_MOST_CELLS:,} cells. Copy the table to a new workbook."
                )
        return {
            sheet.title: WorkSheet(sheet, formulas[sheet.title], recalculates)
            for sheet in values.worksheets
        }
    except ProblemError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise ProblemError(f"{path}: missing, damaged or not a workbook ({error}).") from None
