"""Scalars, functionals, dt in conditions and outputs, against exact solutions."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import heat, make
from scipy.optimize import brentq

import jaxpdae
from jaxpdae import ProblemError, solve

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jaxpdae.AccuracyWarning")]
INPUTS = Path(__file__).with_name("inputs")
CLOSED = ["dx(u) = 0"]
ROOT = brentq(lambda a: np.tan(a) + a, 2, 3)


def tank(**more):
    """A slab in a bath of its own size, in its slowest mode."""
    definitions = {"mode": f"exp(-k*{ROOT}^2*t)*cos({ROOT}*x)"}
    return make(
        "u",
        ["dt(V) = -at(k*dx(u), 1)", "dt(u) = k*dxx(u)"],
        CLOSED,
        ["u = V"],
        {"u": "mode", "V": np.cos(ROOT)},
        0.2,
        scalars=["V"],
        parameters={"k": 1.0},
        definitions=definitions,
        outputs={"flux": "at(k*dx(u), 1)", "part": "mean(u, 0.2, 0.73)", "slope": "dx(u)"},
        units={"t": "days", "V": "mol/l"},
        **more,
    )


TANK = tank()


def tank_exact(run, k=1.0):
    decay = np.exp(-k * ROOT**2 * run.t)
    return {
        "u": np.outer(decay, np.cos(ROOT * run.x)),
        "V": decay * np.cos(ROOT),
        "flux": -k * decay * ROOT * np.sin(ROOT),
        "part": decay * (np.sin(0.73 * ROOT) - np.sin(0.2 * ROOT)) / (0.53 * ROOT),
        "slope": -ROOT * np.outer(decay, np.sin(ROOT * run.x)),
    }


def errors(run, exact):
    return np.array([np.abs(run[name] - values).max() for name, values in exact.items()])


def orders(problem, exact, grids=(16, 32), **options):
    runs = [solve(problem, grid=grid, times=3, rtol=1e-10, **options) for grid in grids]
    return np.log2(np.divide(*(errors(run, exact(run)) for run in runs)))


@pytest.mark.parametrize("order", [2, 4])
def test_a_tank_and_its_outputs_have_the_order_of_the_scheme(order):
    assert orders(TANK, tank_exact, order=order).min() > order - 0.25


def test_shapes_estimate_files_and_plots(tmp_path):
    run = solve(TANK, grid=16, times=3, estimate=True)
    assert run.u.shape == (3, 17, 1) and run["V"].shape == (3,) and run["slope"].shape == (3, 17)
    exact = tank_exact(run)
    ratios = np.array([run.error[name] for name in exact]) / errors(run, exact)
    assert np.all((0.5 < ratios) & (ratios < 10))
    for suffix in ("nc", "npz"):
        run.save(tmp_path / f"run.{suffix}")
        loaded = jaxpdae.load_solution(tmp_path / f"run.{suffix}")
        assert loaded.error == run.error and loaded.units == run.units
        for name in exact:
            np.testing.assert_array_equal(loaded[name], run[name])
    assert run.to_xarray()["V"].attrs == {"units": "mol/l"}
    run.save(tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_text().startswith("t,x,u,V,flux,part,slope\n")
    assert "V (mol/l)" in [axes.get_ylabel() for axes in loaded.plot(tmp_path / "run.png").axes]
    later = solve(TANK, initial=loaded, times=[0.3])
    assert later["V"][0] == pytest.approx(tank_exact(later)["V"][0], rel=0.01)


@pytest.mark.parametrize("method", ["radau", "sdirk", "linearly-implicit"])
def test_other_methods(method):
    run = solve(TANK, grid=32, times=3, method=method, dt=1e-3)
    assert errors(run, tank_exact(run)).max() < 5e-3


def test_tol_covers_scalars_and_outputs():
    run = solve(TANK, tol=1e-7, times=3)
    assert errors(run, tank_exact(run)).max() < 1e-7


def test_gradients_and_sweeps():
    options = {"grid": 16, "times": 3, "rtol": 1e-10}

    def flux(k):
        return solve(TANK, {"k": k}, **options)["flux"][-1]

    rates = np.array([0.999, 1.001])
    runs = jaxpdae.sweep(TANK, {"k": rates}, **options)
    assert runs["flux"][:, -1] == pytest.approx([float(flux(k)) for k in rates], rel=1e-8)
    assert runs.to_xarray()["V"].dims == ("member", "t")
    assert jax.grad(flux)(1.0) == pytest.approx(np.diff(runs["flux"][:, -1])[0] / 0.002, rel=1e-4)
    reduced = jaxpdae.sweep(TANK, {"k": rates}, reduce=["flux", "final:V", "min:V"], **options)
    np.testing.assert_allclose(reduced["flux"], runs["flux"], rtol=1e-8)
    np.testing.assert_allclose(reduced["final_V"], runs["V"][:, -1], rtol=1e-8)
    np.testing.assert_allclose(reduced["min_V"], runs["V"][:, 0], rtol=1e-8)


def test_an_event_reads_scalars_and_outputs():
    run = solve(TANK, grid=32, times=2, event=f"V + 0*part - {np.cos(ROOT) / 2}")
    assert run.t_end == pytest.approx(np.log(2) / ROOT**2, rel=2e-3)


def multiplier():
    """The multiplier is zero at the start, and u is given off its constraint."""
    equations = ["dt(u) = dxx(u) + lam - k*t", "integral(u) = 1"]
    more = {"scalars": ["lam"], "parameters": {"k": 3.0}}
    return make("u", equations, CLOSED, CLOSED, {"u": "2 + cos(pi*x)"}, 0.1, **more)


def test_a_multiplier():
    problem = multiplier()
    run = solve(problem, grid=40, times=3)
    assert run.stats["method"] == "radau" and run.stats["initial_correction"] == pytest.approx(1)
    np.testing.assert_allclose(run["lam"], 3 * run.t, atol=1e-6)
    exact = 1 + np.outer(np.exp(-(np.pi**2) * run.t), np.cos(np.pi * run.x))
    np.testing.assert_allclose(run["u"], exact, atol=3e-4)
    rate = jax.jacfwd(lambda k: solve(problem, {"k": k}, grid=8, times=3)["lam"])(3.0)
    np.testing.assert_allclose(rate, run.t, atol=1e-6)
    report = jaxpdae.analyze(problem, grid=20)
    assert report.time_index == 2 and not report.errors
    assert report.equation_types == ["parabolic", "algebraic"] and report.computed_fields == ["lam"]


def test_a_multiplier_fixes_what_the_conditions_leave_open():
    equations = ["dxx(u) + lam = t*(1 + cos(pi*x))", "mean(u) = 2"]
    run = solve(make("u", equations, CLOSED, CLOSED, {}, scalars=["lam"]), grid=40, times=2)
    assert run["lam"][-1] == pytest.approx(1, rel=1e-8)
    np.testing.assert_allclose(run["u"][-1], 2 - np.cos(np.pi * run.x) / np.pi**2, atol=1e-4)


def test_running_integrals():
    rest = "-exp(-t)*(1 + x + (1 - x^3)/3 + (1 - x^4)/4 - 7/6)"
    equation = "dt(u) = integral(u, x, 1) - 7/6*at(u, 0) + " + rest
    more = {"domain": {"geometry": "sphere"}, "outputs": {"inside": "integral(u, 0, x)"}}
    problem = make("u", [equation], initial={"u": "1 + x"}, **more)

    def exact(run):
        decay, x = np.exp(-run.t), run.x
        return {"u": np.outer(decay, 1 + x), "inside": np.outer(decay, x**3 / 3 + x**4 / 4)}

    assert orders(problem, exact).min() > 1.8


def test_integrals_of_data_that_jump_and_derivatives_by_a_limit():
    outputs = {"whole": "integral(u*(x < 0.33))", "part": "integral(u*(1 + (x < 0.33)), 0.1, b)"}
    problem = heat(parameters={"k": 1.0, "b": 0.5}, outputs=outputs)

    def exact(run):
        a, jump = np.cos(0.1 * np.pi), np.cos(0.33 * np.pi)
        decay = np.exp(-(np.pi**2) * run.t) / np.pi
        return {"whole": decay * (1 - jump), "part": decay * (2 * a - jump)}

    assert orders(problem, exact, grids=(10, 40)).min() > 2 * 1.7
    slope = jax.jacfwd(lambda b: solve(problem, {"b": b}, grid=10, times=2)["part"][0])(0.5)
    assert slope == pytest.approx(1, rel=1e-9)


def test_dt_in_a_condition_has_second_order():
    exact = {"u": f"exp(-{ROOT}^2*t)*cos({ROOT}*x)"}
    problem = make("u", ["dt(u) = dxx(u)"], CLOSED, ["dt(u) = -dx(u)"], t=0.2, exact=exact)
    assert orders(problem, lambda run: {"u": tank_exact(run)["u"]}) > 1.8


def test_a_tank_drains_through_a_root_and_meets_a_pulse():
    equations = ["dt(u) = dxx(u)", "dt(h) = -sqrt(h) + 1000*(abs(t - 3) < 5e-4)"]
    problem = make("u", equations, ["u = h"], CLOSED, {"u": 0, "h": 0}, 4, scalars=["h"])
    assert solve(problem, grid=20, times=[4.0])["h"][0] == pytest.approx(0.25, rel=2e-3)


def test_pdepe_ties_the_ends_together():
    def ends(xl, ul, xr, ur, t):
        return ul - 0.5 * ur, 0, ur - 1, 0

    x = np.linspace(0, 1, 11)
    u = jaxpdae.pdepe(0, lambda x, t, u, ux: (1, ux, 0), lambda x: 0.0, ends, x, [0, 3])
    np.testing.assert_allclose(u[-1, :, 0], 0.5 + x / 2, atol=1e-6)


def test_tables_in_files_are_fitted_and_guarded():
    table = {"at": [0, 1, 2], "values": [1.0, 2.0, 2.0]}
    parameters = {"k": table, "top": {"t": [0, 9], "values": [1, 1]}}
    equation = ["dt(u) = dx(k(u)*dx(u))"]
    problem = make("u", equation, ["u = 0"], ["u = top"], {"u": "x"}, 9, parameters=parameters)
    run, x = solve(problem, grid=20, times=2), np.linspace(0.1, 0.9, 5)
    np.testing.assert_allclose(run["u"][-1], np.sqrt(1 + 3 * run.x) - 1, atol=1e-6)
    with pytest.warns(jaxpdae.AccuracyWarning, match="called at 3, beyond"):
        solve(problem, {"top": jnp.array([3.0, 3.0])}, grid=20, times=2)
    data = {"t": 9.0, "x": x, "u": np.sqrt(1 + 3 * x) - 1}
    start = {"k": np.array([1.0, 1.2, 1.2])}
    best = jaxpdae.fit(problem, data, start, grid=20, check_grid=False).params["k"].values
    assert best[1] / best[0] == pytest.approx(2, rel=1e-3)


def test_declared_names_win_over_the_new_words():
    problem = make(
        "at y",
        ["dt(at) = mean*dxx(at)", "y = integral*at + dtt"],
        ["at = 0"],
        ["at = 0"],
        {"at": "sin(pi*x)"},
        0.1,
        parameters={"mean": 1.0, "integral": 2.0},
        definitions={"dtt": "3*mean"},
    )
    assert solve(problem, grid=20)["y"][-1, 10] == pytest.approx(3.7454, rel=1e-3)


@pytest.mark.parametrize(
    ("equation", "more", "message"),
    [
        ("dt(V) = u", {}, r"equation 2 .* A scalar cannot depend on x"),
        ("dt(V) = x", {}, "A scalar cannot depend on x"),
        ("dt(V) = 1", {"initial": {"u": 0, "V": "x"}}, r"\[initial\] V: a scalar cannot depend"),
        ("dt(V) = 1", {"initial": {"u": 0}}, r"Add 'V' to \[initial\]"),
        ("dt(V) = at(u, 2)", {}, r"at\(u, 2\): x = 2 is outside the domain"),
        ("dt(V) = at(u, V)", {}, "must be a number or an expression of the parameters"),
        ("dt(V) = integral(u, 0)", {}, "1 or 3 argument"),
        ("dt(V)^2 = 1", {}, "not linear in the time derivatives"),
        ("at(u, 0.5) = t", {}, "index is 3 or higher"),
        ("dt(V) = 1", {"outputs": {"u": "V"}}, "already taken"),
        ("dt(V) = 1", {"outputs": {"rate": "mean(dt(u))"}}, "right-hand side"),
        ("dt(V) = 1", {"units": {"W": "m"}}, r"\[units\]: unknown key 'W'"),
        ("dt(V) = 1", {"solve": {"method": "splitting"}}, "'splitting' cannot take scalars"),
        ("dt(V) = k", {"parameters": {"k": {"at": [0, 1], "values": [0, 1]}}}, r"Write k\(...\)"),
        ("dt(V) = k", {"parameters": {"k": {"t": [0, "a"], "values": [0, 1]}}}, "two lists"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes(equation, more, message):
    more = {"initial": {"u": 0, "V": 0}, "scalars": ["V"]} | more
    with pytest.raises(ProblemError, match=message):
        solve(make("u", ["dt(u) = dxx(u)", equation], ["u = V"], CLOSED, **more))


def heated(equations, right, initial, end):
    """A slab whose heating Q is the multiplier of a constraint."""
    return jaxpdae.Problem.from_equations(
        fields=["T"],
        scalars=["Q"],
        equations=equations,
        domain={"x": [0, 1], "t": [0, end]},
        boundary={"left": ["dx(T) = 0"], "right": [right]},
        initial={"T": initial},
    )


@pytest.mark.slow
def test_a_thermostat_that_starts_from_zero():
    equations = ["dt(T) = dxx(T) + Q", "at(T, 0) = 1 - exp(-5*t)"]
    solution = jaxpdae.solve(heated(equations, "T = 0", 0, 5))
    assert not np.any(solution["T"][0])
    np.testing.assert_allclose(np.asarray(solution["Q"])[[0, -1]], [5, 2], rtol=1e-4)


@pytest.mark.slow
def test_a_scalar_multiplier_in_a_nonlinear_problem():
    """The error that it keeps from one step must not count against the next."""
    equations = ["dt(T^2) = dx((1 + T^2)*dx(T)) - sqrt(T) + Q", "mean(T) = 2 + sin(3*t)"]
    solution = jaxpdae.solve(heated(equations, "dx(T) = 0", 2, 4), grid=50)
    level, t = 2 + np.sin(3 * solution.t), solution.t
    np.testing.assert_allclose(solution["Q"], 6 * level * np.cos(3 * t) + level**0.5, atol=2e-3)
