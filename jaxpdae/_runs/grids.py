"""Which grid a run takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ProblemError
from .._mesh.nodes import DEFAULT_INTERVALS, Axes, make_axes
from .._problem.form import Form
from .._problem.problem import Problem
from .grids_by_part import grids_of_parts
from .options import Options
from .origin import grid_option

_LONG_BOX = 4
"""The longest side over the shortest, from which another grid is advised."""


def grid_for(problem: Problem, given: Options, default: int | None = None) -> Any:
    """Return the option `grid`. Unless the caller states it, values given at nodes bring theirs."""
    if problem._form.layout:
        return grids_by_part(problem, given, default)[0]
    if isinstance(given.grid, Mapping):
        raise ProblemError("grid: the problem has no regions, so give one number of intervals.")
    if given.grid is not None:
        return given.grid
    if given.initial is not None:
        return grid_option(given.initial._origin.axes)
    form = problem._form
    if problem.options.get("grid") is not None:
        return problem.options["grid"]
    if intervals := form.values.intervals:
        return intervals if intervals[1:] else intervals[0]
    return default or _default_grid(form)


def _in_proportion(form: Form) -> tuple[int, ...]:
    """Share the default number of cells out so that they are about square.

    Each axis gets a multiple of four, which the estimate can halve twice, and at least a quarter
    of the default, which a profile across a thin box needs.
    """
    lengths = np.array([high - low for low, high in form.spans], float)
    default, counts = DEFAULT_INTERVALS[len(lengths)], np.zeros(len(lengths))
    left = float(default) ** len(lengths)
    for k, axis in enumerate(order := np.argsort(lengths)):
        rest = lengths[order[k:]] / lengths[axis]
        counts[axis] = max(4 * round((left / rest.prod()) ** (1 / len(rest)) / 4), default // 4)
        left /= counts[axis]
    return tuple(map(int, counts))


def _default_grid(form: Form) -> Any:
    """Programs rely on the size of their arrays, so only a box with shapes follows its sides."""
    if form.has_shapes:
        return _in_proportion(form)
    return DEFAULT_INTERVALS[len(form.spans)]


def advised_grid(problem: Problem, given: Options) -> tuple[int, ...] | None:
    """Return a better grid, if a box has the default one and that makes its cells long."""
    form, lengths = problem._form, [high - low for low, high in problem._form.spans]
    stated = given.grid, given.initial, problem.options.get("grid"), form.values.intervals
    if all(one is None for one in stated) and max(lengths) >= _LONG_BOX * min(lengths):
        advised = _in_proportion(form)
        return None if advised == _default_grid(form) else advised
    return None


def grids_by_part(problem: Problem, given: Options, default: int | None = None) -> list[Any]:
    """Return that for the reference interval, and then for each inner problem."""
    earlier = None if given.initial is None else given.initial._origin.grid
    grids = (given.grid, earlier, problem.options.get("grid"))
    return grids_of_parts(problem._form, *grids, default=default)


def axes_for(problem: Problem, given: Options, default: int | None = None) -> Axes:
    return make_axes(problem._form, grid_for(problem, given, default))
