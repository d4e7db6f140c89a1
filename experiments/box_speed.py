"""The benchmark's parts in two and three dimensions. Errors in time are against tighter runs."""

import resource
import time
from functools import partial
from typing import Any

import box_peers
import jax
import numpy as np
from common import race

import jaxpdae

BRUSSELATOR: dict[str, Any] = {
    "diffusivity": 0.1,
    "rates": {"a": "0.1*lap(a) + 1 - 4.4*a + a^2*b", "b": "0.1*lap(b) + 3.4*a - a^2*b"},
    "initial": {"a": "1 + 0.5*cos(pi*x)*cos(2*pi*y)", "b": "3 + cos(3*pi*x)"},
}


def cavity(axes: int, end: float, nu: float = 1e-3) -> jaxpdae.Problem:
    """The cavity on a uniform grid."""
    pairs = list(zip("uvw"[:axes], "xyz", strict=False))
    walls = [f"{u} = 0" for u, _ in pairs]
    momentum = (
        f"dt({u}) + {' + '.join(f'{v}*d{y}({u})' for v, y in pairs)} + d{x}(p) = nu*lap({u})"
        for u, x in pairs
    )
    return jaxpdae.Problem.from_equations(
        fields=[*"uvw"[:axes], "p"],
        equations=[*momentum, " + ".join(f"d{x}({u})" for u, x in pairs) + " = 0"],
        parameters={"nu": nu},
        domain={x: [0, 1] for _, x in pairs} | {"t": [0, end]},
        boundary={"all": walls, "top": ["u = 1", *walls[1:]]},
        initial={u: 0 for u, _ in pairs},
    )


def _first_and_error(problem: jaxpdae.Problem, **options: Any) -> str:
    start = time.perf_counter()
    run = jax.block_until_ready(jaxpdae.solve(problem, **options))
    first = time.perf_counter() - start
    tight = jaxpdae.solve(problem, **options | {"rtol": options.get("rtol", 1e-5) / 100})
    kept = [j for j, name in enumerate(run.fields) if name != "p"]
    error = np.abs(np.asarray(run.u) - np.asarray(tight.u))[..., kept].max()
    return f"first call {first:.1f} s, {run.stats['steps']} steps, error in time {error:.0e}"


def cavities() -> None:
    for axes, cells, end in ((2, 128, 20.0), (3, 64, 4.0)):
        problem, options = cavity(axes, end), {"grid": cells, "times": 2}
        found, by_hand = (
            _first_and_error(problem, **options),
            box_peers.cavity_by_hand(axes, cells, 1e-3, end),
        )
        solve = partial(jaxpdae.solve, problem, grid=cells)
        ours, default, theirs = race(partial(solve, times=2), solve, by_hand)
        middles = solve(times=2)["u"][-1, cells // 2].min(), by_hand()[0][cells // 2].min()
        assert abs(middles[0] - middles[1]) < 0.01, middles
        print(
            f"cavity {cells}^{axes}: {ours:.2f} s, {ours / theirs:.2f}x the time by hand, "
            f"{default / theirs:.2f}x with the default frames; {found}"
        )


def taylor_green() -> None:
    problem, cells, end = jaxpdae.load("taylor-green"), 128, 10.0
    found, solve = (
        _first_and_error(problem, grid=cells, times=2),
        partial(jaxpdae.solve, problem, grid=cells),
    )
    size = np.abs(solve(times=2)["u"][-1]).max()
    # The peer gets the fewest steps with which it stays right.
    for steps in (25, 35, 50, 70, 100, 140, 200):
        peer = box_peers.jax_cfd_taylor_green(cells, 0.01, end, steps)
        if abs(np.abs(peer()).max() - size) < 1e-3:
            break
    ours, default, theirs = race(partial(solve, times=2), solve, peer)
    print(
        f"Taylor-Green: {1e3 * ours:.0f} ms; jax-cfd ({steps} steps) takes {theirs / ours:.2f}x, "
        f"or {theirs / default:.2f}x a run with the default frames; {found}"
    )


def reactions() -> None:
    cells, end = 128, 5.0
    problem = jaxpdae.Problem.from_equations(
        fields=["a", "b"],
        equations=[f"dt({name}) = {rate}" for name, rate in BRUSSELATOR["rates"].items()],
        domain={"x": [0, 1], "y": [0, 1], "t": [0, end]},
        boundary={"all": ["dn(a) = 0", "dn(b) = 0"]},
        initial=BRUSSELATOR["initial"],
    )
    found, solve = (
        _first_and_error(problem, grid=cells, times=2),
        partial(jaxpdae.solve, problem, grid=cells),
    )
    make = partial(box_peers.py_pde_brusselator, cells, end, BRUSSELATOR)
    peer, euler = make("RungeKuttaSolver", 1.35), make("EulerSolver", 0.97)
    missed = np.abs(euler() - peer()).max()
    gap = abs(peer().mean() - np.mean(solve(times=2)["a"][-1]))
    assert gap < 1e-2, gap
    fipy = box_peers.fipy_step(cells, BRUSSELATOR, 1e-3)
    ours, default, theirs, rough, step = race(partial(solve, times=2), solve, peer, euler, fipy)
    print(
        f"Brusselator: {1e3 * ours:.0f} ms, or {1e3 * default:.0f} with the default frames; "
        f"py-pde takes {theirs / ours:.1f}x with RK4, and {rough / ours:.1f}x with Euler steps "
        f"whose error is {missed:.0e}; one step of FiPy takes {step / ours:.2f}x; {found}"
    )


def gradient() -> None:
    solve = partial(jaxpdae.solve, cavity(2, 10.0), grid=128, times=2)
    both = jax.jit(jax.value_and_grad(lambda nu: (solve({"nu": nu})["u"] ** 2).sum()))
    slope, one = race(partial(both, 1e-3), solve)
    print(f"cavity 128^2: value and gradient take {slope / one:.1f}x one solve")


def memory() -> None:
    run = jaxpdae.solve(cavity(3, 0.2), grid=128)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"cavity 128^3, {run.stats['steps']} steps, {len(run.t)} frames: peak {peak:.1f} GiB")
