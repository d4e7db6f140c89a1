"""What the programs of a run are made for, take, hand to each other, and return."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._mesh.averaging import Averaging
from .._stepping.driver import resolution
from .events import Event
from .knots import Breaks

NO_LIMIT = 2**31 - 1

Mesh = dict[str, Any]
"""The arrays that a scheme derives from its grid."""


class StaticConfig(NamedTuple):
    """What, besides the space and the shapes of the numbers, a compiled program is made for."""

    method: str
    solver: str
    max_steps: int
    scan_length: int | None  # None for adaptive steps
    breaks: Breaks | None
    events: tuple[Event, ...]
    sampling: Averaging | None  # checks that fixed steps see the data
    steady: bool
    taped_steps: int | None = None  # fewer than max_steps, to bound the memory of a derivative
    page: int | None = None  # frames that are held at a time, if not all


class RuntimeArgs(NamedTuple):
    """What may change from run to run without compiling again, parameters aside."""

    mesh: Mesh
    times: Any
    start: Any
    dt: Any  # zero for adaptive steps
    rtol: Any
    atol: Any  # (rows,), zero where automatic
    breaks: Any
    values: Any  # (rows, points) to continue from, or None
    step_limit: Any = np.int32(NO_LIMIT)  # a limit on the steps that is lower than max_steps


class InitialState(NamedTuple):
    """What a run works out before its first step."""

    rules: Mesh  # what the parameters add to the mesh: quadrature rules, or means of the data
    u0: Array
    corrections: Array  # (2, rows), how far the given values were moved: inside, and on the sides
    status: Any
    memory: Any = None  # for the first step, if not zeros
    sizes: Any = None  # of the fields and scalars, unless u0 shows them
    knots: Any = None  # the start, the break times and the end


class Measures(NamedTuple):
    """What the first state and the span say of the scales of a run."""

    ranges: Array | None
    sizes: Array
    atol: Array
    dt: Array  # the fixed step, or the first one to try
    longest: Array  # the longest step that is allowed


class SliceArgs(NamedTuple):
    """What a concrete run's programs take besides the parameters.

    Its shapes hide how long the run is.
    """

    numbers: RuntimeArgs  # with its times padded by the last
    due: Any  # the times of the frames, padded by infinities
    budget: Any  # of steps in a slice
    unseen: Any  # the score for data that fixed steps miss
    of_ending: Any  # what `Ending.given` has returned
    typed: Any  # the values of `Form.typed`, or None


class Begun(NamedTuple):
    """What a concrete run's first program hands to the others."""

    params: Any  # on the device, which spares the later programs a transfer
    initial: InitialState
    measures: Measures


class Outcome(NamedTuple):
    u: Any  # (times, *nodes, columns), as in `Form.columns`
    u_end: Any
    t_end: Array
    status: Array
    stats: dict[str, Any]

    def with_event(self, event: Any) -> "Outcome":
        """Note which of `StaticConfig.events` stopped the loop. None stands for a run without."""
        return self if event is None else self._replace(stats=self.stats | {"event": event})


def just_before(t: Array, numbers: RuntimeArgs) -> Array:
    """Return the time at which to read the data for a state, which at a break is the old side's."""
    span = jnp.stack([numbers.start, numbers.times[-1]])
    return jnp.maximum(t - resolution(span), numbers.start)


def padded(times: np.ndarray, length: int) -> np.ndarray:
    """Repeat the last time up to that length."""
    return np.append(times, np.full(length - len(times), times[-1]))
