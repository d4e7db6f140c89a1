"""Capacities and sources that act in a narrow range of an unknown, and jumps under dt."""

import jax
import numpy as np
import pytest
from boxes import plate, quietly
from scipy.optimize import brentq
from scipy.special import erf, erfc

from jaxpdae import Problem, ProblemError, Table, solve

WINDOW = "(1 + L/0.01*(abs(T - Tm) < 0.005))*dt(T)"
CLOSED = {"all": ["dn(T) = 0"]}
TIMES = [0.25, 3.0, 6.0, 7.0]
MELTING = [0.25, 0.5, 1.0, 2.0]  # at those times, heated at the rate 1 with a latent heat of 5


def heated(stored, **more):
    return Problem.from_equations(
        fields=["T"],
        equations=[f"{stored} = dxx(T) + 1"],
        parameters={"L": 5.0, "Tm": 0.5} | more,
        domain={"x": [0, 1], "t": [0, 7]},
        boundary={"left": ["dx(T) = 0"], "right": ["dx(T) = 0"]},
        initial={"T": 0},
    )


@pytest.mark.parametrize(
    "stored",
    [
        "(1 + L/(0.001*sqrt(pi))*exp(-((T - Tm)/0.001)^2))*dt(T)",
        pytest.param("(1 + L/2e-4*exp(-abs(T - Tm)/1e-4))*dt(T)", marks=pytest.mark.slow),
        pytest.param("dt(H(T))", marks=pytest.mark.slow),
    ],
)
def test_even_heating_does_not_step_over_the_latent_heat(stored):
    enthalpy = Table(at=[-1, 0.499, 0.501, 9], values=[-1, 0.499, 5.501, 14])
    run = quietly(heated(stored, H=enthalpy), grid=8, times=TIMES)
    np.testing.assert_allclose(run["T"][:, 0], MELTING, atol=1e-3)


@pytest.mark.slow
def test_the_gradient_by_latent_heat_and_melting_point():
    problem = heated(WINDOW)
    found = jax.jacfwd(lambda p: solve(problem, p, grid=8, times=TIMES)["T"][:, 0])(
        {"L": 5.0, "Tm": 0.5}
    )
    np.testing.assert_allclose(found["L"], [0, -0.001, -1, -1], atol=1e-4)
    np.testing.assert_allclose(found["Tm"], [0, 0.998, 0, 0], atol=1e-3)


def test_water_freezes_as_in_neumanns_solution():
    ice, water, latent, end = 2.2 / 2.1e6, 0.6 / 4.2e6, 3.34e8, 7200

    def imbalance(s):
        drawn = 2.2 * 20 * np.exp(-(s**2) / ice) / erf(s / ice**0.5) / (np.pi * ice) ** 0.5
        fed = 0.6 * 10 * np.exp(-(s**2) / water) / erfc(s / water**0.5) / (np.pi * water) ** 0.5
        return drawn - fed - latent * s

    problem = Problem.from_equations(
        fields=["T"],
        equations=[
            "(where(T < Tm, 2.1e6, 4.2e6) + L/0.1*(abs(T - Tm) < 0.05))*dt(T)"
            " = dx(where(T < Tm, 2.2, 0.6)*dx(T))"
        ],
        parameters={"Tm": 273.15, "L": latent},
        domain={"x": [0, 0.2], "t": [0, end]},
        boundary={"left": ["T = Tm - 20"], "right": ["dx(T) = 0"]},
        initial={"T": "Tm + 10"},
    )
    run = quietly(problem)
    front, s = brentq(imbalance, 1e-6, 1e-3), run.x / (2 * end**0.5)
    frozen = 20 * erf(s / ice**0.5) / erf(front / ice**0.5) - 20
    liquid = 10 - 10 * erfc(s / water**0.5) / erfc(front / water**0.5)
    np.testing.assert_allclose(run["T"][-1] - 273.15, np.where(s < front, frozen, liquid), atol=0.1)
    assert run.stats["steps"] < 2000


@pytest.mark.slow
def test_a_box_keeps_its_latent_heat():
    stored = "T + 2.5*tanh((T - 0.5)/0.002)"
    sides = CLOSED | {"left": ["dn(T) = 2"]}
    problem = plate(f"dt({stored}) = lap(T)", sides, "0", 4, outputs={"H": f"integral({stored})"})
    run = solve(problem, grid=(8, 4), times=2)
    assert run["H"][-1] - run["H"][0] == pytest.approx(8, rel=1e-4)


@pytest.mark.parametrize(
    ("stored", "where"), [("T + 5*(T > 0.5)", "T = 0.5"), ("(1 + (t > 0.3))*T", "t = 0.3")]
)
def test_a_box_refuses_the_rate_of_a_jump(stored, where):
    with pytest.raises(ProblemError, match=f"under dt jumps at {where}"):
        solve(plate(f"dt({stored}) = lap(T)", CLOSED, "0", 1), grid=8)


def test_a_source_that_a_scalar_carries_past_is_not_stepped_over():
    problem = Problem.from_equations(
        fields=["T"],
        scalars=["s"],
        equations=["dt(T) = dxx(T) + exp(-((x - s)/0.05)^2)", "dt(s) = 1"],
        domain={"x": [0, 1], "t": [0, 100]},
        boundary={"left": ["dx(T) = 0"], "right": ["dx(T) = 0"]},
        initial={"T": 0, "s": -20},
    )
    found = solve(problem, grid=100, times=2)["T"][-1]
    np.testing.assert_allclose(found, 0.05 * np.pi**0.5, rtol=1e-4)


def test_a_reaction_in_a_narrow_range_of_temperature():
    problem = Problem.from_equations(
        fields=["T", "c"],
        equations=["dt(T) = lap(T) + 1", "dt(c) = lap(c) + 100*((T > 0.495) & (T < 0.505))"],
        domain={"x": [0, 1], "y": [0, 1], "t": [0, 7]},
        boundary={"all": ["dn(T) = 0", "dn(c) = 0"]},
        initial={"T": 0, "c": 0},
    )
    np.testing.assert_allclose(solve(problem, grid=8, times=2)["c"][-1], 1, rtol=1e-3)


@pytest.mark.slow
def test_a_soil_in_a_box_takes_up_water_until_it_is_saturated():
    equation = "dt(where(T < 0, 0.3*exp(2*T), 0.3)) = div(where(T < 0, exp(2*T), 1)*grad(T))"
    sides = CLOSED | {"left": ["T = 0.5"]}
    run = solve(plate(equation, sides, "-1", 2), grid=(16, 4), times=2)
    np.testing.assert_allclose(run["T"][-1], 0.5, atol=1e-4)


@pytest.mark.slow
def test_a_melting_point_that_varies_with_the_place():
    run = quietly(heated("(1 + 2500*(abs(T - 0.5 - 0.1*x) < 1e-3))*dt(T)"), grid=4, times=[7.0])
    np.testing.assert_allclose(np.trapezoid(run["T"][-1], run.x), 2, rtol=5e-3)
