"""What this package needs of JAX beyond its public interface and `jax.extend`.

These may change in any release of JAX, so they are gathered here, and pyproject.toml allows only
the versions that are tested. All but `wait_for_all_hosts` come from `jax.experimental` and
`jax.interpreters`, and none assigns to a name of JAX's.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Literal, Primitive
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
    return ClosedJaxpr(program, kept), used


def with_results(closed: Any, places: Sequence[int | None]) -> Any:
    """Return a traced program whose results are those at `places`, with a zero for each None."""
    program = closed.jaxpr
    like = program.outvars[0].aval
    zero = Literal(np.zeros((), like.dtype), like)
    results = [zero if place is None else program.outvars[place] for place in places]
    names = program.debug_info._replace(result_paths=("",) * len(results))
    return ClosedJaxpr(program.replace(outvars=results, debug_info=names), closed.consts)


def unserialized(code: bytes, taken: Any, returned: Any) -> Any:
    """Load a program for one device: the default one."""
    device = setting("jax_default_device") or jax.local_devices()[0]
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    return serialize_executable.deserialize_and_load(code, taken, returned, device.client, [device])


def setting(name: str) -> Any:
    """Return one of JAX's settings, as any enclosing `with` has changed it."""
    return getattr(jax.config, name)


def wait_for_all_hosts() -> None:
    """Meet the other processes, however long they take. JAX's collectives would give up.

    JAX has no public barrier without a time limit, so this reads a private name. It only waits:
    no number depends on it.
    """
    from jax._src.distributed import global_state

    if global_state.client is not None:
        global_state.client.wait_at_barrier(f"jaxpdae {next(_meetings)}", _A_MONTH)
