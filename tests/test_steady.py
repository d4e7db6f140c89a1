"""Steady states: the physical root, the totals of a closed system, and when there is none."""

import jax
import numpy as np
import pytest
from problems import make
from scipy.optimize import brentq

import jaxpdae
from jaxpdae import AccuracyWarning, ProblemError, SolveError, solve

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jaxpdae.AccuracyWarning")]
CLOSED = ["dx(u) = 0"]


def timeless(equations, left, right, **more):
    boundary = {"left": left, "right": right}
    keys = {"fields": ["u"], "domain": {"x": [0, 1]}, "boundary": boundary}
    return jaxpdae.Problem.from_equations(equations=equations, **keys | more)


def bratu(**more):
    ends = ["u = 0"]
    return timeless(["dxx(u) + k*exp(u) = 0"], ends, ends, parameters={"k": 1.0}, **more)


BRATU = bratu(outputs={"peak": "at(u, 0.5)"})


def bratu_peak(k, bracket=(0.1, 4.7)):
    angle = brentq(lambda a: a - np.sqrt(2 * k) * np.cosh(a / 4), *bracket)
    return 2 * np.log(np.cosh(angle / 4))


def test_order_and_gradient():
    errors = [solve(BRATU, grid=grid)["peak"][0] - bratu_peak(1) for grid in (10, 20)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)

    def peak(k):
        return solve(BRATU, {"k": k}, grid=20)["peak"][0]

    assert jax.grad(peak)(1.0) == pytest.approx(float(peak(1.0001) - peak(0.9999)) / 2e-4, rel=1e-6)


def test_tol_sweep_fit_and_files(tmp_path):
    run = solve(BRATU, tol=1e-8)
    assert run["peak"] == pytest.approx([bratu_peak(1)], rel=1e-8)
    run.save(tmp_path / "run.nc")
    loaded = jaxpdae.load_solution(tmp_path / "run.nc")
    assert loaded.evaluate(7.0, 0.5) == pytest.approx([bratu_peak(1)], rel=1e-8)
    assert loaded.plot(tmp_path / "run.png").legends[0].texts[0].get_text() == "steady"
    runs = jaxpdae.sweep(BRATU, {"k": [2.0, 4.0]}, grid=20, reduce="final:peak")
    assert runs["final_peak"][0] == pytest.approx(bratu_peak(2), rel=1e-3)
    assert runs.failures == {"no_steady_state": 1}
    best = jaxpdae.fit(BRATU, {"peak": [bratu_peak(2)] * 2}, {"k": 1.0}, grid=20, check_grid=False)
    assert best.params["k"] == pytest.approx(2, rel=1e-3)


def test_a_guess_picks_the_other_root():
    run = solve(bratu(guess={"u": "4*sin(pi*x)"}), grid=100)
    assert run["u"][0, 50] == pytest.approx(bratu_peak(1, (5, 20)), rel=1e-3)


def test_a_linear_problem_need_not_be_stable():
    run = solve(timeless(["dxx(u) + 25*u = 0"], ["u = 0"], ["u = sin(5)"]))
    np.testing.assert_allclose(run["u"][0], np.sin(5 * run.x), atol=1e-4)


def test_a_beam_under_its_weight():
    run = solve(timeless(["dxxxx(u) = 1"], ["u = 0", "dx(u) = 0"], ["dxx(u) = 0", "dxxx(u) = 0"]))
    assert run["u"][0, -1] == pytest.approx(1 / 8, rel=1e-4)


def test_radiation_in_si_units():
    problem = timeless(
        ["dx(0.05*u*dx(u)) = 0"], ["u = 1500"], ["-0.05*u*dx(u) = 5.67e-8*(u^4 - 300^4)"]
    )
    wall = brentq(lambda T: 0.025 * (1500**2 - T**2) - 5.67e-8 * (T**4 - 300**4), 300, 1500)
    assert solve(problem, grid=20)["u"][0, -1] == pytest.approx(wall, rel=1e-9)


def test_the_trivial_root_is_left_for_the_stable_one():
    run = solve(timeless(["dxx(u) + u*(1 - u) = 0"], CLOSED, CLOSED), grid=10)
    np.testing.assert_allclose(run["u"], 1, rtol=1e-9)


def test_a_closed_system_keeps_its_totals_and_so_do_its_gradients():
    """The span is far too short to settle in, and a pulse adds to the total."""
    equations = ["dt(u) = 1e-3*dxx(u) + 100*q*(abs(t - 0.5) < 0.005)", "dt(V) = -at(1e-3*dx(u), 1)"]
    more = {"parameters": {"q": 2.0}, "scalars": ["V"]}
    problem = make("u", equations, CLOSED, ["u = V"], {"u": 0, "V": 1}, **more)

    def level(q):
        return solve(problem, {"q": q}, steady=True, grid=20)["V"][0]

    assert level(2.0) == pytest.approx(1.5, rel=1e-5)
    assert jax.grad(level)(2.0) == pytest.approx(0.5, rel=1e-5)


def test_data_are_followed_beyond_the_span():
    problem = make("u", ["dt(u) = dxx(u)"], ["u = 1 - exp(-t)"], CLOSED, {"u": 0})
    run = solve(problem, steady=True, grid=10)
    assert run.u.shape == (1, 11, 1) and run.message == "Found the steady state."
    np.testing.assert_allclose(run["u"], 1, rtol=1e-9)


def test_outputs_take_the_limits_of_data_that_vary_in_time():
    rising = "(a - exp(-t/10))"
    more = {"parameters": {"a": 2.0}, "outputs": {"flux": f"at({rising}*dx(u), 0)"}}
    equation, right = [f"dt(u) = dx({rising}*dx(u))"], [f"u = {rising}"]
    problem = make("u", equation, ["u = 0"], right, {"u": 0}, **more)
    run = solve(problem, steady=True, grid=10)
    assert run["flux"][0] == pytest.approx(4, rel=1e-9) and run.t_end == run.t[0] == 1
    assert run.stats["constraint_residual"] < 1e-9
    slope = jax.grad(lambda a: solve(problem, {"a": a}, steady=True, grid=10)["flux"][0])(2.0)
    assert slope == pytest.approx(4, rel=1e-6)


def test_an_unstable_state_and_a_lack_of_any_are_reported():
    equation, more = ["dt(u) = dxx(u) + k*u*(1 - u) + q"], {"parameters": {"k": 1.0, "q": 0.0}}
    problem, options = make("u", equation, CLOSED, CLOSED, {"u": 0}, **more), {"grid": 10}
    with pytest.warns(AccuracyWarning, match="'u' is unstable"):
        solve(problem, steady=True, **options)
    with pytest.raises(SolveError, match="no steady state"):
        solve(problem, {"k": 0.0, "q": 1.0}, steady=True, **options)
    with pytest.raises(ProblemError, match="Leave out 'times'"):
        solve(problem, steady=True, times=5)


def test_a_state_that_is_not_unique_is_refused():
    with pytest.raises(SolveError, match="only up to a constant"):
        solve(timeless(["dxx(u) = cos(pi*x)"], CLOSED, CLOSED), grid=10)
