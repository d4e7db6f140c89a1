"""Saying early that a run will be long, and then how far it has come.

These are notes and not warnings, as nothing is wrong with the result. They go to the logger
"jaxpdae", which prints to standard error unless a program has set up logging itself.
"""

import logging
from collections.abc import Callable
from time import monotonic

note = logging.getLogger("jaxpdae").warning

_WATCHED, _LONG = 10.0, 60.0
"""Seconds. A run's pace is taken over the first, and counts as slow if it leaves the second."""


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"


class Pace:
    """Is told after each slice of a run what share is done, and passes that on to `progress`."""

    def __init__(self, source: str, progress: Callable[[float], None] | None) -> None:
        self._source, self._progress = source, progress
        self._last: tuple[float, float] | None = None  # a time, and the share by then
        self._announced = False

    def __call__(self, share: float) -> None:
        if self._progress:
            self._progress(share)
        now = monotonic()
        self._last = self._last or (now, share)  # The first slice includes compiling.
        elapsed, gained = now - self._last[0], share - self._last[1]
        if elapsed < (_LONG if self._announced else _WATCHED):
            return
        self._last = now, share
        left = elapsed * (1 - share) / gained if gained > 0 else None
        done = f"{self._source}: {share:.0%} is done"
        done += f", and at this pace the rest takes {duration(left)}." if left else "."
        if self._announced and not self._progress:
            note(done)
        elif not self._announced and (left is None or left > _LONG):
            advice = "A coarser grid is quicker, and Ctrl-C stops the run."
            note(f"{done} After a sharp start it may speed up a lot. {advice}")
            self._announced = True
