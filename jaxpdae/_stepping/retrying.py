"""A time loop for a GPU that takes each step plainly first, and again with care where it must.

Two things are rarely needed: the fallback for bad pivots, and the solve that makes a state
consistent after a jump. Asking whether one is needed makes the GPU wait for the host, and the
fallback asks at each linear solve. Here one question a step covers all.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .._compiler.xla_workarounds import repair_if_needed
from .driver import Carry, Inputs, Loop, Piece
from .step import Step, Stepper

T = TypeVar("T")

Work = Callable[[Loop], tuple[T, Array]]
"""Does something with one step of a loop. Also returns the state after that step."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RetryingLoop(Loop):
    careful: Loop
    plain: Loop

    @classmethod
    def of(cls, careful: Loop, without_fallback: Stepper) -> "RetryingLoop":
        same = {field.name: getattr(careful, field.name) for field in fields(careful)}
        plain = replace(careful, stepper=without_fallback, restore=None)
        return cls(**same, careful=careful, plain=plain)

    def take(
        self, inputs: Inputs, t0: Array, t1: Array, carry: Carry, floor: Array | None = None
    ) -> tuple[tuple[Carry, Piece], tuple[Step, Any]]:
        def work(loop: Loop) -> tuple[Any, Array]:
            (after, piece), (step, event) = loop.take(inputs, t0, t1, carry, floor)
            # The arrays that `piece` holds too are dropped, or XLA would copy them for the retry.
            rest = step._replace(change=None, bends=(), memory=None)  # type: ignore[arg-type]
            return (after, piece, rest, event), after.u

        after, piece, rest, event = with_retry(self, work, inputs.knots, t0, t1)
        step = rest._replace(change=piece.change, bends=piece.bends, memory=after.memory)
        return (after, piece), (step, event)


def with_retry(loop: Loop, work: Work[T], knots: Array, t0: Array, t1: Array) -> T:
    """Return the result of `work` for the step from t0 to t1.

    Reverse mode cannot pass through a retry, so it must be inside the `work`.
    """
    if not isinstance(loop, RetryingLoop):
        return work(loop)[0]
    result, u = work(loop.plain)
    stands = jnp.isfinite(u).all()
    if loop.restore is not None:
        stands &= ~(lax.stop_gradient(knots[1:-1]) == t0).any()
    # A run that has stopped takes steps of no length, which count for nothing.
    return repair_if_needed(stands | (t1 == t0), result, lambda: work(loop.careful)[0])
