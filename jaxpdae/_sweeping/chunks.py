"""Running a chunk of members: on one core, or sharded over devices."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from .._accuracy.estimate import checked_against_finer
from .._compiler.devices import in_turn
from .._compiler.fusion import NO_SHARING
from .._runs.execution import solution_of
from .._runs.machine import free_memory
from .._runs.options import in_double
from .._runs.plan import Plan
from .._runs.program import PIVOTS_IN_DOUBT, Program
from .._runs.records import Outcome
from .._stepping.status import Status
from .folder import Arrays
from .groups import FEWEST, LANES, in_groups
from .lockstep import Lockstep
from .members import Members
from .result import named_leaves

Results = dict[str, Any]
"""Arrays with one row a member: "status", "t_end", "doubtful", and "reduced" or else
"u" and "others"."""

_WORK_A_CHUNK = 300_000_000


def _report(
    plan: Plan, reduce: Callable[..., Any] | None, params: Any, outcome: Outcome
) -> Results:
    solution = solution_of(plan, params, outcome)
    if plan.options.tol:
        solution = checked_against_finer(plan, solution, plan.options.tol)
    solution = solution._shown()
    ending = {"status": solution.status, "t_end": solution.t_end, "doubtful": solution.doubtful}
    if reduce is None:
        return ending | {"u": solution.u, "others": solution._stats.get("others") or None}
    # What a failed run reduces to is not a result.
    reduced = jax.tree.map(lambda a: jnp.where(solution.ok, a, jnp.nan), reduce(solution))
    return ending | {"reduced": reduced}


def member_function(
    plan: Plan, program: Program, reduce: Callable[..., Any] | None
) -> Callable[..., Results]:
    def member(fixed: Any, numbers: Any, varied: dict[str, Any]) -> Results:
        params = fixed | varied
        return _report(plan, reduce, params, program.whole(params, numbers))

    return member


def chunk_size(plan: Plan, count: int, workers: int, device: Any, grouped: bool) -> int:
    """Fit a chunk into a share of free memory and, on a CPU, into a second or two."""
    state = math.prod(map(len, plan.axes)) * len(plan.problem._form.columns)
    each = plan.needed_bytes
    most = max(1, free_memory(device) // (4 * each * (workers if in_turn(device.platform) else 1)))
    if in_turn(device.platform):
        loop = plan.program.loop
        steps = loop.max_steps if loop.scan_length else 50
        quick = min(most, 256, max(1, _WORK_A_CHUNK // (state * steps * loop.method.cost * 4)))
        most = max(LANES, quick - quick % LANES) if grouped and most >= LANES else quick
    return min(most, -(-count // workers))


def _mapped(member: Callable[..., Results], on_cpu: bool) -> Callable[..., Results]:
    """Map over the members: one after another on a CPU, where each then stays in the cache."""

    def chunk(fixed: Any, numbers: Any, varied: dict[str, Any]) -> Results:
        one = partial(member, fixed, numbers)
        return lax.map(one, varied) if on_cpu else jax.vmap(one)(varied)

    return chunk


def compiled(plan: Plan, program: Program | Lockstep, reduce: Any, devices: tuple[Any, ...]) -> Any:
    """Return (fixed, numbers, varied) -> results, jitted once for a plan and reducer."""
    key = ("sweep", program, reduce, devices)
    if key not in plan.cache:
        if isinstance(program, Lockstep):
            function = in_groups(plan, program, partial(_report, plan, reduce))
        else:
            function = _mapped(member_function(plan, program, reduce), in_turn(devices[0].platform))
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
        plan.cache[key] = jax.jit(
            function, compiler_options=NO_SHARING if isinstance(program, Lockstep) else None
        )
    return plan.cache[key]


class Runner:
    """Runs chunks of `size` members, from any thread: the fast way, then safely where in doubt."""

    def __init__(
        self,
        plan: Plan,
        lockstep: Lockstep | None,
        fixed: Any,
        members: Members,
        reduce: Any,
        devices: tuple[Any, ...],
        size: int,
        shapes: dict[str, Any],
    ) -> None:
        """`shapes` are those of one member's results, by name."""
        self.shapes = shapes
        self.plan, self.members, self.reduce, self.devices = plan, members, reduce, devices
        each, several = -(-size // len(devices)), len(devices) > 1
        self.batch = each * len(devices)
        self.fast = lockstep if lockstep and each >= FEWEST else plan.program.without_fallback
        numbers = plan.numbers
        self.shared = (
            fixed,
            jax.device_get(numbers) if several else jax.device_put(numbers, devices[0]),
        )
        self.double, self.compiling = in_double(), threading.Lock()

    def __call__(self, wanted: np.ndarray) -> Arrays:
        refused = self._refused(wanted)
        if not refused.any():
            return self._solved(wanted)
        arrays = {
            name: np.full((len(wanted), *a.shape), np.nan if a.dtype.kind == "f" else 0, a.dtype)
            for name, a in self.shapes.items()
        }
        arrays["status"][:], arrays["t_end"][:] = Status.ILL_POSED, self.plan.numbers.start
        for name, found in ({} if refused.all() else self._solved(wanted[~refused])).items():
            arrays[name][~refused] = found
        return arrays

    def _refused(self, wanted: np.ndarray) -> np.ndarray:
        """Return which members a single solve would not even start."""
        each = (self.shared[0] | self.members.take(k) for k in wanted)
        with jax.enable_x64(self.double):
            return np.isin(np.arange(len(wanted)), self.plan.refused_among(each))

    def _solved(self, wanted: np.ndarray) -> Arrays:
        arrays = self._run(self.fast, wanted, self.batch)
        unsafe = np.isin(arrays["status"], PIVOTS_IN_DOUBT)
        if unsafe.any() and self.fast is not self.plan.program:
            batch = len(self.devices) if in_turn(self.devices[0].platform) else self.batch
            for name, again in self._run(self.plan.program, wanted[unsafe], batch).items():
                arrays[name][unsafe] = again
        return arrays

    def _run(self, program: Program | Lockstep, wanted: np.ndarray, batch: int) -> Arrays:
        rows = np.pad(wanted, (0, -len(wanted) % batch), "edge").reshape(-1, batch)
        inputs = [(*self.shared, self.members.take(row)) for row in rows]
        with jax.enable_x64(self.double):
            with self.compiling:
                jitted = compiled(self.plan, program, self.reduce, self.devices)
                function = jitted.lower(*inputs[0]).compile()
            parts = [jax.device_get(named_leaves(function(*args), "")) for args in inputs]
        return {n: np.concatenate([part[n] for part in parts])[: len(wanted)] for n in parts[0]}
