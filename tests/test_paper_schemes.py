"""The paper's two schemes against its formulas in dense NumPy, and on its plasma problem."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import error, make, plasma_error

import jaxpdae

SCHEMES = ["linearly-implicit", "splitting"]
FORMULAS = ["central", "upwind", "backward", "central"]


def kronecker_run(a, b, c, d, f, u, formula, tau, steps, second=None):
    """Step the inner nodes u (nodes, n); `second` picks L2 from L, or None for no splitting."""
    m, h = len(u), 1 / (len(u) + 1)
    eye, up, down = np.eye(m), np.eye(m, k=1), np.eye(m, k=-1)
    first = {"central": (up - down) / 2, "forward": up - eye, "backward": eye - down}[formula] / h
    mass = np.kron(eye, a)
    for step in range(steps):
        diffusion = np.kron((up - 2 * eye + down) / h**2, b)
        convection = np.vstack([np.kron(first[j], c(u[j])) for j in range(m)])
        whole = diffusion + convection + np.kron(eye, d)
        forcing = f((step + 1) * tau, h * np.arange(1, m + 1)).ravel()
        if second is None:
            new = np.linalg.solve(mass / tau + whole, mass @ u.ravel() / tau + forcing)
        else:
            l2 = second(whole, diffusion)
            w = np.linalg.solve(mass + tau * (whole - l2), forcing - whole @ u.ravel())
            new = u.ravel() + tau * np.linalg.solve(np.eye(u.size) + tau * l2, w)
        u = new.reshape(u.shape)
    return u


@pytest.mark.parametrize(
    ("seed", "formula", "method", "own_partition"),
    [
        (0, "central", "linearly-implicit", False),
        (1, "forward", "splitting", False),
        (2, "backward", "splitting", True),
    ],
)
def test_against_the_kronecker_formula(seed, formula, method, own_partition):
    rng = np.random.default_rng(seed)
    a = np.diag([0.0, 1.0, 1.0])
    if method == "linearly-implicit":
        a = rng.normal(size=(3, 2)) @ rng.normal(size=(2, 3))
    b = 0.1 * rng.normal(size=(3, 3)) - np.eye(3)
    d, c0, c1 = (0.5 * rng.normal(size=shape) for shape in [(3, 3), (3, 3), (3, 3, 3)])
    problem = jaxpdae.Problem.from_matrices(
        a, b, lambda u: c0 + c1 @ u, d, ["sin(x + t)", "x*t", 1],
        partition={"B": a @ b} if own_partition else None,
        domain={"x": [0, 1], "t": [0, 0.02]},
        initial={f"u{j}": f"sin({j}*pi*x)/3" for j in (1, 2, 3)},
    )  # fmt: skip
    solution = jaxpdae.solve(problem, grid=10, times=2, method=method, dt=0.005, convection=formula)

    def second(whole, diffusion):
        return np.kron(np.eye(9), a) @ (diffusion if own_partition else whole)

    expected = kronecker_run(
        a, b, lambda u: c0 + c1 @ u, d, lambda t, x: np.stack([np.sin(x + t), x * t, x**0], 1),
        np.asarray(solution.u[0, 1:-1]), formula, 0.005, 4,
        second if method == "splitting" else None,
    )  # fmt: skip
    np.testing.assert_allclose(solution.u[1, 1:-1], expected, atol=1e-10, rtol=0)


SETTING = {
    "fields": ["u1", "u2", "u3", "u4"],
    "parameters": {"b0": 0.02, "d1": 1.0, "K4": -0.2 / (4 * np.pi**2)},
    "domain": {"x": [0, 1], "t": [0, 1]},
    "boundary": {
        "left": ["u1 = 0", "u2 = 0", "u3 = 0.2", "u4 = K4"],
        "right": ["u1 = 0", "u4 = K4"],
    },
    "initial": {"u2": "0.4*x*(x - 0.5)", "u4": "K4*cos(2*pi*x)"},
}


def as_matrices():
    zero = [0] * 4
    return jaxpdae.Problem.from_matrices(
        np.diag([1, 1, 0, 0]),
        [["-b0", 0, 0, 0], zero, zero, [0, 0, 0, 1]],
        [zero, [0, "u2", 0, "d1"], [0, 0, -1, "u3"], zero],
        [zero, zero, zero, [1, 0, -1, 0]],
        conservative=[["u2", 0, 0, 0], zero, zero, zero],
        **SETTING,
    )


def as_functions():
    def residual(t, x, u, ut, ux, uxx, p):
        return jnp.array(
            [
                ut[0] - p["b0"] * uxx[0],
                ut[1] + u[1] * ux[1] + p["d1"] * ux[3],
                ux[2] - u[2] * ux[3],
                uxx[3] - u[2] + u[0],
            ]
        )

    return jaxpdae.Problem.from_functions(
        residual, lambda t, x, u, ux, p: [u[0] * u[1], 0, 0, 0], **SETTING
    )


@pytest.mark.parametrize(
    ("build", "methods"),
    [
        (lambda: jaxpdae.load("plasma"), SCHEMES),
        (as_matrices, ["splitting"]),
        (as_functions, ["linearly-implicit"]),
    ],
)
def test_plasma_through_each_constructor(build, methods):
    problem = build()
    for method in methods:
        solution = jaxpdae.solve(problem, grid=320, method=method, convection=FORMULAS)
        assert plasma_error(solution) < 3e-4
        assert np.abs(solution["u2"][-1]).max() / 2 == pytest.approx(0.0656, abs=5e-5)
        assert solution["u1"].min() >= -1e-15


def manufactured():
    """Quadratic in x, so that central differences are exact and only the time error is left."""
    exact = {"u": "(1 + x^2)*exp(-t)", "v": "x^2*cos(t)"}
    equations = ["dt(U) = dxx(U) - U*dx(V) + f", "dxx(V) = V + U^2 + g"]
    definitions = exact | {"f": "dt(u) - dxx(u) + u*dx(v)", "g": "dxx(v) - v - u^2"}
    ends = ["U = u", "V = v"]
    exact = {"U": "u", "V": "v"}
    return make("U V", equations, ends, ends, {"U": "u"}, definitions=definitions, exact=exact)


def test_first_order_in_time():
    problem, ends = manufactured(), {}
    for method in SCHEMES:
        options = {"grid": 8, "times": 2, "method": method, "convection": "central"}
        runs = [jaxpdae.solve(problem, dt=dt, **options) for dt in (1 / 400, 1 / 800)]
        orders = np.log2(error(problem, runs[0]) / error(problem, runs[1]))
        np.testing.assert_allclose(orders, 1, atol=0.15)
        ends[method] = np.array([run.u_end for run in runs])
    gaps = np.abs(np.subtract(*ends.values())).max(axis=(1, 2))
    assert np.log2(gaps[0] / gaps[1]) > 0.85


def test_a_singular_step_gives_a_status_and_its_time():
    problem = make("u", ["dt(u) = 8*t*u"], initial={"u": 1})
    with pytest.raises(jaxpdae.SolveError, match="singular in the step from t = 0.25") as caught:
        jaxpdae.solve(problem, grid=4, times=5, method="linearly-implicit", dt=0.25)
    frames = caught.value.solution.u
    assert np.isfinite(frames[:2]).all() and np.isnan(frames[2:]).all()
