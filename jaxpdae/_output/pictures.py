"""Which picture suits a run."""

from typing import Any

from .._errors import ProblemError
from .atomic import FILMS, PICTURES


def picture_formats(dimensions: int) -> tuple[str, ...]:
    """Return the suffixes that a run with this many axes in space can be drawn to."""
    return PICTURES + FILMS if dimensions > 1 else PICTURES


def plot_run(solution: Any, path: Any, at: Any = None) -> Any:
    """Draw curves along one axis, and maps over more. Only this imports matplotlib."""
    if at is not None and not solution.inner:
        raise ProblemError("plot: 'at' says where to draw inner fields, and this run has none.")
    if solution._origin.atlas:
        from .region_plots import plot_regions

        return plot_regions(solution, path, at)
    if len(solution._origin.axes) == 1:
        from .plots import plot_solution

        return plot_solution(solution, path)
    from .maps import plot_box

    return plot_box(solution, path)
