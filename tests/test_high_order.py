"""Orders 4 and 6, measured for each kind of equation, condition and geometry."""

import jax
import numpy as np
import pytest
from problems import heat, make, mixed_form, nonlinear_flux, prescribed, relative_errors, transport

import jaxpdae
from jaxpdae import ProblemError, solve

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpdae.AccuracyWarning")]


def elliptic_with_robin():
    exact = {"u": "exp(-t)*cos(5*x)", "v": "exp(-t)*cos(5*x)/25"}
    ends = [f"dx({n}) + {n} = dx({e}) + {e}" for n, e in exact.items()]
    equations = ["dt(u) = dxx(u) + 25*v + 23*exp(-t)*cos(5*x)", "0 = dxx(v) + u"]
    left = [text.replace(" + ", " - ") for text in ends]
    return make("u v", equations, left, ends, {"u": "cos(5*x)"}, 0.2, exact=exact)


def sphere():
    exact = {"u": "sin(2*pi*x)/(2*pi*x)*exp(-0.4*pi^2*t)"}
    domain = {"geometry": "sphere", "grading": "s + s^2/2"}
    return make("u", ["dt(u) = 0.1*div(dx(u))"], [], ["u = 0"], t=0.2, domain=domain, exact=exact)


def cylinder_written_out():
    """A slab with the term u_x/x, which has its limit on the axis."""
    equation = "dt(u) = dxx(u) + dx(u)/x + (15 - 64*x^2)*exp(-t - 4*x^2)"
    exact = {"u": "exp(-t - 4*x^2)"}
    return make("u", [equation], ["dx(u) = 0"], ["dx(u) = -8*u"], t=0.2, exact=exact)


def cylinder():
    equation = "dt(u) = div(dx(u)) + (15 - 64*x^2)*exp(-t - 4*x^2)"
    more = {"domain": {"geometry": "cylinder"}, "exact": {"u": "exp(-t - 4*x^2)"}}
    return make("u", [equation], [], ["dx(u) = -8*u"], t=0.2, **more)


def ring():
    more = {"domain": {"periodic": True}, "exact": {"u": "sin(2*pi*(x - t))"}}
    return make("u", ["dt(u) + dx(u) = 0"], t=0.5, **more)


def waves():
    exact = {"s": "sin(4*(x + t)) + cos(3*(x - t))", "v": "sin(4*(x + t)) - cos(3*(x - t))"}
    ends = ["s - v = 2*cos(3*t)"], [f"v = {exact['v']}"]
    return make("s v", ["dt(s) = dx(v)", "dt(v) = dx(s)"], *ends, t=0.5, exact=exact)


def open_end():
    exact = {"u": "sin(5*(x - t))"}
    return make("u", ["dt(u) + dx(u) = 0"], ["u = -sin(5*t)"], ["dx(u) = 0"], t=0.5, exact=exact)


def layers(equation="C*dt(u) = dx(k*dx(u)) + (36/k - C)*exp(-t)*cos(6*s)"):
    """Conductivity and capacity jump at a place that is no node of an even grid."""
    definitions = {
        "k": "where(x < a, 1, 2)",
        "C": "where(x < a, 3, 1)",
        "s": "where(x < a, x, a + (x - a)/2)",
    }
    more = {"definitions": definitions, "parameters": {"a": 0.47, "b": 1.0}}
    ends = ["dx(u) = 0"], ["u = exp(-t)*cos(6*s)"]
    return make("u", [equation], *ends, t=0.2, exact={"u": "exp(-t)*cos(6*s)"}, **more)


def layers_written_out():
    return layers("C*dt(u) = k*dxx(u) + dx(k)*dx(u) + (36/k - C)*exp(-t)*cos(6*s)")


def electrode():
    """A value and a flux tie two fields together, and the flux's q vanishes at the start."""
    exact = {"a": "exp(-16*t)*sin(4*x + 1)", "b": "-exp(-16*t)*sin(4*x + 1)"}
    left = ["a = -b", "dx(a) + 2*dx(b) = -4*exp(-16*t)*cos(1)"]
    right = [f"a + t*dx(a) = {exact['a']} + t*dx({exact['a']})", f"b = {exact['b']}"]
    return make("a b", ["dt(a) = dxx(a)", "dt(b) = dxx(b)"], left, right, t=0.05, exact=exact)


KINDS = [
    heat,
    elliptic_with_robin,
    sphere,
    cylinder,
    cylinder_written_out,
    ring,
    waves,
    open_end,
    layers,
    layers_written_out,
    electrode,
    transport,
    nonlinear_flux,
    mixed_form,
    prescribed,
]


@pytest.mark.parametrize("order", [4, 6])
@pytest.mark.parametrize("build", KINDS)
def test_order(build, order):
    problem, options = build(), {"order": order, "rtol": 1e-12, "times": 3}
    runs = [solve(problem, grid=grid, **options) for grid in ((12, 24), (20, 40))[order == 4]]
    coarse, fine = (max(relative_errors(problem, run).values()) for run in runs)
    ratio = (len(runs[1].x) - 1) / (len(runs[0].x) - 1)
    assert np.log(coarse / fine) / np.log(ratio) > order - 0.3, (coarse, fine)


def test_values_slopes_integrals_and_gradients_keep_the_order():
    problem, x, errors = heat(), np.linspace(0, 1, 37), []
    decay = np.exp(-0.1 * np.pi**2)
    for grid in (8, 16):
        options = {"grid": grid, "order": 4, "rtol": 1e-11, "times": 2}
        run = solve(problem, **options)

        def total(k, options=options):
            runs = jaxpdae.sweep(problem, {"k": k[None]}, reduce="integral:u", **options)
            return runs["integral_u"][0]

        value, rate = jax.value_and_grad(total)(np.float64(1.0))
        errors.append(
            [
                np.abs(run.evaluate(0.1, x)[:, 0] - decay * np.sin(np.pi * x)).max(),
                np.abs(run.evaluate(0.1, x, 1)[:, 0] - decay * np.pi * np.cos(np.pi * x)).max(),
                abs(value - 2 / np.pi * decay),
                abs(rate + 0.2 * np.pi * decay),
            ]
        )
    assert np.log2(np.divide(*errors)).min() > 3.7


def test_a_closed_sphere_keeps_its_total_across_jumps():
    equation = "dt(u) = div(where(x < 0.3, 1, 0.1)*(1 + u)*dx(u) - x*(1 - x)*u)"
    more = {"domain": {"geometry": "sphere"}, "parameters": {"c": 1.0}}
    problem = make("u", [equation], [], ["dx(u) = 0"], {"u": "c*(x < 0.7)"}, **more)
    runs = jaxpdae.sweep(problem, {"c": [1.0]}, reduce="integral:u", order=6, grid=24)
    assert runs["integral_u"][0] == pytest.approx(0.7**3 / 3, rel=1e-9)


def test_edges_follow_a_jump_that_a_parameter_moves():
    problem, options = layers(), {"order": 6, "grid": 24, "times": 2, "rtol": 1e-9}
    run = solve(problem, {"a": 0.31}, **options)
    assert np.abs(run.x - 0.31).min() < 1e-15 and relative_errors(problem, run)["u"] < 1e-6
    with pytest.raises(ProblemError, match="'a', which moves"):
        jax.grad(lambda a: solve(problem, {"a": a}, **options).u.sum())(0.31)
    with pytest.raises(ProblemError, match="'a', which moves"):
        jaxpdae.sweep(problem, {"a": [0.3, 0.4]}, **options)
    runs = jaxpdae.sweep(problem, {"b": [1.0]}, params={"a": 0.31}, **options)
    np.testing.assert_allclose(runs.u[0], run.u, atol=1e-9)


def test_a_saved_solution_keeps_its_elements(tmp_path):
    run = solve(heat(), order=6, grid=12, times=2, rtol=1e-9)
    run.save(tmp_path / "run.nc")
    exact = np.sin(0.3 * np.pi) * np.exp(-(np.pi**2) * np.array([0.1, 0.03]))
    found = jaxpdae.load_solution(tmp_path / "run.nc").evaluate([0.1, 0.03], 0.3)
    np.testing.assert_allclose(found[:, 0], exact, rtol=1e-5)


def test_pdepe_answers_on_its_own_mesh():
    x, t = np.linspace(0, 1, 21), np.array([0, 0.1])
    u = jaxpdae.pdepe(
        0,
        lambda x, t, u, ux: (1, ux, 0),
        lambda x: jax.numpy.sin(np.pi * x),
        lambda xl, ul, xr, ur, t: (ul, 0, ur, 0),
        x,
        t,
        order=6,
    )
    np.testing.assert_allclose(u[1, :, 0], np.sin(np.pi * x) * np.exp(-0.1 * np.pi**2), atol=1e-6)


def test_an_unresolved_layer_is_reported():
    problem = make("u", ["dt(u) = 1e-5*dxx(u) - u"], ["u = 1"], ["dx(u) = 0"], {"u": 0})
    assert "'u' has a layer" in solve(problem, order=4, grid=20, times=2).warnings[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": 3}, "2, 4 or 6"),
        ({"order": 4, "method": "splitting"}, "the paper's"),
        ({"order": 4, "convection": "upwind"}, "first order"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ProblemError, match=cause):
        solve(heat(), **options)
