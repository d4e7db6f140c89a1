"""Workbooks, whose formats and merged cells are part of what they say."""

import datetime
import zipfile

import openpyxl
import pytest
from measurements import WANTED, assert_read, gel, measured
from openpyxl.comments import Comment
from openpyxl.styles import Font, PatternFill

import jaxpdae

HEADING = ["t (min)", "x (mm)", "c"]
ROWS = [[10, 1, 5], [10, 2, 6], [20, 1, 7], [20, 2, 8]]


def sheet_of(*rows, merged=(), **formats):
    sheet = openpyxl.Workbook().active
    for row in rows:
        sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    for column, number_format in formats.items():
        for cell in sheet[column]:
            cell.number_format = number_format
    return sheet


@pytest.fixture
def saved(tmp_path):
    def save(sheet, replacements=()):
        """`replacements` edit the XML, to store what openpyxl cannot."""
        sheet.parent.save(tmp_path / "first.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "first.xlsx") as first,
            zipfile.ZipFile(tmp_path / "data.xlsx", "w") as edited,
        ):
            for name in first.namelist():
                text = (
                    first.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
                )
                for old, new in replacements:
                    text = text.replace(old, new)
                edited.writestr(name, text)
        return tmp_path / "data.xlsx"

    return save


def test_the_sheet_with_the_data_is_found(saved):
    sheet = sheet_of(["A gel, at 20 °C"], [], *([None, *row] for row in [HEADING, *ROWS]))
    sheet.parent.create_sheet("Notes", 0).append(["Notes only"])
    assert assert_read(saved(sheet)).account.skipped[-1] == ("sheet 'Notes'", "Notes only")
    sheet.parent.copy_worksheet(sheet).append([None, 30, 1, 1])
    with pytest.raises(jaxpdae.ProblemError, match="all hold data.*--sheet"):
        measured(saved(sheet))
    assert_read(saved(sheet), sheet="Sheet")


@pytest.mark.parametrize(
    ("minutes", "millimetres"),
    [
        ('0 "min"', '0.0" mm"'),
        (r"General\ \m\i\n", r'#,##0.00\ "mm"_);[Red]\-0'),
        ('"t = "0"min"', '"mm "0'),
    ],
)
def test_units_in_number_formats(saved, minutes, millimetres):
    assert_read(saved(sheet_of(["t", "x", "c"], *ROWS, A=minutes, B=millimetres, C="0.00E+00")))


def test_a_format_against_its_heading(saved):
    path = saved(sheet_of(HEADING, *ROWS, A='0 "s"'))
    with pytest.raises(jaxpdae.ProblemError, match="'min' by its heading, and in 's' by its cells"):
        measured(path)
    assert_read(path, units={"t": "min"})


@pytest.mark.parametrize("heading", ["c", "c (%)", "c (wt%)", "c (-)"])
@pytest.mark.parametrize(("value", "shown"), [(0.07, "0.0%"), (7, '0"%"'), (7, r"0\%")])
def test_percent_formats(saved, heading, value, shown):
    path = saved(sheet_of(["t", "x", heading], [1, 0, value], C=shown))
    assert measured(path, gel(c="1"))[1].value == pytest.approx([0.07])


def test_stored_numbers_have_no_thousands_marks(saved):
    assert_read(
        saved(sheet_of(HEADING, [10, 1, 600], [10, 2, 1.125], [10, 3, "1,5"])),
        None,
        [(600, 0.001, 600), (600, 0.002, 1.125), (600, 0.003, 1.5)],
    )


@pytest.mark.parametrize(
    ("time", "reading"),
    [
        (lambda m: datetime.time(0, m), {}),
        (lambda m: datetime.timedelta(minutes=m), {}),
        (lambda m: datetime.datetime(2024, 3, 4, 9, m), {"origin": "9:00"}),
    ],
)
def test_time_cells(saved, time, reading):
    rows = ([time(t), x, c] for t, x, c in ROWS)
    assert_read(saved(sheet_of(["Time", "x (mm)", "c"], *rows)), **reading)


def test_over_a_day_in_a_format_of_hours(saved):
    path = saved(sheet_of(["t", "x", "c"], [0.25, 0, 1], [1.5, 0, 1], A="h:mm"))
    assert list(measured(path, gel(end=48, t="h"))[1].t) == pytest.approx([6, 36])


def test_formulas(saved):
    sheet = sheet_of(HEADING, *ROWS[:3], [20, 2, "=C4+1"])
    for stored in ("", "0"):  # by openpyxl, and by XlsxWriter
        with pytest.raises(jaxpdae.ProblemError, match="line 5, column 'c': .* never been calc"):
            measured(saved(sheet, [("<v></v>", f"<v>{stored}</v>")]))
    assert_read(saved(sheet, [("<v></v>", "<v>8</v>")]))
    calculated = saved(sheet, [("<v></v>", "<v>0</v>"), (' fullCalcOnLoad="1"', "")])
    assert_read(calculated, None, [*WANTED[:3], (1200, 0.002, 0)])


def test_merged_cells(saved):
    assert_read(saved(sheet_of(HEADING, *ROWS, merged=["A2:A3", "A4:A5"])))
    one_value = sheet_of(HEADING, *ROWS, merged=["C4:C5"])
    assert_read(saved(one_value), None, WANTED[:3], note="1 row(s) hold no measurement")
    rows = [["Time (min)", "Depth (mm)"], [None, 1, 2], [10, 5, 6], [20, 7, 8]]
    assert_read(saved(sheet_of(*rows, merged=["A1:A2", "B1:C1"])))


def test_replicates_under_a_merged_heading(saved):
    wanted = [(600, 0.001, 5000), (600, 0.001, 6000)]
    rows = [["t (min)", "x (mm)", "c (M)"], [None, None, "A", "B"], [10, 1, 5, 6]]
    assert_read(saved(sheet_of(*rows, merged=["A1:A2", "B1:B2", "C1:D1"])), None, wanted)
    wide = sheet_of(["t (min)", "1 mm"], [10, 5000, 6000], merged=["B1:C1"])
    assert_read(saved(wide), None, wanted)


@pytest.mark.parametrize("mark", ["hidden", "struck through", "coloured"])
def test_what_may_be_a_mask_is_reported(saved, mark):
    sheet = sheet_of(HEADING, *ROWS, [30, 1, 9])
    sheet.row_dimensions[6].hidden = mark == "hidden"
    sheet["C6"].font = Font(strike=mark == "struck through")
    if mark == "coloured":
        sheet["C6"].fill = PatternFill("solid", start_color="FFFF0000")
    assert_read(saved(sheet), None, [*WANTED, (1800, 0.001, 9)], note=f"line 6 are {mark}")
    assert_read(saved(sheet), skip=[6])


def test_comments_on_cells(saved):
    sheet = sheet_of(["t", "x (mm)", "c"], *ROWS)
    sheet["A1"].comment = Comment("in minutes", "")
    assert "comment on A1 mentions 'minutes'" in measured(saved(sheet))[1].account.doubts[0]


def test_a_unit_as_a_currency_or_in_the_name_of_the_sheet(saved):
    assert_read(saved(sheet_of(["t", *HEADING[1:]], *ROWS, A="0 [$min]")))
    sheet = sheet_of(["t", *HEADING[1:]], *ROWS)
    sheet.title = "t in min"
    assert_read(saved(sheet))


def test_a_mean_and_its_deviation_under_a_merged_heading(saved):
    rows = [[*HEADING[:2], "c (mM)"], [None, None, "Mean", "SD"], *([*row, 0.1] for row in ROWS)]
    assert_read(saved(sheet_of(*rows, merged=["C1:D1"])))
