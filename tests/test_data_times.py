"""Elapsed times, times of day and dates."""

import pytest
from measurements import ROWS, SI, WANTED, assert_read, gel, measured

import jaxpdae

FROM_FIRST = [(t - 600, x, c) for t, x, c in WANTED]


def table(heading, first, second):
    return f"{heading},x (mm),c\n" + ROWS.format(first, second, 1, 2)


@pytest.mark.parametrize(
    ("heading", "first", "second", "reading"),
    [
        ("Time", "0:10:00", "0:20:00.0", {}),
        ("t (hh:mm:ss)", "00:10:00", "00:20:00", {}),
        ("t (mm:ss)", "10:00", "20:00", {}),
        ("t (h:mm)", "0:10", "0:20", {}),
        ("t (min)", "10:00", "20:00", {}),
        ("t", "10:00.0", "20:00.0", {}),
        ("t", "10:00", "20:00", {"time_format": "m:ss"}),
        ("t", "0 days 00:10:00", "0 days 00:20:00", {}),
        ("t", "10 min", "19 min 60 s", {}),
        ("Time", "09:40:00", "09:50:00", {"origin": "9:30"}),
        ("Time", "11:55 AM", "12:05 PM", {"origin": "11:45:00"}),
        ("Time", "00:05:00", "00:15:00", {"origin": "23:55"}),
        ("Timestamp", "2024-02-29 23:55", "2024-03-01T00:05:00", {"origin": "2024-02-29 23:45"}),
        ("Date/Time", "31.03.2024 10:10", "31.03.2024 10:20", {"origin": "10:00"}),
        ("t", "3/4/24 1:10 PM", "3/4/24 1:20 PM", {"origin": "13:00"}),
        ("t", "5 Mar 2024 10:10", "5 Mar 2024 10:20", {"origin": "2024-03-05 10:00"}),
        ("t", "2024-03-31T01:55+01:00", "2024-03-31T03:05+02:00", {"origin": "2024-03-31T00:45Z"}),
        ("t", "1700000600", "1700001200", {"origin": 1700000000}),
        ("t (min)", "15", "25", {"origin": "5"}),
    ],
)
def test_times(tmp_path, heading, first, second, reading):
    assert_read(table(heading, first, second), tmp_path, **reading)


@pytest.mark.parametrize(
    "text",
    [
        table("Time", "14:05:00", "14:15:00"),
        table("Clock time", "0:05", "0:15"),
        table("Time", "23:55:00", "00:05:00"),
        table("t", "12/31/2023 23:55", "1/1/2024 0:05"),
        table("Date,Time", "30/04/2024,23:55", "01/05/2024,00:05"),
    ],
)
def test_from_the_first_row(tmp_path, text):
    seen = assert_read(text, tmp_path, FROM_FIRST, note="counted from the first time")
    assert seen.account.columns[0]["origin"] in seen.notes[-1]


def test_times_that_may_be_elapsed_or_of_the_day(tmp_path):
    text, problem = table("Time", "09:00:00", "09:10:00"), gel(end=86400, **SI)
    later = [(t + 32400, x, c) for t, x, c in FROM_FIRST]
    assert_read(text, tmp_path, later, problem, note="could be times of day")
    assert_read(text, tmp_path, later, problem, origin=0)
    assert_read(text, tmp_path, FROM_FIRST, problem, origin="first")


@pytest.mark.parametrize(("order", "days"), [("day-first", 31), ("month-first", 1)])
def test_day_or_month_first(tmp_path, order, days):
    text, problem = table("Date", "01/01/2024", "01/02/2024"), gel(end=40, **SI | {"t": "d"})
    with pytest.raises(jaxpdae.ProblemError, match="day or the month first.*--time-format"):
        measured(text, problem, tmp_path)
    assert measured(text, problem, tmp_path, time_format=order)[1].t.max() == pytest.approx(days)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("t", "10:00", "20:00"), "line 2: '10:00' could be hours .* --time-format"),
        (table("t", "0:10:00", "0:61:00"), "line 4, column 't'"),
        (table("t", "2024-02-28", "2024-02-30"), "line 4: '2024-02-30' is no date"),
        (table("t", "2024-02-28 10:00Z", "2024-02-28 10:10"), "only some times have a time zone"),
        (table("t (hh:mm)", "0.0069", "0.0139"), "holds plain numbers"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(jaxpdae.ProblemError, match=message):
        measured(text, None, tmp_path)
