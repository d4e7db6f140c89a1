"""Count the waves that enter at each end, against the conditions given there."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._linalg.small import solve_small
from .._problem.form import Point
from .assembly import Data
from .dissipation import wave_matrices
from .grid import REACH
from .system import System

STANDING = 2e-3
"""A wave that crosses less than this share of the domain in the whole run is standing."""


def _faster_than(speeds: list[list[Any]], threshold: Any) -> Array:
    """Count real eigenvalues above a threshold, by Descartes' rule of signs."""
    if len(speeds) == 1:
        return (speeds[0][0] > threshold).astype(int)
    identity = jnp.eye(len(speeds))
    matrix = jnp.array(speeds) - threshold * identity
    changes, last, coefficient, power = jnp.array(0), jnp.ones(()), jnp.ones(()), 0 * identity
    for k in range(1, len(speeds) + 1):  # Faddeev and LeVerrier's characteristic polynomial
        power = jnp.sum(matrix[:, :, None] * (power + coefficient * identity)[None], axis=1)
        coefficient = -jnp.trace(power) / k
        changes += coefficient * last < 0
        last = jnp.where(coefficient == 0, last, jnp.sign(coefficient))
    return changes


def wave_counts(system: System, data: Data, t: Any, u: Any) -> list[tuple[Any, int, Any, int, Any]]:
    """Return (group, side, fewest conditions needed, conditions given, most allowed)."""
    form, structure, counts = system.form, system.structure, []
    slow = STANDING * (form.x[1] - form.x[0]) / (form.t[1] - form.t[0])
    for side, (node, inward) in enumerate(((0, 1), (-1, -1))):
        end = system.closure.ends[side]
        slope = (
            (u[:, node + inward] - u[:, node])
            * inward
            * data.mesh["1/h"][node * 2 + inward * REACH]
        )
        point = Point(t, form.x[side], tuple(u[:, node]), ux=tuple(slope))
        for group in () if end.origin else system.closure.hyperbolic:
            speeds = solve_small(*wave_matrices(structure, group, point, data.params))
            speeds = [[inward * entry for entry in row] for row in speeds]
            constraints = sum(not structure.differential[i] for i in group.rows)
            given = sum(i in end.served for i in group.rows)
            known = jnp.isfinite(sum(map(sum, speeds)))
            fewest = jnp.where(known, _faster_than(speeds, slow), given)
            most = jnp.where(known, _faster_than(speeds, -slow) - constraints, given)
            counts.append((group, side, fewest, given, most))
    return counts


def conditions_fit(system: System, data: Data, t: Any, u: Array, surplus: bool) -> Array:
    """Say whether every entering wave has a condition and, with `surplus`, none is too many."""
    fit = jnp.array(True)
    for _, _, fewest, given, most in wave_counts(system, data, t, u):
        fit &= (fewest <= given) & ((given <= most) | (not surplus))
    return fit
