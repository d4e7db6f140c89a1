"""The check that the paper's two schemes make on a step, for lack of an error estimate."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._linalg.solver import STREAMED
from .._semidiscrete import Data
from .step import Step

_FAILED = 2.0
"""An error that is above the tolerance."""


def checked(
    system: Any, solver: str, data: Data, t: Array, h: Array, u: Array, change: Array, push: Array
) -> Step:
    """Return a step, which has failed if it passed over a blow-up. `push` is its right-hand side.

    Members in lanes are judged by their own loop.
    """
    growth = system.growth
    if solver == STREAMED or not growth.is_possible:
        return Step(change)
    passed = growth.passed(*lax.stop_gradient((data, t + h, h, u, change, push)))
    return Step(change, error=jnp.where(passed, _FAILED, 0.0))
