"""Slender solids, flows of variable density, and factors that serve several steps."""

import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from boxes import plate, quietly

from jaxpdae import Problem
from jaxpdae._box import general
from jaxpdae._linalg import multifrontal, sparse

pytestmark = pytest.mark.slow


def keys_of(name):
    return tomllib.loads((Path(__file__).parent / f"inputs/checked/{name}.toml").read_text())


def test_a_thin_plate_curls_in_a_gradient_of_temperature(monkeypatch):
    """Nothing holds it back, so it becomes part of a sphere."""
    monkeypatch.setattr(general, "_WIDEST_FRONT", 0)
    keys = keys_of("sagging-bar")
    keys["fields"].append("T")
    keys["equations"].append("lap(T) = 0")
    for name in ("sxx", "syy", "szz"):
        keys["definitions"][name] += " - (3*lam + 2*mu)*alpha*T"
    keys["parameters"] |= {"alpha": 1e-5, "weight": 0.0}
    keys["domain"] |= {"y": [0, 1], "z": [0, 0.01]}
    sides = keys["boundary"]
    sides["left"] = ["u = 0", "sxy = 0", "w = -50*alpha*(y^2 - z^2)"]
    sides["bottom"] = ["v = 0", "sxy = 0", "syz = 0"]
    for name, conditions in sides.items():
        conditions.append({"back": "T = 0", "front": "T = 1"}.get(name, "dn(T) = 0"))
    keys["outputs"] = {"corner": "at(w, 0.75, 0.5, 0)"}
    problem = Problem.from_equations(**keys)

    def corner(alpha):
        return quietly(problem, {"alpha": alpha}, grid=8)["corner"][0]

    wanted = -50 * (0.75**2 + 0.5**2)
    np.testing.assert_allclose(jax.value_and_grad(corner)(1e-5), [1e-5 * wanted, wanted], rtol=0.02)


def test_a_matrix_that_defeats_the_iteration_is_factored(monkeypatch):
    monkeypatch.setattr(general, "_WIDEST_FRONT", 0)
    monkeypatch.setattr(sparse, "_ITERATIVE", (8, 1))
    problem = plate("div((1 + x)*grad(T)) = 1", {"all": ["T = x"]}, end=0, domain={"z": [0, 1]})
    run = quietly(problem, grid=4)
    np.testing.assert_allclose(run["T"][0, :, 2, 2], run.x, atol=1e-9)


def heavy_over_light(momentum):
    keys = keys_of("heavy-over-light")
    parts = (("u", "x", "0"), ("v", "y", "g"))
    keys["equations"][1:3] = (momentum.format(u=u, x=x, g=g) for u, x, g in parts)
    keys["domain"] |= {"y": [-1, 1], "t": [0, 0.3]}
    keys["parameters"]["jump"] = 0.5
    keys["initial"]["rho"] = "1 + jump*(y + 0.3*cos(2*pi*x))"
    return Problem.from_equations(**keys)


def test_a_density_may_be_a_mass_and_has_its_derivative():
    problem = heavy_over_light(
        "rho*(dt({u}) + u*dx({u}) + v*dy({u})) + d{x}(p) = div(nu*rho*grad({u})) - rho*{g}"
    )
    fast, coupled = (quietly(problem, grid=6, times=3, method=m) for m in ("auto", "radau"))
    assert (fast.stats["path"], coupled.stats["path"]) == ("fast", "general")
    assert fast.u.shape == (3, 7, 7, 4) and np.abs(fast["v"]).max() > 0.01
    np.testing.assert_allclose(fast.u, coupled.u, atol=3e-5)

    def kinetic(jump):
        return quietly(problem, {"jump": jump}, grid=6, times=3)["kinetic"][-1]

    difference = float(kinetic(0.505) - kinetic(0.495)) / 0.01
    assert jax.grad(kinetic)(0.5) == pytest.approx(difference, rel=1e-3)


def test_momentum_may_be_typed_as_conserved():
    """An even flow stays even, whatever density it carries, and gravity speeds it up."""
    momentum = "dt(rho*{0}) + dx(rho*u*{0}) + dy(rho*v*{0}) + d{1}(p) = {2}"
    problem = Problem.from_equations(
        fields=["rho", "u", "v", "p"],
        equations=[
            "dt(rho) + dx(rho*u) + dy(rho*v) = 0",
            momentum.format("u", "x", "rho"),
            momentum.format("v", "y", 0),
            "dx(u) + dy(v) = 0",
        ],
        domain={"x": [0, 1], "y": [0, 1], "t": [0, 0.2], "periodic": True},
        initial={"rho": "2 + sin(2*pi*(x + y))", "u": 1, "v": 0.5},
    )
    runs = [quietly(problem, grid=n, times=2, convection="central") for n in (12, 24)]
    coarse, fine = (np.abs(run.u_end[..., 1:3] - np.array([1.2, 0.5])).max() for run in runs)
    assert runs[0].stats["path"] == "fast" and fine < 0.01 and np.log2(coarse / fine) > 1.8


@pytest.mark.parametrize("method", ["rodas5p", "radau"])
def test_factors_serve_many_steps_and_leave_derivatives_right(method, monkeypatch):
    factored, factor = [], multifrontal.factor

    def counted(values, plan):
        jax.debug.callback(lambda: factored.append(1))
        return factor(values, plan)

    monkeypatch.setattr(multifrontal, "factor", counted)
    equation = "dt(T) = k*lap(T) + cos(40*t)*sin(pi*x)*sin(pi*y)"
    problem = plate(equation, start="0", end=2.0, outputs={"level": "mean(T)"})

    def exact(k):
        rate = 2 * k * (12 * np.sin(np.pi / 12)) ** 2  # of the grid's own mode
        wave = (np.exp(80j) - jax.numpy.exp(-2 * rate)) / (rate + 40j)
        return wave.real / (6 * np.sin(np.pi / 12)) ** 2

    def level(k):
        run = quietly(problem, {"k": k}, grid=6, times=2, method=method, rtol=1e-7)
        return run["level"][-1], run.stats["steps"]

    found, pull, steps = jax.vjp(level, 0.1, has_aux=True)
    jax.effects_barrier()
    assert len(factored) < steps / 3
    slope = pull(1.0)[0]
    np.testing.assert_allclose([found, slope], jax.value_and_grad(exact)(0.1), rtol=1e-4)
