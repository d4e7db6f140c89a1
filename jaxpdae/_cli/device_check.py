"""Comparing a device with the CPU, and timing the two linear solvers on it."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._errors import AccuracyWarning
from .._files.problems import load
from .._runs.options import in_double
from .._sweeping.sweep import sweep


def _masses(members: int, grid: int, device: Any, solver: str) -> np.ndarray:
    values = {"b0": np.linspace(0.01, 0.05, members)}
    options: dict[str, Any] = {"grid": grid, "times": 2, "chunk": members, "progress": False}
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        runs = sweep(
            load("plasma"),
            values,
            reduce="integral:u1",
            devices=[device],
            linear_solver=solver,
            **options,
        )
    return runs["integral_u1"]


def check_device(sizes: Sequence[int], grid: int, say: Callable[[str], None]) -> bool:
    """Report on the first device, and return whether it agrees with the CPU."""
    device, solvers = jax.local_devices()[0], ("sweep", "cyclic")
    say(f"{device.device_kind} ({device.platform}), JAX {jax.__version__}, plasma on {grid} cells")
    wanted = _masses(sizes[0], grid, jax.devices("cpu")[0], "sweep")
    gap = np.max(
        [np.abs(_masses(sizes[0], grid, device, solver) / wanted - 1) for solver in solvers]
    )
    agrees = bool(gap < (1e-5 if in_double() else 1e-2))  # ten times the steps' tolerance
    say(f"It {'agrees' if agrees else 'DISAGREES'} with the CPU: they differ by {gap:.0e}.")
    say(f"Members a second\n{'together':>10}" + "".join(f"{solver:>12}" for solver in solvers))
    threshold = None
    for size in sizes:
        speeds = []
        for solver in solvers:
            _masses(size, grid, device, solver)
            start = time.perf_counter()
            _masses(size, grid, device, solver)
            speeds.append(size / (time.perf_counter() - start))
        say(f"{size:10d}" + "".join(f"{speed:12.4g}" for speed in speeds))
        threshold = (threshold or size) if speeds[0] >= speeds[1] else None
    best = threshold or 2 * sizes[-1]
    say(f"Best threshold{' (or more)' * (threshold is None)}: JAXPDAE_SWEEP_FROM={best}")
    return agrees
