"""What this package needs of JAX beyond its public interface and `jax.extend`.

These may change in any release of JAX, so they are gathered here, and pyproject.toml allows only
the versions that are tested.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

__all__ = ["ad", "batching", "mlir", "set_xla_metadata"]

_A_MONTH = 30 * 24 * 3600 * 1000  # milliseconds
_meetings = count()


def define_batching(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """`rule(args, axes, **params)` is called if some argument has a batch axis."""

    def if_mapped(_: Any, args: Any, axes: Any, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(args, axes, **params)
        found = primitive.bind(*args, **params)
        return found, [None] * len(found) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = if_mapped


def pruned(closed: Any, wanted: Sequence[bool]) -> tuple[Any, list[bool]]:
    """Return a traced program with only the wanted results, and which arguments it still takes."""
    program, used = dce_jaxpr(closed.jaxpr, list(wanted))
    constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    kept = [constants[name] for name in program.constvars]
    taken = (aval for aval, use in zip(closed.in_avals, used, strict=True) if use)
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in taken]
    return jax.make_jaxpr(lambda *args: jax.core.eval_jaxpr(program, kept, *args))(*shapes), used


def serialized(compiled: Any) -> tuple[Any, ...]:
    if compiled._params.const_args:
        raise ValueError("its lowered text, by which it is found, would lack these constants")
    return serialize_executable.serialize(compiled)


def unserialized(code: bytes, taken: Any, returned: Any) -> Any:
    """Load a program for one device: the default one."""
    device = setting("jax_default_device") or jax.local_devices()[0]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    return serialize_executable.deserialize_and_load(code, taken, returned, device.client, [device])


def setting(name: str) -> Any:
    """Return one of JAX's settings, as any enclosing `with` has changed it."""
    return getattr(jax.config, name)


def keep_compilations_in(store: Any) -> None:
    """Turn JAX's persistent cache on, with an object that has `get`, `put` and `_path`."""
    from jax._src import compilation_cache

    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(store._path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # A GPU's further caches would grow in that folder without a bound.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    compilation_cache.reset_cache()
    compilation_cache._cache, compilation_cache._cache_initialized = store, True


def wait_for_all_hosts() -> None:
    """Meet the other processes, however long they take. JAX's collectives would give up."""
    from jax._src.distributed import global_state

    if global_state.client is not None:
        global_state.client.wait_at_barrier(f"jaxpdae {next(_meetings)}", _A_MONTH)
