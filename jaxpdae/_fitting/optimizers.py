"""Minimising a sum of squares from several starts at once.

A trial point at which the model fails gives NaN, and is backed away from. The loops are written
here because optimistix has no bounds and SciPy takes neither batches nor failed trials.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ProblemError

_STALLED = "no step lowers the misfit; the model may fail or be noisy nearby"


class Search(NamedTuple):
    z: np.ndarray  # (starts, unknowns)
    cost: np.ndarray  # (starts,) half the sum of squares; inf if the model fails at the start
    converged: np.ndarray
    reasons: list[str]
    history: list[tuple[np.ndarray, np.ndarray]]  # (z, cost) after each iteration
    at_end: tuple[np.ndarray, np.ndarray] | None = None  # residuals and Jacobians, if at hand


def _cost(residuals: np.ndarray, *others: np.ndarray) -> np.ndarray:
    usable = np.all(
        [np.isfinite(a).reshape(len(a), -1).all(axis=1) for a in (residuals, *others)], axis=0
    )
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(usable, np.sum(residuals**2, axis=1) / 2, np.inf)


def _damped_step(
    jacobian: np.ndarray, r: np.ndarray, free: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    size = np.linalg.norm(jacobian, axis=0)
    size = np.where(size > 0, size, 1.0)
    stacked = np.vstack([jacobian * free, np.diag(damping)]) / size
    return np.linalg.lstsq(stacked, np.append(-r, 0 * damping), rcond=1e-9)[0] / size


def levenberg_marquardt(
    evaluate: Callable[[np.ndarray, float], tuple[Any, Any]],
    starts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    iterations: int,
    noise: float,
    slack: float,
    show: Callable[[float], None],
) -> Search:
    """`evaluate(z, slack)` returns residuals and Jacobians for a batch, with the error slack*noise.

    Rough evaluations lead near the optimum, and accurate ones take over from there.
    """
    path: list[tuple[np.ndarray, np.ndarray]] = []
    if slack > 1:
        box = (low, high, iterations // 2, slack * noise)
        rough = _iterate(lambda z: evaluate(z, slack), starts, *box, show, rough=True)
        starts, path = rough.z, rough.history[:-1]
    box = (low, high, iterations - len(path), noise)
    search = _iterate(lambda z: evaluate(z, 1.0), starts, *box, lambda done: show(len(path) + done))
    reasons = [reason or f"stopped after {iterations} iterations" for reason in search.reasons]
    return search._replace(reasons=reasons, history=path + search.history)


def _iterate(
    evaluate: Callable[[np.ndarray], tuple[Any, Any]],
    starts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    iterations: int,
    noise: float,
    show: Callable[[float], None],
    rough: bool = False,
) -> Search:
    z = starts.copy()
    r, jacobian = map(np.array, evaluate(z))
    cost, count = _cost(r, jacobian), len(z)
    damping, scale = np.full(count, 1e-3), np.zeros_like(z)
    reasons = ["" if np.isfinite(c) else "the solve fails at the start" for c in cost]
    converged, history = np.zeros(count, bool), [(z.copy(), cost.copy())]
    for iteration in range(iterations):
        trial, predicted = z.copy(), np.zeros(count)
        for k in (k for k in range(count) if not reasons[k]):
            slope = jacobian[k].T @ r[k]
            free = ~(((z[k] <= low) & (slope > 0)) | ((z[k] >= high) & (slope < 0)))
            # Judged by the undamped step, so that heavy damping cannot pass for convergence.
            gain = np.linalg.norm(jacobian[k] @ _damped_step(jacobian[k], r[k], free, 0 * z[k]))
            share = gain / (np.linalg.norm(r[k]) + 1e-300)
            settled = share < 1e-5 or gain < 1e-3 * noise
            settled |= damping[k] > 1 and (gain < noise or share < 1e-3)
            if settled or (rough and (gain < 0.01 * noise or share < 0.01)):
                converged[k], reasons[k] = True, "a further step would not change the misfit"
            elif damping[k] > (1e2 if rough else 1e6):
                reasons[k] = _STALLED
            else:
                scale[k] = np.maximum(scale[k] / 2, np.linalg.norm(jacobian[k], axis=0))
                step = _damped_step(jacobian[k], r[k], free, damping[k] ** 0.5 * scale[k])
                trial[k] = np.clip(z[k] + step, low, high)
                predicted[k] = cost[k] - np.sum((r[k] + jacobian[k] @ (trial[k] - z[k])) ** 2) / 2
        if all(reasons):
            break
        new_r, new_jacobian = map(np.asarray, evaluate(trial))
        new_cost = _cost(new_r, new_jacobian)
        for k in (k for k in range(count) if not reasons[k]):
            if new_cost[k] < cost[k]:
                damping[k] *= 0.1 if cost[k] - new_cost[k] > 0.5 * predicted[k] else 2.0
                z[k], r[k], jacobian[k], cost[k] = trial[k], new_r[k], new_jacobian[k], new_cost[k]
            else:
                damping[k] = max(10 * damping[k], 1e-2)
        history.append((z.copy(), cost.copy()))
        show(iteration + 1)
    return Search(z, cost, converged, reasons, history, (r, jacobian))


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


def descend(
    residuals: Callable[[Any], Any],
    optimizer: Any,
    starts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    iterations: int,
    show: Callable[[float], None],
) -> Search:
    """Run an optax optimiser, keeping the best point seen."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    more = _further_arguments(optimizer, jnp.asarray(starts[0]))

    def relative(z: Any, unit: Any) -> Any:
        # Relative to the start, so that step sizes do not depend on the data's units.
        cost = jnp.sum(residuals(z) ** 2) / (2 * unit)
        return jnp.where(jnp.isfinite(cost), cost, jnp.inf)

    def iterate(carry: Any) -> Any:
        z, safe, state, unit, held_before = carry
        cost, slope = jax.value_and_grad(relative)(z, unit)
        good = jnp.isfinite(cost) & jnp.isfinite(slope).all()
        # An unknown that pushes against its bound is held there, and the optimiser sees the rest.
        held = good & (((z <= low) & (slope > 0)) | ((z >= high) & (slope < 0)))
        slope = jnp.where(good & ~held, slope, 0)
        if optax.tree_utils.tree_get_all_with_path(state, "diff_params_memory"):
            # What L-BFGS has learnt of the curvature holds for one set of free unknowns.
            changed = (held != held_before).any()
            state = jax.tree.map(
                lambda new, old: jnp.where(changed, new, old), optimizer.init(z), state
            )

        def value(trial: Any, *_: Any) -> Any:
            inside = (trial >= low) & (trial <= high) & ~held
            return relative(
                jnp.where(inside, trial, jnp.where(held, z, jnp.clip(trial, low, high))), unit
            )

        extra = {"value": cost, "grad": slope} | dict.fromkeys(more, value)
        update, moved = optimizer.update(slope, state, z, **extra)
        state = jax.tree.map(lambda new, old: jnp.where(good, new, old), moved, state)
        following = jnp.where(held, z, jnp.clip(z + update, low, high))
        seen = jnp.where(good, cost * unit, jnp.inf), jnp.linalg.norm(slope)
        return (
            jnp.where(good, following, (z + safe) / 2),
            jnp.where(good, z, safe),
            state,
            unit,
            held,
        ), seen

    unit = _cost(np.asarray(jax.jit(lambda z: jax.lax.map(residuals, z))(starts)))
    best, lowest = starts.copy(), unit.copy()
    first = jnp.asarray(starts)
    carry = (
        first,
        first,
        jax.vmap(optimizer.init)(first),
        jnp.asarray(np.where(unit > 0, unit, 1.0)),
        jnp.zeros(first.shape, bool),
    )
    carry = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), carry)
    step = jax.jit(lambda carry: jax.lax.map(iterate, carry))
    converged, history, steepest = np.zeros(len(starts), bool), [], 0 * best[:, 0]
    for iteration in range(iterations if np.isfinite(unit).any() else 0):
        z = np.asarray(carry[0])
        carry, (cost, slope) = step(carry)
        cost, slope = np.asarray(cost), np.asarray(slope)
        better, steepest = cost < lowest, np.maximum(steepest, slope)
        best[better], lowest[better] = z[better], cost[better]
        converged = np.where(
            cost <= lowest, np.isfinite(cost) & (slope <= 1e-5 * steepest), converged
        )
        history.append((best.copy(), lowest.copy()))
        show(iteration + 1)
        if (converged | ~np.isfinite(unit)).all():
            break
    reasons = [
        "the gradient has vanished" if c else f"stopped after {iterations} iterations"
        for c in converged
    ]
    return Search(best, lowest, converged, reasons, history)
