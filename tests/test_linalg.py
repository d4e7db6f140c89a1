"""The banded solvers against dense solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpdae._linalg import fill, unpivoted
from jaxpdae._linalg.banded import Banded
from jaxpdae._linalg.solver import NO_PIVOT_FALLBACK, factored

SOLVERS = ["sweep", "pivoted", "cyclic"]


def random_matrix(seed, periodic=False, kind="dominant", dtype=float):
    rng = np.random.default_rng(seed)
    n, reach, nodes = rng.integers(1, 4), rng.integers(1, 3), 2 * rng.integers(4, 9)
    nodes += seed % 2 if kind != "zero blocks" else 0
    diagonals = {}
    for i, j, s in np.ndindex(n, n, 2 * reach + 1):
        s -= reach
        if (i == j and abs(s) < 2) or rng.random() < 0.4:
            value = rng.normal(size=nodes).astype(dtype)
            value += 1j * rng.normal(size=nodes) if dtype is complex else 0
            if kind == "dominant" and (i, s) == (j, 0):
                value += 8
            if kind == "zero blocks":
                value = value * (s != 0) + 4 * (i == j and abs(s) == 1)
            if kind == "tiny pivot" and (i, j, s) == (0, 0, 0):
                value[0] = 1e-14
            target = np.arange(nodes) + s
            diagonals[i, j, int(s)] = value * (periodic | ((target >= 0) & (target < nodes)))
    matrix = Banded.of(diagonals, int(n), periodic)
    return matrix, rng.normal(size=(n, nodes)).astype(dtype)


def dense(matrix):
    n, nodes = matrix.size, len(matrix.values[0])
    full = np.zeros((n, nodes, n, nodes), matrix.values[0].dtype)
    for (i, j, s), value in matrix.diagonals().items():
        full[i, np.arange(nodes), j, (np.arange(nodes) + s) % nodes] += value
    return full.reshape(n * nodes, n * nodes)


def check(matrix, rhs, solver):
    @jax.jit
    def both(matrix, rhs):
        (linear,) = factored(matrix, solver=solver)
        return linear.apply(rhs, False), linear.apply(rhs, True), matrix @ rhs

    full = dense(matrix)
    plain, transposed, product = both(matrix, rhs)
    for found, a in ((plain, full), (transposed, full.T)):
        expected = np.linalg.solve(a, rhs.ravel())
        assert np.abs(found.ravel() - expected).max() < 1e-10 * np.abs(expected).max()
    np.testing.assert_allclose(product.ravel(), full @ rhs.ravel(), atol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("seed", "kind"),
    [(0, "dominant"), (1, "dominant"), (2, "zero blocks"), (3, "zero blocks"), (4, "tiny pivot")],
)
def test_matches_dense(solver, seed, kind):
    check(*random_matrix(seed, kind=kind), solver)


@pytest.mark.parametrize(("solver", "seed"), [("pivoted", 4), ("sweep", 5), ("cyclic", 5)])
def test_periodic(solver, seed):
    check(*random_matrix(seed, periodic=True), solver)


@pytest.mark.parametrize("solver", SOLVERS)
def test_complex(solver):
    check(*random_matrix(7, dtype=complex), solver)


def test_without_the_compiler_hint(monkeypatch):
    monkeypatch.setenv("JAXPDAE_ONE_KERNEL", "0")
    check(*random_matrix(8, kind="tiny pivot"), "sweep")


@pytest.mark.parametrize(("kind", "safe"), [("dominant", True), ("zero blocks", False)])
def test_sweep_knows_when_it_is_safe(kind, safe):
    assert bool(jax.jit(unpivoted.factor)([random_matrix(2, kind=kind)[0]])[0][1]) is safe


@pytest.mark.parametrize("solver", SOLVERS)
def test_singular_to_rounding_is_not_finite(solver):
    conductance = np.random.default_rng(0).uniform(1, 2, 49)
    left, right = np.pad(conductance, (1, 0)), np.pad(conductance, (0, 1))
    matrix = Banded.of({(0, 0, -1): -left, (0, 0, 0): left + right, (0, 0, 1): -right}, 1)
    x = jax.jit(lambda a: factored(a, solver=solver)[0].solve(jnp.ones((1, 50))))(matrix)
    assert not np.isfinite(x).all()


def test_one_way_coupling_gives_smaller_systems():
    entries = tuple((i, j, s) for i, j in [(0, 0), (0, 1), (1, 1)] for s in (-1, 0, 1))
    layout = fill.plan(entries, 2)
    assert layout.levels == ((1,), (0,))
    assert all(i == j for i, j, _ in layout.lower + layout.upper)


def test_a_level_that_needs_only_one_of_the_factors():
    rng, node = np.random.default_rng(0), np.arange(9)
    entries = [(0, 0, -1), (0, 0, 0), (1, 0, 0), (1, 1, -1), (1, 1, 0), (1, 1, 1)]
    diagonals = {
        (i, j, s): rng.uniform(size=9) * (abs(node + s - 4) < 5) + 4 * (i == j and s == 0)
        for i, j, s in entries
    }
    check(Banded.of(diagonals, 2), rng.normal(size=(2, 9)), "sweep")


def test_derivatives_reuse_the_factors():
    matrix, rhs = random_matrix(0)

    def loss(scale):
        return jnp.sum(factored(matrix * scale, solver=NO_PIVOT_FALLBACK)[0].solve(rhs) ** 2)

    size = np.sum(np.linalg.solve(dense(matrix), rhs.ravel()) ** 2)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(2.0), -2 * size / 8, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(jax.hessian(loss))(2.0), 6 * size / 16, rtol=1e-10)


@pytest.mark.parametrize("compiled", [False, True])
def test_batches_in_lanes_and_in_turn(compiled):
    # Outside jit a loop takes the way of a GPU, with the members on the last axis.
    matrix, rhs = random_matrix(0)

    def both(scale):
        (linear,) = factored(matrix * scale, solver=NO_PIVOT_FALLBACK)
        return jax.vmap(lambda b: linear.apply(b, True))(jnp.stack([rhs, 2 * rhs]))

    batch = jax.jit(jax.vmap(both)) if compiled else jax.vmap(both)
    x = np.linalg.solve(dense(matrix).T, rhs.ravel()).reshape(rhs.shape)
    expected = [[x * k / scale for k in (1, 2)] for scale in (1, 2, 4)]
    np.testing.assert_allclose(batch(np.array([1.0, 2.0, 4.0])), expected, atol=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_transposed_product(periodic):
    matrix, rhs = random_matrix(5, periodic)
    (found,) = jax.jit(jax.linear_transpose(matrix.__matmul__, rhs))(rhs)
    np.testing.assert_allclose(found.ravel(), dense(matrix).T @ rhs.ravel(), atol=1e-12)


def reacting_species(n, dtype, nodes=7):
    rng = np.random.default_rng(n)
    entries = [(i, j, 0) for i, j in np.ndindex(n, n) if (i + j) % 5 < 4 or i == j]
    entries += [(i, i, s) for i in range(1, n) for s in (-1, 1)]
    values = rng.normal(size=(len(entries), nodes, 2)) @ [1, 1j if dtype is complex else 0]
    for row, (i, j, s) in zip(values, entries, strict=True):
        row += 8 * (i == j and s == 0)
        row *= (np.arange(nodes) + s >= 0) & (np.arange(nodes) + s < nodes)
    return Banded(jnp.asarray(values), tuple(entries), n), rng.normal(size=(n, nodes)).astype(dtype)


@pytest.mark.parametrize(("n", "dtype"), [(8, float), (11, complex), (12, float), (14, complex)])
def test_many_reacting_species_need_no_library_call(n, dtype):
    matrix, rhs = reacting_species(n, dtype)
    check(matrix, rhs, NO_PIVOT_FALLBACK)
    solve = jax.jit(lambda matrix, b: factored(matrix, solver=NO_PIVOT_FALLBACK)[0].solve(b))
    assert "lapack" not in solve.lower(matrix, rhs).as_text()


@pytest.mark.parametrize("n", [8, 13])
def test_a_bad_pivot_among_reacting_species_is_caught(n):
    matrix, rhs = reacting_species(n, float)
    matrix = Banded(matrix.values.at[0, 0].set(1e-14), matrix.entries, n)
    assert np.isnan(factored(matrix, solver=NO_PIVOT_FALLBACK)[0].solve(rhs)).any()
    check(matrix, rhs, "sweep")
