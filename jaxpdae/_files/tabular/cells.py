"""The number in a cell, as spreadsheets and instruments write it."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import ProblemError
from .reading import Account, RawColumn, flag
from .units import meanings, spelled

MISSING = {"", "nan", "na", "n/a", "n.a.", "#n/a", "<na>", "nat", "null", "none", "-", "--", "---"}
SHEET_ERROR = re.compile(r"#(?i:n/[ad]|nv)|#[^\s\d#a-z][^\sa-z]*[!?]")  # #DIV/0!, #WERT!, #NAME?
UNCALCULATED = "#UNCALCULATED!"

_NUMBER = re.compile(
    r"(?P<sign>[-+]?)"
    r"(?P<digits>[1-9][0-9]{0,2}(?:[ '’][0-9]{3})+(?:[.,][0-9]+)?(?![0-9])"
    r"|[0-9]+(?:[.,][0-9]+)*[.,]?|[.,][0-9]+)"
    r"(?:(?:[eEdD]| ?[*x] ?10\^)(?P<power>[-+]?[0-9]+))?"
    r" ?(?P<unit>(?:[^\W\d]|[%‰°(\[]|1?/ ?[^\W\d]).*)?"
)
_GROUPED = {mark: re.compile(rf"[1-9][0-9]{{0,2}}(?:\{mark}[0-9]{{3}})+") for mark in ".,"}
_SURE_POINT = re.compile(r"(?m)^-?(?:0\.[0-9]+|[0-9]+\.(?:[0-9][0-9]?|[0-9]{4,}))$")
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}


class Stored(str):
    """The text of what its source holds as a number, so that its decimal mark is beyond doubt."""


def as_text(value: Any) -> str:
    """Write a value of a workbook or an array as the cell that means the same."""
    if value is None or value is np.ma.masked or str(value) == "NaT":
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value.total_seconds() < 0 else ""
        return f"{sign}0 days {minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return Stored(value)
    return " ".join((value.decode("latin-1") if isinstance(value, bytes) else str(value)).split())


def is_gap(cell: str) -> bool:
    return (cell if cell.isascii() else spelled(cell)).lower() in MISSING


def _split(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(spelled(cell))


def _unit_of(found: re.Match[str]) -> str:
    return re.sub(r"^[(\[](.*)[)\]]$", r"\1", found["unit"]) if found["unit"] else ""


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with or without a unit."""
    found = _split(cell)
    if found is None:
        return False
    return not found["unit"] or isinstance(cell, Stored) or bool(meanings(_unit_of(found)))


def _marks(digits: str) -> tuple[str, bool]:
    """Return the mark that a number would have for decimals, and whether it is sure."""
    marks = re.findall("[.,]", digits)
    if not marks:
        return "", True
    if _GROUPED[marks[0]].fullmatch(digits):
        return (marks[0], False) if len(marks) == 1 else (_OTHER_MARK[marks[0]], True)
    return marks[-1], True


def decimal_mark(columns: Sequence[RawColumn], delimiter: str, account: Account) -> str:
    """Return the decimal mark of a table, which must have only one.

    "1.200" may be 1.2 or 1200. It is 1.2 if another cell, such as "0.5", shows the point at work.
    """
    sure: dict[str, tuple[int, str]] = {}
    unsure: dict[str, tuple[int, str]] = {}
    beside_whole_numbers = beside_larger_numbers = False
    for column in (column for column in columns if not isinstance(column.cells, np.ndarray)):
        wholes, padded = [], []
        # Most columns need no look at each cell.
        text = "\n".join(cell for cell in column.cells if not isinstance(cell, Stored))
        if "," not in text and "." not in text:
            continue
        if "," not in text and (point := _SURE_POINT.search(text)):
            sure.setdefault(".", (column.lines[list(column.cells).index(point[0])], point[0]))
            continue
        for line, cell in zip(column.lines, column.cells, strict=True):
            if isinstance(cell, Stored) or not (found := _split(cell)):
                continue
            mark, is_sure = _marks(found["digits"])
            if mark:
                (sure if is_sure or found["power"] else unsure).setdefault(mark, (line, cell))
            else:
                wholes.append(float(re.sub(r"\D", "", found["digits"])))
            if not is_sure and found["digits"].endswith("0"):
                padded.append(float(found["digits"].replace(",", ".")))
        # A program that writes 600 without decimals would write 1.2, not 1.200.
        if wholes and padded:
            beside_whole_numbers = True
            beside_larger_numbers |= max(wholes) > 10 * min(padded)
    seen = unsure | sure
    if len(seen) == 1 and sure or not seen:
        return next(iter(seen), ".")
    mark = "," if "," in seen and not ("," in sure and "." in unsure) else "."
    line, cell = unsure.get(mark) or sure[mark]
    question = f"the {_MARK_NAMES[mark]} in '{cell}' could mark decimals or thousands"
    cure = f"Say which mark the decimals have, with --decimal . or {flag('decimal', ',')}."
    if len(sure) > 1:
        question = f"'{sure[','][1]}' has a decimal comma, and '{sure['.'][1]}' a decimal point"
        raise ProblemError(f"{account.place(line)}: {question}. Use one mark throughout.")
    # Semicolons separate the cells where the comma marks decimals.
    usual = "," if delimiter == ";" else "."
    looks_grouped = beside_larger_numbers or (beside_whole_numbers and delimiter == ";")
    if len(seen) > 1 or looks_grouped or (mark == "," and usual == "."):
        raise ProblemError(f"{account.place(line)}: {question}. {cure}")
    if mark != usual or beside_whole_numbers or delimiter == "\t":
        account.doubt(f"{question}, and was taken for decimals. {cure}")
    return mark


def number_and_unit(cell: str, decimal: str) -> tuple[float, str] | None:
    """Return None for a cell that does not begin with a finite number."""
    if not (found := _split(cell)):
        return None
    decimal = "." if isinstance(cell, Stored) else decimal
    whole, _, fraction = re.sub("[ '’]", "", found["digits"]).partition(decimal)
    if _GROUPED[_OTHER_MARK[decimal]].fullmatch(whole):
        whole = whole.replace(_OTHER_MARK[decimal], "")
    if not (whole + fraction).isdigit():
        return None
    value = float(f"{found['sign']}{whole}.{fraction}e{found['power'] or 0}")
    return (value, _unit_of(found)) if math.isfinite(value) else None


def plain_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """Read a whole column at once, if it has only gaps and numbers with decimal points."""
    if re.search(r"[^-+.0-9eE]", "".join(cells)):
        return None
    try:
        values = np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def unreadable(cell: str, place: str, cure: str = "") -> ProblemError:
    """Return the error for a cell. The usual `cure` is to make it a gap."""
    if cell == UNCALCULATED:
        return ProblemError(
            f"{place}: the formula has never been calculated, so the file holds no result, or a 0 "
            "in its place. Open the workbook in a spreadsheet program, recalculate and save it."
        )
    if "±" in cell or "+/-" in cell:
        cure = "Give the deviations a column of their own, headed NAME_sigma."
    cure = cure or f"Correct it, or make it a gap with {flag('missing', repr(cell[:40]))}."
    return ProblemError(f"{place}: {cell[:40]!r} is not a finite number. {cure}")
