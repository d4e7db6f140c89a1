"""Indices, well-posedness and the convergence conditions."""

import numpy as np
import pytest
from problems import heat, make, prescribed, reaction

import jaxpdae
from jaxpdae._linalg.small import pencil_index
from jaxpdae._runs.on_line.analysis.space_index import normal_form


def test_plasma():
    analysis = jaxpdae.analyze(jaxpdae.load("plasma"), grid=100)
    assert (analysis.time_index, analysis.spatial_index, analysis.borderline) == (1, 0, False)
    assert analysis.equation_types == ["parabolic", "hyperbolic", "algebraic", "elliptic"]
    assert (analysis.free_fields, analysis.computed_fields) == (2, ["u1", "u3"])
    np.testing.assert_allclose(analysis.degenerate_at, [0, 0.5], atol=1e-9)
    assert analysis.admissible and not analysis.errors + analysis.warnings
    assert "time index     1" in str(analysis)

    at = analysis.linearisation(0.3, u=[1, 2, 3, 4], u_x=[5, 6, 7, 8], u_tx=[1, 2, 0, 3])
    np.testing.assert_allclose(at.C1, [[6, 5, 0, 0], [0, 6, 0, 0], [0, 0, -8, 0], [0] * 4])
    array = at.derivative_array(2)
    np.testing.assert_allclose(
        array[0, 8:, :4], [[4, 2, 0, 0], [0, 4, 0, 0], [0, 0, -6, 0], [0] * 4]
    )
    np.testing.assert_allclose(array[:, 4:8, :4], at.M)


@pytest.mark.parametrize(("density", "index"), [("-pi^2", None), ("-9", 1), ("4", 1)])
def test_the_lemma_s_singular_state(density, index):
    state = {"u1": density, "u2": "x", "u3": density, "u4": 0}
    analysis = jaxpdae.analyze(jaxpdae.load("plasma"), grid=100, state=state)
    assert analysis.time_index == index
    if index is None:
        mode = analysis.kernel[:, 3] / analysis.kernel[50, 3]
        np.testing.assert_allclose(mode, np.sin(np.pi * analysis.x), atol=1e-2)


@pytest.mark.parametrize(
    ("build", "time_index", "spatial_index"),
    [
        (heat, 0, 0),
        (reaction, 1, 1),
        (prescribed, 2, 3),
        (lambda: jaxpdae.load("coil"), 2, 1),
        (lambda: make("u v w", ["dt(u) = v", "dt(v) = w", "u = sin(t)"], initial={}), None, 1),
    ],
)
def test_indices(build, time_index, spatial_index):
    analysis = jaxpdae.analyze(build(), grid=20)
    assert (analysis.time_index, analysis.spatial_index) == (time_index, spatial_index)


def disguised(seed, index):
    """Return A, B and D of a system of known index, mixed and rescaled by up to 1e6."""
    rng, n = np.random.default_rng(seed), 1 + max(index, 1)
    a, b, d = np.eye(n), np.zeros((n, n)), np.eye(n)
    a[1:, 1:] = np.eye(n - 1, k=1 if index else 0)
    b[0, 0] = -1
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    left, right = 10 ** rng.uniform(-6, 6, (n, 1)) * left, right * 10 ** rng.uniform(-6, 6, n)
    return [left @ m @ right for m in (a, b, d)]


@pytest.mark.parametrize("index", range(4))
def test_the_index_survives_mixing_and_scaling(index):
    for seed in range(50):
        a, b, d = disguised(seed, index)
        assert pencil_index(a, d + 7.4 * b)[0] == index
        s0, s1 = normal_form(b)
        assert np.all(np.abs(s0[1:] @ b) <= 1e-12 * np.abs(s0[1:]) @ np.abs(b))
        np.testing.assert_allclose(s0[0] @ b, s1[0], rtol=1e-12)
    a, b, d = disguised(7, index)
    problem = jaxpdae.Problem.from_matrices(a, b, None, d, domain={"x": [0, 1], "t": [0, 1]})
    assert jaxpdae.analyze(problem, grid=20).time_index == (index if index < 3 else None)


def test_a_doubtful_rank_is_borderline():
    assert pencil_index(np.array([[1, 1], [1, 1 + 1e-12]]), np.eye(2)) == (0, True)


def test_warnings():
    analysis = jaxpdae.analyze(heat(initial={"u": 1}), {"k": -1})
    assert "backward diffusion" in analysis.warnings[0]
    assert len(analysis.corner_mismatches) == 2


def test_a_failed_solve_names_the_floating_field():
    ends = ["u = 0", "dx(v) = 0"]
    problem = make("u v", ["dt(u) = dxx(u)", "dxx(v) = u"], ends, ends, {"u": "sin(2*pi*x)"})
    with pytest.raises(jaxpdae.SolveError, match="'v' is fixed only up to a constant"):
        jaxpdae.solve(problem, grid=20)


def test_a_large_grid_stays_sparse():
    analysis = jaxpdae.analyze(reaction(), grid=100_000)
    assert analysis.time_index == 1 and analysis.P.nnz < 500_000


@pytest.mark.parametrize(
    ("grid", "power", "expected"),
    [
        (20, 1, [0.114296, 1.02568, 4.54055, 3.4551]),
        (80, 1, [0.113341, 1.02764, 18.1272, 13.731]),
        (20, 2, [0.101729, 1.00520, 81.2492, 3.0752]),
        (80, 2, [0.101344, 1.00513, 1297.10, 12.277]),
    ],
)
def test_norms_for_the_plasma_problem(grid, power, expected):
    dt, x = 0.5 / grid**power, np.linspace(0, 1, grid + 1)
    u4 = -0.2 / (4 * np.pi**2) * np.cos(2 * np.pi * x)
    u3 = 0.2 * np.exp(u4 - u4[0])
    state = np.stack([u3 + 4 * np.pi**2 * u4, 0.4 * x * (x - 0.5), u3, u4], axis=1)
    found = jaxpdae.stability(jaxpdae.load("plasma"), grid=grid, dt=dt, state=state, growth=False)
    values = [
        found.norm_inverse,
        found.norm_inverse_A / dt,
        found.norm_inverse_B / dt,
        found.delta0,
    ]
    np.testing.assert_allclose(values, expected, rtol=1e-4)
    assert "not guaranteed" in str(found)


def test_the_scalar_example():
    problem = jaxpdae.load("convection-diffusion")
    coarse, fine = (
        jaxpdae.stability(problem, grid=n, dt=0.1 / n, convection="forward") for n in (20, 40)
    )
    assert coarse.guaranteed and coarse.delta0 <= 4 * 0.1 == pytest.approx(coarse.cfl)
    # The defect is largest in the first step, and the mode has decayed a little by its end.
    decay = np.exp(-(np.pi**2 + 4) * 0.0025)
    assert coarse.truncation_error / fine.truncation_error / decay == pytest.approx(2, abs=0.2)
    shift = np.eye(19, k=1)
    step = np.eye(19) + 0.005 * (
        400 * (2 * np.eye(19) - shift - shift.T) - 80 * (shift - np.eye(19))
    )
    dense = np.linalg.norm(np.linalg.matrix_power(np.linalg.inv(step), 40), 2)
    assert coarse.growth[-1] == pytest.approx(dense, rel=1e-3)


def test_a_scalar_whose_rate_moves_an_end_has_an_ordinary_equation():
    problem = make(
        "T",
        ["dt(T) = dxx(T)", "dt(s) = -at(dx(T), s)"],
        ["T = 1"],
        ["T = 0"],
        {"T": "1 - x", "s": 1},
        x=(0, "s"),
        scalars=["s"],
    )
    assert jaxpdae.analyze(problem, grid=8).equation_types == ["parabolic", "ordinary"]
