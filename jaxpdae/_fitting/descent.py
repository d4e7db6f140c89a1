"""Minimising with an optax optimiser, from several starts at once."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.devices import in_turn
from .._errors import ProblemError
from .optimizers import Ending, Point, Watch


class _Carry(NamedTuple):
    z: Array
    safe: Array  # the last z at which the model did not fail
    state: Any  # the optimiser's
    unit: Array  # the cost at the start
    held: Array  # which unknowns are held at their bounds


def _further_arguments(optimizer: Any, z: Any) -> tuple[str, ...]:
    """Return the names under which an optimiser wants the cost function, by trying it out."""

    def step(names: tuple[str, ...], z: Any) -> Any:
        functions = dict.fromkeys(names, lambda z, *_: jnp.sum(z**2))
        return z + optimizer.update(z, optimizer.init(z), z, value=z.sum(), grad=z, **functions)[0]

    for names in (("value_fn",), ("obj_fn",)):
        try:
            with warnings.catch_warnings(action="ignore"):
                jax.eval_shape(partial(step, names), z)
            return names
        except (TypeError, AttributeError, ValueError) as error:
            cause = str(error).splitlines()[0]
    raise ProblemError(
        "optimizer: it needs more than a vector of unknowns, the cost and its gradient, as "
        f"optax.lookahead does ({cause}). Use the optimiser that it wraps, or optax.lbfgs()."
    )


class Descent:
    """Minimises `cost(z, *arguments)` within bounds. Other arguments compile nothing new."""

    def __init__(
        self, cost: Callable[..., Array], optimizer: Any, low: np.ndarray, high: np.ndarray
    ) -> None:
        import optax

        self._cost, self._low, self._high = cost, low, high
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._further = _further_arguments(self._optimizer, jnp.zeros(len(low)))
        self._step = jax.jit(self._of_all_starts)
        # A later run goes on from an earlier one, and is measured by the first.
        self._unit: Any = None
        self._steepest: Any = 0.0

    def _of_all_starts(self, carry: _Carry, arguments: tuple[Any, ...]) -> Any:
        step = partial(self._iterate, arguments)
        together = len(carry.z) > 1 and not in_turn()
        return jax.vmap(step)(carry) if together else jax.lax.map(step, carry)

    def _iterate(self, arguments: tuple[Any, ...], carry: _Carry) -> tuple[_Carry, Any]:
        import optax

        z, state, low, high = carry.z, carry.state, self._low, self._high

        def relative(z: Array) -> Array:
            # Relative to the start, so that step sizes do not depend on the data's units.
            cost = self._cost(z, *arguments) / carry.unit
            return jnp.where(jnp.isfinite(cost), cost, jnp.inf)

        cost, slope = jax.value_and_grad(relative)(z)
        good = jnp.isfinite(cost) & jnp.isfinite(slope).all()
        # An unknown that pushes against its bound is held there, and the optimiser sees the rest.
        held = good & (((z <= low) & (slope > 0)) | ((z >= high) & (slope < 0)))
        slope = jnp.where(good & ~held, slope, 0)
        if optax.tree_utils.tree_get_all_with_path(state, "diff_params_memory"):
            # What L-BFGS has learnt of the curvature holds for one set of free unknowns.
            changed = (held != carry.held).any()
            state = jax.tree.map(partial(jnp.where, changed), self._optimizer.init(z), state)

        def value(trial: Array, *_: Any) -> Array:
            inside = (trial >= low) & (trial <= high) & ~held
            return relative(
                jnp.where(inside, trial, jnp.where(held, z, jnp.clip(trial, low, high)))
            )

        extra = {"value": cost, "grad": slope} | dict.fromkeys(self._further, value)
        update, moved = self._optimizer.update(slope, state, z, **extra)
        following = jnp.where(held, z, jnp.clip(z + update, low, high))
        after = _Carry(
            jnp.where(good, following, (z + carry.safe) / 2),
            jnp.where(good, z, carry.safe),
            jax.tree.map(partial(jnp.where, good), moved, state),
            carry.unit,
            held,
        )
        return after, (jnp.where(good, cost * carry.unit, jnp.inf), jnp.linalg.norm(slope))

    def run(
        self, starts: np.ndarray, arguments: tuple[Any, ...], iterations: int, watch: Watch
    ) -> list[Ending]:
        """Return the best point that each start has seen."""
        first = jnp.asarray(starts)
        lowest = np.array([float(self._cost(z, *arguments)) for z in first])
        fails = ~np.isfinite(lowest)
        best, lowest = starts.copy(), np.where(fails, np.inf, lowest)
        if self._unit is None:
            self._unit = np.where(lowest > 0, lowest, 1.0)
        state, held = jax.vmap(self._optimizer.init)(first), jnp.zeros(first.shape, bool)
        carry = _Carry(first, first, state, jnp.asarray(self._unit), held)
        carry = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), carry)
        converged = np.zeros(len(starts), bool)

        def points() -> list[Point]:
            return [Point(z, float(cost)) for z, cost in zip(best.copy(), lowest, strict=True)]

        for _ in range(iterations):
            if (converged | fails).all():
                break
            z = np.asarray(carry.z)
            carry, seen = self._step(carry, arguments)
            cost, slope = map(np.asarray, seen)
            self._steepest = np.maximum(self._steepest, slope)
            better = cost < lowest
            best[better], lowest[better] = z[better], cost[better]
            flat = np.isfinite(cost) & (slope <= 1e-5 * self._steepest)
            converged = np.where(cost <= lowest, flat, converged)
            watch(points(), True)
        reasons = np.where(converged, "the gradient has vanished", "")
        reasons = np.where(fails, "the solve fails at the start", reasons)
        return list(map(Ending, points(), converged.tolist(), reasons.tolist()))
