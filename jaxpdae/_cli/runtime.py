"""Setting JAX up for the command line: precision, and the compilation cache."""

import os
import warnings
from pathlib import Path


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
