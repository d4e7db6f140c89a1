"""Flows and the other built-in models in a box, against exact and published values."""

from pathlib import Path

import numpy as np
import pytest
from boxes import MOMENTUM, SQUARE, flow, quietly
from scipy.integrate import solve_ivp

import jaxpdae
from jaxpdae import Problem, ProblemError, load, solve

pytestmark = pytest.mark.slow

WALLS = ["u = 0", "v = 0"]
CHANNEL = {"x": [0, 2], "y": [0, 1], "t": [0, 3]}


def test_the_cavity():
    """Botella and Peyret's extrema at Re = 100."""
    run = quietly(load("cavity"), {"nu": 0.01}, grid=40, times=[15.0])
    found = run["u"][0, 20].min(), run["v"][0, :, 20].max(), run["v"][0, :, 20].min()
    assert found == pytest.approx((-0.2140424, 0.1795728, -0.2538030), rel=0.02)
    assert run.stats["path"] == "fast" and run.stats["constraint_residual"] < 1e-10


def test_the_steady_heated_cavity():
    """De Vahl Davis's Nusselt number at Ra = 1e4, on the general path."""
    run = quietly(load("heated-cavity"), {"Ra": 1e4}, grid=24, steady=True)
    assert run["Nu"][0] == pytest.approx(2.245, rel=0.01) and not run.warnings


def test_taylor_green_has_second_order_in_the_pressure_too():
    study = jaxpdae.converge(load("taylor-green"), grids=(16, 32), times=[0.0, 5.0])
    assert study.converged and min(orders[0] for orders in study.orders.values()) > 1.85


def test_kovasznay_has_second_order():
    """The pressure has it only in the L2 norm: its error in the corners falls more slowly."""
    study = jaxpdae.converge(load("kovasznay"), grids=(24, 48))
    assert min(orders[0] for orders in study.orders.values()) > 1.75
    assert min(study.relative_orders[name][0] for name in "uv") > 1.75


def test_the_gray_scott_seed_grows_as_with_scipy(tmp_path):
    """The same differences on the cells, written with NumPy and stepped by SciPy."""
    cells, end = 48, 200.0
    x, y = np.ix_(*[(np.arange(cells) + 0.5) * 0.6 / cells] * 2)
    seed = np.exp(-((x - 0.3) ** 2 + 2 * (y - 0.28) ** 2) / 0.06**2)

    def rate(_, flat):
        a, b = state = flat.reshape(2, cells, cells)
        around = sum(np.roll(state, shift, axis) for shift in (-1, 1) for axis in (1, 2))
        lap = (around - 4 * state) * (cells / 0.6) ** 2
        made = a * b**2
        return np.ravel([2e-5 * lap[0] - made + 0.03 * (1 - a), 1e-5 * lap[1] + made - 0.092 * b])

    start = np.ravel([1 - 0.5 * seed, 0.25 * seed])
    wanted = solve_ivp(rate, (0, end), start, rtol=1e-8, atol=1e-10).y[:, -1].reshape(2, -1)
    model = (Path(__file__).parents[1] / "configs/gray-scott.toml").read_text(encoding="utf-8")
    (tmp_path / "spots.toml").write_text(model + '[outputs]\nA = "mean(a)"\nB = "mean(b)"\n')
    with pytest.warns(jaxpdae.AccuracyWarning, match="does not resolve"):
        run = solve(load(tmp_path / "spots.toml"), grid=cells, times=[end])
    found = [run[name][0] for name in "AB"]
    assert wanted[1].max() > 0.2
    np.testing.assert_allclose(found, wanted.mean(axis=1), rtol=1e-3)


def test_ethier_steinman():
    runs = [quietly(load("ethier-steinman"), grid=n, times=[0.2]) for n in (8, 16)]
    assert runs[1]["head"][0] < runs[0]["head"][0] / 3
    a, d = np.pi / 4, np.pi / 2
    errors = []
    for run in runs:
        x, y, z = np.ix_(run.x, run.y, run.z)
        shape = np.exp(a * x) * np.sin(a * y + d * z) + np.exp(a * z) * np.cos(a * x + d * y)
        errors.append(np.abs(run["u"][0] + a * shape * np.exp(-0.02 * d**2)).max())
    assert errors[1] < errors[0] / 3 and errors[1] < 0.02


def test_the_onset_of_convection():
    values, params = {"Ra": [1650.0, 1750.0]}, {"disturbance": 1e-4}
    options = {"grid": (24, 32), "times": [1.0, 1.5], "reduce": "speed", "params": params}
    speeds = jaxpdae.sweep(load("rayleigh-benard"), values, **options)["speed"]
    below, above = np.log(speeds[:, 1] / speeds[:, 0])
    assert 1650 - 100 * below / (above - below) == pytest.approx(1707.76, rel=0.01)


def test_mandel():
    """The classical series gives p/p0 at the centre, and U, at c t = 0.01, 0.1 and 0.5."""
    run = quietly(load("mandel"), grid=(32, 4), times=np.array([0, 0.01, 0.1, 0.5]) / 3)
    np.testing.assert_allclose(run["centre"] / 0.5, [1, 1.03875, 1.07755, 0.56099], atol=4e-3)
    np.testing.assert_allclose(run["U"], [-0.25, -0.259688, -0.282750, -0.329707], rtol=3e-3)


def test_the_plasma_reduces_to_the_line():
    line = solve(load("plasma"), times=[1.0])
    box = solve(load("plasma-2d"), {"ripple": 0}, grid=(80, 4), times=[1.0])
    for mine, theirs in (("n", "u1"), ("u", "u2"), ("phi", "u4")):
        wanted = np.asarray(line[theirs][0, ::5])
        gap = np.asarray(box[mine][0]) - wanted[:, None]
        assert np.abs(gap[2:]).max() < 3e-3 * np.abs(wanted).max()


@pytest.mark.parametrize("outlet", [["p = 0", "dn(v) = 0"], ["dx(u) = 0", "dx(v) = 0"]])
def test_half_a_channel_with_an_inlet_an_outlet_and_free_slip(outlet):
    inlet, middle = ["u = 1 - y^2", "v = 0"], ["dn(u) = 0", "v = 0"]
    boundary = {"left": inlet, "right": outlet, "bottom": middle, "top": WALLS}
    run = solve(flow(boundary, CHANNEL, nu=1.0), grid=16, times=2)
    assert np.abs(run["u"][-1] - (1 - run.y**2)).max() < 3e-3
    assert np.abs(run["p"][-1, 2:] - 2 * (2 - run.x[2:, None])).max() < 0.03
    assert run.stats["initial_correction"][0] > 0.5  # the fluid at rest had to make way


def test_a_pipe_in_si_units_with_other_names_and_order():
    """Water, driven by 0.01 Pa over 2 cm: Hagen and Poiseuille's profile."""
    problem = Problem.from_equations(
        fields=["P", "axial", "radial"],
        equations=[
            "dy(axial) = -dx(x*radial)/x",
            "rho*(dt(radial) + radial*dx(radial) + axial*dy(radial))"
            " = -dx(P) + mu*(lap(radial) - radial/x^2)",
            "rho*dt(axial) + rho*dot(grad(axial), grad(y))*axial + dy(P) = div(mu*grad(axial))",
        ],
        parameters={"rho": 1e3, "mu": 1e-3},
        domain={"x": [0, 1e-3], "y": [0, 0.02], "t": [0, 2], "geometry": "cylinder"},
        boundary={
            "right": ["axial = 0", "radial = 0"],
            "bottom": ["P = 0.01", "radial = 0"],
            "top": ["P = 0", "radial = 0"],
        },
        initial={"axial": 0, "radial": 0},
    )
    run = solve(problem, grid=(16, 4), times=2)
    exact = 0.01 / 0.02 / 4e-3 * (1e-6 - run.x[:, None] ** 2)
    assert np.abs(run["axial"][-1] - exact).max() < 3e-3 * exact.max()


def test_the_paths_agree_and_project_the_start():
    problem = flow({"all": WALLS}, SQUARE | {"t": [0, 0.3]}, start=("sin(pi*x)^2*sin(2*pi*y)", "0"))
    fast, general = (quietly(problem, grid=12, times=3, method=m) for m in ("splitting", "radau"))
    assert (fast.stats["path"], general.stats["path"]) == ("fast", "general")
    assert np.abs(fast.u - general.u).max() < 2e-4
    assert fast.stats["initial_correction"][0] > 0.1


@pytest.mark.parametrize(("nu", "order"), [(0.002, 4), (0.5, 3)])
def test_the_order_of_the_splitting_in_time(nu, order):
    lid = {"all": WALLS, "top": ["u = 16*(x*(1 - x))^2*sin(4*t)^2", "v = 0"]}
    problem = flow(lid, SQUARE | {"t": [0, 0.5]}, nu=nu)
    run = quietly(problem, grid=8, times=2, dt=0.5 / 80, method="splitting")
    plan = jaxpdae._runs.schemes.plan_for(
        problem, jaxpdae._runs.options.Options(grid=8, times=2, dt=0.5 / 80, method="splitting")
    )
    steps = [plan.numbers._replace(dt=plan.numbers.dt * k) for k in (1, 2, 4)]
    fine, middle, coarse = (plan.program.whole(run.params, one).u_end for one in steps)
    assert np.log2(np.abs(coarse - middle).max() / np.abs(middle - fine).max()) > order - 0.7


def test_flows_that_cannot_balance_are_refused():
    boundary = {"all": WALLS, "left": ["u = 1", "v = 0"], "right": ["u = 0.8", "v = 0"]}
    with pytest.raises(ProblemError, match="does not balance"):
        solve(flow(boundary, CHANNEL), grid=16, times=2)


@pytest.mark.parametrize(
    ("boundary", "words"),
    [
        ({"all": WALLS, "top": ["v = 0"]}, "top: 'u' needs a condition"),
        ({"all": WALLS, "top": ["u = 0"]}, "top: 'v' needs a condition"),
        ({"all": [*WALLS, "p = 0"]}, "cannot both hold"),
        ({"all": [*WALLS, "u = 1"]}, "one condition too many"),
        ({"left": WALLS}, "right: 'v' needs"),
    ],
)
def test_conditions_are_counted_by_side(boundary, words):
    problem = flow(boundary, CHANNEL)
    with pytest.raises(ProblemError, match=words):
        solve(problem)
    assert any(words in text for text in jaxpdae.analyze(problem).errors)


def test_the_analysis_of_a_flow():
    report = jaxpdae.analyze(load("cavity"))
    assert report.time_index == 2 and report.equation_types[2] == "constraint"
    assert {side: c.given for side, c in report.conditions.items()} == dict.fromkeys(
        ["left", "right", "bottom", "top"], 2
    )
    assert report.computed_fields == ["p"] and "mean zero" in str(report)
    lost = [*MOMENTUM[:1], "dt(v) = lap(v)", "v = 0"]
    assert jaxpdae.analyze(flow({"all": WALLS}, CHANNEL, equations=lost)).time_index is None
