"""What the time loop does about switches on the unknowns, which are ramps (`_graph/ramps.py`)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._semidiscrete import Data, margin_share
from .scales import Extent
from .step import Tolerance

LONGEST_STRIDE = 0.25
"""Along a ramp, which reaches from -1 to 1. Derivatives are then good to about 1%."""

_TOO_LONG = 1.2 * LONGEST_STRIDE
"""A step that was accepted with such a stride could not be shortened."""

_MARGIN_PER_ATOL = 100.0  # as with the default tolerances


class Crossing(NamedTuple):
    """What a step does at the switches."""

    stride: Array  # the longest way that a point goes along a ramp
    lost: Array  # a switch without a ramp is at work


Follow = Callable[[Data, Sequence[Array], Sequence[Array]], Crossing]
"""(data, times, states), at the start, the middle and the end of a step."""


class Switches(NamedTuple):
    of_steps: Follow | None  # the ramps, which limit the steps; None if the equations have none
    of_derivatives: Follow  # all that may spoil a derivative


def margins_for(tolerance: Tolerance, sizes: Array) -> Array:
    """Return `Data.margins` for a pass that assumes these sizes."""
    allowed = _MARGIN_PER_ATOL * tolerance.sized(sizes, 0).atol[:, 0]
    return lax.stop_gradient(jnp.minimum(margin_share() * sizes, allowed))


def margins_after(tolerance: Tolerance, states: Array) -> Array:
    """Return those of the last pass of a run with these states, shape (times, rows, points)."""
    low, high = (extreme(lax.stop_gradient(states), (0, 2)) for extreme in (jnp.nanmin, jnp.nanmax))
    extent = Extent(low, high, tolerance.typical)
    small = extent.needs_second_pass(tolerance.atol)
    return margins_for(tolerance, jnp.where(small, extent.found, tolerance.typical))


def start_steady_ramps(
    switches: Switches | None, data: Data, tolerance: Tolerance, start: Array
) -> Data:
    """Return the data with which a search for a steady state begins.

    They have margins only if there are `switches`, and `steady_ramps_at` keeps it so.
    """
    return data._replace(margins=margins_after(tolerance, start[None]) if switches else None)


def steady_ramps_at(
    data: Data, tolerance: Tolerance, start: Array, u: Array, widening: Any = 1.0
) -> Data:
    """Return the data for the state u of that search, with the margins times `widening`.

    The search, its derivatives and the outputs must all have the same ramps. So the margins are
    those of a run from the start to u, which is how the outputs are read.
    """
    if data.margins is None:
        return data
    return data._replace(margins=widening * margins_after(tolerance, jnp.stack([start, u])))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def unless_lost(
    follow: Follow, data: Data, times: Sequence[Array], states: Sequence[Array]
) -> Array:
    """Return zero, with a derivative that is NaN if the step does not resolve some switch."""
    return jnp.zeros((), states[0].dtype)


@unless_lost.defjvp
def _(follow: Follow, primals: Any, tangents: Any) -> tuple[Array, Array]:
    stride, lost = follow(*lax.stop_gradient(primals))
    # A parameter that stands in a switch alone reaches the state in no other way.
    moved = jax.tree.leaves((tangents[0].params, tangents[2][0]))
    total = sum(jnp.sum(a) for a in moved if jnp.issubdtype(a.dtype, jnp.floating))
    zero = unless_lost(follow, *primals)
    return zero, jnp.where(lost | (stride > _TOO_LONG), jnp.nan, zero) * total
