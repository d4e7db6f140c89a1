"""Fits whose noise is hard to estimate, or whose optimiser stops early, against dense NumPy."""

import re

import numpy as np
import optax
import pytest
from scipy import optimize, stats
from test_identification import (
    FILE,
    START,
    STATED,
    UNSTATED,
    A,
    U,
    fit,
    gaussian,
    numbers,
    over_the_noise,
)

import jaxpdae

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("loss", ["squares", "huber"])
def test_without_sigmas_a_narrow_prior_keeps_its_own_interval(loss):
    best = fit(UNSTATED, priors={"c": ("normal", 0.5, 1e-3)}, loss=loss)
    ends = np.array(best.profile("c").interval()) - best.params["c"]
    np.testing.assert_allclose(ends, stats.norm.interval(0.95, 0, 1e-3), rtol=5e-3)


def test_without_sigmas_a_wide_prior_leaves_students_interval():
    mean, covariance = gaussian(A, U)
    sd = np.sqrt(covariance[2, 2] * np.sum((A @ mean - U) ** 2) / 9)
    found = fit(UNSTATED, priors={"c": ("normal", 0.5, 1e3)}).profile("c").interval()
    np.testing.assert_allclose(found, stats.t.interval(0.95, 9, mean[2], sd), rtol=1e-4)


def test_a_profile_fits_the_noise_again_where_a_prior_disagrees_with_the_data():
    """Towards the prior the misfit passes for noise, so the interval is lopsided."""

    def cost(c):
        rest = U - c * A[:, 2]
        squares = np.sum((A[:, :2] @ gaussian(A[:, :2], rest)[0] - rest) ** 2)
        return len(U) * np.log(squares) + ((c - 0.25) / 0.07) ** 2

    best = fit(UNSTATED, priors={"c": ("normal", 0.25, 0.07)})
    low, high = best.profile("c").interval()
    mode = optimize.minimize_scalar(cost, bounds=(0, 1)).x
    assert cost(low) - cost(mode) == pytest.approx(cost(high) - cost(mode), rel=0.01)
    assert 3.84 < cost(low) - cost(mode) < 12 * np.log1p(stats.t.ppf(0.975, 9) ** 2 / 9)
    assert mode - low > 1.1 * (high - mode)


@pytest.mark.parametrize(("mean", "sd", "is_torn"), [(0.25, 0.07, False), (0.2, 0.07, True)])
def test_errors_are_the_posteriors_where_a_prior_disagrees_with_the_data(mean, sd, is_torn):
    """With the errors at a fixed noise, the intervals of c would be a quarter too narrow."""
    best = fit(UNSTATED, priors={"c": ("normal", mean, sd)})
    mass, means, variances = over_the_noise([0, 0, 1 / sd], mean / sd)

    def quantile(k, share):
        each = stats.norm(means[:, k], variances[:, k] ** 0.5)
        return optimize.brentq(lambda value: mass @ each.cdf(value) - share, -5, 5)

    exact = [(quantile(k, 0.975) - quantile(k, 0.025)) / 2 for k in range(3)]
    np.testing.assert_allclose(stats.t.ppf(0.975, 9) * numbers(best.stderr), exact, rtol=0.15)
    assert best.converged and is_torn == any("disagree about" in text for text in best.warnings)


def test_all_that_goes_on_from_a_fit_says_that_it_has_not_converged(tmp_path):
    fit(log=True, iterations=1).save(tmp_path / "fit.npz")
    best, words = jaxpdae.load_fit(tmp_path / "fit.npz"), "not converged .stopped after 1 iter"
    works = (
        lambda: best.predict(t=[0.5]),
        lambda: best.profile("a"),
        lambda: best.sample(4, warmup=0),
    )
    for work in works:
        with pytest.warns(jaxpdae.AccuracyWarning) as issued:
            result = work()
        for texts in (result.warnings, [str(one.message) for one in issued]):
            assert any(re.search(words, text) for text in texts)
    with pytest.warns(jaxpdae.AccuracyWarning, match=words):
        assert callable(best.log_density)


def test_a_table_that_matches_every_measurement_asks_for_sigmas():
    t = jaxpdae.load(FILE).parameters["f"].points[[1, 3, 5, 7, 9]]
    best = fit({"t": t, "level": np.sin(3 * t)}, {"f": np.zeros(10)}, priors={"f": ("smooth", 0.5)})
    assert best.noise == np.inf and "nor weighed against the priors" in best.warnings[-1]


def test_a_robust_loss_warns_if_its_median_can_vanish():
    few = {name: column[[0, 3, 5, 8, 11]] for name, column in UNSTATED.items()}
    assert "half of the measurements exactly" in fit(few, loss="cauchy").warnings[-1]


def test_a_robust_loss_warns_if_outliers_are_no_exceptions():
    spoilt = U + np.array([0, 3, 0, 0, 0, 0, -3, 0, 0, 4, -2, 0])
    best = fit(STATED | {"u": spoilt}, loss="cauchy")
    assert "4 of 12 measurements count as outliers" in best.warnings[-1]


@pytest.mark.slow
def test_optax_has_not_converged_where_only_its_gradient_is_small():
    """The misfit is so steep in b, which is near 1e-12, that the other slopes do not show."""
    best = fit(start=START | {"a": 5.0}, optimizer=optax.lbfgs(), iterations=100)
    mean, _ = gaussian(A, U)
    distance = np.linalg.norm(A @ (numbers(best.params) - mean)) / STATED["u_sigma"]
    assert distance > 1 and not best.converged
    assert f"about {distance:.2g} standard errors away" in best.reason


def test_a_band_says_that_it_ignores_a_bound():
    best = fit(start=START | {"c": 0.1}, bounds={"c": (0.0, 0.2)})
    with pytest.warns(jaxpdae.AccuracyWarning, match="'c' ended on a bound, which this band"):
        best.predict(t=[0.5])
