"""Right, warned or refused: answers that do not depend on spelling, order, units or sampling."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from draws import outcome
from problems import error, heat, make

import jaxpdae
from jaxpdae import AccuracyWarning, ProblemError, SolveError, solve

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jaxpdae.AccuracyWarning")]
CLOSED = ["dx(u) = 0"]


@pytest.mark.parametrize("seed", range(6))
def test_a_drawn_problem_is_right(seed):
    verdict, details = outcome(seed)
    assert verdict == "right", details


def test_spellings_agree_and_conserve():
    wall = ["D*dx(u) - v*u = 0"]
    runs = [
        solve(
            make("u", [text], wall, wall, {"u": "1 + x"}, parameters={"D": 0.1, "v": 1.0}),
            grid=40,
            times=3,
            rtol=1e-9,
        )
        for text in (
            "dt(u) = D*dxx(u) - v*dx(u)",
            "dt(u) + dx(v*u - D*dx(u)) = 0",
            "dxx(D*u) = dt(u) + dx(v*u)",
        )
    ]
    for run in runs:
        np.testing.assert_allclose(run.u, runs[0].u, rtol=1e-7)
        np.testing.assert_allclose(np.trapezoid(run["u"], run.x), 1.5, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::jaxpdae.AccuracyWarning")
@pytest.mark.parametrize("seed", range(2))
def test_the_order_of_fields_equations_and_conditions_is_immaterial(seed):
    parts = (
        ["a", "b", "c"],
        ["dt(a) = dxx(a)", "dt(b) = 2*dxx(b) - c", "c = a*b"],
        ["a = b*exp(3 - 6*t)", "dx(a) + 2*dx(b) = 0"],
        ["a = 1", "dx(b) = -b"],
    )
    rng, runs = np.random.default_rng(seed), []
    for fields, *rest in ([list(rng.permutation(part)) for part in parts] for _ in range(2)):
        rest = [list(map(str, part))[:: 1 if runs else -1] for part in rest]
        runs.append(solve(make(" ".join(fields), *rest, {"a": 1, "b": 0}), grid=20, times=3))
    for name in "abc":
        np.testing.assert_allclose(runs[0][name], runs[1][name], atol=1e-9)


def test_a_spike_in_a_table():
    load = jaxpdae.Table(t=[0, 1234, 1235, 1236, 3600], values=[0, 0, 2, 0, 0])
    inflow = ["-0.01*dx(u) = q"]
    problem = make(
        "u", ["dt(u) = 0.01*dxx(u)"], inflow, CLOSED, {"u": 0}, 3600, parameters={"q": load}
    )
    run = solve(problem)
    assert np.trapezoid(run["u"][-1], run.x) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(
    "pulse", ["500*(abs(t - t0) < 0.001)", "exp(-((t - t0)/0.001)^2)/(0.001*sqrt(pi))"]
)
def test_a_pulse_whose_time_is_a_parameter(pulse):
    """It adds 1, which then decays."""
    equation = [f"dt(u) = dxx(u) - u + {pulse}"]
    problem = make("u", equation, CLOSED, CLOSED, {"u": 0}, parameters={"t0": 0.3})
    times, options = np.array([0.123, 0.5, 0.871]), {"grid": 4, "times": 2}

    def final(t0):
        return solve(problem, {"t0": t0}, **options)["u"][-1, 0]

    for found in jax.vmap(jax.value_and_grad(final))(times):
        np.testing.assert_allclose(found, np.exp(times - 1), rtol=1e-3)
    runs = jaxpdae.sweep(problem, {"t0": times}, **options)
    np.testing.assert_allclose(runs["u"][:, -1, 0], np.exp(times - 1), rtol=1e-4)


@pytest.mark.parametrize("when", ["0.3", "t0"])
def test_a_pulse_before_the_first_frame(when):
    equation = [f"dt(u) = dxx(u) + 500*(abs(t - {when}) < 0.001)"]
    problem = make("u", equation, CLOSED, CLOSED, {"u": 0}, parameters={"t0": 0.3})
    np.testing.assert_allclose(solve(problem, grid=4, times=[0.9, 1.0]).u, 1, rtol=1e-6)


def test_a_jump_between_nodes_keeps_the_order_and_has_a_derivative():
    definitions = {"k": "where(x < a, 1, 5)", "s": "where(x < a, x, a + (x - a)/5)"}
    exact = {"u": "exp(-t)*cos(3*s)"}
    equation, ends = ["dt(u) = dx(k*dx(u)) + (9/k - 1)*exp(-t)*cos(3*s)"], [f"u = {exact['u']}"]
    problem = make(
        "u", equation, ends, ends, exact=exact, definitions=definitions, parameters={"a": 1 / 3}
    )
    errors = [error(problem, solve(problem, grid=n, times=2, rtol=1e-9))[0] for n in (20, 80)]
    assert np.log(errors[0] / errors[1]) / np.log(4) > 1.8
    slope = jax.jacfwd(lambda a: solve(problem, {"a": a}, grid=80, times=2)["u"][-1, 60])(1 / 3)
    assert slope == pytest.approx(-2.4 * np.exp(-1) * np.sin(1.25), rel=0.01)


@pytest.mark.parametrize(
    ("fields", "equations"),
    [
        ("u v", ["dt(u) = dxx(u) + 3*dxx(v)", "dt(v) = 3*dxx(u) + dxx(v)"]),
        ("u", ["dt(u) = 0.01*(0.5 - t)*dxx(u)"]),
    ],
)
def test_ill_posed_runs_are_refused(fields, equations):
    ends, initial = [f"{n} = 0" for n in fields.split()], dict.fromkeys(fields.split(), "x*(1 - x)")
    with pytest.raises((ProblemError, SolveError), match="ill.posed"):
        solve(make(fields, equations, ends, ends, initial), grid=20)


def test_storing_what_jumps_is_refused():
    with pytest.raises(ProblemError, match="jump"):
        solve(make("u", ["dt(u + (u > 0.5)) = dxx(u)"], ["u = 1"], CLOSED, {"u": 0}))


def test_a_layer_is_reported_saved_and_marked_in_sweeps(tmp_path):
    equation, options = ["dt(u) = k*dxx(u) - u"], {"grid": 40, "times": 3}
    problem = make("u", equation, ["u = 1"], CLOSED, {"u": 0}, parameters={"k": 1.0})
    assert solve(problem, **options).warnings == ()
    with pytest.warns(AccuracyWarning, match=r"'u' has a layer .* x = 0\.025 .*grid=160"):
        run = solve(problem, {"k": 1e-5}, **options)
    run.save(tmp_path / "run.nc")
    assert jaxpdae.load_solution(tmp_path / "run.nc").warnings == run.warnings
    with pytest.warns(AccuracyWarning, match="1 of 2 members"):
        runs = jaxpdae.sweep(problem, {"k": [1.0, 1e-5]}, out=tmp_path / "runs", **options)
    assert list(runs.doubtful) == list(jaxpdae.load_sweep(tmp_path / "runs").doubtful) == [0, 1]


def test_oscillation_is_reported():
    problem = make("u", ["dt(u) + dx(u) = 1e-3*dxx(u)"], ["u = 1"], ["u = 0"], {"u": "1 - x"}, 2)
    with pytest.warns(AccuracyWarning, match="'u'"):
        solve(problem, grid=40, convection="central")


def test_fixed_steps_that_miss_the_data_are_reported():
    problem = make("u", ["dt(u) = dxx(u) + exp(-((t - 0.33)/1e-3)^2)"], CLOSED, CLOSED, {"u": 0})
    with pytest.warns(AccuracyWarning, match=r"t = 0\.3.* fixed step"):
        solve(problem, grid=4, dt=0.1)


def test_the_built_in_models_are_silent():
    for name in ("bone", "coil", "convection-diffusion", "plasma", "pnp", "poroelastic", "soliton"):
        assert solve(jaxpdae.load(name)).warnings == ()


def test_a_study_does_not_warn_of_its_coarse_grids():
    with warnings.catch_warnings(action="error"):
        study = jaxpdae.converge(heat(), grids=(4, 8))
    assert study.orders["u"][0] == pytest.approx(2, abs=0.2)


X, T = np.linspace(0, 1, 81), np.linspace(0, 1, 3)


def test_pdepe_with_a_q_that_starts_at_zero():
    def ends(xl, ul, xr, ur, t):
        return ul - 2 * t, 0, ur - 1 - 4 * t, t

    u = jaxpdae.pdepe(0, lambda x, t, u, ux: (1, ux, 0), lambda x: x**2, ends, X, T)
    np.testing.assert_allclose(u[..., 0], X**2 + 2 * T[:, None], atol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxpdae.AccuracyWarning")
@pytest.mark.parametrize(
    "flux", [lambda x, u, ux: u * ux, lambda x, u, ux: jnp.abs(ux) * ux, lambda x, u, ux: x * ux]
)
def test_pdepe_imposes_a_flux_that_degenerates(flux):
    def ends(xl, ul, xr, ur, t):
        return 0, 1, -0.1, 1

    u = jaxpdae.pdepe(0, lambda x, t, u, ux: (1, flux(x, u, ux), 0), lambda x: 0.0, ends, X, T)
    np.testing.assert_allclose(np.trapezoid(u[..., 0], X), 0.1 * T, atol=1e-7)


def test_pdepe_sees_zeros_that_were_built_and_takes_m_as_a_float():
    def pde(x, t, u, ux):
        return jnp.zeros(2).at[0].set(1.0), ux, jnp.zeros(2).at[1].set(-4.0)

    def ends(xl, ul, xr, ur, t):
        return jnp.zeros(2), jnp.ones(2), ur - jnp.array([1 + 4 * t, 1.0]), jnp.zeros(2)

    u = jaxpdae.pdepe(1.0, pde, lambda x: jnp.array([x**2, 0.0]), ends, X, T)
    np.testing.assert_allclose(u[-1], np.stack([X**2 + 4, X**2], axis=1), atol=1e-4)


def test_a_conductivity_in_a_field_that_a_constraint_defines():
    """The mixed form of Richards' equation is checked for backward diffusion, and passes."""
    soil = jaxpdae.Problem.from_equations(
        fields=["h", "theta"],
        equations=["dt(theta) = dx(theta*(dx(h) + 1))", "theta = exp(h)"],
        domain={"x": [0, 1], "t": [0, 10]},
        boundary={"left": ["h = 0"], "right": ["dx(h) + 1 = 0"]},
        initial={"h": -2},
    )
    solution = jaxpdae.solve(soil, grid=100)
    np.testing.assert_allclose(solution["h"][-1], -solution.x, atol=1e-5)
