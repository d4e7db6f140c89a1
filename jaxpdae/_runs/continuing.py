"""Going on from an earlier solution: whether it fits the problem, and from what time."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError
from .._problem.form import Form
from .._stepping.status import Status
from .events import listed_events
from .regions.atlas import Atlas, atlas_of


def _labels(names: Sequence[str]) -> list[tuple[str, int]]:
    """Number the helpers of each name anew, as saved numbers depend on the order of the passes."""
    plain = [re.sub(r" \(\d+\)$", "", name) for name in names]
    return [(name, plain[:k].count(name)) for k, name in enumerate(plain)]


def row_names(form: Form) -> tuple[str, ...]:
    return (*form.fields, *form.scalars.names)


def saved_rows(form: Form, previous: Any) -> np.ndarray:
    """Return for each row of the problem's state its place in the earlier solution's.

    Saved files may list the helper scalars in another order.
    """
    saved, own = _labels(getattr(previous, "_rows", ())), _labels(row_names(form))
    fits = saved[: form.size] == own[: form.size] and {*saved} == {*own}
    if not fits or len(previous._origin.axes) != len(form.spans):
        raise ProblemError(
            "initial: expected a Solution with the same fields, scalars, axes and terms beyond "
            "second order, to continue from."
        )
    if not _same_regions(form, previous._origin.atlas):
        raise ProblemError(
            "initial: expected a Solution with the same regions and their gradings, to continue "
            "from. Ends that are numbers in one problem must be numbers in the other."
        )
    return np.array([saved.index(label) for label in own])


def _same_regions(form: Form, saved: Atlas | None) -> bool:
    """Say whether a state on the reference interval means the same to both problems."""
    if saved is None or (own := atlas_of(form, saved.reference)) is None:
        return saved is None and form.layout is None
    same_names = [r.name for r in own.regions] == [r.name for r in saved.regions]
    return same_names and np.allclose(own.shares, saved.shares, rtol=0, atol=1e-9)


def start_time(form: Form, previous: Any) -> float:
    if previous is None:
        return form.t[0]
    saved_rows(form, previous)
    if not isinstance(previous.t_end, jax.core.Tracer):
        if not isinstance(previous.status, jax.core.Tracer) and previous.status == Status.VANISHED:
            raise ProblemError(
                f"initial: this run cannot go on. {previous.message} State a problem without it, "
                "and give the last values as Tables in its [initial]."
            )
        return float(previous.t_end)
    if listed_events(previous.options["event"]):
        raise ProblemError("initial: under a transform, a run cannot continue from an event.")
    return float(previous.t[-1])
