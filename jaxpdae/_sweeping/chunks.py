"""Running a chunk of members in one program: on a CPU, or under a transform."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from .._compiler.compile_options import NO_SHARING, widest_vectors
from .._compiler.devices import in_turn
from .._runs.machine import free_memory
from .._runs.options import in_double
from .._runs.plan import Plan
from .._runs.program import PIVOTS_IN_DOUBT, Program
from .._runs.space import InLanes
from .._stepping.status import Status
from .folder import Arrays
from .groups import FEWEST, LANES, in_groups
from .members import Members
from .result import named_leaves
from .slices import sharded
from .stages import Results, Stages, member_function, report

_WORK_A_CHUNK = 300_000_000

SHARE_OF_A_GPU = 0.7
"""Of its free memory, for one batch. The rest allows for gaps between the arrays."""


def chunk_size(plan: Plan, count: int, workers: int, device: Any, grouped: bool) -> int:
    """Fit a chunk into free memory, by an estimate; and on a CPU into a second or two."""
    each, free = plan.needed_bytes, free_memory(device)
    if not in_turn(device.platform):
        return min(max(1, int(SHARE_OF_A_GPU * free / each)), -(-count // workers))
    state = math.prod(map(len, plan.axes)) * len(plan.problem._form.columns)
    most, loop = max(1, free // (4 * each * workers)), plan.program.loop
    steps = loop.max_steps if loop.scan_length else 50
    quick = min(most, 256, max(1, _WORK_A_CHUNK // (state * steps * loop.method.cost * 4)))
    most = max(LANES, quick - quick % LANES) if grouped and most >= LANES else quick
    return min(most, -(-count // workers))


def _in_turn(member: Callable[..., Results]) -> Callable[..., Results]:
    """On a CPU each member then stays in the cache."""

    def chunk(fixed: Any, numbers: Any, varied: dict[str, Any]) -> Results:
        return lax.map(partial(member, fixed, numbers), varied)

    return chunk


def compiled(
    plan: Plan,
    program: Program | InLanes,
    reduce: Any,
    devices: tuple[Any, ...],
    traced: bool = False,
) -> Any:
    """Return (fixed, numbers, varied) -> results, jitted once for a plan and reducer.

    A `traced` sweep becomes part of the user's program, and can have no options of its own.
    """
    key = ("sweep", program, reduce, devices, traced)
    if key not in plan.cache:
        if not isinstance(program, Program):
            function = in_groups(plan, program, partial(report, plan, reduce))
        elif in_turn(devices[0].platform):
            function = _in_turn(member_function(plan, program, reduce))
        else:
            function = jax.vmap(Stages(plan, program, reduce).whole(), (None, None, 0))
        options = widest_vectors() | ({} if isinstance(program, Program) else NO_SHARING)
        plan.cache[key] = jax.jit(
            sharded(function, devices), compiler_options=None if traced else options
        )
    return plan.cache[key]


class Runner:
    """What runs members on any hardware. `shapes` are those of one member's results, by name."""

    def __init__(
        self,
        plan: Plan,
        fixed: Any,
        members: Members,
        reduce: Any,
        devices: tuple[Any, ...],
        shapes: dict[str, Any],
    ) -> None:
        self.plan, self.members, self.reduce, self.devices = plan, members, reduce, devices
        numbers = jax.device_get(plan.numbers)
        self.shared = fixed, numbers if len(devices) > 1 else jax.device_put(numbers, devices[0])
        self.shapes, self.double = shapes, in_double()

    def blank(self, count: int) -> Arrays:
        return {
            name: np.full((count, *a.shape), np.nan if a.dtype.kind == "f" else 0, a.dtype)
            for name, a in self.shapes.items()
        }

    def unless_refused(self, wanted: np.ndarray, solved: Callable[[np.ndarray], Arrays]) -> Arrays:
        """Return the results of these members, of which the ill-posed are not `solved`."""
        refused = self._refused(wanted)
        if not refused.any():
            return solved(wanted)
        arrays = self.blank(len(wanted))
        arrays["status"][:], arrays["t_end"][:] = Status.ILL_POSED, self.plan.numbers.start
        for name, found in ({} if refused.all() else solved(wanted[~refused])).items():
            arrays[name][~refused] = found
        return arrays

    def _refused(self, wanted: np.ndarray) -> np.ndarray:
        """Return which members a single solve would not even start."""
        each = (self.shared[0] | self.members.take(k) for k in wanted)
        with jax.enable_x64(self.double):
            return np.isin(np.arange(len(wanted)), self.plan.refused_among(each))


class CoreRunner(Runner):
    """Runs members `size` at a time, from any thread: the fast way, then safely where in doubt."""

    def __init__(self, *args: Any, lockstep: InLanes | None, size: int) -> None:
        super().__init__(*args)
        each = -(-size // len(self.devices))
        self.batch, self.compiling = each * len(self.devices), threading.Lock()
        self.fast = lockstep if lockstep and each >= FEWEST else self.plan.program.without_fallback

    def __call__(self, wanted: np.ndarray) -> Arrays:
        return self.unless_refused(wanted, self._solved)

    def _solved(self, wanted: np.ndarray) -> Arrays:
        arrays = self._run(self.fast, wanted, self.batch)
        unsafe = np.isin(arrays["status"], PIVOTS_IN_DOUBT)
        if unsafe.any() and self.fast is not self.plan.program:
            batch = len(self.devices)
            for name, again in self._run(self.plan.program, wanted[unsafe], batch).items():
                arrays[name][unsafe] = again
        return arrays

    def _run(self, program: Program | InLanes, wanted: np.ndarray, batch: int) -> Arrays:
        rows = np.pad(wanted, (0, -len(wanted) % batch), "edge").reshape(-1, batch)
        inputs = [(*self.shared, self.members.take(row)) for row in rows]
        with jax.enable_x64(self.double):
            with self.compiling:
                jitted = compiled(self.plan, program, self.reduce, self.devices)
                function = jitted.lower(*inputs[0]).compile()
            parts = [jax.device_get(named_leaves(function(*args), "")) for args in inputs]
        return {n: np.concatenate([part[n] for part in parts])[: len(wanted)] for n in parts[0]}
