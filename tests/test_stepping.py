"""Orders in time, step control, breaks, events and initial values."""

import jax
import numpy as np
import pytest
from problems import blow_up, error, heat, make

import jaxpdae


def logistic(mass="1"):
    """No space dependence, so that only the time error is left."""
    exact = {"u": "1/(1 + exp(-t))", "v": "1/(1 + exp(-t))^2 + sin(3*t)"}
    equations = [f"{mass}*dt(u) = {mass}*(u - v + sin(3*t))", "v = u^2 + sin(3*t)"]
    return make("u v", equations, initial={"u": 0.5}, t=2, exact=exact)


@pytest.mark.parametrize(("method", "mass"), [("rodas5p", "1"), ("radau", "(1 + u + t)")])
def test_fifth_order(method, mass):
    problem = logistic(mass)
    runs = [jaxpdae.solve(problem, grid=4, method=method, dt=dt) for dt in (1 / 8, 1 / 16)]
    orders = np.log2(error(problem, runs[0]) / error(problem, runs[1]))
    np.testing.assert_allclose(orders, 5, atol=0.4)


@pytest.mark.parametrize("method", ["rodas5p", "radau"])
def test_error_follows_the_tolerance_between_steps_too(method):
    problem, errors = logistic(), []
    for rtol in (1e-3, 1e-5, 1e-7, 1e-9):
        run = jaxpdae.solve(problem, grid=4, method=method, rtol=rtol, times=201)
        errors.append(np.abs(run["v"][:, 0] - (1 + np.exp(-run.t)) ** -2 - np.sin(3 * run.t)).max())
        assert errors[-1] < 5 * rtol
    assert errors == sorted(errors, reverse=True)
    assert (
        jaxpdae.solve(problem, grid=4, method=method, rtol=1e-9, times=2).stats["steps"]
        == run.stats["steps"]
    )


def test_blow_up_ends_with_the_frames_so_far():
    with pytest.raises(jaxpdae.SolveError, match="blow up") as caught:
        jaxpdae.solve(blow_up(), grid=40, times=101)
    solution = caught.value.solution
    assert 0.02 < solution.t_end < 0.03 and solution.stats["steps"] < 2000
    assert np.isfinite(solution.u[:3]).all() and np.isnan(solution.u[3:]).all()


def test_fixed_steps_do_not_pass_a_pole_quietly():
    assert not jaxpdae.solve(blow_up(), grid=40, method="splitting", dt=1e-3, throw=False).ok


def test_a_jump_in_the_load_keeps_the_differential_part():
    equations = ["dt(p) + dt(e) = -p", "e = p - where(t < start, 0, 2)"]
    problem = make("p e", equations, initial={"p": 0}, parameters={"start": 0.3})

    def pressure(start):
        p = jaxpdae.solve(problem, {"start": start}, grid=4, times=[0.3, 0.3001, 1], rtol=1e-9)["p"]
        return p[-1, 0], p[:, 0]

    slope, frames = jax.jit(jax.grad(pressure, has_aux=True))(0.3)
    np.testing.assert_allclose(frames, [0, np.exp(-0.00005), np.exp(-0.35)], atol=1e-8)
    assert slope == pytest.approx(np.exp(-0.35) / 2, rel=1e-5)


def test_a_far_start_where_elliptic_and_algebraic_rows_meet():
    # The current is switched off, after which the potential p and the reaction j vanish.
    equations = ["dt(c) = j", "dxx(p) + j = 0", "j = -3*sinh(p/2)"]
    ends = ["dx(p) = 0"], ["dx(p) = -where(t < 0.5, 2, 0)"]
    solution = jaxpdae.solve(make("c p j", equations, *ends, {"c": 0}), times=[0.25, 1])
    np.testing.assert_allclose(np.trapezoid(solution["c"], solution.x), [0.5, 1], rtol=1e-8)
    np.testing.assert_allclose(solution.u[1, :, 1:], 0, atol=1e-10)


def test_a_jump_that_leaves_no_solution_is_named():
    problem = make("u v", ["dt(u) = v", "v^2 = where(t < 0.5, 4, -1)"], initial={"u": 0})
    with pytest.raises(jaxpdae.SolveError, match="(?s)from t = 0.5.*Data jump at that time"):
        jaxpdae.solve(problem, grid=4, method="linearly-implicit")


def test_event_and_continuation():
    problem = make("u", ["dt(u) = k*u"], initial={"u": "1 + x"}, parameters={"k": 1.0})
    options = {"grid": 4, "event": "u - 3", "rtol": 1e-10}
    stopped = jaxpdae.solve(problem, **options)
    assert stopped.status == jaxpdae.Status.EVENT and np.isnan(stopped.u[-1]).all()
    assert stopped.t_end == pytest.approx(np.log(1.5), rel=1e-9)
    slope = jax.grad(lambda k: jaxpdae.solve(problem, {"k": k}, **options).t_end)(1.0)
    assert slope == pytest.approx(-np.log(1.5), rel=1e-7)
    later = jaxpdae.solve(problem, initial=stopped, times=[2.0], rtol=1e-10)
    np.testing.assert_allclose(later["u"][0], np.exp(2) * (1 + later.x), rtol=1e-8)


def test_given_all_fields_the_algebraic_ones_are_corrected():
    problem = make("u v", ["dt(u) = -v", "v^3 + v = 2*u"], initial={"u": 1, "v": 7})
    solution = jaxpdae.solve(problem, grid=4)
    np.testing.assert_allclose(solution.u[0], 1)
    np.testing.assert_allclose(solution.stats["initial_correction"], [0, 6])


def test_a_mass_that_vanishes_in_part_of_the_domain():
    equations = ["max(x - 0.5, 0)*dt(u) = dxx(u) + max(x - 0.5, 0)*x"]
    initial = {"u": "where(x < 0.4, 5, x)"}
    problem = make("u", equations, ["u = 0"], ["u = 1 + t"], initial, exact={"u": "x*(1 + t)"})
    solution = jaxpdae.solve(problem, grid=20)
    np.testing.assert_allclose(solution["u"], np.outer(1 + solution.t, solution.x), atol=1e-7)


def test_refusals():
    with pytest.raises(jaxpdae.ProblemError, match="too few are given.*Add 'v'"):
        jaxpdae.solve(make("u v", ["dt(u) = v", "dt(v) = -u"], initial={"u": 1}))
    with pytest.raises(jaxpdae.ProblemError, match="index is 3 or higher"):
        jaxpdae.solve(make("u v w", ["dt(u) = v", "dt(v) = w", "u = sin(t)"], initial={}))
    with pytest.raises(jaxpdae.ProblemError, match="not valid for time index 2"):
        jaxpdae.solve(jaxpdae.load("coil"), method="rodas5p")


def test_a_table_in_time_with_breaks_and_an_event_function():
    rate = jaxpdae.Table(t=[0, 0.4, 1], values=[0, 2, 2])
    problem = make("u", ["dt(u) = rate"], initial={"u": 0}, parameters={"rate": rate})
    options = {"grid": 4, "times": [0.4, 1], "dt": 0.25, "breaks": [0.4]}
    run = jaxpdae.solve(problem, event=lambda t, x, u, params: u[0, 0] - 1, **options)
    np.testing.assert_allclose([run["u"][0, 0], run.t_end], [0.4, 0.7], rtol=1e-10)


def test_a_fixed_step_that_diverges_is_reported():
    problem = make("u", ["dt(u) = k*u"], initial={"u": "1 + x"}, parameters={"k": -9.0})
    assert jaxpdae.solve(problem, grid=4, dt=0.5).ok
    # k dt = 4.5 lies beside the pole of the method's stability function, at 4.72.
    run = jaxpdae.solve(problem, {"k": 9.0}, grid=4, dt=0.5, throw=False)
    assert run.status == jaxpdae.Status.UNRESOLVED and run.t_end == 0


def test_float32(monkeypatch):
    monkeypatch.setattr("jaxpdae._runs.options._warned", [])
    with jax.enable_x64(False):
        problem = heat()
        with pytest.warns(UserWarning, match="float32") as caught:
            solution = jaxpdae.solve(problem, grid=50)
        assert caught[0].filename == __file__
        assert solution.u.dtype == np.float32
        assert error(problem, solution).max() < 5e-4


@pytest.mark.parametrize(("start", "on"), [(0, "0"), (1, "1"), (1, "on")])
def test_data_that_jump_at_the_very_start(start, on):
    problem = make(
        "u v",
        ["dt(u) = dxx(u)", f"v = 1 + where(t > {on}, 1, 0)"],
        left=[f"u = where(t > {on}, 1, 0)"],
        right=["u = 0"],
        initial={"u": 0},
        domain={"t": [start, start + 0.1]},
        parameters={"on": float(start)},
    )
    solution = jaxpdae.solve(problem, grid=100, times=2)
    n, x = np.arange(1, 20)[:, None], solution.x
    decaying = 2 / (n * np.pi) * np.sin(n * np.pi * x) * np.exp(-0.1 * (n * np.pi) ** 2)
    np.testing.assert_allclose(solution["u"][1], 1 - x - decaying.sum(axis=0), atol=1e-4)
    np.testing.assert_allclose(solution["v"][:, 50], [1, 2], rtol=1e-9)
