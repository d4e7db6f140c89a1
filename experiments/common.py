"""What the experiments share."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "pictures"
PAPER_FORMULAS = ["central", "upwind", "backward", "central"]


def seconds(work: Callable[[], Any], repeats: int = 7) -> float:
    """Return the best warm time, with fewer repeats for slow work."""
    times: list[float] = []
    while len(times) < 2 or (len(times) <= repeats and sum(times[1:]) < 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:])
