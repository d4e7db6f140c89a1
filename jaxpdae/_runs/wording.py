"""What a solution says of how its run has ended.

`noted` is the number of the event that the time loop has noted, which counts the user's own first.
"""

from typing import Any

import jax
import numpy as np

from .._stepping.event import which_event
from .._stepping.status import Status, is_success
from .events import event_name, listed_events
from .origin import Origin
from .regions.atlas import library
from .regions.endings import doubts_at_the_end, title_of, vanished_region


def _event_of_regions(origin: Origin, noted: Any) -> Any:
    """Return the event's number, counted from the end of the user's own."""
    given = listed_events(origin.options.get("event"))
    return np.asarray(0 if noted is None else noted) - len(given)


def message_of(origin: Origin, status: Any, t_end: Any, noted: Any) -> str:
    if isinstance(status, jax.core.Tracer) or np.ndim(status):
        return "A traced or batched run: see `status`."
    if origin.options.get("steady") and status == Status.OK:
        return "Found the steady state."
    if status == Status.VANISHED:
        assert origin.atlas is not None
        region = title_of(vanished_region(origin.atlas, int(_event_of_regions(origin, noted))))
        return f"Stopped at t = {float(t_end):.9g}, where {region} has vanished."
    events = listed_events(origin.options.get("event"))
    if len(events) > 1 and (k := int(which_event(status, noted))) >= 0:
        return f"Stopped by event {k}, {event_name(events[k])}, at t = {float(t_end):.9g}."
    return Status(int(status)).explain(float(t_end))


def doubts_of_regions(origin: Origin, ends: Any, status: Any, t_end: Any, noted: Any) -> list[str]:
    """Warn of moving regions by their last `ends`; in a batch, for the first member with doubts."""
    assert origin.atlas is not None
    ending = jax.lax.stop_gradient((ends, status, t_end))
    if library(ending) is not np:
        return []
    ends, status, t_end = map(np.asarray, ending)
    event = np.broadcast_to(_event_of_regions(origin, noted), status.shape)
    for k in filter(lambda k: is_success(status[k]), np.ndindex(status.shape)):
        if texts := [*doubts_at_the_end(origin.atlas, ends[k], status[k], t_end[k], event[k])]:
            return texts
    return []
