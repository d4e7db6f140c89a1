"""Boxes with one axis that has far too many cells to be diagonalised."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from boxes import plate, quietly

from jaxpdae._box import spectra
from jaxpdae._box.fast import _inverse_or_zero
from jaxpdae._box.reading import _interpolated
from jaxpdae._runs.on_box.planning import nodes_for, system_on
from jaxpdae._runs.options import Options

CLOSED = {"all": ["dn(T) = 0"]}
OUTLET = dict.fromkeys(("left", "bottom", "top"), CLOSED["all"]) | {"right": ["T = 0"]}


@pytest.mark.parametrize(
    ("boundary", "domain", "grid", "coefficients"),
    [
        (None, {"grading": "exp(s)", "geometry": "cylinder", "x": [1, 2]}, (24, 4), (3.0,)),
        (CLOSED, {"grading": "exp(s)"}, (4, 24), (0.0,)),
        ({"bottom": ["T = 0"], "top": ["T = 0"]}, {"periodic": ["x"]}, (24, 4), (1 + 2j,)),
        (OUTLET, {}, (24, 4), (0.0,)),
        (CLOSED, {"z": [0, 1]}, (4, 80, 4), (5.0, 1.0, 0.1)),
    ],
)
def test_a_long_axis_is_solved_as_if_diagonalised(
    monkeypatch, boundary, domain, grid, coefficients
):
    problem = plate(boundary=boundary, domain=domain)
    nodes = nodes_for(problem, Options(grid=grid))
    system = system_on(problem._form, nodes)
    rhs = np.random.default_rng(0).normal(size=grid) * (1 + 0 * coefficients[0])
    found, inverse = [], _inverse_or_zero if boundary is CLOSED else jnp.reciprocal
    for most in (1024, 8):
        monkeypatch.setattr(spectra, "_MOST_MODES", most)
        mesh = spectra.spectra_of(system, [0], nodes, spectra.stated_leaks(system))
        assert any("chain" in name for name in mesh) == (most == 8)

        def solved(weights, mesh=mesh):
            u = spectra.solved(mesh, 0, weights, coefficients, inverse, jnp.asarray(rhs))
            return jnp.sum(jnp.abs(u) ** 2), u

        found.append(jax.jit(jax.grad(solved, has_aux=True))([0.7, 1.3, 2.0][: len(grid)]))
    for dense, chained in zip(*found, strict=True):
        np.testing.assert_allclose(chained, dense, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("period", [None, 1.0])
def test_interpolation_between_grids(period):
    old, new = np.array([0.1, 0.1, 0.3, 0.8]), np.linspace(0, 1, 11)
    values = np.array([1.0, 1.0, 4.0, 2.0])
    found = _interpolated(jnp.asarray(values)[None], 1, old, new, period)[0]
    np.testing.assert_allclose(found, np.interp(new, old, values, period=period))


@pytest.mark.slow
def test_20000_by_4_cells_run_in_little_memory():
    problem = plate(boundary=CLOSED, start="cos(pi*x)")
    tracemalloc.start()  # which sees NumPy's arrays
    try:
        half = quietly(problem, grid=(20000, 4), times=[0.025])
        run = quietly(problem, grid=(16000, 4), times=[0.05], initial=half)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20000**2 * 8 / 10
    exact = np.cos(np.pi * run.x) * np.exp(-0.05 * np.pi**2)
    np.testing.assert_allclose(run["T"][-1, :, 2], exact, atol=1e-5)
