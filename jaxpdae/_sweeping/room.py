"""Refusing a sweep whose results have no room, before any member is run."""

import math
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._errors import ProblemError
from .._runs.machine import free_memory

_SHARE_OF_MEMORY = 0.6
"""That results may fill. The rest is for the runs, and for what the user does with them."""

_LEAST_BYTES = 9
"""Of a member: its status, its last time and its doubt, in single precision."""


def size_in_bytes(shapes: Iterable[Any]) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in shapes)


def _gib(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB"


def check_count(count: int, each: int = _LEAST_BYTES) -> None:
    """`each` is the size of a member's single numbers, which never stay in a folder alone."""
    if count * each > _SHARE_OF_MEMORY * (free := free_memory()):
        raise ProblemError(
            f"sweep: {count:,} members are too many. Their statuses and other single numbers need "
            f"at least {_gib(count * each)} of memory, but {_gib(free)} are free. Neither reduce= "
            "nor out= can help with that. Take fewer values, or split the sweep."
        )


def check_room(count: int, shapes: list[Any], folder: Path | None) -> None:
    """`shapes` are those of one member's results."""
    check_count(count, size_in_bytes(a for a in shapes if not a.ndim))
    needed = count * size_in_bytes(shapes)
    if folder is None:
        free, where = free_memory(), "are free"
        fits, cure = needed <= _SHARE_OF_MEMORY * free, "give a folder with out= (--out)"
    else:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        free, where = shutil.disk_usage(existing).free, f"are free for {folder}"
        if needed > free:  # A sweep that resumes has written a part.
            free += sum(path.stat().st_size for path in folder.glob("chunk-*"))
        fits, cure = needed <= free, "choose a folder on a larger disk"
    if not fits:
        raise ProblemError(
            f"sweep: the results of {count:,} members would take {_gib(needed)}, but {_gib(free)} "
            f"{where}. Keep a few numbers of each with reduce= (--reduce), save fewer times, or "
            f"{cure}."
        )
