"""Setting JAX up for the command line: precision, and the compilation cache."""

import sys
import warnings

from .._errors import ProblemError


def prepare(float32: bool, cache: bool) -> None:
    import jax

    from .._compiler.disk_cache import enable_cache

    jax.config.update("jax_enable_x64", not float32)
    warnings.filterwarnings("ignore", "jaxpdae is running in float32")
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        if cache:
            enable_cache()
    except ProblemError as error:
        # A folder that cannot be made, as in a read-only home, only means compiling again.
        if getattr(error.__cause__, "errno", None) is None:
            print(f"warning: {error} Going on without the cache.", file=sys.stderr)
