"""The options that our own programs are compiled with. A user's `jit` gets none of them."""

import platform
from functools import cache
from pathlib import Path
from typing import Any

import jax

from .xla_workarounds import OLD_COMPILER

NO_SHARING = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""Keeps XLA:CPU from sharing an operation among threads."""

ONE_THREAD = NO_SHARING if OLD_COMPILER else {}
"""With these a time loop is sure to compile as one kernel."""


def for_one_pass() -> dict[str, Any]:
    """Return options for a start or a finish. It compiles a tenth faster, and runs as fast."""
    if jax.config.read("jax_disable_most_optimizations"):  # which is faster still
        return {}
    return {"xla_backend_optimization_level": 1}


@cache
def processor() -> str:
    """Return the model of this host's processor, and its instructions."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return f"{platform.node()} {platform.machine()}"
    return str([line for line in lines if line.startswith(("model", "flags", "Features", "CPU"))])


def widest_vectors() -> dict[str, Any]:
    """Return options that let XLA:CPU use AVX-512, which it avoids by default.

    The first processors to have it slowed their clocks for it, and are known by lacking VBMI2.
    """
    return {"xla_cpu_prefer_vector_width": 512} if "avx512_vbmi2" in processor() else {}
