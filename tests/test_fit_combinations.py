"""Profiles, posteriors and predictions of steady states, boxes, scalars and networks."""

import equinox as eqx
import jax
import numpy as np
import pytest
from problems import make
from scipy import stats

import jaxpdae

pytestmark = pytest.mark.slow


def test_a_steady_state_with_a_scalar(tmp_path):
    """u = 1e-9 x (1 - x)/k. The profile is that of 1/k, turned over."""
    problem = make(
        "u",
        ["0 = k*dxx(u) + 2e-9", "m = at(u, 0.5)"],
        ["u = 0"],
        ["u = 0"],
        {},
        scalars=["m"],
        parameters={"k": 1e-9},
    )
    data = {"m": [0.12, 0.13, 0.125, 0.125], "m_sigma": 0.02}
    best = jaxpdae.fit(problem, data, {"k": 1e-9}, grid=8, steady=True, check_grid=False)
    best.save(tmp_path / "fit.npz")
    opened = jaxpdae.load_fit(tmp_path / "fit.npz")
    expected = 0.25e-9 / np.array(stats.norm.interval(0.95, 0.125, 0.01))[::-1]
    np.testing.assert_allclose(opened.profile("k").interval(), expected, rtol=1e-3)
    band = best.predict(x=[0.25, 0.5])
    np.testing.assert_allclose(band["u"], [[0.09375, 0.125]], rtol=1e-5)
    np.testing.assert_allclose(band.stderr["m"], [0.01], rtol=1e-4)


def test_a_box(tmp_path):
    """The solution a + b t + x y is exact on any grid."""
    problem = jaxpdae.Problem.from_equations(
        fields=["u"],
        equations=["dt(u) = lap(u) + b"],
        parameters={"a": 1.0, "b": 1.0},
        domain={"x": [0, 1], "y": [0, 1], "t": [0, 1]},
        boundary={"all": ["u = a + b*t + x*y"]},
        initial={"u": "a + x*y"},
        outputs={"total": "mean(u)"},
    )
    t = np.array([0.5, 1.0])
    data = {"t": t, "x": 0.5, "y": 0.25, "u": 2.125 + 3 * t, "u_sigma": 0.1}
    best = jaxpdae.fit(problem, data, {"a": 1.0, "b": 1.0}, grid=(4, 6), check_grid=False)
    best.save(tmp_path / "fit.nc")
    expected = stats.norm.interval(0.95, 3, 0.1 * 8**0.5)
    assert jaxpdae.load_fit(tmp_path / "fit.nc").profile("b").interval() == pytest.approx(
        expected, rel=1e-3
    )
    band = best.predict(t=t, y=[0.0, 1.0])
    exact = 2 + 3 * t[:, None, None] + band.x[:, None] * np.array([0.0, 1.0])
    np.testing.assert_allclose(band["u"], exact, rtol=1e-4)
    np.testing.assert_allclose(band.stderr["total"], 0.1, rtol=1e-3)
    assert len(band.plot(tmp_path / "band.png").axes) == 2


def test_a_network(tmp_path):
    """Under a wide prior its seven weights learn a constant diffusivity."""
    network = eqx.nn.MLP("scalar", "scalar", 2, 1, jax.nn.tanh, key=jax.random.key(0))
    parts = ["dt(u) = dx(exp(D(u))*dx(u))"], ["u = 0"], ["u = 0"], {"u": "sin(pi*x)"}, 0.1
    problem = make("u", *parts, parameters={"D": network})
    x = np.linspace(0.1, 0.9, 9)
    data = {"t": 0.1, "x": x, "u": np.sin(np.pi * x) * np.exp(-0.07 * np.pi**2), "u_sigma": 0.003}
    options = {"grid": 20, "method": "linearly-implicit", "dt": 0.002, "check_grid": False}
    best = jaxpdae.fit(problem, data, {"D": network}, priors={"D": ("normal", 0, 1)}, **options)
    assert best.converged and len(best.labels) == 7
    assert np.exp(best.params["D"](0.5)) == pytest.approx(0.7, rel=0.03)
    best.save(tmp_path / "fit.npz")
    plain = jaxpdae.load_fit(tmp_path / "fit.npz")
    assert repr(plain) == repr(best)
    with pytest.raises(jaxpdae.ProblemError, match=r"load_fit\(path, problem\)"):
        plain.predict()
    opened = jaxpdae.load_fit(tmp_path / "fit.npz", problem)
    assert opened.params["D"](0.5) == pytest.approx(best.params["D"](0.5))
    low, high = opened.profile(best.labels[-1]).interval()
    assert low < best.history["params"][-1, -1] < high < np.inf
