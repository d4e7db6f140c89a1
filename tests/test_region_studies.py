"""Sweeps and fits of problems with regions, moving ends or inner axes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf
from stacked import GRIDS, options, problem, run, wall_profile

import jaxpdae
from jaxpdae._runs.regions.reading import integral
from jaxpdae._sweeping.reducers import reducer_for

THICKNESSES = np.array([0.25, 0.5, 1.0])


def test_reducers_keep_to_where_a_quantity_lives():
    def reduced(name, solution, *texts):
        return [*reducer_for(texts, problem(name)._form)(solution).values()]

    found = reduced("wall", run("wall"), "min:m", "max:T", "integral:m", "integral:slope")
    assert_allclose(found, [1, 4, 1, 3], rtol=1e-5)
    assert_allclose(reduced("bed", run("bed"), "min:q", "max:q"), [1, 8.25], rtol=1e-5)
    assert_allclose(reduced("front", run("front", v=1.6), "max:w"), 2)
    with pytest.raises(jaxpdae.ProblemError, match=r"inner_mean\(q\)"):
        reduced("bed", run("bed"), "integral:q")


def test_integrals_have_the_true_geometry():
    shells = replace(run("wall")._atlas, power=2)
    found = integral(shells, [None, np.ones(7)], np.array([0, 1, 3.0]), 1)
    assert_allclose(found, (3**3 - 1) / 3)


@pytest.mark.slow
def test_each_thickness_has_its_own_nodes(tmp_path):
    swept = {"d": THICKNESSES}
    runs = jaxpdae.sweep(problem("wall"), swept, out=tmp_path / "runs", **options("wall"))
    for opened in (runs, jaxpdae.load_sweep(tmp_path / "runs")):
        assert_allclose(opened.x[:, -1], 1 + THICKNESSES)
        assert_allclose(opened["T"][:, -1], wall_profile(opened.x) + 1, atol=1e-5)
    assert runs.to_xarray()["x"].dims == ("member", "node")
    figure = runs.plot(tmp_path / "runs.png")
    (panel,) = (axes for axes in figure.axes if axes.get_ylabel() == "mean of m at the end")
    assert_allclose(panel.lines[0].get_ydata(), 1 + 2 * THICKNESSES, rtol=1e-5)


@pytest.mark.slow
def test_a_sweep_keeps_inner_fields(tmp_path):
    runs = jaxpdae.sweep(problem("bed"), {"R": [0.3, 0.5]}, **options("bed"))
    assert_allclose(runs.x, run("bed").x)
    assert_allclose(runs["q"][1], run("bed")["q"], atol=1e-5)
    assert_allclose(runs.r("q")[:, -1], [0.3, 0.5])
    assert runs.to_xarray()["q"].dims == ("member", "t", "x", "node_q")
    assert runs.plot(tmp_path / "runs.png").axes[0].get_ylabel() == "mean of c at the end"


@pytest.mark.slow
@pytest.mark.together
def test_members_vanish():
    given = {"reduce": ["integral:w", "min:w", "final:u"], "grid": GRIDS["front"], "times": 70}
    with pytest.warns(jaxpdae.AccuracyWarning, match="1 of 2 members"):
        runs = jaxpdae.sweep(problem("front"), {"v": [0.5, 1.6]}, **given)
    assert runs.status.tolist() == [jaxpdae.Status.OK, jaxpdae.Status.VANISHED]
    assert runs.ok.all() and runs.event.tolist() == [-1, -1]
    assert_allclose(runs["integral_w"], [0.25, 0], atol=0.005)
    assert_allclose(runs["min_w"], 0, atol=1e-5)
    assert_allclose(runs["final_u"], runs.x, atol=0.005)
    assert "x_end" in runs.to_xarray().coords


def wall_data(x):
    t, x = (a.ravel() for a in np.meshgrid([0.5, 1.0], x))
    noise = 1e-4 * np.sin(np.arange(len(t)))
    face = np.where(x == x[0], 1 + 0.5 / 0.25 + t, np.nan)
    return {"t": t, "x": x, "T": wall_profile(x) + t + noise, "face": face}


def test_measurements_beyond_a_fixed_end_are_refused():
    with pytest.raises(jaxpdae.ProblemError, match=r"2 value\(s\) of 'T'.*x = 1.6; it ends at 1.5"):
        jaxpdae.fit(problem("wall"), wall_data([0.5, 1.6]), {"K": 0.3})
    with pytest.raises(jaxpdae.ProblemError, match=r"'m'.*x = 0.5; it begins at 1"):
        jaxpdae.fit(problem("wall"), {"t": [1, 1], "x": [0.5, 1.2], "m": [1, 2]}, {"d": 0.3})


@pytest.mark.slow
def test_a_thickness_is_fitted(tmp_path):
    """At the start the last place lies beyond the wall."""
    given = {"grid": GRIDS["wall"], "check_grid": False}
    fit = jaxpdae.fit(problem("wall"), wall_data([0.5, 1.1, 1.45]), {"d": 0.3, "K": 0.3}, **given)
    assert fit.converged and not fit.warnings
    assert_allclose([fit.params["d"], fit.params["K"]], [0.5, 0.25], rtol=1e-3)
    fit.save(tmp_path / "fit.npz")
    predicted = jaxpdae.load_fit(tmp_path / "fit.npz").predict("m", t=[0.5, 1], x=[0.5, 1.25])
    assert_allclose(predicted["m"], [[np.nan, 2]] * 2, rtol=1e-3)
    assert not predicted.warnings


@pytest.mark.slow
def test_a_front_is_fitted():
    """Neumann's solution. The front reaches x = 0.6 only at t = 0.42."""
    melting = jaxpdae.load(Path(__file__).with_name("inputs") / "checked" / "melting.toml")
    t, x = np.array([0.25, 0.5, 1.0, 1.0]), np.array([0.6, 0.6, 0.6, 0.3])
    u = np.maximum(1 - erf(x / (2 * np.sqrt(t))) / erf(0.929572 / 2), 0)
    fit = jaxpdae.fit(melting, {"t": t, "x": x, "u": u}, {"St": 0.3}, grid=12, check_grid=False)
    assert fit.converged and abs(fit.params["St"] - 0.5) < 0.002
    assert "1 measurement(s) lie where" in fit.warnings[-1] and "t = 0.25" in fit.warnings[-1]
    with pytest.raises(jaxpdae.ProblemError, match="an end moves.*Give 'x'"):
        fit.predict("u")
