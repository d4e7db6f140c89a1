"""One member's run in three stages, for devices that hold many members at once.

With a built-in reducer it keeps only the few frames that the checks of accuracy look at. Each frame
is reduced as it is saved, by the program's own finish for a run of that one frame.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._accuracy.estimate import checked_against_finer
from .._compiler.loop_primitives import time_loop
from .._runs.events import listed_events
from .._runs.execution import solution_of
from .._runs.plan import Plan
from .._runs.program import Program
from .._runs.records import InitialState, Outcome, RuntimeArgs
from .._stepping.adjoint import Result, result_of
from .._stepping.driver import Inputs, Loop, State
from .._stepping.frames import Keeper, put
from .._stepping.status import Status, is_success
from .places import places_of
from .reducers import Named

Results = dict[str, Any]
"""Arrays with one row a member: "status", "t_end", "doubtful", "reduced" or else
"u" and "others", "event" if there are several, and for regions "ends" and "r"."""

_SEEN_IN_ANY_FRAME = np.array([Status.INFLOW, Status.IMBALANCE], np.int32)
"""The failures for which a run that keeps all its frames looks at all of them."""


def report(plan: Plan, reduce: Callable[..., Any] | None, params: Any, outcome: Outcome) -> Results:
    solution = solution_of(plan, params, outcome)
    if plan.options.tol:
        solution = checked_against_finer(plan, solution, plan.options.tol)
    solution = solution._shown()
    ending = {"status": solution.status, "t_end": solution.t_end, "doubtful": solution.doubtful}
    if len(listed_events(plan.options.event)) > 1:  # With one, the status tells.
        ending["event"] = solution._stats["event"]
    ending |= places_of(solution, reduce)
    if reduce is None:
        others = solution._stats.get("others", {}) | {n: solution[n] for n in solution.inner}
        return ending | {"u": solution.u, "others": others or None}
    # What a failed run reduces to is not a result.
    reduced = jax.tree.map(lambda a: jnp.where(solution.ok, a, jnp.nan), reduce(solution))
    return ending | {"reduced": reduced}


def member_function(
    plan: Plan, program: Program, reduce: Callable[..., Any] | None
) -> Callable[..., Results]:
    """Return (fixed, numbers, varied) -> results, for a run that keeps all its frames."""

    def member(fixed: Any, numbers: Any, varied: dict[str, Any]) -> Results:
        params = fixed | varied
        return report(plan, reduce, params, program.whole(params, numbers))

    return member


class _Tally(NamedTuple):
    """What stands in for the frames in the time loop."""

    checked: Array
    extremes: dict[str, Array]  # of the frames so far, by the names of the results
    failure: Array  # the first that a frame has shown
    failed_at: Array  # infinity if none has


class Stages:
    """Its functions take the fixed parameters, the plan's numbers and the member's own values."""

    def __init__(self, plan: Plan, program: Program, reduce: Any) -> None:
        self.plan, self.program, self.reduce = plan, program, reduce
        self._checked = plan.checked_frames
        # `tol` compares all frames with those on a finer grid.
        suits = isinstance(reduce, Named) and reduce.needs_no_frames and not plan.options.tol
        self.tallies = suits and len(self._checked) < len(plan.times)

    def start(self, fixed: Any, numbers: RuntimeArgs, varied: Any) -> tuple[InitialState, State]:
        begun = self.program.begin(_arrays(fixed | varied), numbers)
        loop, inputs = self._loop(fixed | varied, numbers, begun)
        return begun, loop.start(inputs)

    def advance(
        self,
        fixed: Any,
        numbers: RuntimeArgs,
        varied: Any,
        begun: InitialState,
        state: State,
        budget: int | None = None,
    ) -> State:
        """Attempt up to `budget` steps."""
        loop, inputs = self._loop(fixed | varied, numbers, begun)
        return loop.advance(inputs, state, budget)

    def finish(
        self, fixed: Any, numbers: RuntimeArgs, varied: Any, begun: InitialState, state: State
    ) -> Results:
        params, result = fixed | varied, result_of(state)
        inputs = self.program.inputs(_arrays(params), numbers, begun)
        if not self.tallies:
            outcome = self.program.finish(numbers, inputs, begun, result)
            return report(self.plan, self.reduce, params, outcome)
        tally, saved = state.frames, state.saved > 0
        few = numbers._replace(times=jnp.asarray(numbers.times)[self._checked])
        outcome = self.program.finish(
            few, inputs, begun, result._replace(frames=tally.checked[:-1])
        )
        failed = saved & (tally.failed_at <= outcome.t_end)
        outcome = outcome._replace(
            status=jnp.where(failed, tally.failure, outcome.status),
            t_end=jnp.where(failed, tally.failed_at, outcome.t_end),
        )
        seen = jax.tree.map(lambda a: jnp.where(saved, a, jnp.nan), tally.extremes)
        results = report(self.plan, self.reduce, params, outcome)
        seen = jax.tree.map(lambda a: jnp.where(is_success(results["status"]), a, jnp.nan), seen)
        return results | {"reduced": self.reduce.joined(results["reduced"], seen)}

    def whole(self) -> Callable[..., Results]:
        """Return all stages as one function. Its derivatives do keep all frames."""
        with_frames = member_function(self.plan, self.program, self.reduce)
        if not self.tallies:
            return with_frames

        @jax.custom_jvp
        def member(fixed: Any, numbers: RuntimeArgs, varied: Any) -> Results:
            begun, first = self.start(fixed, numbers, varied)
            last = time_loop(partial(self.advance, fixed, numbers, varied, begun, first))
            return self.finish(fixed, numbers, varied, begun, last)

        member.defjvp(partial(_tangents, with_frames), symbolic_zeros=True)
        return member

    def _loop(self, params: Any, numbers: RuntimeArgs, begun: InitialState) -> tuple[Loop, Inputs]:
        loop, inputs = self.program.loop, self.program.inputs(_arrays(params), numbers, begun)
        if not self.tallies:
            return loop, inputs
        u, never = inputs.u0, jnp.full((), jnp.inf, inputs.u0.dtype)
        places = np.full(len(self.plan.times), len(self._checked), np.int32)
        places[self._checked] = np.arange(len(self._checked))

        def blank() -> _Tally:
            # The extra row receives the frames that are discarded.
            frames = jnp.full((len(self._checked) + 1, *u.shape), jnp.nan, u.dtype)
            extremes = dict.fromkeys(self.reduce.extremes, jnp.full((), jnp.nan, u.dtype))
            return _Tally(frames, extremes, jnp.zeros((), jnp.int32), never)

        def kept(tally: _Tally, k: Array, frame: Array) -> _Tally:
            t = lax.dynamic_index_in_dim(numbers.times, k, keepdims=False)
            # At the start the frame is the first state, which a break there does not change.
            outcome = self._alone(
                numbers, inputs, begun, t, jnp.where(t <= numbers.start, u, frame)
            )
            found = self.reduce.at_the_end(solution_of(self.plan, params, outcome)._shown())
            # A run that goes back to its start, for a small field, begins its tally afresh.
            so_far = jax.tree.map(lambda a: jnp.where(k == 0, jnp.nan, a), tally.extremes)
            failed_at = jnp.where(k == 0, never, tally.failed_at)
            fails = (outcome.status == _SEEN_IN_ANY_FRAME).any() & (t < failed_at)
            fails &= t > numbers.start  # The start has been checked.
            return _Tally(
                put(tally.checked, frame, lax.dynamic_index_in_dim(places, k, keepdims=False)),
                self.reduce.joined(so_far, found),
                jnp.where(fails, outcome.status, tally.failure),
                jnp.where(fails, t, failed_at),
            )

        return replace(loop, keeper=Keeper(blank, kept)), inputs

    def _alone(
        self, numbers: RuntimeArgs, inputs: Inputs, begun: InitialState, t: Array, frame: Array
    ) -> Outcome:
        """Finish a run that ends with this one frame.

        It has the true span, which checks use; but no data may be read before the true start.
        """
        start = jnp.where(t > numbers.start, t - (numbers.times[-1] - numbers.start), t)
        numbers = numbers._replace(times=t[None], start=start)
        counts = np.array([Status.OK, 0, 0, *[0] * len(frame)], np.int32)
        result = Result(frame[None], frame, t, jnp.asarray(counts))
        return self.program.finish(numbers, inputs, begun, result, diagnose=False)


def _arrays(params: Any) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), params)


def _tangents(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """Differentiate by just the arguments that move."""
    leaves, tree = jax.tree.flatten(primals)
    moving = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }

    def moved(changed: dict[int, Any]) -> Any:
        args = [changed.get(k, a) for k, a in enumerate(leaves)]
        return function(*jax.tree.unflatten(tree, args))

    return jax.jvp(moved, ({k: leaves[k] for k in moving},), (moving,))
