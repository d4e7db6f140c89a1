"""Finding the sharp capacities of a problem on a line."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._problem.capacities import Capacity, sharp_capacity
from .._problem.dependence import pattern
from .._problem.form import Form, Point, Values, partial_derivative
from .._problem.traced import only_needed
from .structure import Structure


def _column(form: Form, j: int, point: Point, params: Any) -> Values:
    return partial_derivative(lambda at: form.residual(at, params), point, "ut", j)


def sharp_capacities(structure: Structure, params: Any) -> tuple[Capacity, ...]:
    """Return none if any coefficient of a field's rate depends on more than that field."""
    form, varying = structure.form, []
    for j in np.flatnonzero(structure.mass.any(axis=0)).tolist():
        uses = pattern(partial(_column, form, j), form.zero_point(), params)
        others = (np.delete(uses.u, j, axis=1), uses.ux, uses.uxx, uses.w, uses.s)
        if any(map(np.any, others)):
            return ()
        varying += [j] * bool(np.any(uses.u))

    def capacity(j: int, at: Any, share: Any, params: Any) -> Values:
        x, t = form.x[0] + share * (form.x[1] - form.x[0]), jnp.asarray(form.t[0], float)
        point = form.zero_point()._replace(t=t, x=x, u=(at,) * form.size)
        return _column(form, j, point, params)

    found = (sharp_capacity(j, only_needed(partial(capacity, j)), params) for j in varying)
    return tuple(filter(None, found))
