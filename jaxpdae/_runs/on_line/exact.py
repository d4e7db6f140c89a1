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
    at = jnp.asarray(times), jnp.asarray(solution._origin.axes[0]), solution.params
    exact = {
        j: np.asarray(jax.vmap(profile, (0, None, None))(*at))
        for j, profile in form.exact.items()
        if j < form.declared
    }
    if atlas := solution._origin.atlas:
        by_column, exact = exact, {}
        for j, field in enumerate(atlas.named[name] for name in solution.fields):
            if by_column.keys() >= set(field.columns):
                sources = enumerate(field.sources)
                pieces = [None if i is None else atlas.ordered(k, by_column[i]) for k, i in sources]
                exact[j] = atlas.line(pieces)
    return {solution.fields[j]: np.asarray(frames)[..., j] - values for j, values in exact.items()}
