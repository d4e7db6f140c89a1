"""Units as people write them."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from measurements import PLAIN, assert_read, gel, measured

import jaxpdae
from jaxpdae._files.tabular.units import Incompatible, conversion, is_plain_si


@pytest.mark.parametrize(
    ("unit", "wanted", "factor"),
    [
        *((unit, "s", 60) for unit in ("MIN", "Min", "min.", "mins", "Minutes")),
        *((unit, "s", 3600) for unit in ("Hours", "H", "hrs", "hours since 2024-01-01")),
        ("S", "s", 1),
        ("MM", "m", 1e-3),
        ("µm", "m", 1e-6),
        *((unit, "1", 0.01) for unit in ("wt%", "wt. %", "% w/w", "vol%", "mol %", "%")),
        ("wt%", "g/kg", 10),
        ("ppb", "1", 1e-9),
        ("ppb", "ppm", 1e-3),
        *((unit, "mM", 1) for unit in ("mol m⁻³", "mol·m-3", "mol.m-3", "mol/m³", "mol m^(-3)")),
        ("Mol/L", "mol/m^3", 1000),
        ("mg/100 mL", "kg/m^3", 0.01),
        ("mA cm⁻²", "A/m^2", 10),
        ("mW/m K", "W/(m*K)", 1e-3),
        ("10⁻⁴ cm²/s", "m^2/s", 1e-8),
        ("°C/min", "K/s", 1 / 60),
        ("rpm", "Hz", 1 / 60),
        ("Hz", "rpm", 60),
        ("rpm", "rad/s", math.tau / 60),
        ("kHz", "rad/s", 1000 * math.tau),
        ("Hz", "1/s", 1),
        ("deg", "1", math.pi / 180),
        ("mC", "C", 1e-3),
    ],
)
def test_factors(unit, wanted, factor):
    assert conversion(unit, wanted) == pytest.approx((factor, 0), rel=1e-13, abs=0)


@pytest.mark.parametrize("unit", ["deg C", "ºC", "℃", "˚C", "C", "oC", "degrees Celsius", "° C"])
def test_celsius(unit):
    assert conversion(unit, "K") == pytest.approx((1, 273.15), rel=1e-13)
    assert conversion("F", unit) == pytest.approx((5 / 9, -160 / 9), rel=1e-11)


@pytest.mark.parametrize(
    ("unit", "wanted"),
    [("rpm", "1/s"), ("vol%", "wt%"), ("mol/mol", "kg/kg"), ("dB", "1"), ("ppt", "1")]
    + [("degC", "delta_degC"), ("a.u.", "m"), ("dBm", "W"), ("m", "s"), ("B", "1")],
)
def test_what_has_no_conversion_is_refused(unit, wanted):
    with pytest.raises(jaxpdae.ProblemError, match="cannot be converted .* --unit c=UNIT"):
        measured({"t": 1, "x": 0, f"c ({unit})": 1}, gel(c=wanted))


@pytest.mark.parametrize(
    ("time", "temperature"),
    [("t (H)", "T (K)"), ("t (s)", "T (C)"), ("t (K)", "T"), ("t", "T (dB)")],
)
def test_without_units_a_letter_is_not_taken_for_si(time, temperature):
    _, seen = measured({time: 1, "x": 0, temperature: 20}, gel(("T",)))
    (doubt,) = seen.account.doubts
    assert "not plain SI" in doubt


PIECES = "m s degC °C dB dBm mol K % / * ^ ** ( ) - 1 2 0 . e 10 rpm pH nan inf Np ⁻ ² _".split()
UNITS = st.lists(st.sampled_from([*PIECES, " "]), max_size=6).map("".join)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(UNITS, UNITS)
def test_no_error_of_pint_escapes(unit, other):
    is_plain_si(unit)
    for wanted in (other, "K", "1"):
        try:
            assert all(map(math.isfinite, conversion(unit, wanted)))
        except Incompatible:
            pass


@pytest.mark.parametrize(
    ("text", "units", "values"),
    [
        ("c\n1,0,50%\n2,0,25 %", {"c": "1"}, [0.5, 0.25]),
        ("c (%)\n1,0,50%\n2,0,25", {"c": "1"}, [0.5, 0.25]),
        ("c%\n1,0,50\n2,0,25", {"c": "1"}, [0.5, 0.25]),
        ("c\n1,0,50%\n2,0,0.25", {}, [0.5, 0.25]),
        ("c\n1,0,50%\n2,0,25%", {"c": "%"}, [50, 25]),
    ],
)
def test_percent_in_cells(tmp_path, text, units, values):
    seen = measured("t,x," + text, gel(**units), tmp_path)[1]
    assert list(seen.value) == values and not seen.notes


def test_the_name_of_a_setting_is_no_unit(tmp_path):
    assert_read("# made with b0 = 0.02, d1 = 1\nt,x,c\n" + PLAIN, tmp_path)
