"""Terms that are infinite at x = 0, where an end node's balance samples them.

That node takes its data a hair beside zero, which gives u_x/x its limit. A term such as u/x^2 then
holds u at zero, as the equation does. But a milder one, such as log(x) or 1/sqrt(x), has a small
integral over the half cell and a huge sample.
"""

import numpy as np

from .._graph.bounds import Evaluator, lacks_bound
from .._graph.canonical import variables_of
from .._graph.nodes import COORDINATES, TIME
from .._graph.operations import GENERIC_VALUE
from .system import System

_APART = 2.0**6
_OFFSETS = 2.0**-8 / _APART ** np.arange(4)
"""Shares of the domain's length. Nearer to the end, cancellation may spoil data that are sound."""

_LEAST_GROWTH, _MOST_GROWTH = 0.9, _APART**1.9
"""Of the change from one offset to the next: 1 for a logarithm, and _APART^2 for 1/x^2."""


@np.errstate(all="ignore")
def oversampled(system: System) -> list[str]:
    """Return the equations, as typed, that have such a term in the balance of an end at zero."""
    form, x = system.original, COORDINATES["x"]
    if form.periodic or 0 not in form.x:
        return []
    side, graph, found = list(form.x).index(0), form.graph, []
    places = np.append(0.0, form.x[1 - side] * _OFFSETS)
    time = form.t[0] + GENERIC_VALUE * (form.t[1] - form.t[0])
    for i, root in enumerate(graph.equations[: system.size]):
        is_balance = not (
            i in system.closure.ends[side].replaces or system.structure.is_ode_in_x(i)
        )
        if not is_balance or x not in variables_of(root) or lacks_bound([root]):
            continue
        flat = {v: GENERIC_VALUE * (not v.args) for v in variables_of(root) if v is not x} | {
            TIME: time
        }
        given = {v: np.full_like(places, value) for v, value in flat.items()} | {x: places}
        (values,) = Evaluator(np, system.defaults).values([root], given)
        changes = np.diff(values[1:])
        growth = changes[1:] / changes[:-1]
        if not np.isfinite(values[0]) and np.all(
            (_LEAST_GROWTH < growth) & (growth < _MOST_GROWTH)
        ):
            found.append(graph.stated.equations[i][0])
    return found
