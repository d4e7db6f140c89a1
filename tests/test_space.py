"""Orders in space, conservation, and boundary conditions."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import error, heat, make, mixed_form, nonlinear_flux, transport
from scipy.linalg import expm

import jaxpdae


@pytest.mark.parametrize(
    ("build", "convection", "order"),
    [
        (transport, "auto", 2),
        (transport, ["backward", "forward"], 1),
        (nonlinear_flux, "auto", 2),
        (mixed_form, "auto", 2),
    ],
)
def test_order(build, convection, order):
    study = jaxpdae.converge(build(), grids=[80, 160], convection=convection, rtol=1e-9)
    np.testing.assert_allclose(list(study.orders.values()), order, atol=0.15)


def test_layered_medium_conserves_mass_and_keeps_the_flux_continuous():
    equations = ["dt(u) = dx(where(x < 0.5, 1, 10)*dx(u))"]
    ends = ["dx(u) = -q"], ["10*dx(u) = -q"]
    problem = make("u", equations, *ends, {"u": "x"}, t=5, parameters={"q": 1.0})
    solution = jaxpdae.solve(problem, grid=20)
    np.testing.assert_allclose(np.trapezoid(solution["u"], solution.x), 0.5, rtol=1e-12)
    slopes = solution.evaluate(5.0, [0.48, 0.52], derivative=1)[:, 0]
    np.testing.assert_allclose(slopes, [-1, -0.1], rtol=1e-6)


def test_dominant_convection_does_not_wiggle():
    problem = make("u", ["dt(u) + dx(u) = 1e-5*dxx(u)"], ["u = 1"], ["u = 0"], {"u": 0}, t=2)
    u = jaxpdae.solve(problem, grid=50, rtol=1e-4)["u"]
    assert -0.02 < u.min() and u.max() < 1.02
    np.testing.assert_allclose(u[-1, :-2], 1, atol=5e-3)


def test_equations_may_be_mixed_and_reordered():
    equations = ["dt(u) + 2*dt(v) = dxx(u) + 2*dxx(v) + u - v", "dt(u + 2*v) = dxx(u + 2*v)"]
    exact = dict.fromkeys("uv", "sin(pi*x)*exp(-pi^2*t)")
    problem = make("v u", equations, ["u = 0"], ["u = 0"], {"u": "sin(pi*x)"}, t=0.1, exact=exact)
    assert error(problem, jaxpdae.solve(problem)).max() < 2e-5


def test_many_coupled_fields():
    n = 12
    coupling = np.random.default_rng(0).normal(size=(n, n)) / 4
    names = [f"u{j}" for j in range(n)]
    problem = jaxpdae.Problem.from_functions(
        lambda t, x, u, ut, ux, uxx, p: ut - uxx / np.pi**2 - p @ u,
        fields=names,
        parameters=coupling,
        domain={"x": [0, 1], "t": [0, 1]},
        boundary=dict.fromkeys(["left", "right"], lambda t, u, ux, p: u),
        initial=dict.fromkeys(names, "sin(pi*x)"),
    )
    expected = expm(coupling - np.eye(n)).sum(axis=1)
    np.testing.assert_allclose(jaxpdae.solve(problem, grid=100).u[-1, 50], expected, atol=2e-4)


def test_evaluate_between_nodes_and_frames():
    solution = jaxpdae.solve(heat(), times=[0.1])
    decay = np.exp(-(np.pi**2) * 0.0123)
    assert solution.evaluate(0.0123, 0.3141)[0] == pytest.approx(
        decay * np.sin(0.3141 * np.pi), abs=1e-5
    )
    assert solution.evaluate(0.0123, 0.0, 1)[0] == pytest.approx(decay * np.pi, abs=1e-4)


def test_pdepe_with_an_elliptic_component_in_a_cylinder():
    def pde(x, t, u, dudx):
        return [1, 0], dudx, [0, -4 - u[0] + x**2 + 4 * t]

    def ends(xl, ul, xr, ur, t):
        return [0, 0], [1, 1], [-2, ur[1] - 1], [1, 0]

    x, t = np.linspace(0, 1, 21), np.linspace(0, 1, 3)
    u = jaxpdae.pdepe(1, pde, lambda x: jnp.array([x**2, 0.0]), ends, x, t)
    expected = np.stack(np.broadcast_arrays(x**2 + 4 * t[:, None], x**2), axis=-1)
    np.testing.assert_allclose(u, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("equation", "left", "right", "message"),
    [
        ("dt(u) = dxx(u)", ["u = 0"], [], "'u' has a second derivative .* none on the right"),
        (
            "dt(u) = dxx(u)",
            ["u = 0", "dx(u) = 1"],
            ["u = 0"],
            "left condition .* on 'u' is surplus",
        ),
        ("dx(u) = u", [], [], "'u' has a first derivative"),
        ("dt(u) + dx(u) = 0", [], ["u = 0"], "1 wave.* of 'u' enter on the left, but 0"),
    ],
)
def test_missing_and_surplus_conditions(equation, left, right, message):
    with pytest.raises(jaxpdae.ProblemError, match=message):
        jaxpdae.solve(make("u", [equation], left, right, {"u": "x"}), grid=8, convection="upwind")


def test_a_flow_that_turns_inward_is_reported():
    problem = make("u", ["dt(u) + (1 - 2*t)*dx(u) = 0"], ["u = 0"], [], {"u": "x"})
    solution = jaxpdae.solve(problem, grid=20, convection="upwind", throw=False)
    assert solution.status == jaxpdae.Status.INFLOW
    assert solution.t_end == pytest.approx(0.52)
