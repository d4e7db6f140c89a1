"""Data that are 0 times infinity on a side take their limit; a term without a value is named."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from boxes import plate, quietly
from problems import make
from scipy.special import xlogy

import jaxpdae
from jaxpdae import Problem, SolveError
from jaxpdae._analysis.undefined import undefined_term
from jaxpdae._runs.options import Options
from jaxpdae._runs.schemes import plan_for

CLOSED = ["dx(u) = 0"], ["dx(u) = 0"]


def source_at(problem, x, **params):
    """Return f in dt(u) = f, where u = 2 and t = 0.5."""
    point = problem._form.zero_point()._replace(t=0.5, x=x, u=(2.0,))
    return -problem._form.residual(point, problem.parameters | params)[0]


def with_source(text, x=(0, 1)):
    return make("u", [f"dt(u) = {text}"], initial={"u": 0}, x=x, parameters={"k": 1.0})


@pytest.mark.parametrize(
    ("text", "span", "end", "limit"),
    [
        ("x*log(x)", (0, 1), 0, 0),
        ("3 - x*u*log(x)", (0, 1), 0, 3),
        ("(1 - x)^0.3*log(1 - x)", (0, 1), 1, 0),
        ("u*(1 - cos(x))/x^2", (0, 1), 0, 1),
        ("(x - sin(x))/x^3", (0, 1), 0, 1 / 6),
        ("1/x + u - 1/(exp(x) - 1)", (0, 1), 0, 2.5),
        ("dx(x/(exp(x) - 1))", (0, 1), 0, -0.5),
        ("exp(-1/x)/x^2", (0, 1), 0, 0),
        ("sin(t*(x - 300))/(x - 300)", (300, 301), 300, 0.5),
        ("(sin(x) - 2*t*x + x^2)/x", (0, 1), 0, 0),  # The limit passes through zero at this time.
        ("1e-9*x/(1 - exp(-x/1e-9))/1e-18", (0, 1e-6), 0, 1),
        ("sqrt(x)*sqrt(1 - x)*sinh(log(x/(1 - x))/2)", (0, 1), 1, 0.5),
    ],
)
def test_limits_at_an_end(text, span, end, limit):
    assert source_at(with_source(text, span), float(end)) == pytest.approx(limit, abs=1e-5)


def test_a_limit_follows_the_parameters_and_leaves_the_inside_alone():
    problem = with_source("sin(k*x)/x")
    at_end = jax.value_and_grad(lambda k: source_at(problem, 0.0, k=k))
    np.testing.assert_allclose(at_end(300.0), (300, 1), rtol=1e-6)
    assert source_at(problem, 1e-9, k=1e9) == pytest.approx(1e9 * np.sin(1), rel=1e-14)
    with jax.enable_x64(False):
        assert source_at(problem, 0.0, k=3.0) == pytest.approx(3, rel=1e-3)


def test_what_has_no_limit_gets_none():
    assert np.isnan(source_at(with_source("sin(x)/x^2"), 0.0))
    assert np.isnan(source_at(with_source("x*sin(1/x)/x"), 0.0))
    assert np.isnan(source_at(with_source("sin(x)/x^k"), 0.0, k=1.5))


def test_functions_and_matrices_take_limits_too():
    rest = {"domain": {"x": [0, 1], "t": [0, 1]}, "initial": {"u": 0}, "fields": ["u"]}
    functions = Problem.from_functions(
        lambda t, x, u, u_t, u_x, u_xx, p: u_t - p["k"] * u * jnp.sin(x) / x,
        parameters={"k": 1.0},
        **rest,
    )
    matrices = Problem.from_matrices([[1]], D=[["-k*sin(x)/x"]], parameters={"k": 1.0}, **rest)
    for problem in (functions, matrices):
        assert source_at(problem, 0.0, k=3.0) == pytest.approx(6)


@pytest.mark.slow
def test_limits_on_the_sides_and_at_the_corners_of_a_box():
    """The exact solution is x log x + sin(y)/y at all times."""
    exact = "x*log(x) + sin(y)/y"
    problem = plate(
        "dt(T) = 1e-9*dxx(T) + dyy(T) - dyy(sin(y)/y)", {"all": [f"T = {exact}"]}, exact
    )
    run = quietly(problem, grid=16, times=2)
    wanted = xlogy(run.x, run.x)[:, None] + np.sinc(run.y / np.pi)
    np.testing.assert_allclose(run["T"][-1], wanted, atol=0.02)
    np.testing.assert_allclose(run["T"][-1, 0, :-1], wanted[0, :-1], atol=2e-3)


@pytest.fixture(scope="module")
def sound():
    return jaxpdae.solve(make("u", ["dt(u) = -1"], initial={"u": 1}, t=0.5), grid=10, times=2)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("log(0.5 - t)", "log(0.5-t) is infinite at t = 0.5"),
        ("log(u - 0.4999)", "log(u-0.4999) is NaN at x = 0.1, t = 0.5, where u-0.4999 = -0.0004"),
        ("where(x < 0.2, 1, acos(x/0.25*(t > 0.1)))", "is NaN at x = 0.3, t = 0.5"),
        ("dx(u)/x + x*log(x) + sqrt(u - 0.5)", None),
    ],
)
def test_the_term_is_found_at_or_just_beyond_the_last_state(sound, term, words):
    """The run ends with u = 0.5 at t = 0.5. Only the search is tried on other equations."""
    found = undefined_term(with_source(term)._form, sound)
    assert words in found[0] if words else not found


def test_the_term_is_found_among_tables_and_opaque_functions(sound):
    table = jaxpdae.Table(at=[0, 1], values=[1, 2])

    def residual(t, x, u, u_t, u_x, u_xx, params):
        return u_t - table(u[0]) * jax.scipy.special.gammaln(u) * jnp.log(0.25 - x)

    rest = {"domain": {"x": [0, 1], "t": [0, 1]}, "initial": {"u": 0}}
    problem = Problem.from_functions(residual, fields=["u"], **rest)
    at_start = replace(sound, t_end=0.0)
    assert "log(0.25-x) is NaN at x = 0.3" in undefined_term(problem._form, at_start)[0]


@pytest.mark.slow
def test_a_nan_is_reported_with_its_term_and_place():
    problem = make("u", ["dt(u) = dxx(u) + 2*sqrt(0.55 - x)"], *CLOSED, {"u": 0})
    with pytest.raises(SolveError, match=r"sqrt\(0.55-x\) is NaN at x = 0.6, where 0.55-x = -0.05"):
        jaxpdae.solve(problem, grid=10, method="splitting")


@pytest.mark.slow
def test_a_nan_in_a_box_is_reported():
    problem = plate(boundary={"all": ["T = sqrt(0.01 - t)"]})
    with pytest.raises(SolveError, match=r"condition .*, sqrt\(0.01-t\) is NaN at t = 0.01"):
        jaxpdae.solve(problem, grid=8)


def test_an_output_without_a_value_is_warned_about():
    problem = make("u", ["dt(u) = -1"], initial={"u": "2 - 2*x"}, outputs={"S": "mean(log(u))"})
    with pytest.warns(jaxpdae.AccuracyWarning, match=r"'S'.*log\(u\) is NaN at x = 0.6"):
        jaxpdae.solve(problem, grid=5, method="splitting")


@pytest.mark.parametrize(
    ("term", "left", "geometry", "is_warned"),
    [
        ("log(x)", "dx(u) = 0", "slab", True),
        ("1e-9/sqrt(x) + dx(u)/x", "dx(u) = 0", "slab", True),
        ("-u/sqrt(x)", "dx(u) = 0", "slab", True),
        ("1/x", "dx(u) = 0", "cylinder", True),
        ("1/sqrt(x)", "u = 0", "slab", False),
        ("-u/x^2", "dx(u) = 0", "cylinder", False),
        ("dx(u)/x + exp(-x/1e-5) + x^0.1", "dx(u) = 0", "slab", False),
        ("x*log(x) + 1/x - 1/(exp(x) - 1)", "dx(u) = 0", "slab", False),
    ],
)
def test_an_infinite_term_in_the_balance_of_an_end_is_warned_of(term, left, geometry, is_warned):
    equations, domain = [f"dt(u) = lap(u) + {term}"], {"geometry": geometry}
    problem = make("u", equations, [left], ["dx(u) = 0"], {"u": 0}, domain=domain)
    notes = plan_for(problem, Options(grid=10)).notes
    assert any("infinite at x = 0" in note for note in notes) == is_warned


def test_that_warning_s_cure_integrates_the_term():
    run = jaxpdae.solve(
        make("u", ["dt(u) = dxx(u) + 1/sqrt(x + 1e-12)"], *CLOSED, {"u": 0}), times=2
    )
    assert np.trapezoid(run["u"][-1], run.x) == pytest.approx(2, rel=2e-3) and not run.warnings
