"""Times that are written with colons or as dates, in seconds from an origin."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from ..._errors import ProblemError
from .cells import unreadable
from .reading import Account, RawColumn, Reading, flag
from .units import is_same, spelled

HOUR, DAY = 3600.0, 86400.0
CLOCK_FORMAT = re.compile(r"(?i)(?:[dhmsy]+|min|sec)(?:[-:/. T]+(?:[dhmsy]+|min|sec|0+))+|UTC")
"""In a heading, where a unit would stand: "hh:mm:ss", "min:s" or "dd/mm/yyyy"."""

_LONGEST_TIME = 60
_COLONS = re.compile(
    r"(?i)(?P<sign>-)?(?:(?P<days>\d+) ?(?:days?,?|d) ?)?"
    r"(?P<a>\d+):(?P<b>[0-5]\d)(?::(?P<c>[0-5]\d))?(?P<fraction>[.,]\d+)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_PARTS = re.compile(  # "1 h 30 min"
    r"(?:(\d+) ?d(?:ays?)? ?)?(?:(\d+) ?h(?:rs?|ours?)? ?)?"
    r"(?:(\d+) ?m(?:ins?)? ?)?(?:(\d+(?:\.\d+)?) ?s(?:ec)?)?"
)
_YEAR_LAST = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?:,? (.+))?")
_YEAR_FIRST = re.compile(r"\d{4}([./-])\d\d?\1\d\d?(?:(?:T|,? ).+)?|\d{8}T\d{4}.*")
_MONTH = re.compile(r"(?i)(?=.*\d.*\d\d).*\b(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec).*")
ELAPSED_WORDS = re.compile(r"(?i)elapsed|duration|since")
_CLOCK_WORDS = re.compile(r"(?i)clock|of[ _]day|stamp|utc")


class Times(NamedTuple):
    seconds: np.ndarray
    form: str
    origin: str | None = None


def _is_date(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in (_YEAR_FIRST, _YEAR_LAST, _MONTH))


def _in_parts(text: str, fewest: int = 1) -> float | None:
    found = _PARTS.fullmatch(text)
    if not found or sum(map(bool, found.groups())) < fewest:
        return None
    return float(np.dot([float(part or 0) for part in found.groups()], [DAY, HOUR, 60, 1]))


def is_time(cell: str) -> bool:
    text = spelled(cell)
    return len(text) < _LONGEST_TIME and bool(
        _COLONS.fullmatch(text) or _is_date(text) or _in_parts(text, 2)
    )


def _date(text: str, day_first: bool) -> datetime | None:
    from dateutil import parser

    text = re.sub(r"(?<=\d:\d\d:\d\d):(?=\d{3}\b)", ".", text)  # milliseconds after a colon
    if found := _YEAR_LAST.fullmatch(text):
        # Left to itself, the parser would swap day and month wherever that gives a date.
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        text = f"{found[4].rjust(3, '0').rjust(4, '2')}-{month}-{day} {found[5] or ''}".strip()
    if (found := re.match(r"\d{4}\D(\d+)", text)) and int(found[1]) > 12:
        return None
    try:
        with warnings.catch_warnings(action="error"):  # of a time zone that it does not know
            return parser.parse(text, default=datetime(2000, 1, 1)) if _is_date(text) else None
    except (ValueError, OverflowError, Warning):
        return None


def _from_dates(column: RawColumn, texts: list[str], reading: Reading, account: Account) -> Times:
    stated = " ".join([reading.time_format or "", *column.units]).lower()
    if re.search(r"day-first|\bdd?\W+mm?\W+y", stated):
        orders = [True]
    elif re.search(r"month-first|\bmm?\W+dd?\W+y", stated):
        orders = [False]
    else:  # nobody writes the month first with points
        orders = [True] if re.match(r"\d\d?\.", texts[0]) else [True, False]
    readings, failed = [], 0
    for day_first in orders:
        known = {text: _date(text, day_first) for text in set(texts)}
        dates = [date for text in texts if (date := known[text])]
        if len(dates) == len(texts):
            readings.append(_since_origin(dates, reading.origin, day_first, account))
        else:
            failed = max(failed, [known[text] for text in texts].index(None))
    if not readings:
        raise ProblemError(
            f"{account.place(column.lines[failed])}: '{texts[failed]}' is no date like the others. "
            "Write it as 2024-03-31 14:30:00."
        )
    if not np.array_equal(readings[0].seconds, readings[-1].seconds):
        raise ProblemError(
            f"{account.place(column.lines[0])}: dates such as '{texts[0]}' could have the day or "
            "the month first. Give --time-format day-first or "
            f"{flag('time_format', 'month-first')}."
        )
    return readings[0]


def _since_origin(
    dates: list[datetime], stated: str | None, day_first: bool, account: Account
) -> Times:
    if len({date.tzinfo is None for date in dates}) > 1:
        raise ProblemError(f"{account.source}: only some times have a time zone. Give it for all.")
    origin = min(dates)
    if stated and stated != "first":
        text = f"{origin.date()} {stated}" if _COLONS.fullmatch(stated) else stated
        if (found := _date(text, day_first)) is None:
            raise ProblemError(f"origin: '{stated}' is no date. Write it as 2024-03-31 14:30:00.")
        if found.tzinfo and not origin.tzinfo:
            raise ProblemError("origin: it has a time zone, and the data have none. Leave it out.")
        origin = found if found.tzinfo else found.replace(tzinfo=origin.tzinfo)
    start = origin.astimezone(UTC) if origin.tzinfo else origin
    return Times(np.array([(date - start).total_seconds() for date in dates]), "date", str(origin))


def _seconds(found: re.Match[str], two_parts: str | None) -> float:
    a, b, c = (int(found[part] or 0) for part in "abc")
    fraction = float((found["fraction"] or "0").replace(",", "."))
    if found["half"]:
        a = a % 12 + (12 if found["half"].lower() == "p" else 0)
    if found["c"]:
        seconds = a * HOUR + b * 60 + c + fraction
    else:
        seconds = (a * 60 + b + fraction) * (1 if two_parts == "m:ss" else 60)
    return (seconds + int(found["days"] or 0) * DAY) * (-1 if found["sign"] else 1)


def _two_parts(column: RawColumn, cells: Sequence[re.Match[str]], reading: Reading) -> str | None:
    """Tell whether "10:30" is in hours or in minutes, if anything says so."""
    if reading.time_format in ("h:mm", "m:ss"):
        return reading.time_format
    for unit in column.units:
        first = unit.lower().partition(":")[0]
        if first in ("h", "hh") or is_same(unit, "h"):
            return "h:mm"
        if (":" in unit and first in ("m", "mm", "min")) or is_same(unit, "min"):
            return "m:ss"
    if any(cell["half"] or cell["days"] for cell in cells) or _CLOCK_WORDS.search(column.heading):
        return "h:mm"
    return "m:ss" if any(cell["fraction"] and not cell["c"] for cell in cells) else None


def _past_midnight(seconds: np.ndarray) -> np.ndarray:
    """Add the days to times of day. A fall by over half a day means that midnight has passed."""
    steps = np.diff(seconds, prepend=seconds[0])
    if not (steps < -DAY / 2).any():
        return seconds
    if (steps > DAY / 2).any():  # the same times again, for another position
        return seconds + DAY * (seconds < seconds[0])
    return seconds + DAY * np.cumsum(steps < -DAY / 2)


def _from_colons(
    column: RawColumn, texts: list[str], reading: Reading, span: float, account: Account
) -> Times:
    matches = [_COLONS.fullmatch(text) for text in texts]
    cells = [match for match in matches if match]
    two_parts = _two_parts(column, cells, reading)
    values = []
    for line, text, match in zip(column.lines, texts, matches, strict=True):
        if match and not match["c"] and not two_parts:
            raise ProblemError(
                f"{account.place(line)}: '{text}' could be hours and minutes, or minutes and "
                f"seconds. Give --time-format h:mm or {flag('time_format', 'm:ss')}."
            )
        value = _seconds(match, two_parts) if match else 0.0 if text == "0" else _in_parts(text)
        if value is None:
            raise unreadable(text, f"{account.place(line)}, column 't'")
        values.append(value)
    seconds = np.array(values)
    short = any(not cell["c"] for cell in cells)
    form = two_parts if short and two_parts else "h:mm:ss"
    if two_parts == "m:ss" and not short and seconds.min() >= HOUR and not (seconds % 60).any():
        account.doubt(
            f"'{column.heading}' speaks of minutes, but its cells hold hours, as a spreadsheet "
            "takes 10:30 for 10:30:00. They were read as hours. Type minutes as 0:10:30."
        )
    is_duration = (
        len(cells) < len(texts)
        or form == "m:ss"
        or seconds.max() >= DAY
        or any(cell["days"] or cell["sign"] for cell in cells)
        or bool(ELAPSED_WORDS.search(column.heading))
    )
    is_clock = any(cell["half"] for cell in cells) or _CLOCK_WORDS.search(column.heading)
    if reading.origin is None and (is_duration or not is_clock):
        # Few experiments begin in the hour after midnight.
        if is_duration or seconds[0] < HOUR:
            return Times(seconds, form)
        if seconds.max() <= span:
            account.doubt(
                f"times such as '{texts[0]}' were taken as elapsed, but could be times of day. "
                f"Confirm it with --origin 0, or give the start, or {flag('origin', 'first')}."
            )
            return Times(seconds, form)
    if reading.origin == "0":
        return Times(seconds, form)
    unwrapped = seconds if is_duration else _past_midnight(seconds)
    if reading.origin in (None, "first"):
        origin, label = unwrapped.min(), texts[int(unwrapped.argmin())]
    elif found := _COLONS.fullmatch(spelled(reading.origin or "")):
        origin, label = _seconds(found, "m:ss" if form == "m:ss" else "h:mm"), found[0]
        if not is_duration and origin - unwrapped.min() > DAY / 2:
            origin -= DAY
    else:
        raise ProblemError(f"origin: '{reading.origin}' is no time. Write it as '{texts[0]}'.")
    if (unwrapped != seconds).any():
        account.doubt("the times of day were taken to pass midnight. If not, add their dates.")
    return Times(unwrapped - origin, form, label)


def read_times(column: RawColumn, reading: Reading, span: float, account: Account) -> Times:
    """Read a column without gaps. `span` is the problem's last time, in seconds."""
    texts = [spelled(cell) for cell in column.cells]
    for line, text in zip(column.lines, texts, strict=True):
        if len(text) >= _LONGEST_TIME:
            raise unreadable(text, f"{account.place(line)}, column 't'")
    if _is_date(texts[0]):
        times = _from_dates(column, texts, reading, account)
    else:
        times = _from_colons(column, texts, reading, span, account)
    if times.origin and reading.origin is None:
        account.doubt(
            f"t was counted from the first time, {times.origin}. If the experiment began "
            f"earlier, give its start with {flag('origin', 'TIME')}; if not, --origin first."
        )
    return times
