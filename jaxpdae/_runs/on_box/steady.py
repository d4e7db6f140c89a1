"""The search for a steady state on concrete values, a few factorisations at a time.

It is one program, which takes the search so far in its mesh and returns it among its statistics.
Between the calls Python shows progress and hears Ctrl-C.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._box.general import GeneralSystem
from ..._semidiscrete import Data
from ..._stepping import continuation
from ..._stepping.continuation import Course, Found, Relaxation
from ..._stepping.step import Tolerance
from ..program import Program
from ..records import Outcome, RuntimeArgs

SEARCH = "search so far"
"""In the mesh, and in the statistics."""

_WORK_A_SLICE = 400_000
"""The product of unknowns and factorisations, which takes a few seconds in two dimensions."""


class _Slice(NamedTuple):
    course: Course  # zeros, before the first
    factorisations: Any  # that it may take


def searched(
    how: Relaxation, data: Data, t: Array, start: Array, step: Array, tolerance: Tolerance
) -> tuple[Found, dict[str, Any]]:
    """Do as `continuation.relaxed`, or go on with the `SEARCH` in the mesh and return that too."""
    given = how, data, t, start, step, tolerance
    if SEARCH not in data.mesh:
        return continuation.relaxed(*given), {}
    course, most = data.mesh[SEARCH]
    is_new, new = course.now.step == 0, continuation.new_course(how, start, step)
    _, course = lax.while_loop(
        lambda both: (both[0] < most) & ~both[1].done,
        lambda both: (both[0] + 1, continuation.further(*given, both[1])),
        (0, jax.tree.map(lambda a, b: jnp.where(is_new, a, b), new, course)),
    )
    return continuation.found_by(how, data, course), {SEARCH: course}


def in_slices(
    program: Program, params: Any, numbers: RuntimeArgs, progress: Callable[[float], None]
) -> Outcome:
    path: GeneralSystem = program.semidiscrete
    shape, dtype = (path.size, path.system.grid.points), numbers.times.dtype
    course, share = continuation.blank_course(shape, dtype), 0.0
    most = np.int32(max(1, _WORK_A_SLICE // (shape[0] * shape[1])))
    while True:
        mesh = numbers.mesh | {SEARCH: _Slice(course, most)}
        outcome = program.without_derivatives(params, numbers._replace(mesh=mesh))
        course = jax.device_get(outcome.stats.pop(SEARCH))
        if course.done:
            return outcome
        share = max(share, continuation.share_done(course))
        progress(share)
