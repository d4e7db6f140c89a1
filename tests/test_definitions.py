"""Definitions with arguments."""

import numpy as np
import pytest

import jaxpdae
from jaxpdae._graph.nodes import Shapes
from jaxpdae._problem.expressions import Scope

DEFINITIONS = {
    "twice(u)": "2*U(u)",  # before what it calls
    "U(s)": "1 - s^2",
    "k": "1 + u",
    "f(u, p)": "k*u - p",
    "swapped( p , u )": "f(u, p)",
    "power(s, n)": "s^-n",
    "wave(x, t)": "sin(x - p*t)",
    "slope(x)": "dx(sin(x))",
    "flux(D, c)": "-D*grad(c)",
    "curved(s)": "dx(s)",
    "up_to(a)": "integral(u, 0, a)",
    "one(s)": 1,
    "sign(s)": "tanh(s/p)",
    "μ(τ)": "τ²",
    "mean": "mean(U(u))",
}


def scope(definitions=DEFINITIONS, axes=1):
    return Scope("test", ["u", "v"], {"p": 2.0}, definitions, axes=axes)


@pytest.mark.parametrize(
    ("call", "typed", "axes"),
    [
        ("U(u + v)", "1 - (u + v)^2", 1),
        ("twice(U(v))", "2*(1 - (1 - v^2)^2)", 1),
        ("f(v, 3)", "(1 + u)*v - 3", 1),  # k keeps the field u
        ("f(p, u)", "(1 + u)*p - u", 1),
        ("swapped(u, p)", "(1 + u)*p - u", 1),
        ("power(u, 2) + power(2, 2)", "u^-2 + 0.25", 1),
        ("wave(t, x)", "sin(t - p*x)", 1),
        ("slope(x)", "dx(sin(x))", 1),
        ("curved(dx(u))", "dxx(u)", 1),
        ("curved(dx(u))", "dx(dx(u))", 2),
        ("div(flux(k, v))", "div(-(1 + u)*grad(v))", 2),
        ("up_to(x) + up_to(p)", "integral(u, 0, x) + integral(u, 0, p)", 1),
        ("one(u) + sign(v) + μ(u)", "1 + tanh(v/p) + u^2", 1),
        ("mean", "mean(1 - u^2)", 1),
    ],
)
def test_a_call_gives_the_graph_of_the_typed_text(call, typed, axes):
    definitions = {key: text for key, text in DEFINITIONS.items() if axes == 1 or "up_" not in key}
    names, shapes = scope(definitions, axes), Shapes()
    first, second = names.parse(call, "here"), names.parse(typed, "here")
    assert shapes.of(first) is shapes.of(second)
    assert (first.uses, first.order) == (second.uses, second.order)


DOUBLING = {f"f{k + 1}(s)": f"f{k}(s + 1) + f{k}(s + 2)" for k in range(60)} | {"f0(s)": "s"}
COPIES = dict(list(DOUBLING.items())[:10]) | {f"g{k}": f"f10({k})" for k in range(100)}


@pytest.mark.parametrize(
    ("definitions", "text", "message"),
    [
        ({}, "U(u, v)", r"'U\(s\)' takes 1 argument\(s\), but has 2"),
        ({}, "f(u)", r"'f\(u, p\)' takes 2 argument\(s\), but has 1"),
        ({}, "2*U", r"'U' is defined with arguments. Write U\(s\)"),
        ({}, "s", "unknown name 's'"),
        ({}, "twise(u)", "unknown function 'twise'. Did you mean 'twice'"),
        ({}, "up_to(u)", "a place in 'integral' must be"),
        ({}, "power(0, 1)", "not a finite real number"),
        ({}, "slope(0)", "acts along the coordinate x"),
        ({"g(s)": "g(s - 1)"}, "1", "circular definition g -> g.*cannot recurse"),
        ({"g(s)": "h*s", "h": "g(1)"}, "1", "circular definition g -> h -> g"),
        ({"g(s)": "s*z1"}, "1", r"\[definitions\] g\(s\): unknown name 'z1'"),
        ({"g(U)": "U(1)"}, "1", "'U' is not a function"),
        ({"U": "1"}, "1", "'U' is already taken"),
        ({"U(a, b)": "1"}, "1", "'U' is already taken"),
        ({"u(s)": "1"}, "1", "'u' is already taken"),
        ({"dx(s)": "1"}, "1", "'dx' is already taken"),
        ({"g(a, a)": "a"}, "1", "two arguments are called 'a'"),
        ({"g(0)": "1"}, "1", "'0' cannot be an argument"),
        ({"g()": "1"}, "1", "no arguments"),
        ({"g(s": "1"}, "1", "cannot be a name"),
        (DOUBLING, "1", "too large"),
        (COPIES | {"f0(s)": "s"}, "1", "the definitions are too large"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_mistakes(definitions, text, message):
    with pytest.raises(jaxpdae.ProblemError, match=f"(?s)test, .*{message}"):
        scope(DEFINITIONS | definitions).parse(text, "here")


def test_calls_stand_in_every_part_of_a_problem():
    problem = jaxpdae.Problem.from_equations(
        fields=["u"],
        equations=["dt(u) + div(flux(u)) = 0"],
        parameters={"D": 0.5},
        definitions={
            "flux(c)": "-D*grad(c)",
            "mode(x, t)": "exp(-D*t)*cos(x)",
            "above(f, level)": "at(f, 0) - level",
        },
        domain={"x": [0, 1], "t": [0, 4]},
        boundary={"left": ["flux(u) = 0"], "right": ["u = mode(1, t)"]},
        initial={"u": "mode(x, 0)"},
        outputs={"error": "u - mode(x, t)"},
    )
    solution = jaxpdae.solve(problem, grid=40, event="above(u, 0.5)", times=[0, 1, 4])
    assert solution.t_end == pytest.approx(2 * np.log(2), rel=1e-3)
    assert np.abs(solution["error"][1]).max() < 1e-4
