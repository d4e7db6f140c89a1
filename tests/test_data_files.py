"""Data files as people save them."""

import numpy as np
import pytest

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
    np.testing.assert_array_equal(found[:4], expected)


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
