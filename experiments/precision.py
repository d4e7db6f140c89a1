"""The time to a total error, in space and time together, on problems with exact solutions.

High order with the discretisation that `tol` chose meets second order in jaxpdae and in IDA. Each
of those two gets its fastest pair of grid and time tolerance that reaches the error.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import PICTURES, race
from matplotlib.figure import Figure

import jaxpdae

GOALS = (1e-4, 1e-6, 1e-8)
TIMES = np.linspace(0, 1, 11)
_FIRST_GRID = 200

Run = Callable[[int, float], tuple[Any, Any]]
"""(intervals, rtol) -> the nodes, and the frames after the start."""


def heat(t: Any, x: Any) -> list[Any]:
    return [np.exp(-0.1 * np.pi**2 * t) * np.sin(np.pi * x)]


def heat_loop(t: float, y: Any, rate: Any, r: Any, x: Any) -> None:
    g = 0.1 / (x[1] - x[0]) ** 2
    for k in range(1, len(x) - 1):
        r[k] = rate[k] - g * (y[k + 1] - 2 * y[k] + y[k - 1])
    r[0], r[-1] = y[0], y[-1]


def burgers(t: Any, x: Any) -> list[Any]:
    return [(1 - np.tanh(5 * (x - 0.25 - t / 2))) / 2]


def burgers_loop(t: float, y: Any, rate: Any, r: Any, x: Any) -> None:
    g = 1 / (x[1] - x[0])
    for k in range(1, len(x) - 1):
        r[k] = rate[k] + (y[k + 1] ** 2 - y[k - 1] ** 2) * g / 4
        r[k] -= 0.05 * g * g * (y[k + 1] - 2 * y[k] + y[k - 1])
    for k in (0, -1):
        r[k] = y[k] - (1 - np.tanh(5 * (x[k] - 0.25 - t / 2))) / 2


def elliptic(t: Any, x: Any) -> list[Any]:
    u = np.exp(-(0.04 * np.pi**2 + 1 / (4 * np.pi**2)) * t) * np.sin(2 * np.pi * x)
    return [u, u / (4 * np.pi**2)]


def elliptic_loop(t: float, y: Any, rate: Any, r: Any, x: Any) -> None:
    g = 1 / (x[1] - x[0]) ** 2
    for k in range(2, len(y) - 2, 2):
        r[k] = rate[k] - 0.01 * g * (y[k + 2] - 2 * y[k] + y[k - 2]) + y[k + 1]
        r[k + 1] = g * (y[k + 3] - 2 * y[k + 1] + y[k - 1]) + y[k]
    r[0], r[1], r[-2], r[-1] = y[0], y[1], y[-2], y[-1]


def _problem(equations: list[str], ends: list[str], start: str) -> Any:
    return jaxpdae.Problem.from_equations(
        fields=["u", "v"][: len(equations)],
        equations=equations,
        domain={"x": [0, 1], "t": [0, 1]},
        boundary={"left": ends, "right": ends},
        initial={"u": start},
        solve={"times": TIMES},
    )


_FRONT = "(1 - tanh(5*(x - 0.25 - t/2)))/2"
CASES = {
    "heat": (_problem(["dt(u) = 0.1*dxx(u)"], ["u = 0"], "sin(pi*x)"), heat, heat_loop),
    "Burgers": (
        _problem(["dt(u) + dx(u^2/2) = 0.05*dxx(u)"], [f"u = {_FRONT}"], _FRONT),
        burgers,
        burgers_loop,
    ),
    "parabolic-elliptic": (
        _problem(["dt(u) = 0.01*dxx(u) - v", "dxx(v) + u = 0"], ["u = 0", "v = 0"], "sin(2*pi*x)"),
        elliptic,
        elliptic_loop,
    ),
}


def _error(exact: Any, x: Any, frames: Any) -> float:
    """Return the largest error over frames and nodes, relative to each field's size."""
    true = np.stack(exact(TIMES[:, None], x), axis=-1)
    return float((np.abs(frames - true[1:]).max(axis=(0, 1)) / np.abs(true).max(axis=(0, 1))).max())


def _ours(problem: Any, grid: int, rtol: float) -> tuple[Any, Any]:
    run = jaxpdae.solve(problem, grid=grid, rtol=rtol, convection="central")
    return run.x, np.asarray(run.u)[1:]


def _ida(exact: Any, residual: Any, grid: int, rtol: float) -> tuple[Any, Any]:
    from sksundae.ida import IDA

    x = np.linspace(0, 1, grid + 1)
    start, soon = (np.stack(exact(t, x), axis=-1) for t in (0.0, 1e-6))
    band: dict[str, Any] = {"linsolver": "band", "lband": start.shape[1], "uband": start.shape[1]}
    # The exact start is not consistent with an elliptic field's differences, so IDA corrects it.
    algebraic = np.ones(start.shape, bool)
    algebraic[1:-1, 0] = False
    band |= {"algebraic_idx": np.flatnonzero(algebraic).tolist(), "calc_initcond": "yp0"}
    solver = IDA(
        lambda t, y, rate, r: residual(t, y, rate, r, x),
        rtol=rtol,
        atol=rtol / 10,
        max_num_steps=100_000,
        **band,
    )
    solver.init_step(0.0, start.ravel(), (soon - start).ravel() / 1e-6)
    steps = [solver.step(t) for t in TIMES[1:]]
    assert all(step.success for step in steps)
    return x, np.array([step.y.reshape(start.shape) for step in steps])


def _fastest(run: Run, exact: Any, goal: float) -> Callable[[], Any]:
    """The grid gets 80% or 50% of the error, and the steps are as loose as the rest allows."""
    at_first, found = _error(exact, *run(_FIRST_GRID, 1e-9)), []
    for share in (0.8, 0.5):
        grid = int(_FIRST_GRID * (at_first / (share * goal)) ** 0.5)
        for rtol in goal * 10 ** np.arange(2, -3, -0.5):
            if _error(exact, *run(grid, rtol)) < goal:
                found.append(partial(run, grid, rtol))
                break
    return found[int(np.argmin(race(*found)))]


def main() -> None:
    import numba

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for axes, (name, (problem, exact, loop)) in zip(
        figure.subplots(1, 3), CASES.items(), strict=True
    ):
        others, rows = (partial(_ours, problem), partial(_ida, exact, numba.njit(loop))), []
        for goal in GOALS:
            chosen = jaxpdae.solve(problem, tol=goal)
            assert _error(exact, chosen.x, np.asarray(chosen.u)[1:]) < goal
            high = partial(jaxpdae.solve, problem, **chosen.discretisation)
            rows.append(race(high, *(_fastest(run, exact, goal) for run in others)))
            own, second, ida = rows[-1]
            print(
                f"{name}, {goal:g}: {1e3 * own:.2f} ms on {len(chosen.x)} nodes; second order "
                f"takes {second / own:.1f}x, IDA with Numba {ida / own:.1f}x",
                flush=True,
            )
        labels = ("jaxpdae, tol", "jaxpdae, order 2", "IDA, Numba, order 2")
        for label, times in zip(labels, np.transpose(rows), strict=True):
            axes.loglog(GOALS, 1e3 * times, "o-", label=label)
        axes.set(title=name, xlabel="total error", ylabel="milliseconds")
        axes.legend()
    figure.savefig(PICTURES / "total-error.png")
