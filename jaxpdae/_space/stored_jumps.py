"""Refusing the time derivative of an expression that jumps.

The chain rule gives dt(expression) no share of a jump, so latent heat typed as a step in the
enthalpy would be lost without a trace.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._errors import ProblemError
from .._problem.course import Course, Kind
from .._problem.form import Point, Pointwise, replaced
from .averaging import MOST_MARKS, Averaging
from .structure import Structure

_REACH = 1e4
"""How many times its size a field is varied, each way."""


def _first_jump(structure: Structure, stored: Pointwise, j: int | None, params: Any) -> Any:
    """Vary field j, or else t. Return the value at which the expression jumps, or None."""
    form, samples = structure.form, structure.samples
    k = samples.inner[0]
    state = tuple(jnp.asarray(samples.jets[k, 0], float))

    def data(at: Any, x: Any, _: Any, params: Any) -> Any:
        point = Point(at, x, state, s=tuple(jnp.asarray(samples.scalars, float)))
        if j is not None:
            point = point._replace(t=jnp.asarray(form.t[0], float), u=replaced(state, j, at))
        return stored(point, params)

    size = 0 if j is None else _REACH * np.abs(samples.jets[:, 0, j]).max()
    span = np.array(form.t if j is None else [-size, size], jnp.result_type(float))
    course = Course(data, (float(samples.x[k]),), (), params, Kind.JUMP)
    if course.strongest < Kind.JUMP:
        return None
    with np.errstate(all="ignore"):
        jump = Averaging(course, "stored", (), 0, False).marks(params, span, MOST_MARKS)[1][0]
    return None if jump >= span[1] else 0.0 if abs(jump) < 1e-12 * span[1] else float(jump)


def check_stored(structure: Structure, params: Any) -> None:
    form = structure.form
    for row, stored in form.stored:
        for j in (None, *range(form.size)):
            if (at := _first_jump(structure, stored, j, params)) is None:
                continue
            cure = (
                "Make the expression a field, with an algebraic equation that defines it."
                if j is None
                else "Make the expression the field, and write the rest in terms of it, as in "
                "dt(H) = dxx(T) with T = where(H < 0, H, max(H - L, 0)) for melting."
            )
            raise ProblemError(
                f"{form.source}, {form.describe(row)}: the expression under dt jumps at "
                f"{'t' if j is None else form.fields[j]} = {at:.6g}, and the jump would be lost. "
                + cure
            )
