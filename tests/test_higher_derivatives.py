"""Derivatives beyond dt and dxx, typed as such, against exact and manufactured solutions."""

import jax
import numpy as np
import pytest
from problems import error, make

import jaxpdae
from jaxpdae import ProblemError, solve

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpdae.AccuracyWarning")]
FLAT = ["dx(u) = 0", "dxxx(u) = 0"]


def manufactured(terms, solution, left=(), right=(), t=0.1, initial=None, **more):
    """`terms` is the left-hand side in u, and the same in the solution stands on the right."""
    equation = f"{terms} = {terms.replace('u', 'a')}"
    more |= {"definitions": {"a": solution}, "exact": {"u": "a"}}
    return make("u", [equation], left, right, {"u": "a"} | (initial or {}), t, **more)


def kuramoto_sivashinsky():
    terms = "dt(u) + u*dx(u) + dxx(u) + 0.1*dxxxx(u)"
    return manufactured(terms, "sin(2*pi*(x - t))", domain={"periodic": True})


def cahn_hilliard():
    return manufactured("dt(u) - dxx(u^3 - u - 0.2*dxx(u))", "cos(pi*x)*exp(-t)", FLAT, FLAT)


def thin_film():
    return manufactured("dt(u) + dx(u^3*dxxx(u))", "1 + 0.3*cos(pi*x)*exp(-t)", FLAT, FLAT)


def airy():
    ends = ["u = a"], ["u = a", "dx(u) = dx(a)"]
    return manufactured("dt(u) + dxxx(u)", "sin(2*x + 8*t)", *ends)


def wave():
    """The right end absorbs."""
    ends = ["u = a"], ["dt(u) + dx(u) = 0"]
    return manufactured("dtt(u) - dxx(u)", "sin(3*(x - t))", *ends, 0.5, {"dt(u)": "dt(a)"})


def damped_wave():
    ends = ["u = 0"], ["dx(u) = 0"]
    terms = "dtt(u) - dxx(u) - 0.1*dt(dxx(u))"
    return manufactured(terms, "sin(pi*x/2)*cos(t)", *ends, 0.5, {"dt(u)": 0})


def beam():
    ends, terms = ["u = 0", "dxx(u) = 0"], "dtt(u) + 5*dt(u) + dxx(0.01*(1 + x)*dxx(u))"
    return manufactured(terms, "sin(pi*x)*cos(t)", ends, ends, 0.5, {"dt(u)": 0})


def benjamin_bona_mahony():
    terms = "dt(u - dxx(u)) + dx(u) + u*dx(u)"
    return manufactured(terms, "sin(2*x - t)", ["u = a"], ["u = a"], 0.5)


def no_curvature_at_an_end():
    return manufactured("dt(u) - dxx(u) + u", "sin(pi*x) + x*t", ["u = 0"], ["dxx(u) + u = t"])


@pytest.mark.parametrize(
    "build",
    [
        kuramoto_sivashinsky,
        cahn_hilliard,
        thin_film,
        airy,
        wave,
        damped_wave,
        beam,
        benjamin_bona_mahony,
        no_curvature_at_an_end,
    ],
)
def test_second_order(build):
    problem = build()
    runs = [solve(problem, grid=grid, times=2, rtol=1e-7) for grid in (16, 32)]
    assert runs[0].u.shape == (2, 17, 1) and runs[0].fields == problem.fields == ("u",)
    assert np.log2(error(problem, runs[0]) / error(problem, runs[1])) > 1.8


def test_a_string_with_tol_a_gradient_and_a_continuation():
    more = {"parameters": {"c": 1.0}, "outputs": {"energy": "integral(dt(u)^2 + c^2*dx(u)^2)/2"}}
    initial = {"u": "sin(pi*x)", "dt(u)": 0}
    problem = make("u", ["dtt(u) = c^2*dxx(u)"], ["u = 0"], ["u = 0"], initial, 0.25, **more)
    run = solve(problem, tol=1e-6, times=2)
    np.testing.assert_allclose(run["energy"], np.pi**2 / 4, rtol=1e-6)
    later = solve(problem, initial=run, times=[1.0], **run.discretisation)
    np.testing.assert_allclose(later["u"][0], -np.sin(np.pi * run.x), atol=1e-5)
    rate = jax.jacfwd(lambda c: solve(problem, {"c": c}, grid=16, times=2)["u"][-1, 8])(1.0)
    assert rate == pytest.approx(-np.pi / 4 * np.sin(np.pi / 4), rel=0.01)
    report = jaxpdae.analyze(problem, grid=20)
    assert report.equation_types == ["hyperbolic"] and not report.errors


@pytest.mark.parametrize(
    ("equation", "left", "message"),
    [
        ("dtt(u) = dxx(u)", ["u = 0"], r"Add 'dt\(u\)' to \[initial\]"),
        ("dt(u) + dxxxx(u) = 0", FLAT, "'u' .* needs 4 conditions, but has 2 on the left and 1"),
    ],
)
def test_mistakes(equation, left, message):
    with pytest.raises(ProblemError, match=message):
        solve(make("u", [equation], left, ["u = 0"], {"u": 0}))
