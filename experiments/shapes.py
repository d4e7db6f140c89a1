"""The benchmark's parts with cuts: Schaefer and Turek's cylinder, and how the cost grows."""

import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import race
from scipy.spatial import Delaunay

import jaxpdae

STEADY = Path(__file__).resolve().parents[1] / "tests/inputs/shapes/cylinder-in-channel.toml"
RIGHT = np.array([5.57953523, 0.010618948])
"""The drag and the lift of case 2D-1."""


def _graded(ends: list[float], fine: float, count: int) -> np.ndarray:
    """Return nodes that are even around the cylinder, and grow away from it."""
    x = np.linspace(*ends, 4001)
    density = 1 / (1 + np.maximum(np.abs(x - 0.2) - 0.06, 0) / fine)
    share = np.append(0, np.cumsum(density[1:] + density[:-1]))
    return np.interp(np.linspace(0, share[-1], count + 1), share, x)


def _triangles(around: int) -> Any:
    """Return a mesh with so many curved edges on the cylinder: rings, within a graded lattice."""
    from skfem import MeshTri, MeshTri2

    growth, points = 1 + 2 * np.pi / around * 0.87, []
    radii = 0.05 * growth ** np.arange(int(np.log(3) / np.log(growth)) + 1)
    for k, radius in enumerate(radii):
        angles = 2 * np.pi * (np.arange(around) + k / 2) / around
        points.append(0.2 + radius * np.column_stack([np.cos(angles), np.sin(angles)]))
    step = 2 * np.pi * 0.15 / around
    x, y = _graded([0, 2.2], 0.5, round(1.1 / step)), np.linspace(0, 0.41, round(0.41 / step) + 1)
    lattice = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    points.append(lattice[np.hypot(*(lattice - 0.2).T) > min(radii[-1] + 0.6 * step, 0.199)])
    corners = np.concatenate(points)
    cells = Delaunay(corners).simplices
    mesh = MeshTri2.from_mesh(
        MeshTri(corners.T.copy(), cells[cells.max(axis=1) >= around].T.copy())
    )
    middles = len(corners) + np.flatnonzero(mesh.facets.max(axis=0) < around)
    offsets = mesh.doflocs[:, middles] - 0.2
    mesh.doflocs[:, middles] = 0.2 + 0.05 * offsets / np.hypot(*offsets)
    return mesh


def taylor_hood(around: int) -> np.ndarray:
    """Return the drag and the lift by scikit-fem and Newton's method, from the weak residual."""
    import skfem
    from skfem.helpers import ddot, div, dot, grad, mul

    mesh = _triangles(around)
    flow = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=4)
    pressure = flow.with_element(skfem.ElementTriP1())
    viscous = skfem.BilinearForm(lambda u, v, _: 1e-3 * ddot(grad(u), grad(v))).assemble(flow)
    push = skfem.BilinearForm(lambda p, v, _: -p * div(v)).assemble(pressure, flow)
    carried = skfem.BilinearForm(lambda u, v, w: dot(mul(grad(u), w.u) + mul(grad(w.u), u), v))
    held = flow.get_dofs(mesh.facets_satisfying(lambda x: x[0] < 2.199, boundaries_only=True)).all()
    x, y = flow.doflocs
    along = np.isin(np.arange(flow.N), flow.split_indices()[0])
    state = np.append(1.2 * y * (0.41 - y) / 0.41**2 * (x == 0) * along, np.zeros(pressure.N))
    while True:
        u, p = np.split(state, [flow.N])
        convection = carried.assemble(flow, u=flow.interpolate(u))
        forces = viscous @ u + convection @ u / 2 + push @ p
        residual = np.append(forces, push.T @ u)
        if np.abs(np.delete(residual, held)).max() < 1e-10:
            break
        matrix = skfem.bmat([[viscous + convection, push], [push.T, None]], "csr")
        state = state - skfem.solve(*skfem.condense(matrix, residual, D=held))
    on_cylinder = np.hypot(x - 0.2, y - 0.2) < 0.0501
    return np.array([-500 * forces[on_cylinder & (along == k)].sum() for k in (True, False)])


def steady_cylinder() -> None:
    problem, grid = (
        jaxpdae.load(STEADY),
        (_graded([0, 2.2], 0.04, 128), _graded([0, 0.41], 0.1, 88)),
    )
    start = time.perf_counter()
    run = jaxpdae.solve(problem, grid=grid)
    first = time.perf_counter() - start
    errors = np.abs(np.array([run["drag"][-1], run["lift"][-1]]) / RIGHT - 1)
    # The peer gets the coarsest mesh on which both its errors are as small.
    for around in (12, 16, 24, 32, 48, 64, 96):
        theirs = np.abs(taylor_hood(around) / RIGHT - 1)
        if np.all(theirs <= errors):
            break
    ours, peer = race(lambda: jaxpdae.solve(problem, grid=grid).u, partial(taylor_hood, around))
    print(
        f"cylinder at Re = 20: drag and lift off by {errors[0]:.2%} and {errors[1]:.1%} in "
        f"{ours:.1f} s, first call {first:.0f} s; Taylor-Hood with {around} edges on it is off by "
        f"{theirs[0]:.2%} and {theirs[1]:.1%}, and takes {peer / ours:.2f}x"
    )


def strouhal(run: jaxpdae.Solution) -> float:
    """Return the number from the lift's last whole period."""
    t, lift = run.t, np.asarray(run["lift"])
    k = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))[-2:]
    rises = t[k] - lift[k] * (t[k + 1] - t[k]) / (lift[k + 1] - lift[k])
    return run.params["D"] / run.params["U"] / (rises[1] - rises[0])


def vortex_street() -> None:
    start = time.perf_counter()
    run = jaxpdae.solve(jaxpdae.load("cylinder"))
    late = run.t > run.t[-1] - 0.5
    print(
        f"cylinder at Re = 100: Strouhal number {strouhal(run):.4f}, largest drag "
        f"{run['drag'][late].max():.3f} and lift {run['lift'][late].max():.3f}; "
        f"{run.stats['steps']} steps, first call {time.perf_counter() - start:.0f} s"
    )


def _cost(grid: tuple[int, ...]) -> None:
    """Print the warm time and the memory that the first call adds, in a process of its own."""
    problem = jaxpdae.load(STEADY)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    warnings.simplefilter("ignore", jaxpdae.AccuracyWarning)
    for _ in range(2):
        start = time.perf_counter()
        jaxpdae.solve(problem, grid=grid).u.block_until_ready()
        seconds = time.perf_counter() - start
    print(seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**20)


def scaling() -> None:
    commands = ([sys.executable, __file__, *grid] for grid in (("220", "41"), ("440", "82")))
    coarse, fine = (np.array(subprocess.check_output(one).split(), float) for one in commands)
    print(
        f"cylinder on 440 x 82: {fine[0]:.1f} s and {fine[1]:.1f} GiB, which is "
        f"{fine[0] / coarse[0]:.1f}x the time and {fine[1] / coarse[1]:.1f}x the memory of 220 x 41"
    )


if __name__ == "__main__":
    _cost(tuple(map(int, sys.argv[1:])))
