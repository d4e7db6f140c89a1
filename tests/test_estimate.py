"""The estimate of a run's error: honest, cheap, and present wherever the solution goes."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import test_high_order as kinds
from problems import compilations, heat, make, reaction, true_errors

import jaxpdae
from jaxpdae import AccuracyWarning, ProblemError, solve

pytestmark = pytest.mark.slow

INPUTS = Path(__file__).with_name("inputs")


def boundary_layer():
    exact = {"u": "exp(-x/0.01)*(1 + t)"}
    equation = "dt(u) = 1e-4*dxx(u) - u + exp(-x/0.01)"
    return make("u", [equation], ["u = 1 + t"], ["dx(u) = 0"], exact=exact)


def corner():
    """The start and the left condition disagree."""
    exact = {"u": "where(t > 0, erfc(x/(2*sqrt(t))), x <= 0)"}
    return make("u", ["dt(u) = dxx(u)"], ["u = 1"], ["dx(u) = 0"], {"u": 0}, 0.01, exact=exact)


def assert_honest(problem, solution):
    for name, true in true_errors(problem, solution).items():
        rounding = 1e-12 * np.abs(solution[name]).max()
        assert 0.5 * true - rounding <= solution.error[name] <= 10 * true + rounding, name


@pytest.mark.parametrize("build", [*kinds.KINDS, reaction, boundary_layer, corner])
def test_honest(build):
    problem = build()
    solution = solve(problem, estimate=True)
    assert_honest(problem, solution)
    assert not solution.warnings


@pytest.mark.parametrize("name", ["coil", "convection-diffusion"])
def test_honest_on_the_models(name):
    problem = jaxpdae.load(name)
    assert_honest(problem, solve(problem, estimate=True))


@pytest.mark.parametrize(
    "options",
    [
        {"grid": 8},
        {"grid": 24, "order": 4, "rtol": 1e-3},
        {"grid": 16, "method": "splitting"},
        {"grid": 120, "method": "sdirk"},
    ],
)
def test_honest_with_other_options(options):
    problem = heat()
    assert_honest(problem, solve(problem, estimate=True, times=3, **options))


def test_it_is_none_unless_asked_for_and_shares_one_program():
    problem = heat()
    with compilations() as found:
        solve(problem, estimate=True)
    assert found.count("jit(_advance)") == 1
    assert solve(problem).error is None


def test_under_a_transform():
    problem, rates = heat(), np.array([0.5, 2.0])
    errors = jax.vmap(lambda k: solve(problem, {"k": k}, grid=100, times=3, estimate=True).error)
    for k, found in zip(rates, errors(rates)["u"], strict=True):
        true = true_errors(problem, solve(problem, {"k": k}, grid=100, times=3))["u"]
        assert 0.5 * true < found < 10 * true


def test_grids_that_do_not_converge_give_a_warning_and_no_small_number():
    problem = make("u", ["dt(u) + dx(u) = 0"], ["u = 1"], [], {"u": "x < 0.2"}, 0.5)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        solution = solve(problem, estimate=True, grid=100, times=3)
    assert solution.warnings and solution.error["u"] > 0.2


def test_it_is_saved_and_drawn(tmp_path):
    solution = solve(heat(), estimate=True, grid=4, times=3)
    for suffix in ("nc", "npz"):
        solution.save(tmp_path / f"run.{suffix}")
        assert jaxpdae.load_solution(tmp_path / f"run.{suffix}").error == solution.error
    assert "estimated error" in solution.plot().axes[0].get_title()


def test_a_study_says_when_it_does_not_converge():
    column = jaxpdae.load(INPUTS / "column.toml")
    study = jaxpdae.converge(column, {"D": 1e-5}, grids=(10, 20), rtol=1e-4)
    assert not study.converged and "NOT" in str(study)


def test_a_study_sees_every_frame():
    """By the end the error has decayed with the solution."""
    study = jaxpdae.converge(heat(t=2.0), grids=(8, 16))
    assert study.converged and study.relative["u"][0] > 1e3 * study.errors["u"][0]
    assert study.relative_orders["u"][0] == pytest.approx(2, abs=0.1)


def test_refusals():
    with pytest.raises(ProblemError, match="true or false"):
        solve(heat(), estimate="yes")
    with pytest.raises(ProblemError, match="Give tol"):
        jaxpdae.sweep(heat(), {"k": [1.0]}, estimate=True)


def test_outputs_are_honest_wherever_their_place_falls_in_a_cell():
    outputs = {"value": "at(u, a)", "slope": "at(dx(u), a)", "part": "integral(u, 0, a)"}
    start, ends = {"u": "sin(3*pi*x)"}, (["u = 0"], ["u = 0"])
    equation, wave = "dt(u) = dxx(u)/100", 3 * np.pi
    problem = make("u", [equation], *ends, start, parameters={"a": 0.5}, outputs=outputs)
    for a in np.random.default_rng(0).uniform(0.1, 0.9, 40):
        run = solve(problem, {"a": a}, times=[1.0], estimate=True)
        exact = np.array([np.sin(wave * a), wave * np.cos(wave * a), (1 - np.cos(wave * a)) / wave])
        for name, value in zip(outputs, exact * np.exp(-(wave**2) / 100), strict=True):
            assert 0.5 * abs(run[name][-1] - value) < run.error[name] < 2e-3, (name, a)
        assert not run.warnings


def test_an_output_that_diverges_is_not_taken_for_one_that_is_zero():
    outputs = {"slope": "at(dx(u), 0)", "balance": "integral(u) - 0.8*exp(-t)"}
    problem = make("u", ["dt(u) = -u"], initial={"u": "x^0.25"}, outputs=outputs)
    with pytest.warns(AccuracyWarning):
        words = " ".join(solve(problem, times=2, estimate=True).warnings)
    assert "'slope' does not converge" in words and "'balance'" not in words


def test_outputs_and_scalars_share_that_program():
    # V is the mean of u, and w is fixed only by its own mean, which takes the multiplier p.
    problem = jaxpdae.Problem.from_equations(
        fields=["u", "w"],
        scalars=["V", "p"],
        equations=["dt(u) = 0.1*dxx(u)", "dxx(w) = u - p", "V = mean(u^2)", "mean(w) = 0"],
        domain={"x": [0, 1], "t": [0, 1]},
        boundary=dict.fromkeys(["left", "right"], ["dx(u) = 0", "dx(w) = 0"]),
        initial={"u": "cos(pi*x)"},
        outputs={"end": "at(w, 1)", "slope": "dx(u)", "part": "integral(dx(u)^2, 0.5, 1)"},
    )
    with compilations() as found:
        solution = solve(problem, grid=100, times=5, estimate=True)
    assert found.count("jit(_advance)") == found.count("jit(_read)") == 1
    height = np.exp(-0.1 * np.pi**2 * solution.t)
    exact = {
        "V": height**2 / 2,
        "end": height / np.pi**2,
        "slope": -np.pi * height[:, None] * np.sin(np.pi * solution.x),
        "part": (np.pi * height) ** 2 / 4,
    }
    for name, values in exact.items():
        true = np.abs(solution[name] - values).max()
        assert 0.5 * true < solution.error[name] < 10 * true, name


def test_outputs_on_a_ring():
    problem = jaxpdae.Problem.from_equations(
        fields=["u"],
        equations=["dt(u) = 0.1*dxx(u)"],
        domain={"x": [0, 1], "t": [0, 1], "periodic": True},
        initial={"u": "1 + sin(2*pi*x)"},
        outputs={"square": "integral(u^2)", "there": "at(u, 0.72)"},
    )
    solution = solve(problem, grid=100, times=5, estimate=True)
    height = np.exp(-0.4 * np.pi**2 * solution.t)
    exact = {"square": 1 + height**2 / 2, "there": 1 + height * np.sin(1.44 * np.pi)}
    for name, values in exact.items():
        true = np.abs(solution[name] - values).max()
        assert 0.5 * true < solution.error[name] < 10 * true, name
