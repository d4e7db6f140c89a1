"""What the experiments share."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "pictures"
PAPER_FORMULAS = ["central", "upwind", "backward", "central"]


def race(*works: Callable[[], Any]) -> list[float]:
    """Return each one's best warm time. They take turns, so that all meet the same machine."""
    times: list[list[float]] = []
    while len(times) < 2 or (len(times) <= 40 and sum(map(sum, times[1:])) < 4):
        times.append([])
        for work in works:
            start = time.perf_counter()
            jax.block_until_ready(work())
            times[-1].append(time.perf_counter() - start)
    return [min(column) for column in zip(*times[1:], strict=True)]
