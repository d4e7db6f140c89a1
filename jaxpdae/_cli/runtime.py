"""Setting JAX up for the command line: precision, the compilation cache, several hosts."""

import os
import warnings
from pathlib import Path

from .._errors import ProblemError


def prepare(float32: bool, cache: bool) -> None:
    import jax
    import platformdirs

    jax.config.update("jax_enable_x64", not float32)
    warnings.filterwarnings("ignore", "jaxpdae is running in float32")
    if not cache or os.environ.get("JAXPDAE_NO_CACHE"):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    folder = Path(os.environ.get("JAXPDAE_CACHE_DIR") or platformdirs.user_cache_dir("jaxpdae"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    # A damaged or read-only cache only means compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def join_hosts(
    slurm: bool, coordinator: str | None, processes: int | None, process: int | None
) -> bool:
    """Join the other processes, if any. Return whether this is the one that reports."""
    import jax

    by_hand = [value is not None for value in (coordinator, processes, process)]
    if any(by_hand):
        if not all(by_hand) or not 0 <= (process or 0) < (processes or 0):
            raise ProblemError("give --coordinator, --processes and a --process below that number.")
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
        )
    elif slurm:
        if "SLURM_JOB_ID" not in os.environ:
            raise ProblemError("--slurm: this is not a Slurm job. Start it with srun.")
        jax.distributed.initialize(cluster_detection_method="slurm")
    return jax.process_index() == 0
