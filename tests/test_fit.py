"""Parameter identification."""

import numpy as np
import optax
import pytest
from problems import make
from scipy.optimize import lsq_linear

import jaxpdae
from jaxpdae._fitting.optimizers import descend

T, X = (a.ravel() for a in np.meshgrid([0.02, 0.05, 0.1], np.linspace(0.13, 0.9, 7)))
DATA = {"t": T, "x": X, "u": 2 * np.sin(np.pi * X) * np.exp(-0.7 * np.pi**2 * T)}


@pytest.fixture(scope="module")
def problem():
    equations, parameters = ["dt(u) = c*sqrt(k)^2*dxx(u)"], {"k": 1.0, "a": 1.0, "c": 1.0}
    return make(
        "u", equations, ["u = 0"], ["u = 0"], {"u": "a*sin(pi*x)"}, 0.1, parameters=parameters
    )


def test_standard_errors_match_the_analytic_jacobian(problem, tmp_path):
    noisy = DATA["u"] + 0.01 * np.random.default_rng(0).normal(size=len(T))
    noisy[3] = np.nan
    best = jaxpdae.fit(problem, DATA | {"u": noisy, "u_sigma": 0.01}, {"k": 20.0, "a": 1.0})
    k, a = best.params["k"], best.params["a"]
    mode = np.sin(np.pi * X) * np.exp(-k * np.pi**2 * T)
    jacobian = np.delete(np.stack([-a * np.pi**2 * T * mode, mode], 1), 3, 0) / 0.01
    expected = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    np.testing.assert_allclose(list(best.stderr.values()), expected, rtol=1e-3)
    assert best.converged and abs(k - 0.7) < 3 * best.stderr["k"]
    assert best.warnings == ["data: 1 row(s) hold no measurement, the first being row 3."]
    assert best.plot(tmp_path / "fit.png").axes[0].get_ylabel() == "u"


@pytest.mark.together
def test_warnings_and_a_start_that_fails(problem):
    starts = {"k": [-1.0, 2.0], "c": 1.0, "a": 1.0}
    best = jaxpdae.fit(problem, DATA, starts, bounds={"a": (0, 1.9)}, check_grid=False)
    assert [start["converged"] for start in best.starts] == [False, True]
    assert "'a' ended on a bound" in best.warnings[0]
    assert "'c', 'k' cannot be told apart" in best.warnings[1]
    assert best.stderr["k"] == np.inf


def test_experiments_share_parameters_under_optax(problem):
    experiments = [jaxpdae.Experiment(DATA | {"u": DATA["u"] * a / 2}, {"a": a}) for a in (1, 3)]
    options = {"grid": 8, "method": "linearly-implicit", "dt": 1e-3}
    best = jaxpdae.fit(
        problem, experiments, {"k": 2.0}, log=True, optimizer=optax.adam(0.1), **options
    )
    assert best.converged and best.params["k"] == pytest.approx(0.7, rel=0.03)
    assert "grid twice as fine moves 'k'" in best.warnings[0]


def bounded(optimizer, steps=60):
    """A valley that runs at a slant into a bound."""
    matrix, target = np.array([[1.0, 0.9], [0.9, 1.0], [0.1, -0.3]]), np.array([2.0, 1.0, 0.5])
    low, high = np.array([-np.inf, -0.5]), np.array([10.0, np.inf])
    found = descend(
        lambda z: matrix @ z - target,
        optimizer,
        np.array([[0.0, 1.0]]),
        low,
        high,
        steps,
        lambda _: None,
    )
    return found, lsq_linear(matrix, target, (low, high)).x


def test_lbfgs_finds_the_optimum_on_a_bound():
    found, wanted = bounded(optax.lbfgs())
    np.testing.assert_allclose(found.z[0], wanted, atol=1e-5)
    assert found.converged[0] and wanted[1] == pytest.approx(-0.5)


def test_unusual_optimisers_work_or_are_refused():
    found, wanted = bounded(optax.contrib.sophia(0.05, weight_decay=0), steps=600)
    np.testing.assert_allclose(found.z[0], wanted, atol=0.05)
    with pytest.raises(jaxpdae.ProblemError, match="optax.lookahead"):
        bounded(optax.lookahead(optax.adam(0.1), 5, 0.5))
