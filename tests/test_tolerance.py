"""One tolerance chooses the nodes, the order and the steps."""

from pathlib import Path

import jax
import numpy as np
import pytest
from problems import heat, make, prescribed, relative_errors, transport
from scipy.special import erfc
from test_estimate import corner
from test_everyday_problems import at, column_exact
from test_high_order import elliptic_with_robin, layers, sphere

import jaxpdae
from jaxpdae import AccuracyWarning, ProblemError, solve

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jaxpdae.AccuracyWarning")]
INPUTS = Path(__file__).with_name("inputs")


@pytest.mark.parametrize(
    "build", [heat, elliptic_with_robin, sphere, layers, transport, prescribed]
)
def test_smooth_problems_need_few_nodes(build):
    problem = build()
    for tol in (1e-4, 1e-6, 1e-8):
        solution = solve(problem, tol=tol)
        assert max(relative_errors(problem, solution).values()) < tol
        assert len(solution.x) <= 400


def thin_layer():
    exact = {"u": "exp(-x/1e-5)*(1 + t)"}
    equation = "dt(u) = 1e-10*dxx(u) - u + exp(-x/1e-5)"
    return make("u", [equation], ["u = 1 + t"], ["dx(u) = 0"], exact=exact)


@pytest.mark.parametrize("build", [thin_layer, corner])
def test_nodes_go_where_the_error_is(build):
    problem = build()
    solution = solve(problem, tol=1e-6)
    assert relative_errors(problem, solution)["u"] < 1e-6 and len(solution.x) < 400


def test_column():
    run = solve(jaxpdae.load(INPUTS / "column.toml"), {"D": 1e-5}, tol=1e-3)
    assert np.abs(run["c"][1:25] - column_exact(run.t[1:25, None], run.x, 1e-5)).max() < 1e-3


def test_diode():
    run = solve(jaxpdae.load(INPUTS / "diode.toml"), tol=1e-3)
    assert at(run, "n", 2.5e-6) == pytest.approx(2.6956e16, rel=2e-3)
    assert run.error["n"] < 1e-3 * run["n"].max()


def test_voltammetry():
    run = solve(jaxpdae.load(INPUTS / "voltammetry.toml"), tol=1e-3)
    # Nernst's law fixes O at the electrode, and Duhamel's integral carries that inwards.
    for k in (150, 300, 450, 600):
        times = np.linspace(0, run.t[k], 20_001)
        surface = 1 / (1 + np.exp(-38.92 * (0.1 * abs(times - 6) - 0.3)))
        ages = run.t[k] - (times[1:] + times[:-1]) / 2
        exact = surface[0] + erfc(run.x[:, None] / np.sqrt(4e-9 * ages)) @ np.diff(surface)
        assert np.abs(run["O"][k] - exact).max() < 1e-3


def test_at_a_shock_the_mean_error_is_controlled():
    exact = {"u": "x < 0.25 + t/2"}
    problem = make("u", ["dt(u) + dx(u^2/2) = 0"], ["u = 1"], [], t=0.1, exact=exact)
    with pytest.warns(AccuracyWarning, match="shock"):
        run = solve(problem, tol=3e-3, times=3)
    assert np.trapezoid(np.abs(run["u"][-1] - (run.x < 0.3)), run.x) < 3e-3
    assert run.error["u"] > 0.1


def test_out_of_reach(monkeypatch):
    monkeypatch.setattr("jaxpdae._runs.on_line.refinement._MOST_NODES", 500)
    problem = heat()
    with pytest.warns(AccuracyWarning, match="out of reach: .* relative error of"):
        run = solve(problem, tol=1e-9, order=2, times=3)
    assert 0.5 < run.error["u"] / relative_errors(problem, run)["u"] < 10


def test_the_discretisation_repeats_the_run_under_transforms():
    problem = heat()
    run = solve(problem, tol=1e-7, times=2)
    np.testing.assert_array_equal(solve(problem, times=2, **run.discretisation).u, run.u)
    exact = -0.1 * np.pi**2 * np.exp(-0.1 * np.pi**2)
    for options in (run.discretisation, {"tol": 1e-7}):

        def middle(k, options=options):
            return solve(problem, {"k": k}, times=2, **options).evaluate(0.1, 0.5)[0]

        assert jax.jacfwd(middle)(1.0) == pytest.approx(exact, rel=1e-6)


def test_a_sweep_chooses_for_its_extremes_and_marks_the_rest():
    """The wave is shortest for the member in the middle."""
    wave = {"wave": "sin((1 + 80*k*(1 - k))*x)*t"}
    ends, more = ["u = wave"], {"parameters": {"k": 0.0}, "definitions": wave}
    problem = make("u", ["dt(u - wave) = dxx(u) - dxx(wave)"], ends, ends, {"u": 0}, **more)
    with pytest.warns(AccuracyWarning, match="1 of 3"):
        runs = jaxpdae.sweep(problem, {"k": [0.0, 0.5, 1.0]}, tol=1e-8, times=2)
    assert list(runs.doubtful) == [False, True, False]
    np.testing.assert_allclose(runs["u"][2, -1], np.sin(runs.x), atol=1e-8)


def test_a_fit_reports_how_far_the_grid_moves_it():
    x = np.linspace(0.1, 0.9, 9)
    data = {"t": 0.1, "x": x, "u": np.sin(np.pi * x) * np.exp(-0.07 * np.pi**2)}
    problem = heat()
    best = jaxpdae.fit(problem, data, {"k": 2.0}, tol=1e-6)
    assert best.params["k"] == pytest.approx(0.7, rel=1e-5) and abs(best.grid_shift["k"]) < 1e-5
    coarse = jaxpdae.fit(problem, data, {"k": 2.0}, grid=10)
    assert coarse.grid_shift["k"] == pytest.approx(0.75 * (0.7 - coarse.params["k"]), rel=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tol": 0}, "positive"),
        ({"tol": -1e-3}, "positive"),
        ({"tol": 1e-15}, "rounding"),
        ({"tol": 2}, "below 1"),
        ({"tol": 1e-3, "dt": 0.01}, "adaptive"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ProblemError, match=cause):
        solve(heat(), **options)
