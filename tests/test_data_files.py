"""Data files as people save them."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from measurements import HEADING, MINUTES, PLAIN, ROWS, SI, WANTED, assert_read, gel, measured
from scipy.special import erfc

import jaxpdae
from jaxpdae._cli.commands import app
from jaxpdae._cli.summary import parameter_table
from jaxpdae._cli.table_options import reading_of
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
        ("t,1 mm,2 kg\n600,5,6\n", None, "'kg', which cannot be converted"),
        ("Zeit (min),x,T,c\n10,0.001,25,5\n", None, "could be 'T' or 'Zeit .* --column t="),
        ("Day,x,T,c\n1,0.001,25,5\n", None, "could be 'T' or 'Day'"),
        ("T (K),x,c\n300,0.001,5\n", None, "no heading line"),
        ("t,x,c (raw),c (smoothed)\n600,0,1,2\n", None, "two columns are 'c'"),
        ("t,x,c,t,x,c\n600,0,1,700,0,2\n", None, "two columns are 't'"),
        ("t,x,c_B\n" + PLAIN, None, "--column NAME=HEADING.* are 'c_B'"),
        ("t,x,c/c0\n" + PLAIN, {"c": "c/c0"}, "cannot be converted"),
        ("t,x,c x 1000\n" + PLAIN, {"c": "c x 1000"}, "'x 1000'.* --unit c="),
        ("t,x (×10³ m),c\n" + PLAIN, None, "cannot be converted"),
        ("t,x,c\n10 min,0,1\n20,0,1\n", None, "line 3: 't' has no unit here.* --unit t="),
        ("t (s),x,c\n10 min,0,1\n", None, "'s' by its heading, and in 'min' by its cells"),
        ("t,x,c\n600,0,<0.01\n", None, "line 2, column 'c'.* --missing '<0.01'"),
        ("t,x,c\n600,0,1\n700,0,2 (leak)\n", None, "line 3, column 'c'"),
        ("t,x,c\n600,0,5 ± 1\n", None, "line 2, column 'c'"),
        ("t,x,c\n6OO,0,5\n" + PLAIN, None, "line 2, column 't'"),
        ("t,x,c\n" + PLAIN + "l200,0,5\n", None, "line 6, column 't'"),
        (HEADING + MINUTES + "t (h),x (mm),c\n1,1,1\n", None, "line 6"),
        (HEADING + MINUTES + "\nStandard,Volume,Signal\n1,1,1\n", None, "line 7"),
        ("t;x;c\n600;0,001;5.5\n", None, "'0,001' has a decimal comma, and '5.5'"),
        ("t;x;c\n600;0;5\n1.200;0;7\n", None, "'1.200' could mark decimals or thousands"),
        ("t;x;c\n600;0;5\n1,200;0;7\n", None, "'1,200' could .* --decimal"),
        ("t\tx\tc\n600\t0\t5\n1.200\t0\t7\n", None, "could mark decimals or thousands"),
        ('t,x,c\n"1,200",0.001,7\n', None, "could mark decimals or thousands"),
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


def test_a_frame_in_minutes_is_converted_or_warned_about():
    t, x = (a.ravel() for a in np.meshgrid([10.0, 30.0, 60.0], [0.5e-3, 1e-3, 2e-3]))
    frame = pandas.DataFrame({"t (min)": t, "Depth": x, "c": erfc(x / np.sqrt(4 * 5e-10 * 60 * t))})
    options = {"log": True, "grid": 100, "check_grid": False}
    best = jaxpdae.fit(gel(**SI), frame, {"D": 1e-9}, **options)
    assert best.params["D"] == pytest.approx(5e-10, rel=0.01, abs=0)
    assert best.data[0]["columns"][0]["range"] == [600, 3600]
    assert "t t (min) min 60 600 to 3600 s 9" in " ".join(repr(best).split())
    with pytest.warns(jaxpdae.AccuracyWarning, match="not plain SI"):
        jaxpdae.fit(gel(), frame, {"D": 1e-9}, iterations=1, **options)


DATA = Path(__file__).parent / "inputs" / "data"
SPACED = MINUTES.replace(",", " ")


def slab(name, **reading):
    return measured(DATA / name, jaxpdae.load(DATA / "slab.toml"), **reading)


@pytest.mark.parametrize(
    ("name", "reading"),
    [
        ("good.csv", {}),
        ("percent-cells.xlsx", {}),
        ("units-in-comment.dat", {}),
        ("wide-time-above.xlsx", {}),
        ("temperature-column.csv", {}),
        ("time_min.csv", {}),
        ("time_min.csv", {"columns": {"t": "time_min"}}),
        ("thousands.csv", {"decimal": ","}),
    ],
)
def test_one_experiment_in_seven_forms(name, reading):
    wanted = np.loadtxt(DATA / "good.csv", delimiter=",", skiprows=1) * [60, 1, 1]
    found, seen = slab(name, **reading)
    np.testing.assert_allclose(found, wanted, rtol=1e-14)
    assert not seen.account.doubts


def test_thousands_marks_are_named():
    with pytest.raises(jaxpdae.ProblemError, match="could mark decimals or thousands.*--decimal"):
        slab("thousands.csv")


@pytest.mark.parametrize(
    "name",
    [
        "sample-hash.csv",
        "blank-formula.xlsx",
        "clock.csv",
        "line-break-in-heading.csv",
        "three-heading-rows.csv",
    ],
)
def test_two_points_in_five_forms(name):
    found, seen = slab(name)
    np.testing.assert_allclose(found, [(600, 5e-4, 0.5), (1200, 1e-3, 0.25)], rtol=1e-14)
    assert not seen.account.doubts


def with_column(first="", last=""):
    return "".join(f"{first}{line}{last}\n" for line in MINUTES.split())


@pytest.mark.parametrize(
    "text",
    [
        # units in the heading
        "time_min,x_mm,c_mM\n" + MINUTES,
        "TIME_MIN,Depth_MM,C_mol_m3\n" + MINUTES,
        "timeMin,x.mm,c_mol_per_m3\n" + MINUTES,
        "Time min,Depth mm,c mmol/L\n" + MINUTES,
        "Minutes,x {mm},c\n" + MINUTES,
        '"Time, min","Depth, mm","c, mM"\n' + MINUTES,
        "Elapsed time (in min),x (10^-3 m),c(t) (measured) (mM)\n" + MINUTES,
        "t / min  x / mm  c\n" + SPACED,
        "Elapsed time (min)   Depth (mm)   c\n" + SPACED,
        "t(min)|x(mm)|c\n" + MINUTES.replace(",", "|"),
        # in another row
        "min,mm,mM\nt,x,c\n" + MINUTES,
        "t (min),x (mm),c\nt,x,c\n" + MINUTES,
        "t,x,c\n\nfirst run,top,probe\nmin,mm,mM\n" + MINUTES,
        "t,x,c\n-,-,-\nmin,mm,1e-3 M\n" + MINUTES,
        HEADING + "# h = 4\n" + MINUTES,
        "t,x,c\n#min,mm,mM\n" + MINUTES,
        "# units: min mm mM\n# t x c\n" + SPACED,
        "% t x c\n% (min) (mm) (mol m-3)\n" + SPACED,
        "# t x c\n# min mm -\n" + MINUTES,
        '"TOA5","logger"\n"t","x","c"\n"MIN","mm",""\n"","",""\n' + MINUTES,
        "Units: min,mm,mM\nt,x,c\n" + MINUTES,
        "Time since start <min>,x: mm,[c] (mM)\n" + MINUTES,
        # in a sentence
        "t,x,c\n# time in minutes\n# depth in millimetres\n" + MINUTES,
        "t,x (mm),c,,\n" + with_column(last=",,").replace(",,\n", ",,t in min\n", 1),
        "# t in min, x in mm\nt,x,c\n" + MINUTES,
        "Times are given in minutes and depths in mm.\nt,x,c\n" + MINUTES,
        "Time unit: min\nDepth unit,mm\nt,x,c\n" + MINUTES,
        "# column 1: time (min)\n# column 2: depth [mm]\nt x c\n" + SPACED,
        "t,x,c\n" + MINUTES + "Note: t in min; x in mm\n",
        # in the cells
        "t,,x (mm),c\n10,min,1,5\n600,s,2,6\n20,min,1,7\n20,min,2,8\n",
        "t,x,c\n10 min,1mm,5\n600 s,0.2 cm,6\n20min,1 mm,7\n20 min,2 mm,8\n",
        "t (min),x (mm),c,Unit\n10,1,5,mM\n10,2,6000,uM\n20,1,7,mM\n20,2,0.008,M\n",
        "t,x,c\n" + ROWS.format("6×10²", "1 200", "1.0×10⁻³", "2e-3"),
        "t;x;c\n" + PLAIN.replace(",", ";").replace(".", ",").replace("1200", "1.200,0"),
        # a temperature is not the time
        "T,t (min),x (mm),c\n" + with_column("25,"),
        "T,time_min,x (mm),c\n" + with_column("25,"),
        "t (°C),Time (min),x (mm),c\n" + with_column("25,"),
        # titles, footers and labels
        "Time,10:32\nDepth,4\nOperator,JS\n\n" + HEADING + MINUTES,
        "sep=,\n" + '"A title\nof two lines",,\n' + HEADING + MINUTES,
        '"an unclosed title\n' + HEADING + MINUTES,
        HEADING + MINUTES + "End of data\n",
        HEADING + MINUTES + "\n4 rows exported\n-----\n",
        HEADING + MINUTES + "Mean,,6.5\nSD,,1.3\n",
        HEADING + MINUTES + "Average,1.5,6.5\n",
        "Sample," + HEADING + with_column("A,") + "Mean,15,1.5,6.5\n",
        "No," + HEADING + with_column("#1,"),
        "Sample," + HEADING + "max,10,1,5\nA,10,2,6\nA,20,1,7\nmax,20,2,8\n",
        "#," + HEADING + with_column("1,"),
        "t (min),x (mm),c,note\n" + with_column(last=',"'),
        "note," + HEADING + with_column('",'),
        "t (min),x (mm),c,note\n" + with_column(last=',"two\nlines"'),
        "t(min) x(mm) c\n" + SPACED.replace("6\n", "6  # stirred\n"),
        # wide tables
        "x (mm),10,20,min\n1,5,7,\n2,6,8,\n",
        ",Time (min),\nDepth (mm),10,20\n1,5,7\n2,6,8\n",
        ",Zeit [min],\nDepth (mm),10,20\n1,5,7\n2,6,8\n",
        "Time (min),Depth (mm),\n,1,2\n10,5,6\n20,7,8\n",
        "Depth (mm),1,2\nTime (min),,\n10,5,6\n20,7,8\n",
        "Time,1,2\nmin,mm,mm\n10,5,6\n20,7,8\n",
        "Time (min) / Depth (mm),1,2\n10,5,6\n20,7,8\n",
        "x (mm),600 s,20 min\n1,5,7\n2,6,8\n",
        "x (mm),0:10:00,0:20:00\n1,5,7\n2,6,8\n",
        "c (M)\nt,0.001,0.002\n600,0.005,0.006\n1200,0.007,0.008\n",
        "time_min,c_1mm,c_2mm\n10,5,6\n20,7,8\n",
        "t (min),c at 1 mm (uM),c at 2 mm (uM)\n10,5000,6000\n20,7000,8000\n",
        "t (min),c(x=1 mm),c(x=2 mm)\n10,5,6\n20,7,8\n",
        "Sample,t (min),Depth 1 mm,Depth 2 mm,Mean\nA,10,5,6,5.5\nA,20,7,8,7.5\n",
    ],
)
def test_as_laboratories_save_them(tmp_path, text):
    assert_read(text, tmp_path)


@pytest.mark.parametrize(
    ("text", "warning", "reading"),
    [
        ("Sampled over some minutes\nt,x (mm),c\n" + MINUTES, "'minutes'", {"units": {"t": "min"}}),
        ("Zeit (min)\nt,x (mm),c\n" + MINUTES, "--unit t=", {"units": {"t": "min"}}),
        ("Salt (mg/L)\n" + HEADING + MINUTES, "--unit c=", {"units": {"c": "mM"}}),
        ("# t in h\n" + HEADING + MINUTES, "mentions 'h'", {"units": {"t": "min"}}),
        (HEADING + ",,Mikromol\n" + MINUTES, "taken for a label", {"units": {"c": "mM"}}),
        ("Flag," + HEADING + with_column("0,") + "1,30,1,1\n", "may mark rows", {"skip": 6}),
        ("Unit," + HEADING + with_column("mmolar?,"), "not applied", {"units": {"c": "mM"}}),
        (HEADING + MINUTES + "30,1,-999\n", "--missing -999", {"missing": -999}),
        (HEADING + MINUTES + "Blank\n30,1,0\n", "--skip", {"skip": [6, 7]}),
        ("No," + HEADING + with_column("1,") + "#2,30,1,1\n", "--comment", {"comment": "#"}),
        (
            "T,x,c,Zeit\n" + PLAIN.replace("\n", ",1\n"),
            "could be a temperature",
            {"columns": {"t": "T"}},
        ),
        (
            "t;x (mm);c\n" + PLAIN.replace(",0.00", ";").replace(",", ";").replace("\n", ".000\n"),
            "--decimal",
            {"decimal": "."},
        ),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, text, warning, reading):
    (doubt,) = measured(text, None, tmp_path)[1].account.doubts
    assert warning in doubt
    assert_read(text, tmp_path, **reading)


@pytest.mark.parametrize(
    ("text", "reading"),
    [
        ("Zeit_min,Tiefe_mm,c\n" + MINUTES, {"columns": {"t": "Zeit_min", "x": "Tiefe_mm"}}),
        ("Zeit (Std),x (mm),c\n" + MINUTES, {"columns": {"t": "Zeit"}, "units": {"t": "min"}}),
        (HEADING + MINUTES + "30,1,n.d.\n40,1,<0.1\n", {"missing": ["n.d.", "<0.1"]}),
        ("No," + HEADING + with_column("1,").replace("1,20", "#A,20"), {"comment": "none"}),
        ("t,x,c\n" + PLAIN.replace("1200", '"1,200"'), {"decimal": "."}),
    ],
)
def test_options(tmp_path, text, reading):
    assert_read(text, tmp_path, **reading)


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ({"unit": {}}, "Did you mean 'units'"),
        ({"units": "min"}, "expected a mapping"),
        ({"units": {"time": "min"}}, "unknown name 'time'"),
        ({"decimal": ";"}, "decimal: expected"),
        ({"skip": ["last"]}, "numbers of lines"),
        ({"origin": "noon"}, "must be one too"),
    ],
)
def test_bad_options(tmp_path, reading, message):
    with pytest.raises(jaxpdae.ProblemError, match=message):
        measured(HEADING + MINUTES, None, tmp_path, **reading)


@pytest.mark.parametrize(
    ("heading", "options"),
    [
        ("c,c", {}),
        ("c,c.1", {}),
        ("c rep 1 (mM),c rep 2 (mM)", {}),
        ("c (run A),c (run B)", {}),
        ("c,\n,,rep 1,rep 2", {}),
        ("c,c\n,,1,2", {}),
        ("c_1,c_2", {"note": "If they are not replicates"}),
        ("left,right", {"columns": {"c": ["left", "right"]}}),
        ("c,", {"columns": {"c": ["c", "column 4"]}}),
    ],
)
def test_replicates(tmp_path, heading, options):
    text = f"t (min),x (mm),{heading}\n10,1,5,5.5\n20,2,8,\n"
    assert_read(text, tmp_path, [WANTED[0], (600, 0.001, 5.5), WANTED[3]], **options)


def test_a_name_that_looks_like_a_label_or_a_unit(tmp_path):
    problem = gel(("c", "NO3", "c_run1", "c_in"))
    seen = measured("t,x,c_in/mM,c_run1,NO3,c\n1,0,4,3,2,1\n", problem, tmp_path)[1]
    np.testing.assert_array_equal([seen.field, seen.value], [[0, 1, 2, 3], [1, 2, 3, 4]])


def test_a_steady_state_has_no_use_for_a_date_or_a_capital_t():
    seen = read_observations({"Date": "1/2/24", "T": 25, "x": 0, "c": 1}, gel()._form, steady=True)
    assert seen.account.ignored == ["Date", "T"] and not seen.account.doubts


def test_replicates_keep_their_own_deviations(tmp_path):
    seen = measured("t,x,c,c_sigma,c,c_sigma\n600,0,5,0.5,6,0.6\n", None, tmp_path)[1]
    np.testing.assert_array_equal([seen.value, seen.sigma], [[5, 6], [0.5, 0.6]])


def test_all_that_is_not_read_is_reported(tmp_path):
    text = "Gel 7\nt (min),x (mm),c,,valid\n# stirred\n" + with_column(last=",9,1") + "The end\n"
    seen = assert_read(text, tmp_path, note="column 4 has no heading")
    report = seen.account.report()
    assert report["ignored"] == ["column 4", "valid"]
    assert [entry["text"] for entry in report["skipped"]] == ["Gel 7", "# stirred", "The end"]


def test_a_table_of_parameters(tmp_path, capsys):
    (tmp_path / "sets.csv").write_text("Case;D\n;cm2/s\n#1;1,5E-05\n#2;2E-05\nMean;1,75E-05\n")
    problem = gel(D="m^2/s")
    assert parameter_table(tmp_path / "sets.csv", problem)["D"] == pytest.approx([1.5e-9, 2e-9])
    assert "D D cm2/s 0.0001 1.5e-09 to 2e-09 m^2/s 2" in " ".join(capsys.readouterr().err.split())
    reading = reading_of({"unit": ["D=mm^2/s"], "skip": ["1000,3:3"]})
    assert parameter_table(tmp_path / "sets.csv", problem, reading)["D"] == pytest.approx([2e-11])


@pytest.mark.slow
def test_the_command_shows_how_it_read_each_column(monkeypatch, capsys):
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)
    files = [str(DATA / name) for name in ("slab.toml", "thousands.csv")]
    command = ["fit", *files, "--start", "D=1.5e-9", "--decimal", ","]
    app([*command, "--json"], standalone_mode=False)
    report = json.loads(capsys.readouterr().out)
    assert report["params"]["D"] == pytest.approx(1e-9, rel=0.02, abs=0)
    column = report["data"][0]["columns"][1]
    assert (column["heading"], column["unit"], column["count"]) == ("x (µm)", "μm", 12)
    assert [column["factor"], *column["range"]] == pytest.approx([1e-6, 5e-4, 2e-3])
    app(command, standalone_mode=False)
    assert "c c (%) % 0.01 0.07 to 0.89 12" in " ".join(capsys.readouterr().out.split())
