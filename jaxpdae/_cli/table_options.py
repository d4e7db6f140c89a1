"""The options that settle how a data file is read."""

from collections.abc import Mapping
from typing import Annotated, Any

from typer import Option

from .._errors import ProblemError
from .arguments import assignments

_MOST_SKIPPED = 10_000_000


def _option(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text)


Column = Annotated[
    list[str] | None, _option("NAME=HEADING", "Name a column; repeat it for replicates.")
]
Unit = Annotated[list[str] | None, _option("NAME=UNIT", "A column's unit, whatever the file says.")]
Decimal = Annotated[str | None, _option("MARK", "The decimal mark; the other marks thousands.")]
Origin = Annotated[str | None, _option("TIME", "The date or time at which t = 0, or 'first'.")]
TimeFormat = Annotated[str | None, _option("FORMAT", "h:mm, m:ss, day-first or month-first.")]
Missing = Annotated[list[str] | None, _option("TEXT", "A cell that marks a gap, such as -999.")]
Skip = Annotated[list[str] | None, _option("LINES", "Leave out these lines, as 5,8 or 20:30.")]
Where = Annotated[
    list[str] | None, _option("HEADING=CELL", "Keep the rows with this cell; repeat it for others.")
]
Comment = Annotated[str | None, _option("MARK", "What begins a comment, or 'none'.")]
Sheet = Annotated[str | None, _option("NAME", "The sheet of a workbook.")]


def _lines(item: str) -> range:
    first, _, last = (part.strip() for part in item.replace("-", ":").partition(":"))
    if not all(part.isdecimal() and len(part) < 12 for part in (first, last or first)):
        raise ProblemError(f"--skip {item}: expected the numbers of lines, as 5,8 or 20:30.")
    return range(int(first), min(int(last or first), _MOST_SKIPPED) + 1)


def _repeated(flag: str, items: list[str] | None) -> dict[str, list[str]]:
    """Return all the values that are given for each name."""
    found: dict[str, list[str]] = {}
    for item in items or ():
        ((name, value),) = assignments(flag, [item], str).items()
        found.setdefault(name, []).append(value)
    return found


def reading_of(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the argument `reading` of `fit`, from those of a command."""
    ranges = [_lines(item) for text in given.get("skip") or () for item in text.split(",")]
    same = ("decimal", "origin", "time_format", "missing", "comment", "sheet")
    return {key: given.get(key) for key in same} | {
        "columns": _repeated("--column", given.get("column")),
        "where": _repeated("--where", given.get("where")),
        "units": assignments("--unit", given.get("unit"), str),
        "skip": [line for lines in ranges for line in lines],
    }
