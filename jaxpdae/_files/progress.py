"""Progress bars, on standard error and only on a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    title: str, total: float, unit: str = "", show: bool | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done so far."""
    if not (sys.stderr.isatty() if show is None else show):
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[rate]}"),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task, start = bar.add_task(title, total=total, rate=""), time.monotonic()

        def update(done: float) -> None:
            rate = f"{done / (time.monotonic() - start + 1e-9):.3g} {unit}/s" if unit else ""
            bar.update(task, completed=done, rate=rate)

        yield update
