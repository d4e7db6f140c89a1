"""Data files as people save them."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
from scipy.special import erfc

import jaxpdae
from jaxpdae._fitting.observations import read_observations

CLEAN = "t,x,u1,u2\n0.5,0.25,0.001,\n1,0.75,-2.5,3\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "data.csv").write_bytes(text.encode(encoding))
    return read_observations(tmp_path / "data.csv", jaxpdae.load("plasma")._form)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN + "#####\n#Careful!\n#0.5,0.5,1,1\n# 1,0.5,1,1\n", "utf-8"),
        ("day,site,t,x,u1,u2\n1,A,0.5,0.25,0.001,\n#####,B,1,0.75,-2.5,3\n", "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-16-le"),
        ("Mesures à 20 °C\n# t in s, x in m\n\n" + CLEAN + ",,,\n\n", "cp1252"),
        ("#  T   X (m)  U1  u2\n 0.5  0.25 1.0D-3 NA\n 1 0.75  -2.5  3\n", "utf-8"),
        ('note, t ,x,"u1",u2\n"a, b",0.5,0.25,1e-3,NaN\nc,1,0.75,−2.5,3\n', "utf-8"),
    ],
)
def test_same_as_the_clean_file(tmp_path, text, encoding):
    found = read(tmp_path, text, encoding)
    expected = [[0.5, 1, 1], [0.25, 0.75, 0.75], [0, 0, 1], [0.001, -2.5, 3]]
    np.testing.assert_array_equal([found.t, found.x, found.field, found.value], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "1,2,0,0\n", "line 4: x = 2 is outside"),
        (CLEAN + "1,0,5,0,1,2\n", "line 4: 6 cells"),
        (CLEAN + "1,0.5,oops,1\n", "line 4, column 'u1': 'oops'"),
        (CLEAN + ",0.5,1,1\n", "line 4: a measurement has no t"),
        (CLEAN + "#N/A,0.5,1,1\n", "line 4: a measurement has no t"),
        (CLEAN + "#DIV/0!,0.5,1,1\n", "line 4, column 't': '#DIV/0!'"),
        (CLEAN + "#¿NOMBRE?,0.5,1,1\n", "line 4, column 't': '#¿NOMBRE"),
        (CLEAN + "#####,0.5,1,1\n", "line 4, column 't': '#####'"),
        (CLEAN + "#####,#####,1,1\n", "line 4, column 't': '#####'"),
        (CLEAN + "#####,NaN,1,1\n", "line 4, column 't': '#####'"),
        ("t,site,x,u1\n1,A,0.5,1\n#####,B,0.5,1\n", "line 3, column 't': '#####'"),
        ("t;x;u1\n0.5;0.5;1,234\n", "line 2: the comma .* thousands"),
        ("t,x,u1,U1\n0,0,0,0\n", "two columns are 'u1'"),
        ("t,x,u1,u1_sigma\n0,0,0,0\n", "line 2: 'u1_sigma' must be positive"),
        ("1,2,3\n", "no heading"),
    ],
)
def test_mistakes_name_the_line(tmp_path, text, message):
    with pytest.raises(jaxpdae.ProblemError, match=message):
        read(tmp_path, text)


def gel(fields=("c",), **units):
    return jaxpdae.Problem.from_equations(
        fields=fields,
        equations=[f"dt({c}) = D*dxx({c})" for c in fields],
        parameters={"D": 1e-9},
        domain={"x": [0, 0.01], "t": [0, 3600]},
        boundary={"left": [f"{c} = 1" for c in fields], "right": [f"dx({c}) = 0" for c in fields]},
        initial=dict.fromkeys(fields, 0),
        units=units,
    )


SI = {"t": "s", "x": "m", "c": "mol/m^3"}
ROWS = "{0},{2},5\n{0},{3},6\n{1},{2},7\n{1},{3},8\n"
PLAIN, MINUTES = ROWS.format(600, 1200, 0.001, 0.002), ROWS.format(10, 20, 1, 2)


def measured(data, problem, tmp_path=None, columns=None):
    if isinstance(data, str):
        (tmp_path / "data.csv").write_text(data, encoding="utf-8")
        data = tmp_path / "data.csv"
    found = read_observations(data, problem._form, stated=columns)
    return sorted(zip(found.t, found.x, found.value, strict=True)), found


WANTED = [(600, 0.001, 5), (600, 0.002, 6), (1200, 0.001, 7), (1200, 0.002, 8)]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("t (min),x [mm],c (mM)\n" + MINUTES, None),
        ("t / min,x/mm,c in mol m-3\n" + MINUTES, None),
        ("Time,Depth,c\nmin,(mm),\n" + MINUTES, None),
        ("t (min)  x (mm)  c (mol m-3)\n" + MINUTES.replace(",", " "), None),
        (
            "Zeit (min),Tiefe (mm),Signal\n" + MINUTES,
            {"t": "Zeit", "x": "Tiefe (mm)", "c": "signal"},
        ),
        ("t,0.001,0.002\n600,5,6\n1200,7,8\n", None),
        ("Time (min);x = 1,0 mm;x = 2,0 mm\n10;5;6\n20;7;8\n", None),
        ("x (mm) \\ t (min),10,20\n1,5,7\n2,6,8\n", None),
    ],
)
def test_layouts_and_units(tmp_path, text, columns):
    found, seen = measured(text, gel(**SI), tmp_path, columns)
    np.testing.assert_allclose(found, WANTED)
    assert not seen.notes


def test_a_temperature_and_its_deviation(tmp_path):
    found, seen = measured("t,x,c (°C),c_sigma\n600,0.001,20,0.5\n", gel(c="K"), tmp_path)
    assert found[0][2] == pytest.approx(293.15) and seen.sigma[0] == pytest.approx(0.5)


def test_without_units_only_plain_si_is_silent(tmp_path):
    assert not measured("t (s),x (m),c (kg/m3)\n" + PLAIN, gel(), tmp_path)[1].notes
    (note,) = measured("t (min),x (m),c (-)\n" + PLAIN, gel(), tmp_path)[1].notes
    assert "'t' is in 'min', which is not plain SI" in note


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("t (mm),x,c\n" + PLAIN, None, "cannot be converted"),
        ("t (9**9**9),x,c\n" + PLAIN, None, "cannot be converted"),
        ("t (min),x,c\ns,m,\n" + PLAIN, None, "given in 'min', 's'"),
        ("t,Depth,Radius,c\n600,0,0,1\n", None, "two columns are 'x' .* --column"),
        ("t,x,c\n" + PLAIN, {"c": "Signal"}, "unknown heading 'Signal'"),
        ("t,x,c\n" + PLAIN, {"k": "c"}, "unknown name 'k'"),
        (",0.001,0.002\n600,5,6\n", None, "'t' or 'x' in its corner"),
        ("t,0.001,,0.003\n600,5,6,7\n", None, "column 3 is no value of x"),
        ("t,1 mm,2 cm\n600,5,6\n", None, "given in 'cm', 'mm'"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, text, columns, message):
    with pytest.raises(jaxpdae.ProblemError, match=message):
        measured(text, gel(**SI), tmp_path, columns)


def test_a_wide_table_of_one_field_among_several(tmp_path):
    text, problem = "t,0.001,0.002\n600,5,6\n1200,7,8\n", gel(("a", "b"))
    with pytest.raises(jaxpdae.ProblemError, match="which of 'a', 'b'"):
        measured(text, problem, tmp_path)
    assert set(measured(text, problem, tmp_path, {"b": "*"})[1].field) == {1}


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), Path(tmp_path / "data.xlsx")
    book.active.append(["Notes only"])
    sheet = book.create_sheet("run 1")
    for row in (["A gel, at 20 °C"], [], ["Time (min)", "x (mm)", "c"]):
        sheet.append(row)
    for line in MINUTES.split():
        sheet.append([float(cell) for cell in line.split(",")])
    book.save(path)
    np.testing.assert_allclose(measured(path, gel(**SI))[0], WANTED)
    sheet.append([30, 1, "=C4*2"])
    book.save(path)
    with pytest.raises(jaxpdae.ProblemError, match="sheet 'run 1', line 8, column 'c'"):
        measured(path, gel(**SI))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(jaxpdae.ProblemError, match="all hold data"):
        measured(path, gel(**SI))


def test_a_frame_in_minutes_is_converted_or_warned_about():
    t, x = (a.ravel() for a in np.meshgrid([10.0, 30.0, 60.0], [0.5e-3, 1e-3, 2e-3]))
    frame = pandas.DataFrame({"t (min)": t, "Depth": x, "c": erfc(x / np.sqrt(4 * 5e-10 * 60 * t))})
    options = {"log": True, "grid": 100, "check_grid": False}
    best = jaxpdae.fit(gel(**SI), frame, {"D": 1e-9}, **options)
    assert best.params["D"] == pytest.approx(5e-10, rel=0.01)
    with pytest.warns(jaxpdae.AccuracyWarning, match="not plain SI"):
        jaxpdae.fit(gel(), frame, {"D": 1e-9}, iterations=1, **options)
