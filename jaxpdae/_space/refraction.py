"""The slopes at a place within an interval that holds several materials.

A field's flux is the same throughout, so its slope is not. A term such as k*dx(V)^2 must pair each
material with its own slope: with the mean slope it is too large by up to the contrast in k.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._problem.form import Form, Point, Values, along, replaced
from .quadrature import series_weights


def slopes_at(
    form: Form, params: Any, fluxes: Mapping[int, int], face: Point, rule: tuple[Any, Any], x: Any
) -> Values:
    """`fluxes` has the number of each field's own, and `face` the state and the mean slopes.

    `rule` is the interval's points and weights.
    """
    slopes, (points, weights) = face.ux, rule
    for j, k in fluxes.items():

        def flux(x: Any, j: int = j, k: int = k) -> tuple[Any, Any]:
            """Return it for the mean slope, and the conductivity."""
            unit = replaced((0.0,) * form.size, j, 1.0)
            return along(lambda at: form.flux(at, params)[k], face._replace(x=x), ux=unit)

        (values, strengths), (value, strength) = jax.vmap(flux)(points), flux(x)
        through = jnp.sum(series_weights(weights, strengths) * values)
        differs = (strength != 0) & jnp.any(jnp.abs(strengths - strength) > 1e-6 * abs(strength))
        change = jnp.where(differs, (through - value) / jnp.where(differs, strength, 1), 0)
        slopes = replaced(slopes, j, slopes[j] + change)
    return slopes
