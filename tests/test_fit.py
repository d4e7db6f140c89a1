"""Parameter identification."""

import numpy as np
import optax
import pytest
from problems import make
from scipy import stats
from scipy.optimize import lsq_linear

import jaxpdae
from jaxpdae._fitting.descent import Descent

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
    descent = Descent(lambda z: ((matrix @ z - target) ** 2).sum() / 2, optimizer, low, high)
    (found,) = descent.run(np.array([[0.0, 1.0]]), (), steps, lambda *_: None)
    return found, lsq_linear(matrix, target, (low, high)).x


def test_lbfgs_finds_the_optimum_on_a_bound():
    found, wanted = bounded(optax.lbfgs())
    np.testing.assert_allclose(found.point.z, wanted, atol=1e-5)
    assert found.converged and wanted[1] == pytest.approx(-0.5)


def test_unusual_optimisers_work_or_are_refused():
    found, wanted = bounded(optax.contrib.sophia(0.05, weight_decay=0), steps=600)
    np.testing.assert_allclose(found.point.z, wanted, atol=0.05)
    with pytest.raises(jaxpdae.ProblemError, match="optax.lookahead"):
        bounded(optax.lookahead(optax.adam(0.1), 5, 0.5))


COARSE = {"grid": 8, "check_grid": False}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is open below")
def test_intervals_cover_the_truth_as_often_as_they_say(problem):
    """A count of 100 scatters by 2.2, so each verdict is also compared with an exact F-test."""
    truth, ks = {"k": 0.7, "a": 2.0}, np.append(np.linspace(0, 4, 4001), 0.7)
    rate = (16 * np.sin(np.pi / 16)) ** 2  # of the slowest mode on 8 intervals
    modes = np.sin(np.pi * X) * np.exp(-ks[:, None] * rate * T)
    clean = jaxpdae.solve(problem, truth, grid=8, times=np.unique(T)).evaluate(T, X)[:, 0]
    by_profile, by_stderr = dict.fromkeys(truth, 0), dict.fromkeys(truth, 0)
    for noisy in np.asarray(clean) + 0.3 * np.random.default_rng(1).normal(size=(100, len(T))):
        best = jaxpdae.fit(problem, DATA | {"u": noisy}, {"k": 1.0, "a": 1.0}, log=True, **COARSE)
        by_k = noisy @ noisy - (modes @ noisy) ** 2 / np.sum(modes**2, axis=1)
        at_truth = {"k": by_k[-1], "a": np.sum((2 * modes - noisy) ** 2, axis=1).min()}
        for name, value in truth.items():
            low, high = best.profile(name, 0.95).interval()
            by_profile[name] += low < value < high
            by_stderr[name] += abs(best.params[name] - value) < 2.093 * best.stderr[name]
            excess = 19 * (at_truth[name] / by_k.min() - 1) / stats.f.ppf(0.95, 1, 19)
            assert (low < value < high) == (excess < 1) or abs(excess - 1) < 0.03
    counts = [*by_profile.values(), *by_stderr.values()]
    assert 90 <= min(counts) and max(counts) <= 99, counts


@pytest.mark.parametrize("log", [None, True])
def test_a_pair_that_cannot_be_told_apart_has_an_open_profile(problem, log):
    start = {"k": 2.0, "c": 1.0, "a": 1.0}
    best = jaxpdae.fit(problem, DATA | {"u_sigma": 0.01}, start, log=log, **COARSE)
    assert "'c', 'k' cannot be told apart" in best.warnings[0]
    with pytest.warns(jaxpdae.AccuracyWarning, match="interval of 'k' is open on both sides"):
        profile = best.profile("k")
    assert profile.interval() == (-np.inf, np.inf) and profile.values[-1] > 100 * profile.values[0]
    product = profile.params["k"] * profile.params["c"]  # The valley is a hyperbola.
    np.testing.assert_allclose(product, best.params["k"] * best.params["c"], rtol=1e-3)
    low, high = best.profile("a").interval()
    assert high - low == pytest.approx(2 * 1.96 * best.stderr["a"], rel=0.01)


def test_a_profile_that_is_open_on_one_side(problem):
    """All that the data show is that the field has died away by the first of their times."""
    data, priors = DATA | {"u": 0 * T, "u_sigma": 0.01}, {"a": ("normal", 2, 1e-3)}
    best = jaxpdae.fit(problem, data, {"k": 20.0, "a": 2.0}, log="k", priors=priors, **COARSE)
    with pytest.warns(jaxpdae.AccuracyWarning, match="open above"):
        low, high = best.profile("k").interval()
    there = jaxpdae.solve(problem, {"k": low, "a": 2.0}, grid=8, times=np.unique(T)).evaluate(T, X)
    assert high == np.inf and np.sum((there / 0.01) ** 2) == pytest.approx(3.84, rel=0.03)


@pytest.mark.slow
def test_a_failed_solve_is_a_rejected_point(problem):
    """The data say little about k, and the solve fails where that is negative."""
    data, priors = DATA | {"u_sigma": 1e3}, {"k": ("normal", 0.5, 0.5), "a": ("normal", 2, 0.1)}
    cheap = COARSE | {"method": "linearly-implicit", "dt": 0.025}
    best = jaxpdae.fit(problem, data, {"k": 1.0, "a": 1.0}, priors=priors, **cheap)
    with pytest.warns(jaxpdae.AccuracyWarning, match="ended where the solve fails"):
        posterior = best.sample(draws=400, warmup=100, acceptance=0.5)
    exact = stats.truncnorm(-1, np.inf, 0.5, 0.5)
    assert posterior["k"].min() > 0 and posterior.divergences > 0
    assert posterior["k"].mean() == pytest.approx(exact.mean(), abs=0.06)
    with pytest.warns(jaxpdae.AccuracyWarning, match="open below: the solve fails"):
        assert best.profile("k").interval() == (-np.inf, pytest.approx(0.5 + 0.98, rel=1e-3))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("factor", [-1.0, 1e-30, 1e30, -1e120])
def test_data_that_cannot_be_matched_end_in_a_report(problem, factor):
    data = DATA | {"u": factor * DATA["u"][::-1]}
    best = jaxpdae.fit(problem, data, {"k": 1.0, "a": 1.0}, log=True, **COARSE)
    assert np.isfinite(list(best.params.values())).all() and "Fit of" in repr(best)
    assert best.warnings or not best.converged or best.stderr["k"] > 0.1 * best.params["k"]


@pytest.mark.slow
def test_an_event_before_the_last_datum_is_named(problem):
    options = COARSE | {"event": "u - 1.2"}
    with pytest.raises(jaxpdae.SolveError, match='event "u - 1.2" stops the run at t = 0.05'):
        jaxpdae.fit(problem, DATA, {"k": 1.0, "a": 2.0}, **options)
    best = jaxpdae.fit(problem, DATA, {"k": 0.1, "a": 2.0}, **options)
    assert not best.converged and 'event "u - 1.2" stopped some trials' in best.warnings[0]
