"""What every method takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._compiler.segments import sum_of_squares


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array  # (fields, 1); until it is `sized`, zero where it follows the field's size
    typical: Array  # (fields,) each field's size
    strictness: Array | None = None  # (fields, 1) a factor of at most 1; see `Extent.strictness`

    def sized(self, sizes: Array, floor: Any) -> "Tolerance":
        atol = jnp.where(self.atol > 0, self.atol, (1e-2 * self.rtol * sizes + floor)[:, None])
        return self._replace(atol=atol, typical=sizes)

    def scale(self, *states: Array) -> Array:
        size = jnp.abs(states[0]) if len(states) == 1 else jnp.maximum(*map(jnp.abs, states))
        scale = self.atol + self.rtol * size
        return scale if self.strictness is None else self.strictness * scale


def error_norm(error: Array, scale: Array) -> Array:
    """Return the worst field's root mean square, so that no field hides behind the others."""
    return jnp.sqrt(jnp.max(sum_of_squares(error / scale)) / error.shape[-1])


def verified(correction: Array, push: Array, response: Array) -> Array:
    """Enlarge a Newton correction where the Jacobian is far steeper than the equations are.

    An error estimate is a defect divided by the Jacobian, so a huge one, as that of a root at zero,
    hides any defect. So the state is pushed by its tolerance, and the change in the defect divided
    by the Jacobian. This `response` equals the push where the Jacobian is true to the equations.
    """
    share = jnp.abs(response / push)
    enlarged = jnp.where(share > 0, correction / jnp.where(share > 0, 2 * share, 1), 1e3 * push)
    return jnp.where(share < 0.5, enlarged, correction)


class Step(NamedTuple):
    """u(t + s h) = u + s (change + (1 - s) (bends[0] + s (bends[1] + ...)))."""

    change: Array
    bends: tuple[Array, ...] = ()
    error: Any = 0.0  # 1 is the tolerance
    converged: Any = True
    memory: Any = None  # handed to the next step
    effort: Any = None  # with kept factors: in any unit, such as iterations
    hint: Any = None  # and what helps the next step, but does not change its result


def dense(u: Array, change: Array, bends: tuple[Array, ...], s: Any) -> Array:
    bend: Any = 0.0
    for coefficient in reversed(bends):
        bend = coefficient + s * bend
    return u + s * (change + (1 - s) * bend)


Stepper = Callable[..., Step]
"""(data, t, h, u, memory, tolerance, estimate) -> Step; `estimate` asks for the error."""


class Keeping(NamedTuple):
    """How a method takes several steps with the same factors; see `keeping.py`."""

    stepper: Callable[..., Stepper]
    """(data, t, h, u, memory) -> a stepper with factors for those. It also takes the `last` step's
    length, or zero, and its `hint`."""
    shares: tuple[float, float]  # of that h: the shortest and the longest step that they serve
    price: float  # see `Traits`
    blank: Callable[[Array], Any] = lambda u: None  # a hint, for a state


@dataclass(frozen=True)
class Method:
    build: Callable[[Any, str, bool], Stepper]  # (system, linear solver, adaptive)
    error_order: int | None = None  # the estimate shrinks like h^error_order; None without one
    remembers: bool = False  # `memory` is an array like u
    cost: int = 1  # of a step, roughly, in solves
    on_edge: bool = False  # stability may limit its steps, and not accuracy
    keeps: Callable[[Any, bool], Keeping | None] | None = None  # (system, adaptive)
