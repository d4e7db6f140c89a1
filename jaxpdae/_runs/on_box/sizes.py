"""How much memory a run on a box takes, and what follows from that."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ..._box.general import is_solved_directly, widest_front
from ..._box.system import BoxSystem
from ..grids import advised_grid
from ..machine import free_memory
from ..options import Options
from ..pace import duration
from ..plan import Plan

_FRAMES_BYTES, _TAPE_BYTES, _PAGE_BYTES = 2**28, 2**29, 2**25
_LEAST_PAGE, _MOST_PAGE = 2, 64
_FEWEST_TAPED_STEPS = 2500

_MOST_FACTORED_BYTES = 12 * 2**30
"""Beyond this a factorisation takes several minutes, and is made only if it is asked for."""

_OPERATIONS_A_SECOND, _SLOW_FACTORISATION = 2e10, 15
"""Of one core; and the seconds from which a factorisation is announced."""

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


def _front(system: BoxSystem) -> float:
    """An upwind stencil reaches twice as far, so its field takes two planes to cut."""
    carried = len({j for j, _ in system.transports})
    return widest_front(system) * (1 + carried / system.form.size)


def needed_bytes(system: BoxSystem, frames: int, options: Options, direct: bool) -> int:
    """`options` name the method. `direct` is as in a `Choice`."""
    states, fields = 3.0 * frames + 25, system.form.size
    if options.method != "splitting":
        matrices = 3 if options.method == "radau" and not options.steady else 1
        if not (direct or is_solved_directly(system)):
            states += 250 * matrices + 100 * fields
        elif len(system.grid.axes) == 2:
            states += 20 * matrices * fields * math.log2(system.grid.points)
        else:  # half for the factors, and half for the fronts on their way
            states += 1.2 * matrices * _front(system) ** 2 / widest_front(system)
    return int(states * state_bytes(system))


def can_be_factored(system: BoxSystem, options: Options) -> bool:
    return needed_bytes(system, 2, options, True) <= min(_MOST_FACTORED_BYTES, 0.6 * free_memory())


def forecasts(plan: Plan, direct: bool) -> list[str]:
    """Return the notes for a run that is about to start."""
    system, found = plan.program.system, []
    is_split = system.grid.intervals != tuple(len(x) - 1 for x in plan.axes)
    if not is_split and (advised := advised_grid(plan.problem, plan.given)):
        found.append(
            f"the default grid has as many cells along each axis, so in this box they are far "
            f"from square. About as many in the box's proportions are grid={advised}."
        )
    operations = 0.5 * _front(system) ** 3 / widest_front(system) * state_bytes(system) / 8
    if direct and (seconds := operations / _OPERATIONS_A_SECOND) > _SLOW_FACTORISATION:
        found.append(
            f"its matrix is factored, which takes about {duration(seconds)} each time. Half the "
            "cells along each of the two shortest axes take a fiftieth of that."
        )
    return found


def is_worth_spreading(system: BoxSystem) -> bool:
    return jax.local_device_count() > 1 and system.grid.points >= SPREAD_FROM


def sharding() -> jax.sharding.NamedSharding:
    """Cut each field along x."""
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("x",))
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("x"))
