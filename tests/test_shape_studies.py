"""Sweeps, fits, events and gradients through time, in a box with a cut.

Most use a quarter of a disc of radius a, into whose rim a unit flux enters. Its temperature
is 2t/a + r^2/(2a), which has the mean 2t/a + a/4.
"""

from functools import cache

import jax
import numpy as np
import pytest
from boxes import SQUARE

import jaxpdae
from jaxpdae import Status

pytestmark = pytest.mark.slow


@cache
def disc():
    return jaxpdae.Problem.from_equations(
        fields=["T"],
        equations=["dt(T) = lap(T)"],
        parameters={"a": 0.8},
        domain=SQUARE | {"t": [0, 0.5], "cut": {"rim": "x^2 + y^2 > a^2"}},
        boundary={"all": ["dn(T) = 0"], "rim": ["dn(T) = 1"]},
        initial={"T": "(x^2 + y^2)/(2*a)"},
        outputs={"level": "mean(T)"},
        solve={"grid": 12, "times": 3},
    )


def test_a_sweep_over_the_radius_with_an_event():
    """The rim reaches 1 at t = a/2 - a^2/4. The last member has no edge, and fails alone."""
    a, reduce = np.array([0.6, 0.95]), ["min:T", "final:level"]
    found = jaxpdae.sweep(disc(), {"a": [*a, 3.0]}, reduce=reduce, event="T - 1")
    assert list(found.status) == [Status.EVENT, Status.EVENT, Status.SHAPE]
    np.testing.assert_allclose(found.t_end[:2], a / 2 - a**2 / 4, atol=5e-3)
    np.testing.assert_allclose(found["final_level"], [*(1 - a / 4), np.nan], atol=0.01)
    np.testing.assert_allclose(found["min_T"], [0, 0, np.nan], atol=5e-3)


def test_a_fit_finds_the_radius():
    t = np.array([0.25, 0.5])
    data = {"t": t, "x": [0.3] * 2, "y": [0.4] * 2, "T": (2 * t + 0.125) / 0.7}
    found = jaxpdae.fit(disc(), data | {"T_sigma": [0.01] * 2}, {"a": 0.8}, check_grid=False)
    assert found.converged and found.params["a"] == pytest.approx(0.7, rel=1e-3)
    assert found.stderr["a"] == pytest.approx(0.007 / np.linalg.norm(data["T"]), rel=0.05)


def test_a_derivative_through_time_by_the_radius_is_right_or_nan():
    @jax.value_and_grad
    def level(a):
        return jaxpdae.solve(disc(), {"a": a}, throw=False)["level"][-1]

    np.testing.assert_allclose(level(0.8), [1.25 + 0.2, 0.25 - 1 / 0.64], rtol=0.01)
    assert np.isnan(level(3.0)).all()


def test_a_turning_wall_drives_couette_flow_at_any_radius():
    cuts = {"rotor": "x^2 + y^2 < a^2", "wall": "x^2 + y^2 > 1"}
    gap = jaxpdae.Problem.from_equations(
        fields=["u", "v", "p"],
        equations=["dx(p) = lap(u)", "dy(p) = lap(v)", "dx(u) + dy(v) = 0"],
        parameters={"a": 0.4},
        domain={"x": [-1.1, 1.1], "y": [-1.1, 1.1], "cut": cuts},
        boundary={"rotor": ["u = -y", "v = x"], "wall": ["u = 0", "v = 0"]},
    )
    for a in (0.4, 0.45):
        run = jaxpdae.solve(gap, {"a": a}, grid=32)
        x, y = (axis[run.mask] for axis in np.meshgrid(run.x, run.y, indexing="ij"))
        exact = a**2 / (1 - a**2) * (1 / (x**2 + y**2) - 1) * x
        assert np.sqrt(np.mean((run["v"][-1][run.mask] - exact) ** 2)) < 2e-3


def test_a_saved_run_with_a_cut_continues(tmp_path):
    disc = jaxpdae.Problem.from_equations(
        fields=["T"],
        equations=["dt(T) = lap(T)"],
        domain={"x": [-1.1, 1.1], "y": [-1.1, 1.1], "t": [0, 0.2], "cut": {"rim": "x^2 + y^2 > 1"}},
        boundary={"rim": ["T = 1"]},
        initial={"T": 0},
    )
    whole = jaxpdae.solve(disc, grid=32, times=[0.1, 0.2])
    jaxpdae.solve(disc, grid=32, times=[0.05, 0.1]).save(tmp_path / "half.nc")
    half = jaxpdae.load_solution(tmp_path / "half.nc")
    rest = jaxpdae.solve(disc, grid=32, times=[0.15, 0.2], initial=half)
    np.testing.assert_allclose(rest["T"][-1], whole["T"][-1], atol=1e-5)
