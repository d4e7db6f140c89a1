"""The habits of particular instruments and programs."""

import numpy as np
import pytest
from measurements import HEADING, MINUTES, PLAIN, ROWS, WANTED, assert_read, gel, measured

import jaxpdae
from jaxpdae._files.tabular.units import conversion, is_like

BY_PLACE = {"t": "column 1", "x": "column 2", "c": "column 3"}
SPACED = MINUTES.replace(",", " ")


def numbered(form, rows):
    lines = rows.replace(",", " ").splitlines(keepends=True)
    return "".join(form.format(k) + line for k, line in enumerate(lines, 1))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        # R, Origin, COMSOL, LabVIEW and LaTeX
        ('"t" "x" "c"\n' + numbered('"{}" ', PLAIN), {}),
        ("Time..min.,x..mm.,c\n" + MINUTES, {}),
        ("t,x,c\nmin,\\g(m)m,mol/m\\+(3)\n" + ROWS.format(10, 20, 1000, 2000), {}),
        ("% Length unit: mm\n% t(min) x c\n" + SPACED, {}),
        ("t (min),x (mm),c,Comment\n" + MINUTES + "\ufeff", {}),
        ("$t$ (min)*,x (mm),c (mol m$^{-3}$)\n" + MINUTES, {}),
        ("x (mm),after 10 min,after 20 min\n1,5,7\n2,6,8\n", {}),
        ("t (min),x (mm),c,Einheit\n" + MINUTES.replace("\n", "000,uM\n"), {}),
        # spaces cannot show that a column has no unit
        ("No   t     x    c\n     min   mm\n" + numbered("{} ", MINUTES), {}),
        # means
        ("t (min),x (mm),c mean,c sd\n" + MINUTES.replace("\n", ",0.1\n"), {}),
        ("t (min),x (mm),c (mM),c (mM)\n,,Mean,SD\n" + MINUTES.replace("\n", ",0.1\n"), {}),
        ("t (min),1 mm,2 mm,c mean\n10,5,6,5.5\n20,7,8,7.5\n", {}),
        (HEADING + MINUTES + "Min,1,5\n", {}),
        # headings that the user names
        ("t (min),x (mm),WE(1).Signal (mM)\n" + MINUTES, {"c": "WE(1).Signal (mM)"}),
        ("t (min),x (mm),Latest: c (mM)\n" + MINUTES, {"c": "Latest: c (mM)"}),
        ("t (min),x (mm),101 (mM)\n" + MINUTES, {"c": "101 (mM)"}),
        ("minutes since start,x (mm),c\n" + MINUTES, {"t": "minutes since start"}),
        # no headings
        (PLAIN, BY_PLACE),
        ("Gel 7\n" + PLAIN.replace(",", ";").replace(".", ","), BY_PLACE),
        ("Zeit (min),Tiefe (mm),\n" + MINUTES, BY_PLACE),
        ("t (min),x (mm),254\n" + MINUTES, {"c": "column 3"}),
    ],
)
def test_read_without_a_warning(tmp_path, text, columns):
    assert_read(text, tmp_path, columns=columns)


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("tmin", "t", "min"),
        ("ms_elapsed", "t", "ms"),
        ("mm from top", "x", "mm"),
        ("Conc uM corrected", "c", "uM"),
        ("concmM", "c", "mM"),
    ],
)
def test_a_unit_within_a_named_heading(heading, name, unit):
    data = {"t": 1, "x": 0, "c": 1}
    data[heading] = data.pop(name)
    found, seen = measured(data, columns={name: heading})
    assert found == [(1, 0, 1)] and f"'{unit}' in the heading" in seen.account.doubts[0]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Run time (min): 30\nt,x,c\n" + PLAIN, "mentions 'min'"),
        ("Height [mm],10\nt,x,c\n" + PLAIN, "mentions 'mm'"),
        ("t,x,c\n" + PLAIN.replace("6\n", "6\n# from here on t in min\n"), "mentions 'min'"),
        ("Zeit in Minuten\nt,x,c\n" + PLAIN, "mentions 'Minuten'"),
        ("t,x,c,note\n" + PLAIN.replace("\n", ",25\n"), "may be the decimals"),
    ],
)
def test_warned_about_and_not_applied(tmp_path, text, warning):
    found, seen = measured(text, None, tmp_path)
    np.testing.assert_allclose(found, WANTED)
    assert warning in seen.account.doubts[0]


def test_a_unit_in_the_settings_of_a_problem_without_units(tmp_path):
    seen = measured("Y_Unit_Label,mA\nt,x,c\n" + PLAIN, gel(), tmp_path)[1]
    assert "mentions 'mA'" in seen.account.doubts[0]


def test_different_words_under_one_heading(tmp_path):
    text = "t,x,c (mM),c (mM)\n,,raw,smoothed\n" + PLAIN.replace("\n", ",1\n")
    assert "'c=column 3'" in measured(text, None, tmp_path)[1].account.doubts[0]
    assert_read(text, tmp_path, columns={"c": "column 3"})


def test_a_mean_beside_other_measurements_is_not_read(tmp_path):
    seen = measured("t,x,a,b_mean\n600,0,5,6\n", gel(("a", "b")), tmp_path)[1]
    assert seen.account.ignored == ["b_mean"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADING + MINUTES + "t (s),x (m),c\n" + PLAIN, "line 6: a second table"),
        (HEADING + MINUTES + "Mittelwert,1.5,6.5\n", "'Mittelwert' .* --skip 6"),
        ("t,x,c\n600,0,5 ± 1\n", "NAME_sigma"),
        ("t,x,c,pH,note\n600,0,5,7,\n600,0,7,\n", "line 3: 4 cells"),
        ("Depth, top,t,x,c,pH\n1,600,0,0,7\n", "line 2: 5 cells"),
        ("t (min),Probe 1 (top),Probe 2 (bottom)\n10,5,6\n", "no heading line"),
    ],
)
def test_refusals_give_advice_that_fits(tmp_path, text, message):
    with pytest.raises(jaxpdae.ProblemError, match=message):
        measured(text, None, tmp_path)


def test_a_row_of_units_in_a_frame_is_not_called_a_gap():
    with pytest.raises(jaxpdae.ProblemError, match=r"head the column 't \(min\)'"):
        measured({"t": ["min", "10"], "x": ["mm", "1"], "c": ["mM", "5"]})


def test_a_list_of_records():
    assert_read([dict(zip("txc", row, strict=True)) for row in WANTED])


@pytest.mark.parametrize("form", ["3/13/2024 09:{}:00:000", "20240313T09{}00"])
def test_time_stamps(tmp_path, form):
    text = "t,x,c\n" + ROWS.format(form.format(10), form.format(20), 0.001, 0.002)
    assert_read(text, tmp_path, origin="9:00")


def test_spellings():
    assert conversion("Grad C", "K") == pytest.approx((1, 273.15))
    assert conversion("mAmps", "A") == pytest.approx((1e-3, 0))
    assert not is_like("rad K", "K")
