"""The model dfn against PyBaMM's IDAKLU with its defaults, on a full discharge at 5 A."""

import os
import time
from functools import partial
from typing import Any

import jax
import numpy as np
from common import race

import jaxpdae
from jaxpdae._runs.execution import strongly_typed
from jaxpdae._runs.options import Options
from jaxpdae._runs.schemes import plan_for

TIMES = np.array([0, 10, 60, 300, 600, 1200, 1800, 2400, 3000, 3300, 3500, 4000.0])
VOLTAGES = [4.0372, 3.9898, 3.9439, 3.8975, 3.8146, 3.6616, 3.5118, 3.3930, 3.2254, 3.0005, 2.6986]
"""PyBaMM 26.12's, extrapolated from 40, 80 and 160 cells in each electrode."""

VARIED = {
    "I": "Current function [A]",
    "Dn": "Negative particle diffusivity [m2.s-1]",
    "Dp": "Positive particle diffusivity [m2.s-1]",
    "tp": "Cation transference number",
    "sigma_p": "Positive electrode conductivity [S.m-1]",
}


def _pybamm(inputs: dict[str, float]) -> Any:
    """Return a function that gives the voltages, or with `inputs` their derivatives by those."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    values = pybamm.ParameterValues("Chen2020")
    values.update(dict.fromkeys(inputs, "[input]"))
    simulation = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values)

    def run() -> np.ndarray:
        more = {"inputs": inputs, "calculate_sensitivities": True} if inputs else {}
        voltage = simulation.solve([0, TIMES[-1]], t_interp=TIMES, **more)["Voltage [V]"]
        if not inputs:
            return voltage.entries
        return np.column_stack([np.ravel(voltage.sensitivities[name]) for name in inputs])

    return run


def against_pybamm() -> None:
    cell, count = jaxpdae.load("dfn"), len(VOLTAGES)

    def ours(params: Any = None) -> Any:
        return jaxpdae.solve(cell, params, times=TIMES)["V"][:count]

    start = time.perf_counter()
    ours()
    print(f"dfn: the first call takes {time.perf_counter() - start:.0f} s", flush=True)
    theirs = _pybamm({})
    errors = [1e3 * np.abs(np.asarray(run())[:count] - VOLTAGES).max() for run in (ours, theirs)]
    a, b = race(ours, theirs)
    print(
        f"dfn: {1e3 * a:.0f} ms and {errors[0]:.1f} mV off; "
        f"PyBaMM takes {b / a:.2f}x, and is {errors[1]:.1f} mV off",
        flush=True,
    )
    params = {name: cell.parameters[name] for name in VARIED}
    ours_by = partial(jax.jit(jax.jacfwd(ours)), params)
    theirs_by = _pybamm({VARIED[name]: value for name, value in params.items()})
    slopes = np.column_stack([ours_by()[name] * value for name, value in params.items()])
    others = np.asarray(theirs_by())[:count] * list(params.values())
    print(f"dfn: the derivatives by log(parameter) differ by {np.abs(slopes - others).max():.1e} V")
    a, b = race(ours_by, theirs_by)
    print(f"dfn: 5 derivatives take {1e3 * a:.0f} ms; PyBaMM's take {b / a:.2f}x")


def scaling() -> None:
    """Time one program from the start to the outputs. Memory is what XLA sets aside for it."""
    cell, found = jaxpdae.load("dfn"), []
    for x, inner in ((16, 24), (160, 24), (16, 240)):
        plan = plan_for(cell, Options(grid={"x": x, "inner": inner}, times=TIMES))
        given = (strongly_typed(cell.parameters), plan.numbers)
        run = plan.program.without_fallback.whole.lower(*given, forward=True).compile()
        (seconds,) = race(partial(run, *given))
        found.append(np.array([seconds, run.memory_analysis().temp_size_in_bytes]))
    for axis, (seconds, memory) in zip("xr", found[1:] / found[0], strict=True):
        print(
            f"dfn: 10 times the nodes in {axis}: {seconds:.1f}x the time, {memory:.1f}x the memory"
        )
