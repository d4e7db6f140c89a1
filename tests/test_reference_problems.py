"""Problems with exact or published answers, solved with no options."""

import numpy as np
import pytest
from problems import error, make, plasma_error, prescribed, reaction
from scipy.integrate import solve_ivp

import jaxpdae

A, B = "(x + t)", "(x - 3*t)"
WAVES = {
    "U": f"(exp{A} + exp{B})/2 + (sin(2*pi*{B}^2) - sin(2*pi*{A}^2))/4 + 2*t^2 - 2*x*t",
    "V": f"exp{B} - exp{A} + (sin(2*pi*{B}^2) + sin(2*pi*{A}^2))/2 + x^2 + 5*t^2 - 2*x*t",
}
EXACT = {
    # MATLAB's example pdex1.
    "neumann": lambda: make(
        "u", ["pi^2*dt(u) = dxx(u)"], ["u = 0"], ["dx(u) = -pi*exp(-t)"],
        exact={"u": "exp(-t)*sin(pi*x)"},
    ),
    # Question 16107 on scicomp.stackexchange.com.
    "robin": lambda: make(
        "u v", ["dt(u) = dxx(u) + 2", "0 = dxx(v) + u"],
        ["u - dx(u) = 2*t", "v - dx(v) = 0"], ["u + dx(u) = 2*t", "v + dx(v) = 0"], {"u": 0},
        exact={"u": "2*t", "v": "t*(1 + x - x^2)"},
    ),
    "sphere": lambda: make(
        "u", ["dt(u) = div(dx(u))"], [], ["u = 1 + 6*t"],
        domain={"geometry": "sphere"}, exact={"u": "x^2 + 6*t"},
    ),
    # The example of NAG's d03pff.
    "waves": lambda: make(
        "U V", ["dt(U) + dx(U) + dx(V) = 0", "dt(V) + 4*dx(U) + dx(V) = 0"],
        ["2*U + V = 2*U0 + V0"], ["2*U - V = 2*U0 - V0"], t=0.2,
        definitions={"U0": WAVES["U"], "V0": WAVES["V"]}, exact=WAVES,
    ),
    "coil": lambda: jaxpdae.load("coil"),
    "prescribed": prescribed,
    "reaction": reaction,
    "convection-diffusion": lambda: jaxpdae.load("convection-diffusion"),
}  # fmt: skip


@pytest.mark.parametrize(
    ("name", "method", "bound"),
    [
        ("neumann", "rodas5p", 5e-5),
        ("robin", "rodas5p", 1e-8),
        ("sphere", "rodas5p", 1e-8),
        ("waves", "rodas5p", 2e-3),
        ("coil", "radau", 2e-3),
        ("prescribed", "radau", 2e-4),
        ("reaction", "rodas5p", 2e-5),
        ("convection-diffusion", "rodas5p", 1e-5),
    ],
)
def test_exact_solution(name, method, bound):
    problem = EXACT[name]()
    solution = jaxpdae.solve(problem)
    assert solution.stats["method"] == method
    assert error(problem, solution).max() < bound


def test_plasma():
    solution = jaxpdae.solve(jaxpdae.load("plasma"), grid=320)
    assert plasma_error(solution) < 2e-5
    assert solution.stats["constraint_residual"] < 1e-8


def test_two_conditions_on_one_field():
    """The example of NAG's d03pdf, against its printed output."""
    equations = ["0 = dxx(U) - V", "dt(V) = dxx(V) + V*dx(U) - U*dx(V)"]
    ends = ["U = 1", "dx(U) = 0"], ["U = -1", "dx(U) = 0"]
    solution = jaxpdae.solve(make("U V", equations, *ends, {"U": "-sin(pi*x/2)"}, x=(-1, 1)))
    printed = [[-0.2972, 0.6120], [-0.7939, 1.8247], [-1, 2.9233]]
    np.testing.assert_allclose(solution.evaluate(1.0, [0.2, 0.6, 1]), printed, atol=1e-3)


def test_shock_speed():
    problem = make("u", ["dt(u) + dx(u^2/2) = 0"], ["u = 1"], [], {"u": "where(x < 0.25, 1, 0)"})
    solution = jaxpdae.solve(problem)
    u = np.asarray(solution["u"][-1])
    assert abs(solution.x[np.argmax(u < 0.5)] - 0.75) < 0.006
    assert -0.01 < u.min() and u.max() < 1.01


C, P0 = 13.95348837, 0.69767442


def test_terzaghi():
    solution = jaxpdae.solve(jaxpdae.load("poroelastic"))
    j = np.arange(1, 200)[:, None, None]
    wave = (2 * j - 1) * np.pi / 20
    modes = np.cos(wave * solution.x) * np.exp(-(wave**2) * C * solution.t[1:, None])
    series = 4 * P0 / np.pi * np.sum((-1) ** (j - 1) / (2 * j - 1) * modes, axis=0)
    np.testing.assert_allclose(solution["p"][1:], series, atol=1e-4)
    assert solution.stats["boundary_correction"][0] == pytest.approx(P0)


def test_bone():
    solution = jaxpdae.solve(jaxpdae.load("bone"))
    s = np.sqrt(2j / C)
    periodic = P0 * (1 - np.cosh(s * solution.x) / np.cosh(10 * s)) * np.exp(2j * solution.t[-1])
    np.testing.assert_allclose(solution["p"][-1], periodic.imag, atol=1e-4)


def test_soliton_keeps_speed_height_and_mass():
    mach, peak = 1.1, 0.27946803
    x = np.linspace(-30, 30, 401)

    def slope(_, y):
        return y[1], np.exp(y[0]) - mach / np.sqrt(mach**2 - 2 * y[0])

    half = solve_ivp(slope, (0, 30), (peak, 0), dense_output=True, rtol=1e-12, atol=1e-14).sol
    phi = np.where(np.abs(x) < 20, half(np.abs(x))[0], half(20)[0] * np.exp(0.4166 * (20 - abs(x))))
    root = np.sqrt(mach**2 - 2 * phi)
    equations = ["dt(n) + dx(n*v) = 0", "dt(v) + v*dx(v) + dx(phi) = 0", "dxx(phi) = exp(phi) - n"]
    initial = {"n": mach / root, "v": mach - root}
    problem = make("n v phi", equations, [], [], initial, 15 / mach, (-30, 30), {"periodic": True})
    solution = jaxpdae.solve(problem)
    np.testing.assert_allclose(solution["phi"][-1, :-1], np.roll(phi[:-1], 100), atol=3e-3)
    mass = np.trapezoid(solution["n"], solution.x)
    np.testing.assert_allclose(mass, mass[0], rtol=1e-12)


def test_poisson_nernst_planck():
    solution = jaxpdae.solve(jaxpdae.load("pnp"))
    phi = 4 * np.arctanh(np.tanh(0.25) * np.exp(-solution.x / 0.01))
    steady = np.stack([np.exp(-phi), np.exp(phi), phi], axis=1)
    np.testing.assert_allclose(solution.u[-1], steady, atol=5e-4)
