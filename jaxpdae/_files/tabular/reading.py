"""What is asked of a table, what the user says about it, and the account of how it was read."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..._errors import ProblemError, quoted, unknown

TIME_FORMATS = ("h:mm", "m:ss", "day-first", "month-first")


@dataclass(frozen=True)
class Wanted:
    """The quantities that a table may hold."""

    names: Sequence[str]
    units: Mapping[str, str]
    """The problem's [units]."""
    axes: Sequence[str] = ()
    """The time and the coordinates."""
    required: Collection[str] = ()
    """A row that lacks one of these names is no heading."""
    measured: Collection[str] = ()
    """These may have several columns, as replicates."""
    fields: Sequence[str] = ()
    """One of these may fill a wide table."""
    t_end: float = np.inf

    def measurement_of(self, name: str) -> str:
        """Return "c" for "c_sigma", and any other name as it is."""
        stem = name.removesuffix("_sigma")
        return stem if stem in self.measured and name not in self.measured else name

    def like(self, name: str) -> str | None:
        """Return a unit of the kind that is expected of a name, if that is known."""
        usual = ("s" if name == "t" else "m") if name in self.axes else None
        return self.units.get(self.measurement_of(name), usual)


@dataclass(frozen=True)
class Reading:
    """The options that settle what a table leaves open. docs/data.md describes them."""

    columns: Mapping[str, list[str]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    decimal: str | None = None
    sheet: str | None = None
    origin: str | None = None
    time_format: str | None = None
    missing: Sequence[str] = ()
    skip: Collection[int] = ()
    comment: str | None = None
    where: Mapping[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any, columns: Any, names: Collection[str]) -> "Reading":
        """Check the arguments `reading` and `columns` of `fit`."""
        if given is not None and not isinstance(given, Mapping):
            raise ProblemError('reading: expected a mapping such as {"decimal": ","}.')
        stated = {key: value for key, value in (given or {}).items() if value is not None}
        known = [option.name for option in fields(cls)]
        for key in (key for key in stated if key not in known):
            raise ProblemError(f"reading: {unknown('option', key, known)}")
        headings = _by_name("columns", columns, names)
        headings |= _by_name("columns", stated.pop("columns", None), names)
        units = _by_name("units", stated.pop("units", None), names)
        if not isinstance(where := stated.pop("where", {}), Mapping):
            raise ProblemError('where: expected a mapping such as {"Sample": "A"}.')
        missing, skip = (_texts(stated.pop(key, ())) for key in ("missing", "skip"))
        for key, choices in (("decimal", (".", ",")), ("time_format", TIME_FORMATS)):
            if stated.get(key, choices[0]) not in choices:
                raise ProblemError(f"{key}: expected one of {quoted(choices)}.")
        if not all(line.isdecimal() for line in skip):
            raise ProblemError(f"skip: expected the numbers of lines, not {quoted(skip)}.")
        return cls(
            columns={name: _texts(heading) for name, heading in headings.items()},
            units={name: str(unit) for name, unit in units.items()},
            where={str(heading): _texts(values) for heading, values in where.items()},
            missing=missing,
            skip=set(map(int, skip)),
            **{key: str(value) for key, value in stated.items()},
        )


def _texts(given: Any) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(item).strip() for item in (given if several else [given])]


def _by_name(option: str, given: Any, names: Collection[str]) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        example = "Depth" if option == "columns" else "mm"
        raise ProblemError(f'{option}: expected a mapping such as {{"x": "{example}"}}.')
    for name in (name for name in given or () if name not in names):
        raise ProblemError(f"{option}: {unknown('name', name, names)}")
    return dict(given or {})


def flag(option: str, value: str) -> str:
    """Word an option of `Reading` for the command line and for Python."""
    if option == "columns":
        return f"--column {value} (columns= in Python)"
    word = "unit" if option == "units" else option.replace("_", "-")
    return f'--{word} {value} ("{option}" of reading= in Python)'


@dataclass
class RawColumn:
    """The cells of one quantity, with all that the table says of their unit."""

    name: str
    heading: str
    cells: Sequence[str] | np.ndarray  # texts, or floats that need no reading
    lines: Sequence[int] | np.ndarray
    units: list[str]
    label: str = ""
    """What may or may not be a unit: a word under the heading, or the end of "probe_A"."""
    spread: np.ndarray | None = None
    """For an axis of a wide table: which cell belongs to each measurement."""


@dataclass
class Account:
    """How one table was read: what `fit` prints below its estimates, and warns of."""

    source: str
    line_word: str = "line"
    columns: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[tuple[str, str]] = field(default_factory=list)
    """The place and the text of all that is neither a heading nor a row of data."""
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """The notes that say that a number may be wrong. They are also issued as warnings."""

    @property
    def is_of_file(self) -> bool:
        return self.line_word == "line"

    def place(self, line: int) -> str:
        return f"{self.source}, {self.line_word} {line}"

    def note(self, text: str) -> None:
        if f"{self.source}: {text}" not in self.notes:
            self.notes.append(f"{self.source}: {text}")

    def doubt(self, text: str) -> None:
        if f"{self.source}: {text}" not in self.doubts:
            self.doubts.append(f"{self.source}: {text}")
        self.note(text)

    def report(self) -> dict[str, Any]:
        """Return an entry of `Fit.data`."""
        return {
            "source": self.source,
            "columns": self.columns,
            "ignored": self.ignored,
            "skipped": [{"place": place, "text": text} for place, text in self.skipped],
        }


def listed(lines: Iterable[int]) -> str:
    """Word the numbers of some lines."""
    numbers = sorted(set(lines))
    more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
    return f"line{'s' if len(numbers) > 1 else ''} {','.join(map(str, numbers[:8]))}{more}"


_MOST_SKIPPED_SHOWN = 6


def described(report: Mapping[str, Any]) -> list[str]:
    """Return the lines that show an `Account.report`."""
    table = [["name", "heading", "unit", "factor", "range", "count"]]
    for column in report["columns"]:
        factor = "by cell" if column["factor"] is None else f"{column['factor']:.6g}"
        if column["offset"]:
            factor += f", then {column['offset']:+.6g}"
        unit = column["unit"] or "not given"
        if column["origin"]:
            unit += f" from {column['origin']}"
        span = "none"
        if column["count"]:
            low, high = column["range"]
            span = f"{low:.6g} to {high:.6g}"
            span += "" if column["to"] in (None, "1") else f" {column['to']}"
        table.append([column["name"], column["heading"], unit, factor, span, str(column["count"])])
    widths = [max(map(len, cells)) for cells in zip(*table, strict=True)]
    lines = [f"  Read from {report['source']}:"]
    lines += ["    " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    for entry in report["skipped"][:_MOST_SKIPPED_SHOWN]:
        text = entry["text"] if len(entry["text"]) <= 72 else entry["text"][:69] + "..."
        lines.append(f"    not data, {entry['place']}: {text}")
    if (more := len(report["skipped"]) - _MOST_SKIPPED_SHOWN) > 0:
        lines.append(f"    ... and {more} more, which --json and `Fit.data` list")
    return lines
