"""A time loop that reuses matrix factorisations over several steps, where they are costly.

An outer loop factors the method's matrices for one step size, the *held* one. An inner loop takes
steps with those factors. Reuse has a cost, the *waste*, which is counted in steps: a step may be
shorter than the error control allows, and its iteration may converge more slowly. The matrices are
factored again once the waste equals the *price* of doing so, after a step whose iteration fails, at
a break in the data, or when the step size must change by much.

Old factors only precondition an iteration, so the solution does not depend on them beyond that
iteration's tolerance. Reverse mode replays the same steps with fresh ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .driver import Inputs, Loop, State, resolution, segment
from .status import Status
from .step import Keeping, Step

T = TypeVar("T")

_OUTGROWN = 2.5
"""If the control allows so many times the held step, the matrices are factored again at once."""

_SPARE = 0.93
"""The held step is kept while the control asks for at least this fraction of it. That is safe, as
the control asks for only nine tenths of the step that would just meet the tolerance."""

_STEPS_PER_PRICE = 6
"""Factors are lost on each return to Python. So the inner loop may exceed its budget of steps,
until it has taken this many times their price."""


class Usage(NamedTuple):
    """The record of the current factors, from which it is decided when to renew them."""

    due: Array  # new factors are needed before the next step
    held: Array  # the step size that they were made for
    waste: Array  # in steps
    least: Array  # the smallest effort, in iterations, of a step with them
    last: Array  # the length of the last step, or zero if the next cannot go on from it
    hint: Any  # what that step hands on, for the next one's first guess


@dataclass(frozen=True, eq=False, kw_only=True)
class KeepingLoop(Loop):
    keeping: Keeping

    @classmethod
    def of(cls, plain: Loop, keeping: Keeping) -> "KeepingLoop":
        same = {field.name: getattr(plain, field.name) for field in fields(plain)}
        return cls(**same, keeping=keeping)

    def start(self, inputs: Inputs) -> State:
        zero = jnp.zeros((), inputs.u0.dtype)
        usage = Usage(jnp.array(True), zero, zero, zero, zero, self.keeping.blank(inputs.u0))
        return super().start(inputs)._replace(usage=usage)

    def attempt(self, inputs: Inputs, state: State) -> State:
        stepper = partial(self.stepper, last=state.usage.last, hint=state.usage.hint)
        return Loop.attempt(replace(self, stepper=stepper), inputs, state)

    def noted(self, inputs: Inputs, old: State, new: State, step: Step, h: Array) -> State:
        """Update the `Usage` after an attempted step, and limit the next step to the held size."""
        step, h = lax.stop_gradient((step, h))
        was, accepted, keeping = old.usage, new.steps > old.steps, self.keeping
        held = jnp.where(was.due, h, was.held)
        least = jnp.where(was.due, step.effort, jnp.minimum(was.least, step.effort))
        failed = ~jnp.asarray(step.converged) | ~jnp.isfinite(step.error)
        wanted, allowed = new.h, new.h
        if self.scan_length is None:
            wanted = jnp.where(failed & ~was.due, old.h, wanted)  # The factors may be to blame.
            allowed = jnp.where(accepted & (wanted > _SPARE * held), held, jnp.fmin(wanted, held))
        waste = step.effort / least - 1 + jnp.maximum(wanted / allowed - 1, 0)
        waste += jnp.where(was.due, 0, was.waste)
        following = (self.end_of_step(inputs, new._replace(h=allowed)) - new.t) / held
        at_knot = accepted & (new.since_knot == 0)
        due = failed | at_knot | (waste >= keeping.price) | (wanted > _OUTGROWN * held)
        due |= (following < keeping.shares[0]) | (following > keeping.shares[1])
        last = jnp.where(accepted & ~at_knot, h, 0)
        usage = Usage(due, held, waste, least, last, step.hint)
        judged = accepted | (new.rejected > old.rejected)  # and not put off to the next slice
        return new._replace(
            h=jnp.where(judged & ~due, allowed, jnp.where(judged, wanted, new.h)),
            usage=jax.tree.map(lambda a, b: jnp.where(judged, a, b).astype(b.dtype), usage, was),
        )

    def _with_factors(self, inputs: Inputs, state: State) -> "KeepingLoop":
        """Return this loop with a stepper whose matrices are factored at the present state."""
        data, u, loop = self.settings(inputs, state.carry, None)[0], state.carry.u, self
        if (restore := self.restore) is not None and len(inputs.knots) > 2:
            # Factors are due at each break, and must be those of the state after its jump.
            k, low, _ = segment(inputs.knots, state.t)
            after = partial(restore, data, inputs.knots[k] + resolution(inputs.knots), u)
            restored = u = lax.cond((state.t == low) & (k > 0), after, lambda: state.carry.u)
            loop = replace(self, restore=lambda *_: restored)
        h = self.end_of_step(inputs, state) - state.t
        held = jnp.where(state.usage.due, h, state.usage.held)
        stepper = self.keeping.stepper(data, state.t + h / 2, held, u, state.carry.memory)
        return replace(loop, stepper=stepper)

    def repeat(
        self,
        inputs: Inputs,
        body: Callable[[Loop, T], T],
        state_of: Callable[[T], State],
        value: T,
        budget: Any = None,
    ) -> T:
        """Apply `body` until the run ends or `budget` steps are taken, factoring whenever due."""

        def going(both: tuple[Array, T], least: int) -> Array:
            running = state_of(both[1]).status == Status.RUNNING
            return running if budget is None else running & (both[0] < jnp.maximum(budget, least))

        def with_new_factors(both: tuple[Array, T]) -> tuple[Array, T]:
            loop, overrun = self._with_factors(inputs, state_of(both[1])), self.keeping.price

            def serving(now: tuple[Array, T]) -> Array:
                wanted = (now[0] == both[0]) | ~state_of(now[1]).usage.due
                return wanted & going(now, round(_STEPS_PER_PRICE * overrun))

            return lax.while_loop(serving, lambda now: (now[0] + 1, body(loop, now[1])), both)

        first = jnp.zeros((), jnp.int32), value
        return lax.while_loop(partial(going, least=0), with_new_factors, first)[1]
