"""Check the models in two and three dimensions against published and exact values.

python experiments/flows.py [PART ...]
"""

import sys
import warnings

import common  # noqa: F401
import numpy as np
from box_speed import cavity as uniform_cavity

import jaxpdae
from jaxpdae import load, solve


def cavity() -> None:
    """O. Botella and R. Peyret, Computers & Fluids 27 (1998), give the extrema at Re = 1000."""
    problem, before = uniform_cavity(2, 70.0), None
    for cells in (64, 128):
        run = solve(problem, grid=cells, times=[70.0])
        u, v = run["u"][0, cells // 2], run["v"][0, :, cells // 2]
        errors = np.array([u.min(), v.max(), v.min()]) / [-0.3885698, 0.3769447, -0.5270771] - 1
        orders = "" if before is None else f", orders {np.log2(before / errors).round(2)}"
        print(f"cavity on {cells}^2: the extrema are off by {(100 * errors).round(2)} %{orders}")
        before = errors


def heated_cavity() -> None:
    print(f"heated cavity: Nu = {solve(load('heated-cavity'))['Nu'][-1]:.4f}, for 4.5216")


def orders() -> None:
    for name in ("kovasznay", "taylor-green"):
        study = jaxpdae.converge(load(name), grids=(32, 64))
        print(name, {field: float(found[0].round(2)) for field, found in study.orders.items()})


def ethier_steinman() -> None:
    """The output `head` is the pressure's error."""
    problem, errors = load("ethier-steinman"), []
    for cells in (16, 32):
        run, (a, d) = solve(problem, grid=cells, times=[0.5]), (np.pi / 4, np.pi / 2)
        x, y, z = np.ix_(run.x, run.y, run.z)
        shape = np.exp(a * x) * np.sin(a * y + d * z) + np.exp(a * z) * np.cos(a * x + d * y)
        gap = run["u"][0] + a * shape * np.exp(-0.05 * d**2)
        errors.append([np.sqrt(np.mean(gap**2)), run["head"][0]])
    print(f"ethier-steinman: orders of u and p {np.log2(np.divide(*np.array(errors))).round(2)}")


def onset() -> None:
    options = {"times": [1.0, 1.5], "reduce": "speed", "params": {"disturbance": 1e-4}}
    speeds = jaxpdae.sweep(load("rayleigh-benard"), {"Ra": [1690.0, 1720.0]}, **options)["speed"]
    below, above = np.log(speeds[:, 1] / speeds[:, 0])
    print(f"onset of convection: Ra = {1690 - 30 * below / (above - below):.1f}, for 1707.8")


def mandel() -> None:
    peak = solve(load("mandel"), times=[0.068021 / 3])["centre"][0] / 0.5
    print(f"Mandel: the pressure peaks at {peak:.5f} of its first value, for 1.09225")


def viscosity() -> None:
    """Fit a viscosity to 200 noisy samples of the velocity in the cavity, from a finer grid."""
    random, problem = np.random.default_rng(0), load("cavity")
    t, (x, y) = random.choice([1.0, 2.0, 4.0], 100), random.uniform(0.05, 0.95, (2, 100))
    truth = solve(problem, {"nu": 0.01}, grid=96, times=[1.0, 2.0, 4.0]).evaluate(t, x, y=y)
    u, v = (truth[:, :2] + 0.003 * random.normal(size=(100, 2))).T
    data = {"t": t, "x": x, "y": y, "u": u, "v": v}
    print(jaxpdae.fit(problem, data, {"nu": 0.02}, log=True, grid=48, check_grid=False))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpdae.AccuracyWarning)  # some grids are coarse on purpose
    for part in (cavity, heated_cavity, orders, ethier_steinman, onset, mandel, viscosity):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
