"""The distance of a run in a box from the problem's `[exact]` fields."""

from typing import Any

import numpy as np

from ..._box.data import Place, value_at
from ..._box.system import structure_of
from ..._mesh.cells import volumes_of
from ..._problem.form import Form
from ..solution import Solution


def errors_in_box(form: Form, solution: Solution, times: Any, frames: Any) -> dict[str, np.ndarray]:
    """Return `frames` (times, *nodes, fields) less the exact values, for each field that has any.

    A field that is determined only up to a constant, as a pressure is, loses its mean error. Nodes
    that are cut away have none.
    """
    closure, axes, errors = structure_of(form), solution._origin.axes, {}
    kept = np.asarray(solution.mask)
    t, *x = np.ix_(np.asarray(times, float), *axes)
    for j, root in closure.roles.box.exact.items():
        if j < form.declared:
            exact = np.asarray(value_at(root, Place(t, tuple(x)), solution.params))
            error = np.asarray(frames)[..., j] - exact
            if j in closure.floating:
                in_space = tuple(range(1, error.ndim))
                weights = np.broadcast_to(volumes_of(axes) * kept, error.shape)
                known = np.where(kept, error, 0)
                error = error - np.average(known, in_space, weights, keepdims=True)
            errors[form.fields[j]] = np.where(kept, error, 0)
    return errors
