"""The sparse solvers against dense NumPy, and what a box chooses and says before it runs."""

import logging
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from boxes import SQUARE, plate
from scipy import sparse

from jaxpdae import Problem
from jaxpdae._box.separable import Separable
from jaxpdae._box.system import structure_of
from jaxpdae._linalg import conjugate, krylov, multifrontal, tiles
from jaxpdae._linalg.diagonals import diagonals_of
from jaxpdae._linalg.sparse import links_of
from jaxpdae._runs import pace
from jaxpdae._runs.grids import advised_grid
from jaxpdae._runs.on_box.choice import separable_of
from jaxpdae._runs.on_box.squares import cells_of_state
from jaxpdae._runs.options import Options
from jaxpdae._runs.schemes import plan_for


def stencils(shape=(13, 9), fields=2):
    """Return a random matrix of two coupled fields, on a ring in x, as a table and dense."""
    bands = [sum(sparse.eye_array(n, k=k) for k in (-1, 0, 1)) for n in shape]
    bands[0] += sparse.eye_array(shape[0], k=shape[0] - 1)
    pattern = sparse.kron(np.ones((fields, fields)), sparse.kron(*bands)).tocsr()
    links, whole = links_of(pattern)
    columns = links["columns"]
    values = np.random.default_rng(0).normal(size=columns.shape) * (columns != columns[0])
    values[0] = 9.0
    dense = np.zeros(pattern.shape)
    np.add.at(dense, (np.broadcast_to(columns[0], columns.shape), columns), values)
    places = np.tile(2 * np.indices(shape).reshape(2, -1), fields)
    return whole, columns, places, values, dense


@pytest.mark.both_compilers
@pytest.mark.parametrize(("way", "phase"), [("one run", 1j), ("many runs", 1), ("together", 1)])
def test_the_factors_solve_both_ways(way, phase, monkeypatch):
    whole, columns, places, values, dense = stencils()
    if way == "many runs":
        monkeypatch.setattr(multifrontal, "_PRICE_OF_A_RUN", 0.0)
    if way == "together":
        monkeypatch.setenv("JAXPDAE_TOGETHER", "1")
    plan = multifrontal.plan(whole, columns, places)
    assert way == "together" or (len(plan.runs) == 1) == (way == "one run")
    values, rhs = values + 0 * phase, np.cos(np.arange(len(dense))) * phase
    values[0] += phase

    @jax.jit
    def both(values, plan, rhs):
        factors = multifrontal.factor(values, plan)
        return [tiles.solve(factors, plan.tiling, rhs, turned) for turned in (False, True)]

    dense = dense + phase * np.eye(len(dense))
    for matrix, found in zip((dense, dense.T), both(values, plan, rhs), strict=True):
        np.testing.assert_allclose(found, np.linalg.solve(matrix, rhs), atol=1e-12)


def test_a_product_by_diagonals():
    _, columns, _, values, dense = stencils()
    found, x = diagonals_of(columns, 2), np.cos(np.arange(len(dense)))
    assert len(found.rest.rows) and len(found.offsets[0]) == 18
    product = jax.jit(lambda found, values, x: found.product(values)(x))(found, values, x)
    np.testing.assert_allclose(product, dense @ x, atol=1e-12)


def test_an_ill_conditioned_solve_is_accurate_or_nan():
    """The matrix is the identity but for one small eigenvalue. Its entries are exact."""
    mode, rhs = np.array([1.0, -1.0] * 8) / 4, np.cos(np.arange(16.0) ** 2)

    @jax.jit
    def solved(matrix, inverse):
        return krylov.iterate(matrix.dot, inverse.dot, rhs, (np.ones(16),) * 2, 8, 30)

    errors = []
    for least in 2.0 ** -np.r_[30:40, 46:50]:
        matrix = np.eye(16) - (1 - least) * np.outer(mode, mode)
        exact = rhs + (1 / least - 1) * (mode @ rhs) * mode
        errors.append(np.abs(solved(matrix, np.linalg.inv(matrix)) / exact - 1).max())
    assert np.isfinite(errors[:10]).all() and np.nanmax(errors) < 5e-4


def test_conjugate_gradients_and_their_derivative():
    root, rhs = np.random.default_rng(0).normal(size=(9, 9)), np.arange(9.0)

    def total(shift, rhs):
        return conjugate.solved(lambda x: -root @ (root.T @ x) - shift * x, jnp.negative, rhs).sum()

    both, inverse = jax.jit(jax.value_and_grad(total)), np.linalg.inv(root @ root.T + np.eye(9))
    wanted = -(inverse @ rhs).sum(), (inverse @ inverse @ rhs).sum()
    np.testing.assert_allclose(both(1.0, rhs), wanted, rtol=1e-9)
    assert both(1.0, 0 * rhs)[0] == 0


@pytest.mark.parametrize(
    ("momentum", "inflow", "reason"),
    [
        ("dt({u}) + d{x}(p)/rho", "0", None),
        ("rho*(dt({u}) + u*dx({u})) + d{x}(p) - div(rho*grad({u}))", "0", None),
        ("dt(rho*{u}) + d{x}(p)", "0", None),
        ("rho*dt({u}) + d{x}(p)", "t", "depends on t"),
        ("rho*dt({u})^2 + d{x}(p)", "0", "not a mass times a rate"),
        ("dt({u}) + d{x}(p)*u", "0", "holds a multiplier"),
    ],
)
def test_which_flows_of_variable_density_are_projected(momentum, inflow, reason):
    problem = Problem.from_equations(
        fields=["rho", "u", "v", "p"],
        equations=[
            "dt(rho) + u*dx(rho) + v*dy(rho) = 0",
            *(momentum.format(u=u, x=x) + f" = lap({u})" for u, x in ("ux", "vy")),
            "dx(u) + dy(v) = 0",
        ],
        domain=SQUARE | {"t": [0, 1]},
        boundary={"all": [f"u = {inflow}", "v = 0"]},
        initial={"rho": 1, "u": 0, "v": 0},
    )
    found = separable_of(structure_of(problem._form))
    assert (
        isinstance(found, Separable) and found.carries_density
        if not reason
        else reason in str(found)
    )


def test_a_saved_state_shows_whether_its_cells_were_split():
    axes = np.linspace(0, 1, 7), np.linspace(0, 3, 7)
    whole, split = (cells_of_state(axes, (True, False), 6 * (n + 3)) for n in (6, 18))
    assert whole is axes
    np.testing.assert_allclose(np.hstack(split), np.hstack([axes[0], np.linspace(0, 3, 19)]))


def test_a_solid_that_defeats_iteration_is_factored():
    text = (Path(__file__).parent / "inputs/checked/sagging-bar.toml").read_text()
    keys = tomllib.loads(text.replace('"lam*e + 2*mu*dx(u)"', '"(1 + c*x^8)*(lam*e + 2*mu*dx(u))"'))
    keys["parameters"]["c"] = 0.0
    problem = Problem.from_equations(**keys)
    plan = plan_for(problem, Options(grid=13))
    assert not plan.program.semidiscrete.direct
    for changed in ({"lam": 500.0}, {"c": 1e3}):
        assert plan.suited_to(dict(problem.parameters) | changed).program.semidiscrete.direct
    assert advised_grid(problem, Options()) == (80, 20, 20)
    assert advised_grid(problem, Options(grid=32)) is advised_grid(plate(), Options()) is None


@pytest.mark.parametrize(("seconds", "notes"), [(50, 0), (600, 10)])
def test_a_long_run_says_so_early_and_shows_progress(seconds, notes, monkeypatch, caplog):
    clock = iter(np.linspace(0, seconds, 101))
    monkeypatch.setattr(pace, "monotonic", lambda: next(clock))
    told = pace.Pace("bar.toml", None)
    with caplog.at_level(logging.WARNING, "jaxpdae"):
        for share in np.linspace(0, 1, 101):
            told(share)
    assert len(caplog.messages) == notes
    assert (
        not notes or "2% is done, and at this pace the rest takes 10 minutes" in caplog.messages[0]
    )
