"""Flows on a line whose pressure is a multiplier: index 2, with convection."""

import numpy as np

import jaxpdae


def leaky_pipe(momentum="dt(v) + v*dx(v) + dx(p) = -v"):
    return jaxpdae.Problem.from_equations(
        fields=["v", "p"],
        equations=[momentum, "dx(v) = -0.2*t"],
        domain={"x": [0, 1], "t": [0, 1]},
        boundary={"left": ["v = 1"], "right": ["p = 0"]},
        outputs={"inlet": "at(p, 0)"},
    )


def test_the_pressure_in_a_leaky_pipe():
    """With v = 1 - 0.2 t x, the inlet's pressure is 0.9 - 0.3 t + 0.02 t^2."""
    solution = jaxpdae.solve(leaky_pipe())
    t = np.asarray(solution.t)
    np.testing.assert_allclose(solution["inlet"], 0.9 - 0.3 * t + 0.02 * t**2, rtol=1e-4)
    assert not solution.warnings


def test_a_momentum_balance_that_gives_the_pressure_is_well_posed():
    report = jaxpdae.analyze(leaky_pipe("dt(v) + dx(v^2/2 + p) + v = 0.1*dxx(v)"))
    assert not report.errors
    assert report.time_index == 2


def test_a_pressure_at_each_end_drives_a_column():
    """After the valve opens, dt(v) = 4 - v^2."""
    pipe = jaxpdae.Problem.from_equations(
        fields=["v", "p"],
        equations=["dt(v) + v*dx(v) + dx(p) = -v*abs(v)", "dx(v) = 0"],
        domain={"x": [0, 1], "t": [0, 1]},
        boundary={"left": ["p = where(t > 0.5, 4, 0)"], "right": ["p = 0"]},
        initial={"v": 0},
    )
    solution = jaxpdae.solve(pipe, grid=50)
    np.testing.assert_allclose(solution["v"][-1], 2 * np.tanh(1), rtol=1e-6)
    np.testing.assert_allclose(solution["p"][-1], 4 * (1 - solution.x), atol=1e-5)
