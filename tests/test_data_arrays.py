"""Measurements in memory, whose masks, units and times NumPy would drop."""

import datetime

import numpy as np
import pandas
import pint
import pytest
import xarray
from measurements import WANTED, assert_read, measured

import jaxpdae

Q = pint.get_application_registry().Quantity
T, X, C = np.array(WANTED).T
PLAIN = {"t": T, "x": X, "c": C}
PADDED = {"t": [*T, 1800], "x": [*X, 0]}
MASKED = np.ma.array([*C, 99], mask=[0, 0, 0, 0, 1])


def grid(values=((5, 7), (6, 8)), **attrs):
    coords = {"t": ("t", [10, 20], {"units": "min"}), "x": ("x", [1, 2], {"units": "mm"})}
    return xarray.DataArray(np.array(values), coords, ("x", "t"), name="c", attrs=attrs)


def with_attrs(frame, **attrs):
    frame.attrs = attrs
    return frame


FORMS = {
    "masked": PADDED | {"c": MASKED},
    "masked items": PADDED | {"c": list(MASKED)},
    "masked quantity": PADDED | {"c": Q(MASKED / 1000, "mol/L")},
    "None": PADDED | {"c": [*C, None]},
    "nullable": pandas.DataFrame(PADDED | {"c": pandas.array([*C, None], dtype="Int64")}),
    "pint": {"t": Q(T / 60, "min"), "x": Q(X * 100, "cm"), "c": Q(C * 1e-6, "mol/cm^3")},
    "list of quantities": PLAIN | {"t": [Q(10, "min"), Q(600, "s"), Q(20, "min"), Q(20, "min")]},
    "texts": PLAIN | {"t": ["10 min", "10 min", "20 min", "20 min"]},
    "timedelta64": PLAIN | {"t": (T * 1e9).astype("m8[ns]")},
    "timedelta64 in minutes": PLAIN | {"t": (T / 60).astype("m8[m]")},
    "timedelta": PLAIN | {"t": [datetime.timedelta(seconds=t) for t in T]},
    "pandas timedelta": pandas.DataFrame(PLAIN | {"t": pandas.to_timedelta(T, unit="s")}),
    "timedelta index": pandas.DataFrame({"x": X, "c": C}, pandas.to_timedelta(T, unit="s")),
    "named index": pandas.DataFrame(PLAIN).set_index(["t", "x"]),
    "two levels": pandas.DataFrame({("t", "min"): T / 60, ("x", ""): X, ("c", "mM"): C}),
    "frame's units": with_attrs(pandas.DataFrame(PLAIN | {"t": T / 60}), units={"t": "min"}),
    "column of units": pandas.DataFrame(PLAIN | {"c": C / 1000, "unit": "M"}),
    "records": np.rec.fromarrays([T / 60, X, C], names="time_min,x,c"),
    "stacked": pandas.DataFrame(PLAIN).set_index(["t", "x"]).c.unstack().stack().rename("c"),
    "data array": grid(),
    "dataset": grid([[0.005, 0.007], [0.006, 0.008]], units="M").to_dataset(),
    "data arrays": {"t": grid().t, "x": grid().x, "c": grid()},
    "packed": grid([[2, 6], [4, 8]], scale_factor=0.5, add_offset=4),
    "fill value": PADDED | {"c": xarray.DataArray([*C, -1], attrs={"_FillValue": -1})},
    "pint in xarray": PLAIN | {"c": xarray.DataArray(Q(C / 1000, "M"))},
    "long name": PLAIN | {"t": xarray.DataArray(T / 60, attrs={"long_name": "time in minutes"})},
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert_read(FORMS[form])


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates(zone):
    times = pandas.Timestamp("2024-03-04 09:00", tz=zone) + pandas.to_timedelta(T, unit="s")
    assert_read(pandas.DataFrame(PLAIN | {"t": times}), origin=datetime.datetime(2024, 3, 4, 9))


def test_the_data_are_not_changed():
    minutes = T / 60
    assert_read({"t (min)": minutes, "x": X, "c": C})
    np.testing.assert_array_equal(minutes, T / 60)


def test_coordinates_along_a_square_array():
    square = {"t": T[::2], "x": X[:2], "c": C.reshape(2, 2)}
    assert "t[:, None]" in measured(square)[1].account.doubts[0]
    assert_read(square | {"t": T[::2, None]})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PLAIN | {"c": C * 1j}, "not all real numbers"),
        (PLAIN | {"c": Q(C, "kg")}, "cannot be converted"),
        (PLAIN | {"c": C[:3]}, "differ in length"),
        (PLAIN | {"c": [[1], [1, 2]]}, "not all real numbers"),
        (PLAIN | {"x": np.ma.array(X, mask=[0, 1, 0, 0])}, "row 1: a measurement has no x"),
        ({"t (h)": Q(T, "s"), "x": X, "c": C}, "given in 'h', 'second'"),
        (grid(scale_factor="half"), "must be numbers"),
        (np.ones((4, 3)), "expected a path"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(jaxpdae.ProblemError, match=message):
        measured(data)
