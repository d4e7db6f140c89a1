"""How much memory a run on a box takes, and what follows from that."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ..._box.general import is_solved_directly
from ..._box.system import BoxSystem

_FRAMES_BYTES, _TAPE_BYTES, _PAGE_BYTES = 2**28, 2**29, 2**25
_LEAST_PAGE, _MOST_PAGE = 2, 64
_FEWEST_TAPED_STEPS = 2500

SPREAD_FROM = 2**18
"""Points from which a run on the fast path uses all of this process's devices."""


def state_bytes(system: BoxSystem) -> int:
    along_x = sum(order is not None for order in system.form.outputs.orders)
    return (len(system.roles.rows) + along_x) * system.grid.points * jnp.result_type(float).itemsize


def default_frames(system: BoxSystem) -> int:
    return next(n for n in (51, 21, 11, 6, 2) if n == 2 or n * state_bytes(system) <= _FRAMES_BYTES)


def page(system: BoxSystem) -> int:
    """A full page costs a step, which is taken again, and each slice has to clear its page."""
    return max(_LEAST_PAGE, min(_PAGE_BYTES // state_bytes(system), _MOST_PAGE))


def taped_steps(system: BoxSystem) -> int:
    """A gradient through n steps keeps up to 4 sqrt(n) states."""
    return max(_FEWEST_TAPED_STEPS, (_TAPE_BYTES // (4 * state_bytes(system))) ** 2)


def needed_bytes(system: BoxSystem, frames: int, method: str) -> int:
    states, fields = 3 * frames + 25, system.form.size
    if method != "splitting":
        matrices = 3 if method == "radau" else 1
        if not is_solved_directly(system):
            states += 250 * matrices + 100 * fields
        else:
            width = (
                math.log2(system.grid.points)
                if len(system.grid.axes) == 2
                else 4 * min(system.grid.shape)
            )
            states += int(20 * matrices * fields * width)
    return states * state_bytes(system)


def is_worth_spreading(system: BoxSystem) -> bool:
    return jax.local_device_count() > 1 and system.grid.points >= SPREAD_FROM


def sharding() -> jax.sharding.NamedSharding:
    """Cut each field along x."""
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("x",))
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("x"))
