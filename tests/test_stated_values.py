"""[initial], [guess] and [exact] mean the same on a line and in a box."""

import jax.numpy as jnp
import numpy as np
import pytest
from boxes import SQUARE, quietly

from jaxpdae import Problem, ProblemError, Table
from jaxpdae._problem.profiles import values_at_nodes
from jaxpdae._runs.exact import exact_errors

LINE = {"x": [0, 1]}
DOMAINS = pytest.mark.parametrize("domain", [LINE, SQUARE], ids=["line", "box"])


def decaying(domain, start=1, **more):
    return Problem.from_equations(
        fields=["u"],
        scalars=["V"],
        equations=["dt(u) = -u", "dt(V) = 1"],
        domain=domain | {"t": [0, 1]},
        initial={"u": start, "V": 0},
        **more,
    )


@pytest.fixture(scope="module", params=[LINE, SQUARE], ids=["line", "box"])
def solved(request):
    return request.param, quietly(decaying(request.param), grid=8, times=3)


def test_fields_and_scalars_are_compared_with_their_exact_values(solved):
    domain, run = solved
    problem = decaying(domain, exact={"u": "exp(-t) + x", "V": "3*t"})
    errors = exact_errors(problem, run, final=False)
    np.testing.assert_allclose(errors["V"], -2 * run.t, atol=1e-6)
    np.testing.assert_allclose(np.moveaxis(errors["u"], 1, -1) + run.x, 0, atol=1e-4)
    assert exact_errors(problem, run, final=True)["V"] == pytest.approx([-2])


@pytest.mark.parametrize(
    ("given", "node", "value", "tolerance"),
    [
        ("sin(x - 0.5)/(x - 0.5)", 4, 1, 1e-9),
        ("1e6*x*log(x)", 0, 0, 0),
        ("dx(abs(x - 0.3)^3) + dt(t^2)", 4, 2.12, 1e-12),
        (Table(x=[0, 1], values=[1, 3]), 4, 2, 1e-12),
        (lambda t, x, params: t + jnp.ravel(x)[0], 4, 1.5, 1e-12),
    ],
)
def test_exact_values_in_each_form_and_with_their_limits(solved, given, node, value, tolerance):
    domain, run = solved
    form = decaying(domain, exact={"u": given})._form
    values = values_at_nodes(form.values.exact[0], 0, run._origin.axes, run.params, [1.0])
    np.testing.assert_allclose(values[0, node], value, rtol=0, atol=tolerance)


@DOMAINS
def test_a_guess_at_the_nodes_brings_its_grid(domain):
    problem = Problem.from_equations(
        fields=["u"],
        equations=["u^2 = 4"],
        domain=domain,
        guess={"u": -np.ones((9,) * len(domain))},
    )
    np.testing.assert_allclose(quietly(problem)["u"][0], np.full((9,) * len(domain), -2))


@DOMAINS
@pytest.mark.parametrize(
    ("start", "words"), [([1, np.nan], "finite numbers"), (["a", "b"], "array of numbers")]
)
def test_a_bad_array_is_refused(domain, start, words):
    with pytest.raises(ProblemError, match=rf"\[initial\] u: .*{words}"):
        decaying(domain, start)


@DOMAINS
def test_a_pulse_in_a_tabulated_start_keeps_its_amount_or_is_warned_of(domain):
    problem = Problem.from_equations(
        fields=["u"],
        equations=["dt(u) = lap(u)"],
        domain=domain | {"t": [0, 0.1]},
        boundary={"all": ["dn(u) = 0"]},
        initial={"u": Table(x=[0, 0.5, 0.503, 0.506, 1], values=[0, 0, 1, 0, 0])},
        outputs={"amount": "mean(u)"},
    )
    run = quietly(problem, grid=16, times=2)
    assert run.warnings or run["amount"][-1] == pytest.approx(0.003, rel=1e-4)
