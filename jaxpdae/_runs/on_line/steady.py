"""The steady state of a problem on a line, as the end of its evolution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._semidiscrete import Data, Semidiscrete
from ..._stepping.driver import Inputs, Loop
from ..._stepping.status import Status
from ..._stepping.steady import steady_result, steady_state
from ..diagnostics import flag_score
from ..records import InitialState, Outcome, RuntimeArgs
from ..space import Differentiable, Ended

_LATE = "late time"
"""In the mesh of an ended run whose data vary in t: when they have reached their limits."""


class Steadiness(NamedTuple):
    """How a steady state is found."""

    timeless: bool  # the problem has no t, so any evolution is a made-up one
    guessed: bool  # the user has given a guess
    evolves: bool  # a field's equation holds a rate, if only a made-up one


def settled(
    system: Semidiscrete,
    stated: Callable[[Data, Any], Array],
    steadiness: Steadiness,
    loop: Loop,
    solver: str,
    inputs_for: Callable[[InitialState], Inputs],
    numbers: RuntimeArgs,
    begun: InitialState,
    run: Differentiable | None,
) -> Ended:
    """`stated` gives the state of the initial values and guesses."""
    (timeless, guessed, _), inputs, flags = steadiness, inputs_for(begun), {}
    if timeless and not steadiness.evolves:
        # Nothing evolves, so the consistent state is the steady one.
        status = jnp.where(begun.status == Status.RUNNING, Status.OK, Status.NO_STEADY_STATE)
        result = steady_result(begun.u0, numbers.times[-1], status)
    else:
        guess = None
        if timeless:
            guess, run = lax.stop_gradient(stated(inputs.data, numbers.start)), None
            begun = begun._replace(u0=jnp.where(jnp.isfinite(begun.u0), begun.u0, guess))
            inputs = inputs_for(begun)
        how = (guess, timeless and guessed, run)
        found = steady_state(system, loop, solver, inputs, *how)
        result, flags = found.result, {"unstable": found.unstable}
        if timeless:
            flags |= {"one of many": found.neutral, "by Newton": found.by_newton}
        if not system.traits.autonomous:
            numbers = numbers._replace(mesh=numbers.mesh | {_LATE: found.late})
    # The checks look at the steady state alone, as the way there is of no interest.
    corrections = begun.corrections * jnp.array([[not timeless], [False]], float)
    begun = begun._replace(u0=result.u, corrections=corrections)
    scores = {name: flag_score(flag) for name, flag in flags.items()}
    return Ended(numbers, inputs.data, begun, result, scores)


def with_final_data(finish: Callable[[Ended], Outcome], run: Ended) -> Outcome:
    """Finish any run. A steady state's outputs and checks take the limits of data that vary in t.

    Its frame keeps the time at the end of the problem's span, when they may be far from those.
    """
    if (late := run.numbers.mesh.get(_LATE)) is None:
        return finish(run)
    numbers, result = run.numbers._replace(times=late[None]), run.result._replace(reached=late)
    outcome = finish(run._replace(numbers=numbers, result=result))
    return outcome._replace(t_end=run.result.reached)
