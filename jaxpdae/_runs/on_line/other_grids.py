"""What a plan on a line must know for its run to be compared with those on other grids."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._mesh.nodes import MIN_INTERVALS
from ..._problem.problem import Problem
from ..._problem.profiles import NodalValues
from ..._space.slots import fits
from ..origin import grid_option
from ..plan import Plan
from ..regridding import regridded, subdivided

_TO_COARSEN_TWICE, _TO_COARSEN_ONCE, _ELEMENTS_TO_COARSEN = 100, 16, 4
"""The fewest cells whose error still falls at its order once they are joined in pairs."""

_REALLY_COARSER = 0.7
"""The share of the nodes that coarser elements may keep. Edges at jumps cannot be taken away."""


def coarsest_level(plan: Plan) -> int:
    """Return `ErrorModel.coarsest`."""
    cells = (len(plan.nodes) - 1) // plan.degree
    if plan.degree == 1:
        # Along r a grid is graded for its problem, so fewer cells keep to their order.
        inner = min((len(r) - 1 for r in plan.inner_axes.values()), default=cells)
        twice = cells >= _TO_COARSEN_TWICE and inner >= 2 * _TO_COARSEN_ONCE
        return -2 if twice else -1 if min(cells, inner) >= _TO_COARSEN_ONCE else 0
    if cells < _ELEMENTS_TO_COARSEN:
        return 0
    coarser = regridded(plan, -1, tight=True)
    return -1 if len(coarser.nodes) < _REALLY_COARSER * len(plan.nodes) else 0


def with_inner_axes(plan: Plan, nodes: np.ndarray) -> Any:
    """Return the option `grid` for other nodes, with any inner axes refined in the same measure."""
    factor = (len(nodes) - 1) / (len(plan.nodes) - 1)
    inner = {
        name: subdivided(r, max(MIN_INTERVALS, round(factor * (len(r) - 1))))
        for name, r in plan.inner_axes.items()
    }
    return grid_option((nodes,), inner)


def fits_into(plan: Plan, finer: Plan) -> bool:
    """Say whether a plan can run in the arrays of a finer one, and so compile nothing."""
    form, count = finer.problem._form, len(plan.nodes)
    if plan.program is not finer.program or finer.program.design.events:
        return False
    # A ring that is repeated has the same fields, but other integrals, and places that recur.
    only_fields = len(form.columns) == form.size
    may_repeat = form.periodic and finer.options.order == 2 and only_fields
    suits = plan.program.system.slotted or may_repeat
    return suits and count < len(finer.nodes) and fits(count, len(finer.nodes), form.periodic)


def for_any_grid(plan: Plan) -> Problem:
    """Return the problem with lines between any initial values that it gives at the nodes."""

    def line(values: np.ndarray, t: Any, x: Any, params: Any) -> Any:
        return jnp.interp(x, plan.nodes, values)

    form, changes = plan.problem._form, {}
    for part in ("initial", "guess"):
        profiles = getattr(form, part)
        tied = {j: p.values for j, p in profiles.items() if isinstance(p, NodalValues)}
        if tied and plan.options.initial is None:
            changes[part] = profiles | {j: partial(line, values) for j, values in tied.items()}
    if not changes:
        return plan.problem
    return plan.cache.setdefault("any grid", replace(plan.problem, _form=replace(form, **changes)))


def comparable_at_start(plan: Plan, jumps: Any) -> Any:
    """Return which columns can be compared between grids at the start.

    The evolving fields are given there, and have no error. If they have `jumps`, what follows from
    them point by point has no value that grids agree on.
    """
    structure, xp = plan.program.system.structure, jnp if isinstance(jumps, jax.Array) else np
    smooth = ~xp.asarray(jumps)
    spread = structure.order[np.argsort(structure.own), np.arange(len(structure.own))] > 0
    of_fields = ~structure.mass.any(axis=0) & (spread | smooth)
    further = np.ones(len(plan.problem._form.columns) - len(of_fields), bool)
    return xp.concatenate([of_fields, smooth & further])
