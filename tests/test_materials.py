"""Materials in series: each has its own slope, however the flux is typed."""

import numpy as np
import pytest
from boxes import SQUARE, plate, quietly

from jaxpdae import Problem, solve

BORDER = 0.3111
TWO = {"k": f"where(x < {BORDER}, 1, 1000)"}
THROUGH_TWO = 1 / (BORDER + (1 - BORDER) / 1000)
FOIL = "(abs(x - 0.3111) < 1e-5)"  # with a conductivity of 1e-5, its resistance is 2
LINE = {"x": [0, 1]}
ENDS = {"left": ["T = 1"], "right": ["T = 0"]}
LINE_AND_BOX = [(LINE, 20), pytest.param(SQUARE, (16, 4), marks=pytest.mark.slow)]
SIDES = ENDS | {"all": ["dn(T) = 0"]}


@pytest.mark.parametrize(("domain", "grid"), LINE_AND_BOX)
def test_the_heat_of_a_current_equals_its_work(domain, grid):
    closed = {"all": ["dn(V) = 0", "dn(T) = 0"]} if "y" in domain else {}
    problem = Problem.from_equations(
        fields=["V", "T", "J"],
        equations=[
            "div(k*grad(V)) = 0",
            "dt(T) = lap(T) + k*dot(grad(V), grad(V))",
            "J = -k*dx(V)",
        ],
        definitions=TWO,
        domain=domain | {"t": [0, 1]},
        boundary=closed | {"left": ["V = 1", "dx(T) = 0"], "right": ["V = 0", "dx(T) = 0"]},
        initial={"T": 0},
        outputs={"heat": "mean(T)", "current": "mean(-k*dx(V))", "work": "integral(k*dx(V)^2)"},
    )
    run = quietly(problem, grid=grid, times=2)
    for name in ("heat", "current", "work", "J"):
        np.testing.assert_allclose(run[name][-1], THROUGH_TWO, rtol=1e-4, err_msg=name)


def test_a_flux_that_is_a_field():
    problem = Problem.from_equations(
        fields=["T", "q"],
        equations=["q/k + dx(T) = 0", "dx(q) = 0"],
        definitions={"k": f"where({FOIL}, 1e-5, 1)"},
        domain=LINE,
        boundary=ENDS,
    )
    np.testing.assert_allclose(quietly(problem, grid=20)["q"], 1 / 3, rtol=1e-4)


@pytest.mark.parametrize(
    ("boundary", "exact"),
    [
        (ENDS, lambda x: np.sinh(1 - x) / np.sinh(1)),
        ({"left": ["T = 1", "q = 1"]}, lambda x: np.exp(-x)),
    ],
)
def test_a_fin_of_first_order_takes_its_conditions_at_either_end(boundary, exact):
    equations = ["q = -dx(T)", "dx(q) = -T"]
    fin = Problem.from_equations(
        fields=["T", "q"], equations=equations, domain=LINE, boundary=boundary
    )
    run = solve(fin, grid=40)
    np.testing.assert_allclose(run["T"][0], exact(run.x), atol=1e-4)


def test_a_flux_typed_region_by_region():
    problem = Problem.from_equations(
        fields=["T"],
        equations=[f"dx((x < {BORDER})*dx(T)) + 1000*dx((x >= {BORDER})*dx(T)) = 0"],
        domain=LINE,
        boundary=ENDS,
        outputs={"q": "at(-dx(T), 0.1)"},
    )
    assert solve(problem, grid=20)["q"][0] == pytest.approx(THROUGH_TWO, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "slope", "through"),
    [
        (f"dx(where({FOIL}, 1e-5*dx(T), dx(T))) + dyy(T)", "dx(T)", 1 / 3),
        (f"div((x < {BORDER})*grad(T)) + 1000*div((x >= {BORDER})*grad(T))", "dx(T)", THROUGH_TWO),
        # This conductivity vanishes on the right side.
        (f"div(where({FOIL}, 1e-5*T, T)*grad(T))", "T*dx(T)", 1 / 6),
    ],
)
def test_a_wall_in_a_box(equation, slope, through):
    outputs = {"q": f"at(-{slope}, 0.1, 0.5)"}
    problem = plate(f"{equation} = 0", SIDES, "1 - x", None, outputs=outputs)
    assert quietly(problem, grid=(16, 4))["q"][0] == pytest.approx(through, rel=1e-4)


@pytest.mark.parametrize(("domain", "grid"), LINE_AND_BOX)
def test_two_bodies_in_contact_share_their_heat(domain, grid):
    closed = ["dn(T) = 0", "dn(S) = 0"]
    problem = Problem.from_equations(
        fields=["T", "S"],
        equations=["k*dt(T) = lap(T)", "dt(S) = lap(S)/k"],
        definitions=TWO,
        domain=domain | {"t": [0, 1e4]},
        boundary={"all": closed} if "y" in domain else {"left": closed, "right": closed},
        initial=dict.fromkeys("TS", f"x < {BORDER}"),
    )
    run = solve(problem, grid=grid, times=2)
    for name in "TS":
        np.testing.assert_allclose(run[name][-1], BORDER / (1000 - 999 * BORDER), rtol=1e-4)


@pytest.mark.parametrize(("domain", "grid"), LINE_AND_BOX)
def test_the_slope_of_a_jump_counts(domain, grid):
    fields = "TShp"
    closed = {"all": [f"dn({name}) = 0" for name in fields]} if "y" in domain else {}
    problem = Problem.from_equations(
        fields=list(fields),
        equations=[
            "k*lap(T) + dot(grad(k), grad(T)) = 0",
            "2*lap(S) = -2*dx(S)*dx(k)/k",
            "div(k*grad(h)) - 2*dx(k) = 0",
            f"lap(p) + dx(x > {BORDER}) = 0",
        ],
        definitions=TWO,
        domain=domain,
        boundary=closed
        | {"left": [f"{name} = 1" for name in fields], "right": [f"{name} = 0" for name in fields]},
        outputs={f"q{name}": f"at(-dx({name}), 0.1{', 0.5' * bool(closed)})" for name in fields},
    )
    run = quietly(problem, grid=grid)
    found = [run[f"q{name}"][0] for name in fields]
    np.testing.assert_allclose(found, [THROUGH_TWO, THROUGH_TWO, 3 * THROUGH_TWO - 2, BORDER], 1e-5)


def test_a_density_settles_across_a_step_in_its_potential():
    problem = Problem.from_equations(
        fields=["n"],
        equations=[f"dt(n) = dx(dx(n) + n*dx(8*(x > {BORDER})))"],
        domain=LINE | {"t": [0, 20]},
        boundary={"left": ["dx(n) = 0"], "right": ["dx(n) = 0"]},
        initial={"n": 1},
    )
    settled = solve(problem, grid=40, times=2)["n"][-1]
    assert np.log(settled[0] / settled[-1]) == pytest.approx(8, abs=1e-3)
