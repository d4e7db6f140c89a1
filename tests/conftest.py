import gc
import os
from pathlib import Path

# Most of the suite's time is the compiler's, and the problems are small. Processes that tests start
# inherit these. See `optimiser` for the exceptions.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
# The workers fill the cores, and OpenBLAS's threads would spin while they wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import matplotlib  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Tracing is much of the rest. It makes many objects, and notes the stack for each operation.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def room_to_compile():
    """Compiled code is mapped into memory, and Linux ends a process with over 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def optimiser(request):
    """Turn it on for tests marked `optimised`. Code takes half as long again to compile, and runs
    several times faster. A program that an earlier test has compiled stays as it is.
    """
    setting = "jax_disable_most_optimizations"
    before = jax.config.read(setting)
    jax.config.update(setting, before and not request.node.get_closest_marker("optimised"))
    yield
    jax.config.update(setting, before)
