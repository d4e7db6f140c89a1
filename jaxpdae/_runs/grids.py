"""Which grid a run takes."""

from typing import Any

from .._nodes import DEFAULT_INTERVALS, Axes, make_axes
from .._problem.form import Form
from .._problem.problem import Problem
from .._problem.setting import NodalValues
from .options import Options
from .solution import grid_option


def grid_for(problem: Problem, given: Options, default: int | None = None) -> Any:
    """Return the option `grid`. Unless the caller states it, values given at nodes bring theirs."""
    if given.grid is not None:
        return given.grid
    if given.initial is not None:
        return grid_option(given.initial._origin.axes)
    form = problem._form
    if problem.options.get("grid") is not None:
        return problem.options["grid"]
    return _intervals_of_start(form) or default or DEFAULT_INTERVALS[len(form.spans)]


def axes_for(problem: Problem, given: Options, default: int | None = None) -> Axes:
    return make_axes(problem._form, grid_for(problem, given, default))


def _intervals_of_start(form: Form) -> Any:
    if form.box:
        return form.box.intervals
    arrays = [profile for profile in form.initial.values() if isinstance(profile, NodalValues)]
    return len(arrays[0].values) - 1 if arrays else None
