"""The paper's schemes have no error estimate, but must not step over a blow-up."""

import numpy as np
import pytest
from boxes import quietly
from problems import make

import jaxpdae
from jaxpdae import Status
from jaxpdae._space.system import system_for

HELD = ["u = 0"], ["u = 0"]
OPTIONS = {"grid": 16, "method": "splitting", "times": 3, "throw": False}


@pytest.fixture(scope="module")
def problem():
    parameters = {"D": 0.18, "k": 20.0, "g": 0.0}
    equation = "dt(u) = D*dxx(u) + k*u^2 + g*u"
    return make("u", [equation], *HELD, {"u": "sin(pi*x)"}, parameters=parameters)


@pytest.mark.parametrize("k", [12, 20, 50, 1000])
def test_an_early_blow_up_is_reported(problem, k):
    """By Kaplan's argument it comes before the pole of a' = k a^2 - D pi^2 a, from a = pi/4."""
    run, decay = quietly(problem, {"k": k}, **OPTIONS), 0.18 * np.pi**2
    assert run.status == Status.UNRESOLVED
    assert run.t_end < -np.log(1 - decay / (k * np.pi / 4)) / decay


def test_growth_that_diffusion_holds_in_check_is_no_blow_up(problem):
    """The reaction alone would outpace the step of 1/32."""
    run = quietly(problem, {"k": 0, "g": 50, "D": 5.2}, **OPTIONS)
    assert run.ok and run["u"][-1].max() == pytest.approx(np.exp(50 - 5.2 * np.pi**2), rel=0.25)
    assert quietly(problem, {"k": 0, "g": 50, "D": 1}, **OPTIONS).status == Status.UNRESOLVED


@pytest.mark.parametrize(
    "equations",
    [
        ["dt(u) = 0.1*dxx(u) + k*v^2", "0.1*dxx(v) + k*u^2 = dt(v)"],
        ["dt(u) = 0.1*dxx(u) + v", "v = k*u^2"],
    ],
)
@pytest.mark.slow
def test_a_blow_up_through_another_field(equations):
    fields = "uv" if "dt(v)" in equations[1] else "u"
    ends, start = [f"{name} = 0" for name in fields], dict.fromkeys(fields, "sin(pi*x)")
    problem = make("u v", equations, ends, ends, start, parameters={"k": 50.0})
    options = OPTIONS | {"method": "linearly-implicit"}
    assert quietly(problem, **options).status == Status.UNRESOLVED
    assert quietly(problem, {"k": -1e3 if fields == "u" else 0.5}, **options).ok


@pytest.mark.slow
def test_members_in_lanes_end_as_they_do_alone(problem):
    rates = np.geomspace(0.1, 1000, 32)
    runs = jaxpdae.sweep(problem, {"k": rates}, chunk=32, **OPTIONS)
    assert runs.status.tolist() == [quietly(problem, {"k": k}, **OPTIONS).status for k in rates]
    assert runs.ok[rates < 1].all() and not runs.ok[rates > 5].any()


@pytest.mark.slow
def test_a_blow_up_through_an_end():
    """The mean obeys m' >= k m^2 for k > 0, so it has a pole before t = 1/k."""
    equation, right = "dt(u) = dxx(u)", "dx(u) = k*u^2"
    problem = make("u", [equation], ["dx(u) = 0"], [right], {"u": 1}, parameters={"k": 1.0})
    rates = np.array([-100, -3, 0.1, 0.3, *np.geomspace(1.01, 100, 28)])
    runs = jaxpdae.sweep(problem, {"k": rates}, chunk=32, **OPTIONS)
    assert runs.ok.tolist() == (rates < 1).tolist()


def test_a_constraint_of_index_two_holds_a_reaction_in_check():
    problem = make("u v", ["dt(u) = dxx(u) + 100*u + v", "0 = u - sin(pi*x)*exp(-t)"], initial={})
    run = quietly(problem, **OPTIONS | {"method": "linearly-implicit"})
    assert run.ok and run["u"][-1].max() == pytest.approx(np.exp(-1))


def test_a_problem_without_reactions_is_not_checked():
    problem = jaxpdae.load("plasma")
    assert not system_for(problem._form, problem.parameters, ("auto",) * 4, True).growth.is_possible
