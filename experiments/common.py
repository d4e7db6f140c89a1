"""What the experiments share."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "pictures"
PAPER_FORMULAS = ["central", "upwind", "backward", "central"]


def _timed(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(*works: Callable[[], Any]) -> list[float]:
    """Return each one's best warm time. They take turns, so that all meet the same machine.

    A short one runs twice in its turn, as the others have emptied the processor's caches.
    """
    times: list[list[float]] = []
    while len(times) < 2 or (len(times) <= 40 and sum(map(sum, times[1:])) < 4):
        times.append([])
        for work in works:
            first = _timed(work)
            times[-1].append(min(first, _timed(work)) if first < 0.05 else first)
    return [min(column) for column in zip(*times[1:], strict=True)]
