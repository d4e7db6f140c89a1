"""Priors, losses, profiles, posteriors and predictions of a model that is linear in its parameters.

Its solution u = a + 1e12*b*t + c*(x^2 + 2t) is exact on any grid, so dense NumPy gives all answers.
"""

import json
import pickle
import sys
from functools import cache
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxpdae
from jaxpdae._cli.commands import app

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STORED = Path(__file__).with_name("stored")
FILE = STORED / "fit-1.toml"
UNIT = np.array([1.0, 1e-12, 1.0])
TRUTH, START = np.array([1.0, 2e-12, 0.5]), {"a": 0.3, "b": 1e-12, "c": 1.0}
T, X = (a.ravel() for a in np.meshgrid([0.25, 0.5, 1.0], [0.125, 0.375, 0.625, 0.875]))
SIGMA = 0.05
NOISES = np.geomspace(0.01, 1, 2000)


def design(t, x):
    """By a, b and c, each in its `UNIT`."""
    return np.stack(np.broadcast_arrays(1.0, t, x**2 + 2 * t), axis=-1)


A = design(T, X)
U = A @ (TRUTH / UNIT) + SIGMA * np.random.default_rng(1).normal(size=len(T))
STATED = {"t": T, "x": X, "u": U, "u_sigma": SIGMA}
UNSTATED = {"t": T, "x": X, "u": U}
PRIOR = {"b": ("normal", 1.8e-12, 0.1e-12)}


def fit(data=STATED, start=START, **options):
    return jaxpdae.fit(jaxpdae.load(FILE), data, start, check_grid=False, **options)


def gaussian(matrix, target):
    """Return the mean and covariance of exp(-|matrix p - target|^2/2)."""
    covariance = np.linalg.inv(matrix.T @ matrix)
    return covariance @ matrix.T @ target, covariance


def with_prior(sigma=SIGMA):
    return gaussian(np.vstack([A / sigma, [0, 10, 0]]), np.append(U / sigma, 18))


def over_the_noise(row, centre, tail=0.0):
    """Return the probability of each of `NOISES`, and the mean and variance of the unknowns there.

    The prior's residual is `row` times the unknowns, less `centre`. Each `tail` is left out.
    """
    found = []
    for noise in NOISES:
        rows, wanted = np.vstack([A / noise, row]), np.append(U / noise, centre)
        mean, covariance = gaussian(rows, wanted)
        log = np.linalg.slogdet(covariance)[1] - np.sum((rows @ mean - wanted) ** 2)
        found.append((log / 2 - len(U) * np.log(noise), mean, np.diag(covariance)))
    log, means, variances = map(np.array, zip(*found, strict=True))
    below = np.cumsum(np.exp(log - log.max()))
    mass = np.diff(np.clip(below / below[-1], tail, 1 - tail), prepend=tail)
    return mass / mass.sum(), means, variances


def numbers(by_name):
    return np.array([by_name[name] for name in "abc"]) / UNIT


def pooled(posterior):
    return np.stack([posterior[name].ravel() for name in "abc"], axis=1) / UNIT


@cache
def sampled():
    best = fit(priors=PRIOR, log=["b"], bounds={"a": (0, 2)})
    best.profile("b")
    best.sample(draws=500, warmup=150)
    return best


@pytest.mark.together
@pytest.mark.parametrize("log", [None, True])
def test_the_mode_errors_and_profiles_are_the_gaussian_ones(log):
    best, (mean, covariance) = fit(priors=PRIOR, log=log), with_prior()
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(numbers(best.params), mean, rtol=1e-5)
    np.testing.assert_allclose(numbers(best.stderr), sd, rtol=1e-4)
    np.testing.assert_allclose(best.correlation, covariance / np.outer(sd, sd), atol=1e-5)
    assert best.converged and not best.warnings and best.noise is None
    for k, name in enumerate("abc"):
        profile = best.profile(name)
        for level in (0.68, 0.95, 0.99):
            ends = (np.array(profile.interval(level)) / UNIT[k] - mean[k]) / sd[k]
            np.testing.assert_allclose(ends, stats.norm.interval(level), atol=2e-3)
    with pytest.raises(jaxpdae.ProblemError, match="level=0.999"):
        profile.interval(0.999)


def test_without_sigmas_the_intervals_are_students():
    best, (mean, covariance) = fit(UNSTATED), gaussian(A, U)
    noise = np.sqrt(np.sum((A @ mean - U) ** 2) / 9)
    sd = noise * np.sqrt(np.diag(covariance))
    assert best.noise == pytest.approx(noise, rel=1e-6)
    np.testing.assert_allclose(numbers(best.stderr), sd, rtol=1e-5)
    expected = stats.t.interval(0.95, 9, mean[2], sd[2])
    np.testing.assert_allclose(best.profile("c").interval(), expected, rtol=1e-4)


def test_the_posterior_has_the_gaussian_moments():
    posterior, (mean, covariance) = sampled().posterior, with_prior()
    sd, draws = np.sqrt(np.diag(covariance)), pooled(posterior)
    assert posterior["a"].shape == (4, 500) and not posterior.warnings
    assert min(posterior.ess.values()) > 1000 and max(posterior.rhat.values()) < 1.01
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.12)
    assert posterior.divergences == 0 and "4 chains of 500 draws" in repr(posterior)


@pytest.mark.slow
def test_a_bound_and_a_log_scale_carry_their_jacobians():
    """With wide errors, a flat prior on 0 < c < 0.4 gives a normal cut off on both sides."""
    best = fit(STATED | {"u_sigma": 1.0}, START | {"c": 0.1}, log="c", bounds={"c": (0, 0.4)})
    mean, covariance = gaussian(A, U)
    sd = covariance[2, 2] ** 0.5
    exact = stats.truncnorm(-mean[2] / sd, (0.4 - mean[2]) / sd, mean[2], sd)
    draws = best.sample(draws=500, warmup=150, acceptance=0.9)["c"].ravel()
    assert draws.min() > 0 and draws.max() <= 0.4
    assert stats.kstest(draws, exact.cdf).statistic < 0.06
    with pytest.warns(jaxpdae.AccuracyWarning, match="open on both sides.* its bound, 0.4"):
        assert best.profile("c").interval() == (-np.inf, np.inf)


@pytest.mark.slow
def test_noise_that_is_not_stated_is_sampled():
    """The parameters then have Student's distribution, and the variance an inverse chi-square."""
    posterior, (mean, covariance) = fit(UNSTATED).sample(500, warmup=100), gaussian(A, U)
    squares = np.sum((A @ mean - U) ** 2)
    assert stats.kstest(squares / posterior["noise"].ravel() ** 2, "chi2", (9,)).statistic < 0.06
    scaled = (pooled(posterior) - mean) / np.sqrt(np.diag(covariance) * squares / 9)
    assert max(stats.kstest(column, "t", (9,)).statistic for column in scaled.T) < 0.06


def test_the_replayed_chain_is_blackjaxs_own():
    import blackjax

    from jaxpdae._fitting.nuts import chain_keys, draws_from

    def density(w):
        return -((w / np.array([1.0, 6.0, 2.0])) ** 2).sum() / 2 - w[0] ** 4 / 8

    def rows(points):
        return np.column_stack(both(points))

    both = jax.jit(jax.vmap(jax.value_and_grad(density)))
    starts = np.random.default_rng(0).normal(size=(4, 3))
    ours = [draw for draw in draws_from(rows, starts, 0, 20, 7, 0.8, 8) if draw.chain == 2]
    theirs = blackjax.nuts(density, 3**-0.25, np.ones(3), max_num_doublings=8)
    state, step = theirs.init(starts[2]), jax.jit(theirs.step)
    for k, draw in enumerate(ours):
        state, info = step(jax.random.fold_in(chain_keys(7, 4)[2], k), state)
        np.testing.assert_allclose(draw.position, state.position, atol=1e-8)
        assert (draw.gradients, draw.diverged) == (info.num_integration_steps, info.is_divergent)
    assert len(ours) == 20 and max(draw.gradients for draw in ours) > 10


def test_a_fit_its_profiles_and_its_chains_share_one_compiled_solve():
    sampled()
    compiled = []

    def note(event, duration_secs, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details.get("fun_name"))

    def work(data, start):
        best = fit(data, start, priors=PRIOR, loss="huber")
        best.profile("a")
        best.sample(draws=4, warmup=0, progress=False)

    fit()
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        with pytest.warns(jaxpdae.AccuracyWarning, match="Take more draws"):
            work([STATED, STATED | {"u": np.append(U[1:2], U[1:])}], START | {"a": [0.1, 2, 5]})
        jax.jit(lambda: 0)()
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert "jit(<lambda>)" in compiled
    assert not [name for name in compiled if "jacobian" in name or "gradient" in name]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(jaxpdae.ProblemError, match=r"jaxpdae\[sample\]"):
        fit().sample()


def test_the_posterior_opens_in_arviz(tmp_path):
    import arviz

    posterior = sampled().posterior
    data = posterior.to_xarray()
    assert float(arviz.ess(data)["b"]) == pytest.approx(posterior.ess["b"], rel=0.02)
    assert float(arviz.rhat(data)["a"]) == pytest.approx(posterior.rhat["a"], abs=1e-4)
    sampled().save(tmp_path / "fit.nc")
    opened = arviz.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(opened.posterior["c"], posterior["c"])
    assert list(arviz.summary(opened).index) == ["a", "b", "c"]


def test_the_log_density_is_the_posteriors():
    best = fit(priors=PRIOR | {"c": ("lognormal", 0.4, 0.3)}, bounds={"a": (0, 2)})

    def exact(p):
        density = stats.norm.logpdf(A @ p, U, SIGMA).sum() + stats.norm.logpdf(p[1], 1.8, 0.1)
        return density + stats.lognorm.logpdf(p[2], 0.3, scale=0.4)

    mode = optimize.minimize(lambda p: -exact(p), TRUTH / UNIT, method="Nelder-Mead", tol=1e-9).x
    np.testing.assert_allclose(numbers(best.params), mode, rtol=1e-5)
    density = best.log_density
    assert density(START) - density({}) == pytest.approx(exact(numbers(START)) - exact(mode))
    assert density({"a": 2.5}) == density({"c": -1.0}) == -np.inf
    with pytest.raises(jaxpdae.ProblemError, match="unknown fitted parameter 'noise'"):
        density({"noise": 1.0})


def test_a_prior_without_sigmas_gives_the_mode_with_the_noise_integrated_out():
    def cost(p):
        return 6 * np.log(np.sum((A @ p - U) ** 2)) + ((p[1] - 1.8) / 0.1) ** 2 / 2

    best, mode = fit(UNSTATED, priors=PRIOR), optimize.minimize(cost, TRUTH / UNIT, tol=1e-9).x
    assert best.converged
    np.testing.assert_allclose(numbers(best.params), mode, rtol=3e-4)
    # The estimates at each noise have a spread, which adds to their errors at a typical noise.
    noise = max(best.noise, (over_the_noise([0, 10, 0], 18)[0] @ NOISES**-2) ** -0.5)
    mass, means, _ = over_the_noise([0, 10, 0], 18, tail=1e-3)
    variance = np.diag(with_prior(noise)[1] + np.cov(means.T, aweights=mass, ddof=0))
    np.testing.assert_allclose(numbers(best.stderr) ** 2, variance, 1e-4)
    assert best.log_density({}) - best.log_density(START) == pytest.approx(
        cost(numbers(START)) - cost(mode), rel=1e-5
    )


SPOILT = U + 40 * SIGMA * (np.arange(len(U)) == 4)


@pytest.mark.parametrize(("loss", "constant"), [("huber", 1.345), ("cauchy", 2.385)])
def test_a_robust_loss_agrees_with_scipys(loss, constant):
    def theirs(sigma):
        options = {"loss": loss, "f_scale": constant, "xtol": 1e-14, "ftol": 1e-14}
        return optimize.least_squares(lambda p: (A @ p - SPOILT) / sigma, TRUTH / UNIT, **options).x

    best = fit(STATED | {"u": SPOILT}, loss=loss)
    np.testing.assert_allclose(numbers(best.params), theirs(SIGMA), atol=1e-4)
    assert best.converged and not best.warnings and "1 count as outliers" in repr(best)
    assert np.flatnonzero(best.points["weight"] < 0.1) == [4]
    best = fit(UNSTATED | {"u": SPOILT}, loss=loss)
    noise = 1.4826 * np.median(np.abs(best.residuals))
    assert best.converged and noise < 2 * SIGMA
    np.testing.assert_allclose(numbers(best.params), theirs(noise), atol=2e-3)


@pytest.mark.slow
def test_optax_finds_the_same_with_priors_a_loss_and_own_parameters():
    data = [jaxpdae.Experiment(UNSTATED | {"u": u}, start={"a": 0.3}) for u in (SPOILT, U + 0.5)]
    given = data, {"b": 1e-12, "c": 1.0}
    options = {"priors": PRIOR, "loss": "cauchy", "log": True}
    ours, theirs = fit(*given, **options), fit(*given, **options, optimizer=optax.adam(0.05))
    assert theirs.converged and theirs.params == pytest.approx(ours.params, rel=2e-3, abs=0)
    assert theirs.experiments[1] == pytest.approx(ours.experiments[1], rel=2e-3)
    assert theirs.stderr == pytest.approx(ours.stderr, rel=0.02, abs=0)


def test_each_experiment_may_have_its_own_parameters():
    short = {key: np.broadcast_to(column, 12)[:10] for key, column in STATED.items()}
    data = [
        jaxpdae.Experiment(STATED, start={"a": 0.0}),
        jaxpdae.Experiment(short | {"u": U[:10] + 2}, start={"a": 0.0}),
    ]
    best = fit(data, {"c": 1.0, "b": 1e-12}, priors={"a@1": ("normal", 3, 0.02)})
    matrix = np.zeros((22, 4))
    matrix[:, :2], matrix[:12, 2], matrix[12:, 3] = np.vstack([A, A[:10]])[:, 1:], 1, 1
    target = np.append(np.append(U, U[:10] + 2) / SIGMA, 3 / 0.02)
    mean, covariance = gaussian(np.vstack([matrix / SIGMA, [0, 0, 0, 1 / 0.02]]), target)
    sd = np.sqrt(np.diag(covariance))
    assert best.labels == ["b", "c", "a@0", "a@1"] and list(best.params) == ["c", "b"]
    assert best.experiments == [{"a": pytest.approx(value)} for value in mean[2:]]
    assert best.experiment_stderr == [{"a": pytest.approx(value)} for value in sd[2:]]
    assert best.profile("a@1").interval() == pytest.approx(
        stats.norm.interval(0.95, mean[3], sd[3])
    )
    posterior = best.sample(draws=100, warmup=0)
    np.testing.assert_allclose(posterior["a"].mean(axis=(0, 1)), mean[2:], atol=sd[2:].max() / 3)
    with pytest.raises(jaxpdae.ProblemError, match="Name one, such as 'a@0', 'a@1'"):
        best.profile("a")


@pytest.mark.slow
def test_a_smooth_table_by_reverse_mode():
    """Ten values are too many for forward mode, and more than the data alone could determine."""
    points = jaxpdae.load(FILE).parameters["f"].points
    t = np.array([0.05, 0.3, 0.45, 0.7, 0.95])
    level = np.sin(3 * t)
    data = {"t": t, "level": level, "level_sigma": 0.02}
    best = fit(data, {"f": np.zeros(10, int)}, priors={"f": ("smooth", 0.05)})
    hats = np.array([np.interp(t, points, unit) for unit in np.eye(10)]).T
    gaps = np.diff(points)
    bends = np.diff(np.diff(np.eye(10), axis=0) / gaps[:, None], axis=0)
    bends *= (gaps[1:] + gaps[:-1])[:, None] / 2
    matrix, target = np.vstack([hats / 0.02, bends / 0.05]), np.append(level / 0.02, np.zeros(8))
    mean, covariance = gaussian(matrix, target)
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(best.params["f"].values, mean, atol=1e-6)
    np.testing.assert_allclose(best.stderr["f"].values, sd, rtol=1e-5)
    assert best.profile("f[4]").interval() == pytest.approx(
        stats.norm.interval(0.95, mean[4], sd[4])
    )
    draws = best.sample(draws=250, warmup=100)["f"]
    assert draws.shape == (4, 250, 10)
    np.testing.assert_allclose((draws.mean(axis=(0, 1)) - mean) / sd, 0, atol=0.15)
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.12)


def test_predictions_have_the_gaussian_bands(tmp_path):
    best, (mean, covariance) = sampled(), with_prior()
    t, x = np.array([0.1, 0.9]), np.array([0.0, 0.3, 0.5])
    rows = design(t[:, None], x)
    sd = np.sqrt(np.einsum("txi,ij,txj->tx", rows, covariance, rows))
    linear = best.predict(t=t, x=x, params={"f": np.full(10, 7.0)})
    np.testing.assert_allclose(linear["u"], rows @ mean, rtol=1e-5)
    np.testing.assert_allclose(linear.high["u"] - linear["u"], 1.959964 * sd, rtol=1e-4)
    np.testing.assert_allclose(linear.stderr["middle"], sd[:, 2], rtol=1e-4)
    np.testing.assert_allclose([linear.low["level"], linear.high["level"]], 7)
    drawn = best.predict(t=t, x=x, posterior=best.posterior)
    np.testing.assert_allclose((drawn.low["u"] - linear.low["u"]) / sd, 0, atol=0.4)
    assert drawn.to_xarray()["u"].sel(band="high").shape == (2, 3)
    assert len(drawn.plot(tmp_path / "band.png").axes) == 3
    for given, message in [
        ({"names": "uu"}, "Did you mean 'u'"),
        ({"x": 2.0}, "leaves the domain"),
        ({"y": 0.0}, "no axis y"),
        ({"params": {"a": 1.0}}, "'a' is fitted"),
        ({"level": 95}, "a probability"),
    ]:
        with pytest.raises(jaxpdae.ProblemError, match=message):
            best.predict(**{"t": t} | given)


def test_pictures(tmp_path):
    best = sampled()
    page = best.plot(tmp_path / "fit.png")
    assert {"u", "weighted residual", "correlation"} <= {axes.get_ylabel() for axes in page.axes}
    assert best.profiles["b"].plot(tmp_path / "profile.png").axes[0].get_ylabel() == "deviance"
    assert len(best.posterior.plot(tmp_path / "posterior.png").axes) == 6


@pytest.mark.parametrize("suffix", [".nc", ".npz", "pickle"])
def test_a_saved_fit_opens_and_goes_on(tmp_path, suffix):
    best, path = sampled(), tmp_path / f"fit{suffix}"
    if suffix == "pickle":
        opened = pickle.loads(pickle.dumps(best))
    else:
        best.save(path)
        opened = jaxpdae.load_fit(path)
        path.write_bytes(path.read_bytes().replace(b"converged", b"diverged!"))
        with pytest.raises(jaxpdae.ProblemError, match="damaged"):
            jaxpdae.load_fit(path)
    assert opened.params == best.params and repr(opened) == repr(best)
    assert repr(opened.posterior) == repr(best.posterior)
    np.testing.assert_array_equal(opened.posterior["b"], best.posterior["b"])
    assert opened.profiles["b"].interval() == best.profiles["b"].interval()
    assert opened.profile("b").interval() == pytest.approx(best.profiles["b"].interval(), abs=1e-18)


@pytest.mark.parametrize("suffix", [".nc", ".npz"])
def test_format_1(suffix):
    opened, (mean, covariance) = jaxpdae.load_fit(STORED / f"fit-1{suffix}"), with_prior()
    np.testing.assert_allclose(numbers(opened.params), mean, rtol=1e-5)
    assert opened.posterior["b"].shape == (4, 50) and list(opened.profiles) == ["b"]
    expected = stats.norm.interval(0.95, mean[0], covariance[0, 0] ** 0.5)
    assert opened.profile("a").interval() == pytest.approx(expected, rel=1e-4)


def ctrl_c_at(call):
    calls = []

    def progress(share):
        calls.append(share)
        if len(calls) == call:
            raise KeyboardInterrupt

    return progress


def test_ctrl_c_keeps_what_there_is():
    with pytest.raises(KeyboardInterrupt) as stop:
        fit(log=True, progress=ctrl_c_at(4))
    so_far = stop.value.fit
    assert not so_far.converged and so_far.reason == "interrupted"
    assert so_far.cost == pytest.approx(
        np.sum((A @ numbers(so_far.params) - U) ** 2) / 2 / SIGMA**2
    )
    assert so_far.cost < so_far.history["cost"][0]
    best = fit()
    with pytest.raises(KeyboardInterrupt):
        best.profile("a", progress=ctrl_c_at(2))
    assert len(best.profiles["a"].values) == 5 and "interrupted" in best.profiles["a"].warnings[0]
    with pytest.raises(KeyboardInterrupt) as stop:
        best.sample(warmup=10, progress=ctrl_c_at(120))
    assert stop.value.posterior is best.posterior and 4 <= best.posterior["a"].shape[1] <= 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {}}, "Did you mean 'priors'.* 'bounds', 'log', 'priors', 'loss'.* 'grid'"),
        ({"loss": "l1"}, "Choose from: 'squares', 'huber', 'cauchy'"),
        ({"priors": {"a": (1.0, 0.1)}}, r'one of \("normal", mean, sd\)'),
        ({"priors": {"a": ("gauss", 1, 1)}}, "unknown kind 'gauss'"),
        ({"priors": {"a": ("normal", 1)}}, "write that of 'a' as"),
        ({"priors": {"a": ("normal", 1, 0)}}, "sd of 'a' must be a positive"),
        ({"priors": {"a": ("lognormal", -1, 1)}}, "median of 'a' must be a positive"),
        ({"priors": {"a": ("smooth", 1)}}, "needs a table"),
        ({"priors": {"f": ("smooth", 1)}}, "unknown fitted parameter 'f'"),
        ({"start": None}, "give a starting value"),
        ({"start": {"a": ["one", 2]}}, "must be a number"),
        ({"start": {"a": [[1, 2], [3]]}}, "expected the shape"),
        ({"start": {"f": ["one"] * 10}}, "a number"),
        ({"start": [{"a": 1}, 2]}, "give a starting value"),
        ({"log": 3}, "log as a list"),
        ({"data": jaxpdae.Experiment(STATED, {"f": [0] * 10}, start={"f": [0] * 10})}, "both"),
        ({"data": jaxpdae.Experiment(STATED, problem="slab")}, "expected a jaxpdae.Problem"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(jaxpdae.ProblemError, match=message):
        fit(**options)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxpdae._cli.opening.prepare", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    columns = np.column_stack([T, X, U, SIGMA + 0 * T])
    np.savetxt("data.csv", columns, delimiter=",", header="t,x,u,u_sigma", comments="")
    words = f"fit {FILE} data.csv --start b=1e-12 --start c=1 --each a=0 --out fit.npz".split()
    more = "--prior b=normal:1.8e-12:1e-13 --loss squares --profile a --sample 200 --plot fit.png"
    app([*words, *more.split(), "--chains", "1", "--json"], standalone_mode=False)
    report, (mean, covariance) = json.loads(capsys.readouterr().out), with_prior()
    expected = stats.norm.interval(0.95, mean[0], covariance[0, 0] ** 0.5)
    assert report["profiles"]["a@0"]["interval"] == pytest.approx(expected)
    assert report["posterior"]["summary"]["c"]["mean"] == pytest.approx(mean[2], abs=0.01)
    pictures = {path.name for path in tmp_path.glob("*.png")}
    assert pictures == {"fit.png", "fit.profile-a@0.png", "fit.posterior.png"}

    # An interrupted fit is shown, and saved beside the finished one.
    check = ctrl_c_at(3)
    monkeypatch.setattr("jaxpdae._cli.fitting.signals.check", lambda: check(None))
    monkeypatch.setattr("jaxpdae._cli.fitting.signals.hold", lambda: None)
    assert app(words, standalone_mode=False) == 130
    assert "NOT converged (interrupted)" in capsys.readouterr().out
    assert not jaxpdae.load_fit("fit.interrupted.npz").converged
    assert jaxpdae.load_fit("fit.npz").posterior["c"].shape == (1, 200)
