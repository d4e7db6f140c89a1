"""Running the members of a chunk in groups that fill a CPU's vector lanes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._compiler.lanes import Lanes
from .._runs.plan import Plan
from .._runs.records import Outcome
from .._runs.space import InLanes
from .._semidiscrete import Data
from .._stepping.adjoint import Result
from .._stepping.driver import Inputs
from .._stepping.status import Status

LANES = 64
"""Members in a group. LLVM writes shorter loops out as scalar instructions."""

FEWEST = LANES // 2
"""Members that make a group worth its empty lanes."""


def lockstep_for(plan: Plan, params: Any) -> InLanes | None:
    """Return None unless all members take the same steps of a scheme that suits lanes."""
    if not plan.suits_lanes:
        return None
    program, loop = plan.program, plan.program.loop

    def inputs(params: Any, numbers: Any) -> Inputs:
        return program.inputs(params, numbers, program.without_fallback.begin(params, numbers))

    if "lockstep" not in plan.cache:
        like = jax.eval_shape(inputs, params, plan.numbers)
        plan.cache["lockstep"] = program.space.in_lanes(loop.method, like)
    return plan.cache["lockstep"]


def in_groups(
    plan: Plan, lockstep: InLanes, report: Callable[[Any, Outcome], Any]
) -> Callable[..., Any]:
    """Return (fixed, numbers, varied) -> each member's `report(params, outcome)`.

    A member in any doubt gets the status NOT_FINITE, and must be run again by itself.
    """
    program = plan.program.without_fallback

    def group(fixed: Any, numbers: Any, varied: dict[str, Any]) -> Any:
        def begin(own: dict[str, Any]) -> tuple[Any, ...]:
            begun = program.begin(fixed | own, numbers)
            data = program.inputs(fixed | own, numbers, begun).data
            return begun, data.ranges, data.sizes

        def finish(member: tuple[Any, ...]) -> Any:
            own, begun, frames, u, sound = member
            counts = jnp.stack([Status.OK, steps, *[0] * (1 + len(u))])
            inputs = program.inputs(fixed | own, numbers, begun)
            outcome = program.finish(numbers, inputs, begun, Result(frames, u, knots[1], counts))
            sound &= begun.status == Status.RUNNING
            status = jnp.where(sound, outcome.status, Status.NOT_FINITE).astype(jnp.int32)
            return report(fixed | own, outcome._replace(status=status))

        begun, ranges, sizes = lax.map(begin, varied)
        lanes = jax.tree.map(
            lambda a: Lanes(jnp.moveaxis(a, 0, -1)),
            (varied, jnp.unstack(ranges.T), jnp.unstack(sizes.T)),
        )
        data = Data(
            fixed | lanes[0], numbers.mesh | jax.tree.map(lambda a: a[0], begun.rules), *lanes[1:]
        )
        leaves = jax.tree.leaves(data, is_leaf=lambda leaf: isinstance(leaf, Lanes))
        knots = jnp.stack([numbers.start, numbers.times[-1]])
        frames, u, steps, sound = lockstep.run(leaves, knots, numbers.times, numbers.dt, begun.u0)
        return lax.map(finish, (varied, begun, frames, u, sound))

    def chunk(fixed: Any, numbers: Any, varied: dict[str, Any]) -> Any:
        count = len(jax.tree.leaves(varied)[0])
        index = jnp.minimum(jnp.arange(count + -count % LANES), count - 1).reshape(-1, LANES)
        groups = jax.tree.map(lambda a: a[index], varied)
        found = lax.map(lambda own: group(fixed, numbers, own), groups)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], found)

    return chunk
