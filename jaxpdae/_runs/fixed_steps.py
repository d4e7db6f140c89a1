"""The check that fixed steps see the data in time, as a grid must in space."""

import jax.numpy as jnp

from .._graph.breakpoints import room_for
from .._mesh.averaging import MOST_MARKS, Averaging, expected_marks
from .._problem.form import Form


def sampling_in_time(form: Form, steps: int) -> Averaging:
    """Runs that need the same room get the same object, and so share their compiled programs."""
    finder = form.graph.in_time
    room = room_for(min(4 * steps, MOST_MARKS) if finder.recurs else 2 * expected_marks(finder))
    checks = Averaging(finder, "steps", (), 0, False, room=room, live=True)
    return form.cache.setdefault(("sampling", room, jnp.result_type(float)), checks)
