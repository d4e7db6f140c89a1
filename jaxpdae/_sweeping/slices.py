"""A batch on a GPU, run in slices of a few steps so that its slow members do not hold it.

Every pass of the time loop costs as much for a member that has finished as for one that runs. So
between slices we count those that still run. Once they are few, a narrower program takes them out
of the batch for each slice. Each width is compiled when it is first needed, so
only a few are allowed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._compiler.together import together
from .._runs.plan import Plan
from .._runs.program import Program
from .._stepping.status import Status
from .stages import Results, Stages

SLICE = 8
"""Attempts at a step. The host waits in each of them anyway, so a return to Python adds little."""

NARROWER = 8
"""The ratio between one width and the next."""

_SHARED = 2
"""The arguments of each program that all members share: the fixed parameters and the numbers."""


def narrowest(count: int, widest: int) -> int:
    """Return the least of three widths that holds `count` members, or else the widest."""
    widths = (-(-widest // NARROWER**k) for k in (2, 1))
    return next((width for width in widths if width >= count), widest)


def sharded(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """Give each device its share of the members, which the later arguments and the results have."""
    if len(devices) == 1:
        return function
    split, mesh = PartitionSpec("members"), Mesh(np.array(devices), ("members",))

    def run(*args: Any) -> Any:
        specs = tuple(PartitionSpec() if k < _SHARED else split for k in range(len(args)))
        return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(
            *args
        )

    return run


def slices_for(plan: Plan, program: Program, reduce: Any, devices: tuple[Any, ...]) -> "Slices":
    key = ("slices", program, reduce, devices)
    if key not in plan.cache:
        plan.cache[key] = Slices(Stages(plan, program, reduce), devices)
    return plan.cache[key]


class Slices:
    """Its methods take the `shared` arguments, and the `varied` values of a whole batch."""

    def __init__(self, stages: Stages, devices: tuple[Any, ...]) -> None:
        self._stages, self._devices = stages, devices
        self._split = NamedSharding(Mesh(np.array(devices), ("members",)), PartitionSpec("members"))
        # A steady state is no run in time, and is found in one piece.
        self._in_one = stages.program.design.steady
        self._compiled: dict[Any, Any] = {}

    def _program(self, function: Callable[..., Any], *args: Any, width: int | None = None) -> Any:
        """Return it compiled. With a `width` it updates its last argument, the state, in place."""
        leaves, tree = jax.tree.flatten(args)
        key = (function.__name__, width, tree, *((a.shape, a.dtype) for a in leaves))
        if key not in self._compiled:
            function = function if width is None else partial(function, width)
            jitted = jax.jit(
                sharded(function, self._devices),
                out_shardings=self._split,
                donate_argnums=() if width is None else len(args) - 1,
                keep_unused=True,
            )
            self._compiled[key] = jitted.lower(*args).compile()
        return self._compiled[key]

    def _whole(self, *args: Any) -> Results:
        return jax.vmap(self._stages.whole(), (None, None, 0))(*args)

    def _start(self, fixed: Any, numbers: Any, varied: Any, wanted: Any) -> Any:
        begun, state = jax.vmap(self._stages.start, (None, None, 0))(fixed, numbers, varied)
        return begun, state._replace(status=jnp.where(wanted, state.status, np.int32(Status.OK)))

    def _advance(self, width: int, fixed: Any, numbers: Any, *own: Any) -> Any:
        state, steps = own[-1], partial(self._stages.advance, budget=SLICE)
        advance = partial(together(steps, (False, False, True, True, True)), fixed, numbers)
        if width == len(state.status):
            return advance(*own)
        chosen = jnp.argsort(state.status != Status.RUNNING)[:width]
        some = advance(*jax.tree.map(lambda a: a[chosen], own))
        return jax.tree.map(lambda a, b: a.at[chosen].set(b, unique_indices=True), state, some)

    def _finish(self, *args: Any) -> Results:
        return jax.vmap(self._stages.finish, (None, None, 0, 0, 0))(*args)

    def memory(self, shared: Any, varied: Any) -> int:
        """Compile the programs for this batch, and return the bytes that they need on a device."""
        varied = jax.device_put(varied, self._split)
        count = len(jax.tree.leaves(varied)[0])
        if self._in_one:
            programs = [self._program(self._whole, *shared, varied)]
        else:
            wanted = jax.device_put(np.ones(count, bool), self._split)
            start = self._program(self._start, *shared, varied, wanted)
            args = (*shared, varied, *start.out_info)
            advance = self._program(self._advance, *args, width=count // len(self._devices))
            programs = [start, advance, self._program(self._finish, *args)]
        return max(
            use.argument_size_in_bytes
            + use.output_size_in_bytes
            + use.temp_size_in_bytes
            - use.alias_size_in_bytes
            for use in (program.memory_analysis() for program in programs)
        )

    def run(self, shared: Any, varied: Any, wanted: np.ndarray) -> Results:
        """Members that are not `wanted` only fill the batch. They take no step."""
        varied, wanted = jax.device_put((varied, wanted), self._split)
        if self._in_one:
            return self._program(self._whole, *shared, varied)(*shared, varied)
        args = (*shared, varied)
        begun, state = self._program(self._start, *args, wanted)(*args, wanted)
        width = widest = before = len(wanted) // len(self._devices)
        while running := self._most_running(state):
            # The last few of an ordinary batch end within a slice, and need no further program.
            if narrowest(before, widest) < width:
                width = narrowest(running, widest)
            state = self._program(self._advance, *args, begun, state, width=width)(
                *args, begun, state
            )
            before = running
        return self._program(self._finish, *args, begun, state)(*args, begun, state)

    def _most_running(self, state: Any) -> int:
        """On any one device."""
        running = np.asarray(state.status) == Status.RUNNING
        return int(running.reshape(len(self._devices), -1).sum(axis=1).max())
