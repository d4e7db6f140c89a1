"""Running a chunk of members: on one core, or sharded over devices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from .._solving.plan import Plan
from .._solving.program import Program
from .._solving.run import solution_of

Results = dict[str, Any]
"""Arrays with one row a member: "status", "t_end", and "u" or "reduced"."""

LANES = 8
"""Members that share a CPU core's vector instructions when they take the same steps."""

_WORK_A_CHUNK = 300_000_000


def free_memory(device: Any = None) -> int:
    stats = device.memory_stats() if device is not None else None
    if stats and "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats["bytes_in_use"])
    return int(psutil.virtual_memory().available)


def cpu_count() -> int:
    process = psutil.Process()
    return (
        len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count() or 1
    )


def size_in_bytes(shapes: Any) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(shapes))


def member_function(
    plan: Plan, program: Program, reduce: Callable[..., Any] | None
) -> Callable[..., Results]:
    def member(fixed: Any, numbers: Any, varied: dict[str, Any]) -> Results:
        params = fixed | varied
        solution = solution_of(plan, params, program.whole(params, numbers))
        ending = {"status": solution.status, "t_end": solution.t_end}
        if reduce is None:
            return ending | {"u": solution.u}
        # What a failed run reduces to is not a result.
        reduced = jax.tree.map(lambda a: jnp.where(solution.ok, a, jnp.nan), reduce(solution))
        return ending | {"reduced": reduced}

    return member


def chunk_size(plan: Plan, count: int, workers: int, device: Any) -> int:
    """Fit a chunk into a share of free memory and, on a CPU, into a second or two."""
    state = len(plan.nodes) * len(plan.problem.fields)
    each = 8 * state * (3 * len(plan.times) + 60 + 30 * len(plan.problem.fields))
    most = max(1, free_memory(device) // (4 * each * (workers if device.platform == "cpu" else 1)))
    if device.platform == "cpu":
        loop = plan.program.loop
        steps = loop.max_steps if loop.scan_length else 50
        most = min(most, 256, max(LANES, _WORK_A_CHUNK // (state * steps * loop.method.cost * 4)))
    size = min(most, -(-count // workers))
    return size - size % LANES if size > LANES else size


@dataclass(frozen=True)
class Batcher:
    """Maps a member function over the leading axis in the way that suits the platform."""

    member: Callable[..., Results]
    lanes: int | None  # None for all members at once

    def __call__(self, fixed: Any, numbers: Any, varied: dict[str, Any]) -> Results:
        count = len(jax.tree.leaves(varied)[0])
        lanes = count if self.lanes is None else min(self.lanes, count)
        if lanes == 1:
            return lax.map(lambda one: self.member(fixed, numbers, one), varied)
        # Filled up by repeats, as a remainder would be compiled apart.
        index = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
        together = jax.vmap(lambda one: self.member(fixed, numbers, one))
        results = lax.map(together, jax.tree.map(lambda a: a[index], varied))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


def compiled(plan: Plan, program: Program, reduce: Any, devices: tuple[Any, ...]) -> Any:
    """Return (fixed, numbers, varied) -> results, jitted once for a plan and reducer."""
    key = ("sweep", program, reduce, devices)
    if key not in plan.cache:
        same_steps = (
            plan.program.loop.scan_length is not None and plan.program.loop.method.cost == 1
        )
        lanes = None if devices[0].platform != "cpu" else LANES if same_steps else 1
        function: Any = Batcher(member_function(plan, program, reduce), lanes).__call__
        if len(devices) > 1:
            whole, split = PartitionSpec(), PartitionSpec("members")
            mesh = Mesh(np.array(devices), ("members",))
            function = jax.shard_map(
                function,
                mesh=mesh,
                in_specs=(whole, whole, split),
                out_specs=split,
                check_vma=False,
            )
        plan.cache[key] = jax.jit(function)
    return plan.cache[key]
