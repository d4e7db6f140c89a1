"""Recover a diffusion coefficient that varies with x, by optax, from synthetic data."""

import common  # noqa: F401
import numpy as np
import optax

import jaxpdae

knots = np.linspace(0, 1, 21)
truth = 1 + 0.5 * np.sin(2 * np.pi * knots)
problem = jaxpdae.Problem.from_equations(
    fields=["u"],
    equations=["dt(u) = dx(D*dx(u))"],
    parameters={"D": jaxpdae.Table(x=knots, values=truth)},
    domain={"x": [0, 1], "t": [0, 0.3]},
    boundary={"left": ["u = 0"], "right": ["u = 10*t"]},
    initial={"u": "x*(1 - x)"},
)
t, x = np.linspace(0.03, 0.3, 10)[:, None], np.linspace(0.02, 0.98, 49)
data = {"t": t, "x": x, "u": jaxpdae.solve(problem, grid=800, times=t[:, 0]).evaluate(t, x)[..., 0]}
best = jaxpdae.fit(
    problem,
    data,
    {"D": np.ones(21)},
    log=True,
    optimizer=optax.adam(0.03),
    iterations=1500,
    grid=100,
)
print(best.reason, f"; largest error in D: {np.abs(best.params['D'].values / truth - 1).max():.2%}")
