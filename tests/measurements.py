"""Four measurements in a gel, and ways to read them back from whatever form they are given."""

from functools import cache

import numpy as np

import jaxpdae
from jaxpdae._fitting.observations import read_observations

SI = {"t": "s", "x": "m", "c": "mol/m^3"}
ROWS = "{0},{2},5\n{0},{3},6\n{1},{2},7\n{1},{3},8\n"
PLAIN, MINUTES = ROWS.format(600, 1200, 0.001, 0.002), ROWS.format(10, 20, 1, 2)
HEADING = "t (min),x (mm),c\n"
WANTED = [(600, 0.001, 5), (600, 0.002, 6), (1200, 0.001, 7), (1200, 0.002, 8)]


@cache
def gel(fields=("c",), end=3600, **units):
    return jaxpdae.Problem.from_equations(
        fields=fields,
        equations=[f"dt({c}) = D*dxx({c})" for c in fields],
        parameters={"D": 1e-9},
        domain={"x": [0, 0.01], "t": [0, end]},
        boundary={"left": [f"{c} = 1" for c in fields], "right": [f"dx({c}) = 0" for c in fields]},
        initial=dict.fromkeys(fields, 0),
        units=units,
    )


def measured(data, problem=None, tmp_path=None, columns=None, **reading):
    """Return the sorted (t, x, value) of a text, a path or columns, and the observations."""
    if isinstance(data, str):
        (tmp_path / "data.csv").write_text(data, encoding="utf-8")
        data = tmp_path / "data.csv"
    found = read_observations(data, (problem or gel(**SI))._form, False, columns, reading)
    return sorted(zip(found.t, found.x, found.value, strict=True)), found


def assert_read(data, tmp_path=None, wanted=WANTED, problem=None, note=None, **reading):
    """Check the numbers, and that there is no warning but the one that holds `note`."""
    found, seen = measured(data, problem, tmp_path, **reading)
    np.testing.assert_allclose(found, sorted(wanted), rtol=1e-12)
    if note is None:
        assert not seen.account.doubts
    else:
        assert any(note in text for text in seen.notes), seen.notes
    return seen
