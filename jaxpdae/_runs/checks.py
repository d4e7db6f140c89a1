"""The checks on a finished run: failures that its steps could not see."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._semidiscrete import Data
from .._space.inflow import conditions_fit
from .._space.posed import ill_posed_at, suspects
from .._space.system import System
from .._stepping.status import Status

MOST_FRAMES = 64


def chosen_frames(count: int) -> np.ndarray:
    """Return which of many frames are looked at."""
    return np.unique([1, *np.linspace(0, count - 1, MOST_FRAMES - 1).astype(int)])


def looked_at(
    times: Array, frames: Array, first: tuple[Array, Array], last: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return the start, a bounded number of the frames, and the end; each is (time, state)."""
    if len(times) > MOST_FRAMES:
        chosen = chosen_frames(len(times))
        times, frames = times[chosen], frames[chosen]
    return (
        jnp.concatenate([first[0][None], times, last[0][None]]),
        jnp.concatenate([first[1][None], frames, last[1][None]]),
    )


def status_at_start(system: System, data: Data, t: Array, u: Array, span: Array) -> Array:
    fit = conditions_fit(system, data, t, u, surplus=True)
    status = jnp.where(fit, Status.RUNNING, Status.CONDITIONS)
    for suspect in suspects(system):
        wrong = ill_posed_at(system, suspect, data, t[None], u[None], span).any()
        status = jnp.where(wrong, Status.ILL_POSED, status)
    return jnp.where(jnp.isfinite(u).all(), status, Status.INITIAL_VALUES)


def late_failure(
    system: System, data: Data, saved: tuple[Array, Array], seen: tuple[Array, Array], span: Array
) -> tuple[Array, Array] | None:
    """Return a status, and since when it holds: infinity if all is well. None if it must be."""
    found = []
    for suspect in (suspect for suspect in suspects(system) if suspect.varies):
        wrong = ill_posed_at(system, suspect, data, *seen, span).any(axis=1)
        found.append((Status.ILL_POSED, jnp.where(wrong, seen[0], jnp.inf).min()))
    if system.closure.hyperbolic:
        fit = jax.vmap(lambda t, u: conditions_fit(system, data, t, u, False))(*saved)
        found.append((Status.INFLOW, jnp.where(fit, jnp.inf, saved[0]).min()))
    if not found:
        return None
    since = jnp.stack([time for _, time in found])
    return jnp.array([status for status, _ in found])[jnp.argmin(since)], since.min()
