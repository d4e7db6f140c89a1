"""Keeping Python's garbage collector out of the way of tracing."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_PER_SEARCH = 200_000


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Tracing makes many objects and little garbage. The search for it takes a seventh of its time.

    The user's own setting returns afterwards.
    """
    before = gc.get_threshold()
    if not 0 < before[0] < _OBJECTS_PER_SEARCH:
        yield
        return
    gc.set_threshold(_OBJECTS_PER_SEARCH)
    try:
        yield
    finally:
        gc.set_threshold(*before)
