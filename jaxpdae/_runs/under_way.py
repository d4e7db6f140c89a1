"""A run on concrete values that is under way. It gathers the frames from its slices in NumPy."""

from typing import Any

import jax
import numpy as np

from .._stepping.frames import PAGE_FULL
from .._stepping.status import Status
from .plan import Plan
from .program import Program
from .records import Outcome, SliceArgs
from .sliced import Sliced, sliced


def _runner_for(plan: Plan, program: Program, params: Any) -> tuple[Sliced, SliceArgs]:
    """Return what runs the program, and what it is given. They are kept."""
    numbers, key = plan.numbers_for(params), (program, plan.slots)
    kept = plan.cache.get(key)
    if kept is None or any(old is not new for old, new in zip(kept[0], numbers, strict=True)):
        runner = sliced(program, plan.page)
        given = runner.given(plan.in_slots(numbers), program.design.max_steps, plan.budget)
        if program.space.has_small_arrays:
            runner.compile(params, given, numbers.times)
        kept = plan.cache[key] = numbers, runner, given
    elif isinstance(kept[2].unseen, np.ndarray):
        # Moving the numbers to the device pays only if they are used again.
        kept = plan.cache[key] = *kept[:2], jax.device_put(kept[2])
    return kept[1:]


class UnderWay:
    def __init__(self, plan: Plan, program: Program, params: Any) -> None:
        """Begin a run of `program`, which is the plan's own or its `without_fallback` one."""
        self._plan, self._program, self._params = plan, program, params
        self._runner, self._given = _runner_for(plan, program, params)
        self._budget, self._slices, self._early = plan.budget, 0, None
        self.begun, self.state = self._runner.first(params, self._given)
        self._frames = self._runner.ending.storage(len(plan.times), self.state.carry.u)

    def is_running(self) -> bool:
        """Wait for the steps in flight, and say whether more are due."""
        return int(self.state.status) in (Status.RUNNING, PAGE_FULL)

    def advance(self, budget: int) -> None:
        """Start up to this many steps."""
        if not (self._slices or self._program.space.has_small_arrays):
            # Steps on large arrays are slow to compile, which a start that has failed is spared.
            if not self.is_running():
                return
            started = self.begun, self.state
            self._runner.compile(self._params, self._given, self._plan.numbers.times, started)
        if budget != self._budget:
            self._given, self._budget = self._given._replace(budget=np.int32(budget)), budget
        self._gather()
        self._early, self._slices = None, self._slices + 1
        runner = self._runner
        self.state = runner.advance(self._given, self.begun, self.state._replace(frames=None))
        if self._slices > 1:
            return
        if self._program.checks_sampling:
            knots = np.asarray(self.begun.initial.knots)
            with np.errstate(all="ignore"):
                score = self._program.unseen(self._params, self._plan.numbers, knots)
            self._given = self._given._replace(unseen=np.asarray(score, knots.dtype))
        # Most runs end within one slice. One that is watched begins with a single step.
        if len(self._frames) <= runner.page and budget > 1:
            self._early = runner.ending.early(self._given, self.begun, self.state)

    def _gather(self) -> None:
        """Keep the frames of the last slice."""
        if self.state.frames is not None:
            first, saved = int(self.state.page_start), int(self.state.saved)
            if saved > first:
                self._frames[first:saved] = np.asarray(self.state.frames)[: saved - first]

    def outcome(self) -> Outcome:
        """Return the run so far."""
        self._gather()
        self._frames[int(self.state.saved) :] = np.nan
        state = self.state._replace(frames=self._frames)
        if int(state.status) == PAGE_FULL:
            state = state._replace(status=np.int32(Status.RUNNING))
        run = (self._given, self.begun, state, self._plan.numbers, self._early)
        outcome = self._runner.ending.outcome(*run).with_event(state.event)
        return self._plan.reported(outcome, self._program, self._params, state)


def consistent_start(plan: Plan, params: Any) -> Any:
    """Return the state (rows, points) that a run of concrete parameters starts from."""
    return UnderWay(plan, plan.program.without_fallback, params).begun.initial.u0
