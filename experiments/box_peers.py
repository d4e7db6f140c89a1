"""Other solvers for the benchmarks in two and three dimensions. Each returns a function to time."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import dct

Run = Callable[[], Any]


def cavity_by_hand(axes: int, cells: int, nu: float, end: float) -> Run:
    """A projection method for this one problem: one cell a step, three stages, no error control.

    All terms are explicit, in Shu and Osher's Runge-Kutta scheme, and the pressure comes from a
    cosine transform by matrix products. The velocities keep their values on the walls.
    """
    cosines = dct(np.eye(cells), norm="ortho", axis=0)
    squares = (2 * cells * np.sin(np.pi * np.arange(cells) / (2 * cells))) ** 2
    total = reduce(np.add.outer, [squares] * axes)
    gains, dt = -1 / np.where(total > 0, total, np.inf), 1 / cells

    def halves(a: Any, axis: int) -> tuple[Any, Any]:
        return jax.lax.slice_in_dim(a, 0, -1, axis=axis), jax.lax.slice_in_dim(
            a, 1, None, axis=axis
        )

    def widened(a: Any, axis: int) -> Any:
        return jnp.pad(a, [(int(k == axis),) * 2 for k in range(axes)])

    def acceleration(flow: list[Any], i: int) -> Any:
        found = 0.0
        for j in range(axes):
            if j == i:
                low, high = halves(flow[i], i)
                flux = (low + high) ** 2 / 4 - nu * cells * (high - low)
            else:
                inner = halves(halves(flow[i], i)[0], i)[1]
                first, last = (jax.lax.index_in_dim(inner, k, j) for k in (0, cells - 1))
                lid = 2.0 * ((i, j) == (0, 1))
                low, high = halves(jnp.concatenate([-first, inner, lid - last], j), j)
                flux = sum(halves(flow[j], i)) * (low + high) / 4 - nu * cells * (high - low)
            found -= cells * jnp.diff(flux, axis=j)
        return widened(found, i)

    def projected(flow: list[Any]) -> list[Any]:
        potential = cells * sum(jnp.diff(part, axis=i) for i, part in enumerate(flow))
        for matrix, gain in ((cosines.T, gains), (cosines, 1.0)):
            potential = (
                reduce(lambda a, m: jnp.tensordot(a, m, (0, 0)), [matrix] * axes, potential) * gain
            )
        return [
            part - widened(cells * jnp.diff(potential, axis=i), i) for i, part in enumerate(flow)
        ]

    def step(_: Any, start: list[Any]) -> list[Any]:
        flow = start
        for share in (1.0, 1 / 4, 2 / 3):
            moved = (flow[i] + dt * acceleration(flow, i) for i in range(axes))
            flow = projected([a + share * (b - a) for a, b in zip(start, moved, strict=True)])
        return flow

    rest = [jnp.zeros([cells + (k == i) for k in range(axes)]) for i in range(axes)]
    run = jax.jit(lambda flow: jax.lax.fori_loop(0, round(end * cells), step, flow))
    return lambda: run(rest)


def jax_cfd_taylor_green(cells: int, nu: float, end: float, steps: int) -> Run:
    """Central convection and RK4. The result is u."""
    from jax_cfd import base

    grid = base.grids.Grid((cells, cells), domain=((0, 2 * np.pi),) * 2)
    formulas = (lambda x, y: jnp.sin(x) * jnp.cos(y), lambda x, y: -jnp.cos(x) * jnp.sin(y))
    start = base.initial_conditions.initial_velocity_field(formulas, grid)
    step = base.equations.semi_implicit_navier_stokes(
        density=1.0,
        viscosity=nu,
        dt=end / steps,
        grid=grid,
        convect=lambda v: tuple(base.advection.advect_linear(part, v) for part in v),
        time_stepper=base.time_stepping.classic_rk4,
    )
    run = jax.jit(base.funcutils.repeated(step, steps))
    return lambda: run(start)[0].data


def py_pde_brusselator(
    cells: int, end: float, model: dict[str, Any], method: str, share: float
) -> Run:
    """Steps of a share of Euler's limit of stability, compiled by Numba once. The result is a."""
    import pde

    grid = pde.CartesianGrid([[0, 1]] * 2, cells)
    start = pde.FieldCollection(
        [pde.ScalarField.from_expression(grid, text) for text in model["initial"].values()]
    )
    rates = {
        name: text.replace("lap", "laplace").replace("^", "**")
        for name, text in model["rates"].items()
    }
    equation = pde.PDE(rates, bc={"derivative": 0})
    limit = 0.25 / (model["diffusivity"] * cells**2)
    dt = end / np.ceil(end / (share * limit))
    stepper = getattr(pde.solvers, method)(equation).make_stepper(start, dt=dt)

    def run() -> Any:
        state = start.copy()
        stepper(state, 0.0, end)
        return state.data[0]

    return run


def fipy_step(cells: int, model: dict[str, Any], dt: float) -> Run:
    """One step with implicit diffusion and lagged reactions, which is of first order."""
    import fipy

    mesh = fipy.Grid2D(1 / cells, 1 / cells, cells, cells)
    x, y = mesh.cellCenters.value
    a = fipy.CellVariable(mesh, value=1 + 0.5 * np.cos(np.pi * x) * np.cos(2 * np.pi * y))
    b = fipy.CellVariable(mesh, value=3 + np.cos(3 * np.pi * x))
    spread = model["diffusivity"]
    first = fipy.TransientTerm() == fipy.DiffusionTerm(spread) + 1 - 4.4 * a + a * a * b
    second = fipy.TransientTerm() == fipy.DiffusionTerm(spread) + 3.4 * a - a * a * b
    return lambda: (first.solve(a, dt=dt), second.solve(b, dt=dt))
