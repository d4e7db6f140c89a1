"""Which picture suits a run."""

from typing import Any

from .atomic import FILMS, PICTURES


def picture_formats(dimensions: int) -> tuple[str, ...]:
    """Return the suffixes that a run with this many axes in space can be drawn to."""
    return PICTURES + FILMS if dimensions > 1 else PICTURES


def plot_run(solution: Any, path: Any) -> Any:
    """Draw curves along one axis, and maps over more. Only this imports matplotlib."""
    if len(solution._origin.axes) == 1:
        from .plots import plot_solution

        return plot_solution(solution, path)
    from .maps import plot_box

    return plot_box(solution, path)
