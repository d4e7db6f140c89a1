"""The checks on a finished run: failures that its steps could not see."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._semidiscrete import Data
from ..._space.frames import Frames
from ..._space.inflow import conditions_fit
from ..._space.posed import ill_posed_at, nothing_seen, suspects
from ..._space.system import System
from ..._stepping.status import Status

MOST_FRAMES = 64


def chosen_frames(count: int) -> np.ndarray:
    """Return which of many frames are looked at."""
    return np.unique([1, *np.linspace(0, count - 1, MOST_FRAMES - 1).astype(int)])


def status_at_start(system: System, data: Data, t: Array, u: Array, span: Array) -> Array:
    fit = conditions_fit(system, data, t, u, surplus=True)
    status = jnp.where(fit, Status.RUNNING, Status.CONDITIONS)
    for suspect in suspects(system):
        wrong = ill_posed_at(system, suspect, data, t, u, span)[0].any()
        status = jnp.where(wrong, Status.ILL_POSED, status)
    return jnp.where(jnp.isfinite(u).all(), status, Status.INITIAL_VALUES)


def late_failure(
    system: System, data: Data, seen: Frames, saved: Frames, span: Array
) -> tuple[Array, Array] | None:
    """Return a status, and since when it holds: infinity if all is well. None if it must be.

    The ends alone show where waves enter, so that is checked in all `saved` frames.
    """
    never, found = jnp.asarray(jnp.inf, span.dtype), []
    varying = [suspect for suspect in suspects(system) if suspect.varies]

    def ill_posed(so_far: tuple[Array, list[Array]], k: Any) -> tuple[Array, list[Array]]:
        (since, largest), (t, u) = so_far, seen.at(k)
        each = zip(varying, largest, strict=True)
        tests = [ill_posed_at(system, suspect, data, t, u, span, most) for suspect, most in each]
        wrong = reduce(jnp.logical_or, (mask for mask, _ in tests)).any()
        return jnp.where(wrong, jnp.minimum(t, since), since), [most for _, most in tests]

    def unfit(since: Array, k: Any) -> Array:
        t, u = saved.at(k)
        fit = conditions_fit(system, data, t, u, False) | (k == saved.end)
        return jnp.where(fit, since, jnp.minimum(t, since))

    if varying:
        start = never, [nothing_seen(suspect) for suspect in varying]
        found.append((Status.ILL_POSED, seen.folded(ill_posed, start)[0]))
    if system.closure.hyperbolic:
        found.append((Status.INFLOW, saved.folded(unfit, never, 1)))
    if not found:
        return None
    status, since = jnp.asarray(found[0][0]), found[0][1]
    for cause, time in found[1:]:
        status, since = jnp.where(time < since, cause, status), jnp.minimum(time, since)
    return status, since
