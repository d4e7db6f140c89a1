"""Python functions as parameters of text equations, against the same laws typed out."""

import warnings
from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxpdae
from jaxpdae import Problem, ProblemError, solve

SMALL = {"grid": 8, "times": 3, "rtol": 1e-8}
SQUARE = {"x": [0, 1], "y": [0, 1]}


def network(seed=0, inputs="scalar", outputs="scalar", **options):
    return eqx.nn.MLP(inputs, outputs, 4, 1, jnp.tanh, key=jax.random.key(seed), **options)


def typed(net, *arguments):
    """Write a network of one hidden layer out as text."""
    first, last = net.layers
    terms = [repr(float(last.bias[0]))]
    for row, bias, weight in zip(first.weight, first.bias, last.weight[0], strict=True):
        inner = " + ".join(f"{float(w)!r}*{a}" for w, a in zip(row, arguments, strict=True))
        terms.append(f"{float(weight)!r}*tanh({inner} + {float(bias)!r})")
    return f"({' + '.join(terms)})"


def quietly(problem, params=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxpdae.AccuracyWarning)
        return solve(problem, params, **SMALL | options)


def slab(equation, parameters=None, **keys):
    usual = {
        "domain": {"x": [0, 1], "t": [0, 0.2]},
        "boundary": {"left": ["dx(c) = 0"], "right": ["c = 1"]},
        "initial": {"c": "x^2"},
    }
    return Problem.from_equations(
        fields=["c"], equations=[equation], parameters=parameters, **usual | keys
    )


@cache
def closure():
    return slab("dt(c) = dx(exp(D(c))*dx(c))", {"D": network()}, outputs={"uptake": "mean(c)"})


def uptake(net):
    return quietly(closure(), {"D": net})["uptake"][-1]


def test_a_network_is_its_formula_and_other_weights_compile_nothing(caplog):
    first = quietly(closure())
    other = network(1)
    with jax.log_compiles():
        found = quietly(closure(), {"D": other})
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    expected = quietly(slab(f"dt(c) = dx(exp({typed(other, 'c')})*dx(c))"))
    np.testing.assert_allclose(found.u, expected.u, atol=1e-7)
    assert np.abs(found.u - first.u).max() > 1e-3
    assert isinstance(found.params["D"], eqx.nn.MLP) and found.params["D"](0.3) == other(0.3)


@pytest.mark.slow
def test_a_saved_run_keeps_the_weights_and_goes_on(tmp_path):
    quietly(closure(), {"D": network(1)}, times=[0.1]).save(tmp_path / "run.nc")
    saved = jaxpdae.load_solution(tmp_path / "run.nc")
    later = quietly(closure(), saved.params, initial=saved, times=[0.2])
    whole = quietly(closure(), {"D": network(1)})
    np.testing.assert_allclose(later.u[-1], whole.u[-1], atol=1e-7)


@pytest.mark.slow
def test_the_gradient_by_the_weights_matches_differences():
    net, direction = network(), eqx.filter(network(2), eqx.is_array)
    gradient = eqx.filter_grad(uptake)(net)
    slope = sum(map(jnp.vdot, *map(jax.tree.leaves, (gradient, direction))))
    ahead, behind = (
        uptake(eqx.apply_updates(net, jax.tree.map(lambda a, h=h: h * a, direction)))
        for h in (1e-4, -1e-4)
    )
    assert float(slope) == pytest.approx(float(ahead - behind) / 2e-4, rel=1e-4)


@pytest.mark.slow
def test_a_sweep_over_weights_and_the_analysis():
    scales, own = np.array([1.0, 2.0]), closure().parameters["D"]
    stacked = jax.tree.map(lambda a: np.multiply.outer(scales, a), own)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxpdae.AccuracyWarning)
        runs = jaxpdae.sweep(closure(), {"D": stacked}, reduce="final:uptake", **SMALL)
        each = [jax.tree.map(lambda a, s=s: s * a, own) for s in scales]
        listed = jaxpdae.sweep(closure(), {"D": each}, reduce="final:uptake", **SMALL)
    for found in (runs, listed):
        np.testing.assert_allclose(found["final_uptake"], list(map(uptake, each)), rtol=1e-7)
    assert jaxpdae.analyze(closure(), grid=8).time_index == 0


class Series(eqx.Module):
    """It has a whole number and a text for leaves, which JAX must not trace."""

    weights: jax.Array
    degree: int
    kind: str

    def __call__(self, s):
        assert self.kind == "powers"
        return sum(self.weights[k] * s**k for k in range(self.degree + 1))


@pytest.mark.slow
def test_functions_stand_wherever_an_expression_may():
    def bath(parameters, h, rate, series):
        return Problem.from_equations(
            fields=["c"],
            scalars=["V"],
            equations=[f"dt({series('c')}) = dxx(c) - sink", f"dt(V) = -at({h('c', 'V')}, 1)"],
            parameters=parameters,
            definitions={"sink": f"{rate('c', 'V')}^2"},
            domain={"x": [0, 1], "t": [0, 0.3]},
            boundary={"left": ["dx(c) = 0"], "right": [f"dx(c) = {h('c', 'V')}"]},
            initial={"c": f"0.1*{series('x')}", "V": series("0.5")},
            outputs={"lost": f"integral({rate('c', 'V')})"},
        )

    net, series = network(inputs=2, outputs=1), Series(jnp.array([0, 1.0, 0.3]), 2, "powers")
    functions = {"h": lambda c, V: 2 * (V - c), "R": net, "S": series}
    called = bath(functions, "h({}, {})".format, "R({}, {})".format, "S({})".format)
    text = bath(None, "2*({1} - {0})".format, Partial(typed, net), "({0} + 0.6*{0}^2)".format)
    other = {"S": Series(jnp.array([0, 1.0, 0.6]), 2, "powers")}
    found, expected = quietly(called, other, event="V - 0.6"), quietly(text, event="V - 0.6")
    assert found.t_end < 0.3
    np.testing.assert_allclose(found.t_end, expected.t_end, rtol=1e-6)
    np.testing.assert_allclose(found.u_end, expected.u_end, atol=1e-7)
    np.testing.assert_allclose(found["lost"][0], expected["lost"][0])
    with pytest.raises(ProblemError, match="own function with other arrays"):
        solve(called, {"S": Series(series.weights, 1, "powers")})


def layers(edge, x):
    return jnp.where(x < edge, 1.0, 4.0)


def in_series(edge):
    return 1 / (edge + (1 - edge) / 4)


@pytest.mark.parametrize("form", ["dx(k(x)*dx(c)) = 0", "k(x)*dxx(c) + dx(k(x))*dx(c) = 0"])
def test_a_jump_in_a_function_is_found_between_the_nodes(form):
    ends = {"left": ["c = 0"], "right": ["c = 1"]}
    wall = slab(form, {"k": Partial(layers, 0.33)}, domain={"x": [0, 1]}, boundary=ends)
    run = solve(wall, {"k": Partial(layers, 0.41)}, grid=8)
    assert run["c"][-1, 1] * 8 == pytest.approx(in_series(0.41), rel=1e-6)


@pytest.mark.parametrize("shares", [1, pytest.param(80, marks=pytest.mark.slow)])
def test_a_short_pulse_in_a_function_is_not_stepped_over(shares):
    def pulse(start, t):
        return sum([jnp.where((t > start) & (t < start + 1e-5), 1e5 / shares, 0.0)] * shares)

    closed = {"all": ["dx(c) = 0"]}
    tank = slab(
        "dt(c) = dxx(c) + q(t)", {"q": Partial(pulse, 0.05)}, boundary=closed, initial={"c": 0}
    )
    np.testing.assert_allclose(quietly(tank, {"q": Partial(pulse, 0.13)})["c"][-1], 1, rtol=1e-6)


@pytest.mark.slow
def test_the_slope_of_a_jump_that_cannot_be_seen_is_not_lost():
    def potential(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + (x > 0.44), 0 * x)

    ends = {"left": ["dx(c) = 0"], "right": ["c = 0"]}
    sheet = slab("dxx(c) + dx(V(x)) = 0", {"V": potential}, domain={"x": [0, 1]}, boundary=ends)
    assert quietly(sheet, grid=50, times=None)["c"][-1, 0] == pytest.approx(2 * 0.56, abs=0.03)


@pytest.mark.slow
def test_a_box_takes_a_network_and_layers():
    def plate(law, k, parameters=None):
        return slab(
            f"div(exp({law})*{k}*grad(c)) = 0",
            parameters,
            domain=SQUARE,
            boundary={"left": ["c = 0"], "right": ["c = 1"], "all": ["dn(c) = 0"]},
        )

    net, options = network(inputs=2), {"grid": 6, "times": None}
    called = plate("D(c, y)", "k(x)", {"D": network(3, inputs=2), "k": Partial(layers, 0.3)})
    found = quietly(called, {"D": net, "k": Partial(layers, 0.41)}, **options)
    expected = quietly(plate(typed(net, "c", "y"), "where(x < 0.41, 1, 4)"), **options)
    np.testing.assert_allclose(found.u, expected.u, atol=1e-6)


@pytest.mark.slow
def test_an_iteration_in_python_is_one_operation():
    def root(c):
        guess = 1 + c
        for _ in range(20):
            guess = (guess + (1 + c) / guess) / 2
        return guess

    tank = slab("dt(c) = r(c)", {"r": root}, boundary={}, initial={"c": 0})
    np.testing.assert_allclose(quietly(tank)["c"][-1], 1.1**2 - 1, rtol=1e-7)


class Linear(NamedTuple):
    slope: float

    def __call__(self, c):
        return self.slope * c


def test_a_problem_with_a_function_has_no_text_to_be_cached_by():
    for function in (Linear(1.0), jnp.sin, Partial(layers, 0.3), network()):
        assert slab("dt(c) = dxx(c) - r(c)", {"r": function}).text is None


@pytest.mark.parametrize(
    ("term", "function", "words"),
    [
        ("r", jnp.sin, r"Write r\(...\)"),
        ("r(c)", np.sin, "use jax.numpy"),
        ("r(c)", lambda c: 1.0 if c > 0 else 0.0, "in place of 'if'"),
        ("r(c, x)", jnp.sin, r"with 2 number\(s\)"),
        ("r(c)", lambda c, T: c * T, "missing 1 required"),
        ("r(c)", network(outputs=2), r"shape \(2,\)"),
        ("r(c)", lambda c: 1j * c, "complex"),
        ("r(c)", Partial(layers, np.nan), "not finite"),
        ("r(c)", Partial(layers, jax.random.key(0)), "random key"),
    ],
)
def test_a_function_that_cannot_be_called_is_refused(term, function, words):
    with pytest.raises(ProblemError, match=words):
        slab(f"dt(c) = dxx(c) - {term}", {"r": function})


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"r": Partial(jnp.multiply, 0.3)}, "build another problem"),
        ({"r": 0.3}, "list of its 1 array"),
        ({"r": Partial(layers, np.ones(2))}, "an array of 'r'"),
        ({"a": jnp.sin}, "no Python function in this problem"),
        ({"k": jnp.sin}, "no Python function in this problem"),
    ],
)
def test_only_the_arrays_can_be_overridden(params, words):
    table = jaxpdae.Table(at=[0, 1], values=[1, 2])
    problem = slab("dt(c) = a*dxx(c) - r(x)*k(c)", {"r": Partial(layers, 0.3), "a": 1, "k": table})
    with pytest.raises(ProblemError, match=words):
        solve(problem, params)


def test_another_precision_than_it_was_traced_in_is_refused():
    with jax.enable_x64(False):
        problem = slab("dt(c) = dxx(c) - r(c)", {"r": network(dtype=jnp.float32)})
    with pytest.raises(ProblemError, match="before you build the problem"):
        quietly(problem)
