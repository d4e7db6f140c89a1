"""Preparing a problem without t: a first guess, and a made-up time in which it relaxes."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._graph.nodes import COORDINATES, difference, node, number
from .._problem.form import Form, Point, Values
from .._problem.profiles import Formula
from .structure import find_structure
from .symbol import symbols

_ITERATIONS = 100


def _end_values(form: Form, params: Any, side: int) -> np.ndarray:
    """Return values that meet an end's conditions with zero slopes; NaN for fields left open."""
    u, x = np.ones(form.size), np.array([form.x[side]], float)
    for _ in range(_ITERATIONS):
        jets = np.zeros((1, 4, form.size))
        jets[0, 0] = u
        found = symbols(form, params, form.t[0], x, jets)[1 + side].at(0)
        scale = np.abs(found.D).max(axis=1, initial=0.0)
        if not np.isfinite(found.D).all() or not np.isfinite(found.residual).all():
            return np.full(form.size, np.nan)
        rows = scale > 0
        matrix, defect = found.D[rows] / scale[rows, None], found.residual[rows] / scale[rows]
        step = np.linalg.pinv(matrix) @ defect
        u = u - step
        if np.all(np.abs(step) <= 1e-6 * np.abs(u)):
            break
    return np.where(found.D.any(axis=0), u, np.nan)


def _with_guesses(form: Form, params: Any) -> Form:
    """Guess a line between the values that the conditions suggest, which gives the right scale."""
    left, right = (_end_values(form, params, side) for side in (0, 1))
    left, right = np.where(np.isnan(left), right, left), np.where(np.isnan(right), left, right)

    def line(j: int) -> Formula:
        slope = float(right[j] - left[j]) / (form.x[1] - form.x[0])
        rise = node(
            "chain", number(slope), difference(COORDINATES["x"], number(form.x[0])), value=("*",)
        )
        return Formula(node("chain", number(left[j]), rise, value=("+",)), form.power)

    lines = {j: line(j) for j in np.flatnonzero(np.isfinite(left)).tolist()}
    return replace(form, guess=lines | dict(form.guess))


def _is_linear(form: Form, params: Any) -> bool:
    samples = find_structure(form, params).samples
    first, second = (
        symbols(form, params, form.t[0], samples.x, factor * samples.jets) for factor in (1, -2.3)
    )
    pairs = (zip(a[:4], b[:4], strict=True) for a, b in zip(first, second, strict=True))
    same = all(np.allclose(a, b, rtol=1e-6, atol=0) for pair in pairs for a, b in pair)
    return same and not form.scalars.names and not form.graph.has_switches


def relaxing(form: Form, params: Any) -> Form:
    """Give each diffusing field a time derivative, with which it would relax in about unit time.

    A linear problem has one root, and is left to Newton's method.
    """
    key = ("relaxing", jnp.result_type(float))
    if key not in form.cache:
        form.cache[key] = _relaxing(_with_guesses(form, params), params)
    return form.cache[key]


def _relaxing(form: Form, params: Any) -> Form:
    structure, length = find_structure(form, params), form.x[1] - form.x[0]
    bends = structure.samples.equations.B[structure.samples.inner].mean(axis=0)
    capacities = {
        i: (j, -float(bends[i, j]) / length**2)
        for i, j in enumerate(structure.own)
        if structure.order[i, j] == 2 and structure.lead[i] == j and bends[i, j] != 0
    }
    if form.helpers and any(structure.needs(i) == 2 for i in range(form.declared, form.size)):
        return form  # the halves of a fourth derivative do not relax one by one
    if not capacities or _is_linear(form, params):
        return form

    def residual(point: Point, params: Any) -> Values:
        values = list(structure.form.residual(point, params))
        for i, (j, capacity) in capacities.items():
            values[i] += capacity * point.ut[j]
        return tuple(values)

    zero = Formula(number(0), form.power)
    initial = {j: form.guess.get(j, zero) for j, _ in capacities.values()}
    return replace(form, residual=residual, initial=initial)
