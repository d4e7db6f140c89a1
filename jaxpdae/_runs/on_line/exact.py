"""The distance of a run on a line from the problem's `[exact]` fields."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._problem.form import Form
from ..solution import Solution


def errors_on_line(
    form: Form, solution: Solution, times: Any, frames: Any
) -> dict[str, np.ndarray]:
    """Return `frames` (times, nodes, fields) less the exact values, for each field that has any."""
    at = jnp.asarray(times), jnp.asarray(solution.x), solution.params
    return {
        form.fields[j]: np.asarray(frames)[..., j]
        - np.asarray(jax.vmap(profile, (0, None, None))(*at))
        for j, profile in form.exact.items()
        if j < form.declared
    }
