"""What every method takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg.segments import sum_of_squares
from .._space.system import System


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array  # (fields, 1)
    typical: Array  # (fields,) each field's size at the start

    def scale(self, *states: Array) -> Array:
        size = jnp.abs(states[0]) if len(states) == 1 else jnp.maximum(*map(jnp.abs, states))
        return self.atol + self.rtol * size


def error_norm(error: Array, scale: Array) -> Array:
    """Return the worst field's root mean square, so that no field hides behind the others."""
    return jnp.sqrt(jnp.max(sum_of_squares(error / scale)) / error.shape[-1])


class Step(NamedTuple):
    """u(t + s h) = u + s (change + (1 - s) (bends[0] + s (bends[1] + ...)))."""

    change: Array
    bends: tuple[Array, ...] = ()
    error: Any = 0.0  # 1 is the tolerance
    converged: Any = True
    memory: Any = None  # handed to the next step


def dense(u: Array, change: Array, bends: tuple[Array, ...], s: Any) -> Array:
    bend: Any = 0.0
    for coefficient in reversed(bends):
        bend = coefficient + s * bend
    return u + s * (change + (1 - s) * bend)


Stepper = Callable[..., Step]
"""(data, t, h, u, memory, tolerance, estimate) -> Step; `estimate` asks for the error."""


@dataclass(frozen=True)
class Method:
    build: Callable[[System, str, bool], Stepper]  # (system, linear solver, adaptive)
    error_order: int | None = None  # the estimate shrinks like h^error_order; None without one
    remembers: bool = False  # `memory` is an array like u
    cost: int = 1  # of a step, roughly, in solves
