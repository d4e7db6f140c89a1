"""Locating the first of a run's terminal events on a step's dense output."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._semidiscrete import Data
from .status import Status

Events = Callable[[Data, Array, Array], Array]
"""(data, t, u) -> a value for each event. The run ends where one of them crosses zero."""

NO_EVENT = -1


def which_event(status: Any, noted: Any) -> Any:
    """Return the number of the event that ended each run, or `NO_EVENT`.

    `noted` is what the loop has noted. Results that could have but one event may lack it.
    """
    xp = jnp if any(isinstance(a, jax.core.Tracer) for a in (status, noted)) else np
    stopped = xp.asarray(status) == Status.EVENT
    return xp.where(stopped, 0 if noted is None else noted, NO_EVENT).astype(np.int32)


def locate(
    values: Callable[[Array], Array], frozen: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return the first s in (0, 1] at which one of the `values` crosses zero, and which one.

    If none does, that is 1 and `NO_EVENT`. Of two that cross at the same s it is the first listed.
    `frozen` is `values` without derivatives. The result has those of the implicit function.
    """
    probes = jnp.linspace(0.0, 1.0, 9)
    signs = jnp.sign(jax.vmap(frozen)(probes))
    crossings = (signs[:-1] != 0) & (signs[1:] * signs[:-1] <= 0)
    crossed, first = jnp.any(crossings), jnp.argmax(crossings.any(axis=1))

    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Keep the earlier half if any event crosses there. `inside` marks those in the bracket."""
        low, width, inside = bracket[0], bracket[1] / 2, bracket[2]
        early = inside & ~(frozen(low + width) * signs[first] > 0)
        return (
            jnp.where(early.any(), low, low + width),
            width,
            jnp.where(early.any(), early, inside),
        )

    eps, bracket = jnp.finfo(probes.dtype).eps, (probes[first], probes[1], crossings[first])
    s, _, inside = lax.while_loop(lambda b: crossed & (b[1] > eps), halve, bracket)
    event = jnp.argmax(inside).astype(jnp.int32)

    def value(s: Array) -> Array:
        return jnp.where(jnp.arange(len(inside)) == event, values(s), 0).sum()

    def refined(s: Array, _: None) -> tuple[Array, None]:
        gap, slope = jax.jvp(value, (s,), (jnp.ones_like(s),))
        usable = crossed & (jnp.abs(gap) < 1e-3 * jnp.abs(slope))
        return s - jnp.where(usable, gap, 0) / jnp.where(usable, slope, 1), None

    # Newton steps from the root leave its value alone and supply two orders of derivatives.
    s = lax.scan(refined, s, length=2)[0]
    return jnp.where(crossed, s, 1.0), jnp.where(crossed, event, NO_EVENT)
