"""The warning for a derivative that the steps of its run may not resolve.

Step control looks at the solution alone. Where an amplitude is zero, the solution may be at rest
and take a few long steps, while its derivative by that amplitude is the whole response.
"""

from collections.abc import Mapping

import jax
import numpy as np

from .._errors import quoted
from .._runs.plan import Plan
from .._runs.solution import Solution

_UNHINDERED = 16
"""Error control has hardly held back a run of so few steps. Data that vary in time cost ten."""


def with_derivatives_checked(plan: Plan, solution: Solution) -> Solution:
    """Warn of parameters that are differentiated at zero. Under `jit` no values are known."""
    params, options = solution.params, plan.options
    if isinstance(solution.status, jax.core.Tracer) or not isinstance(params, Mapping):
        return solution
    traced = {name: value for name, value in params.items() if isinstance(value, jax.core.Tracer)}
    if not traced or options.dt or options.steady or int(solution._stats["steps"]) > _UNHINDERED:
        return solution
    values = jax.lax.stop_gradient(traced)
    known = (name for name in traced if not isinstance(values[name], jax.core.Tracer))
    if not (zero := [name for name in known if not np.any(np.asarray(values[name]))]):
        return solution
    return solution._with_notes(
        f"the derivative by {quoted(zero)} is taken at zero, where the run needs only a few long "
        "steps, which may miss the response to it. Give a dt that resolves that response."
    )
