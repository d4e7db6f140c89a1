"""Refusing a run that cannot fit, before any of it is built."""

import math
from collections.abc import Sequence

import jax

from .._errors import ProblemError
from .machine import free_memory

_SURE_TO_FIT = 2**27
"""Bytes. JAX itself takes more, so the system is not asked about a run that needs less."""


def check_memory(intervals: Sequence[int], frames: int, needed: int, spread: bool = False) -> None:
    """`needed` is in bytes. A run that is `spread` has the memory of all this process's devices."""
    if needed < _SURE_TO_FIT:
        return
    devices = jax.local_devices()
    shared = devices if spread and devices[0].platform != "cpu" else devices[:1]
    free = math.fsum(map(free_memory, shared))
    if needed > free:
        raise ProblemError(
            f"grid: {' x '.join(map(str, intervals))} with {frames} frame(s) needs about "
            f"{needed / 2**30:,.1f} GiB of memory, but {free / 2**30:.1f} GiB are free. "
            "Use a coarser grid, or save fewer times."
        )
