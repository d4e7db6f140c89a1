"""Which grid a run takes."""

from collections.abc import Mapping
from typing import Any

from .._errors import ProblemError
from .._nodes import DEFAULT_INTERVALS, Axes, make_axes
from .._problem.form import Form
from .._problem.problem import Problem
from .._problem.setting import NodalValues
from .grids_by_part import grids_of_parts
from .options import Options
from .solution import grid_option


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
    return _intervals_of_start(form) or default or DEFAULT_INTERVALS[len(form.spans)]


def grids_by_part(problem: Problem, given: Options, default: int | None = None) -> list[Any]:
    """Return that for the reference interval, and then for each inner problem."""
    earlier = None if given.initial is None else given.initial._origin.grid
    grids = (given.grid, earlier, problem.options.get("grid"))
    return grids_of_parts(problem._form, *grids, default=default)


def axes_for(problem: Problem, given: Options, default: int | None = None) -> Axes:
    return make_axes(problem._form, grid_for(problem, given, default))


def _intervals_of_start(form: Form) -> Any:
    if form.box:
        return form.box.intervals
    arrays = [profile for profile in form.initial.values() if isinstance(profile, NodalValues)]
    return len(arrays[0].values) - 1 if arrays else None
