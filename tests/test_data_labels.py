"""Columns and remarks that say which rows count, or by how much the numbers are scaled."""

import re

import numpy as np
import pytest
from measurements import HEADING, MINUTES, PLAIN, WANTED, assert_read, measured

import jaxpdae
from jaxpdae._cli.commands import app


def rows(cell, text=MINUTES):
    return text.replace("\n", f",{cell}\n")


def labelled(heading, usual, other, more="30,1,99\n"):
    return rows(heading, HEADING) + rows(usual) + rows(other, more)


@pytest.mark.parametrize(
    "text",
    [
        labelled("valid", "1", "0"),
        labelled("Status", "0", "3"),
        labelled("Gültig", "TRUE", "FALSE"),
        labelled("Result", "fine", "sensor error"),
        labelled("Bemerkung", "", "Ausreißer"),
        labelled("", "", "leak"),
        labelled("Sample", "gel", "blank"),
        labelled("species", "NaCl", "KCl"),
        labelled("Salz", "NaCl", "KCl", MINUTES),
        labelled("Bath", "25", "40", MINUTES),
        "Gel,t (min),1 mm,2 mm\nA,10,5,6\nA,20,7,8\nB,10,1,1\nB,20,1,1\n",
    ],
)
def test_the_advice_of_the_warning_keeps_the_right_rows(tmp_path, text):
    found, seen = measured(text, None, tmp_path)
    (doubt,) = seen.account.doubts
    heading, cell = re.search(r"--where '(.*?)=(.*?)'", doubt).groups()
    assert_read(text, tmp_path, where={heading: cell})
    assert len(found) > len(WANTED)
    assert_read(text, tmp_path, found, where={heading: "*"})


def test_labels_that_set_no_rows_apart(tmp_path):
    assert_read(labelled("Run", "1", "2", MINUTES), tmp_path, WANTED * 2)
    assert_read("t (min),x (mm),c,Port\n10,1,5,A\n10,2,6,B\n20,1,7,A\n20,2,8,B\n", tmp_path)
    beside = rows(",Operator", HEADING) + rows(",").replace(",,\n", ",,Smith\n", 1)
    assert_read(beside, tmp_path)


def test_a_mask_among_arrays():
    t, x, c = np.array([*WANTED, (1800, 0, 99)]).T
    data = {"t": t, "x": x, "c": c, "fine": c < 50, "batch": [1, 1, 2, 2, 3]}
    assert "'fine=True'" in measured(data)[1].account.doubts[0]
    assert_read(data, where={"fine": True})
    assert_read(data, where={"batch": [1, 2]})


def test_rows_that_are_not_kept_are_not_read(tmp_path):
    text = "t,x,variable,value,unit\n600,0,c,5000,uM\n600,0,T,high,K\n"
    assert_read(text, tmp_path, [(600, 0, 5)], columns={"c": "value"}, where={"variable": "c"})


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("Salz", "expected a mapping"),
        ({"Salt": "KCl"}, "Did you mean 'Salz'"),
        ({"Salz": "LiCl"}, "no row has 'LiCl' .* 'NaCl', 'KCl'"),
        ({"Salz": "KCl", "c": 5}, "no row meets all"),
    ],
)
def test_bad_selections(tmp_path, where, message):
    with pytest.raises(jaxpdae.ProblemError, match=message):
        measured(labelled("Salz", "NaCl", "KCl"), None, tmp_path, where=where)


def test_the_flag_reaches_the_reader(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)
    (tmp_path / "a.csv").write_text("t,x,u1,Salz\n0.5,0.5,1,NaCl\n")
    flags = ["--start", "d1=1", "--where", "Salz=KCl", "--where", "Salz=NaCl"]
    with pytest.raises(jaxpdae.ProblemError, match="no row has 'KCl'"):
        app(["fit", "plasma", str(tmp_path / "a.csv"), *flags], standalone_mode=False)


@pytest.mark.parametrize(
    "text",
    [
        "Intensity Multiplier,0.001\nt,x,c (mM)\n" + PLAIN,
        "t,x,c\n" + PLAIN + "c was multiplied by 1000\n",
        "t,x,c,Dilution\n" + rows(0.001, PLAIN),
        "t,x,c (mM)\n,,x1000\n" + PLAIN,
        "t,x,c\ns,m,mM\n,,[x 10^-3]\n" + PLAIN,
    ],
)
def test_a_factor_is_not_dropped_unseen(tmp_path, text):
    (doubt,) = measured(text, None, tmp_path)[1].account.doubts
    assert "--unit c=" in doubt
    assert_read(text, tmp_path, [(t, x, c / 1000) for t, x, c in WANTED], units={"c": "1e-3 mM"})


def test_a_factor_of_one(tmp_path):
    assert_read("Multiplier: 1.0000\nDilution: 1\nt,x,c\n" + PLAIN, tmp_path)
