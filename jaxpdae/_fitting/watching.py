"""The argument `progress` of a fit, a profile and a posterior."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._files.progress import progress_bar

Progress = bool | Callable[[float], None] | None
"""Whether to show a bar, by default on a terminal; or a function to tell the share that is done."""


@contextmanager
def watching(
    title: str, total: float, unit: str, progress: Progress
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done so far."""
    if callable(progress):
        yield lambda done: progress(done / total)
        return
    with progress_bar(title, total, unit, progress) as show:
        yield show
