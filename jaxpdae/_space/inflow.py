"""Count the waves that enter at each end, against the conditions given there."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._mesh.coefficients import characteristic_polynomial
from .._problem.form import Point
from .._semidiscrete import Data
from .grid import REACH
from .speeds import speed_matrix
from .system import System

STANDING = 2e-3
"""A wave that crosses less than this share of the domain in the whole run is standing."""


def _faster_than(speeds: list[list[Any]], threshold: Any) -> Array:
    """Count real eigenvalues above a threshold, by Descartes' rule of signs."""
    if len(speeds) == 1:
        return jnp.asarray(speeds[0][0] > threshold, int)
    shifted = [
        [entry - threshold if a == b else entry for b, entry in enumerate(row)]
        for a, row in enumerate(speeds)
    ]
    changes, last = jnp.array(0), jnp.ones(())
    for coefficient in characteristic_polynomial(shifted):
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
        point = Point(t, form.x[side], (), ux=tuple(slope[: form.size]))
        point = point.holding(u[:, node], form.size)
        point = point._replace(sizes=None if data.sizes is None else tuple(data.sizes))
        for group in () if end.origin else system.closure.hyperbolic:
            speeds = speed_matrix(structure, group, point, data.params)
            speeds = [[inward * entry for entry in row] for row in speeds]
            constraints = sum(not structure.differential[i] for i in group.rows)
            given = sum(i in end.served for i in group.rows)
            known = jnp.isfinite(sum(map(sum, speeds))) & (group.rows[0] not in end.open)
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
