"""Finding the sharp capacities and the narrow windows of a problem on a line."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._problem.capacities import Capacity, sharp_capacity
from .._problem.dependence import pattern
from .._problem.form import Form, Point, Values, partial_derivative, replaced
from .._problem.traced import only_needed
from .._problem.windows import Window, may_have_window, windows_of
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


def narrow_windows(structure: Structure, params: Any, stored: set[int]) -> tuple[Window, ...]:
    """Look at the scalars and the evolving fields, but not at those whose amounts are `stored`."""
    form, count = structure.form, structure.form.size + len(structure.form.scalars.names)

    def terms(row: int | None, at: Any, share: Any, params: Any) -> Values:
        state = (at,) * count if row is None else replaced((jnp.ones(()),) * count, row, at)
        x, t = form.x[0] + share * (form.x[1] - form.x[0]), jnp.asarray(form.t[0], float)
        point = form.zero_point()._replace(t=t, x=x, g=(0.0,) * form.potential_count)
        return form.everything(point.holding(state, form.size), params)

    if structure.terms.polynomial and count == form.size:
        return ()
    if not may_have_window(partial(terms, None), params):
        return ()
    rows = [*np.flatnonzero(structure.mass.any(axis=0)).tolist()]
    rows += [form.size + k for k in form.scalars.initial]
    return windows_of({row: partial(terms, row) for row in rows if row not in stored}, params)
