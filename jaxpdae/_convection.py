"""The formulas for convection at one face, which a line and a box share.

An equation M u_t + C u_x + B u_xx + ... = 0 is first differenced centrally. Where convection
outweighs diffusion over a cell, that oscillates, so each face gets a correction to its flux. Being
a flux, it conserves whatever the central part does. Everything here is pointwise: the arguments
are scalars on a line and arrays in a box. docs/discrete-equations.md derives the formulas.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from ._errors import ProblemError, unknown
from ._problem.form import Form

CONVECTION = ("auto", "upwind", "central", "forward", "backward")

LEAN = {"central": 0.5, "forward": 1.0, "backward": 0.0}
"""Where between two nodes each formula takes the value that crosses their face."""

_ROUGH = 1e-3
"""The third difference, over a field's range, from which the limiter acts: about the overshoot."""

_FINE_GRID = 400
"""Intervals from which that threshold falls with the spacing, so that overshoots converge too."""

_NO_DIFFUSION = 1e8
"""The Peclet number from which diffusion counts as absent, so that nothing is divided by it."""

_SERIES = 0.05
"""The argument below which a formula cancels too many digits, and its Taylor series stands in."""

_STEEPEST_DECAY = 30.0
"""The largest exponent of a profile that falls towards a side. Beyond it, a side value is zero."""

_SIDE_LAYER = 0.25
"""The Peclet number below which a cell resolves a side's layer, and the plain slope serves."""


def convection_choices(convection: Any, form: Form) -> tuple[str, ...]:
    """Return the option `convection` as one name for each of the user's equations of fields."""
    count = form.declared + form.scalars.declared
    choices = [convection] * count if isinstance(convection, str) else convection
    if not isinstance(choices, Sequence) or len(choices) != count:
        raise ProblemError(f"convection: give one name, or one for each of the {count} equations.")
    for choice in choices:
        if choice not in CONVECTION:
            raise ProblemError(unknown("convection", choice, CONVECTION))
    return tuple(choices[i] for i in form.numbers or range(form.declared))


def dominance(part: Any, rest: Any) -> Any:
    """Return part^2/(part^2 + rest^2), for any units."""
    size = lax.stop_gradient(jnp.abs(part) + jnp.abs(rest))
    inverse = 1 / jnp.where(size > 0, size, 1.0)
    part, rest = (part * inverse) ** 2, (rest * inverse) ** 2
    return part / jnp.where(size > 0, part + rest, 1.0)


def ripple_height(field_range: Any, size: Any, h: Any, length: float) -> Any:
    """Return the height up to which a feature counts as smooth, or as rounding error.

    The field varies by `field_range` and has the magnitude `size`. The spacing is h, in a domain
    of the given length.
    """
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    return field_range * _ROUGH * jnp.minimum(_FINE_GRID * h / length, 1) + eps**0.6 * size


def limited_slopes(slopes: Sequence[Any], differences: Sequence[Any]) -> tuple[Any, Any]:
    """Return the slopes by which a field is carried to a face, from the left and from the right.

    `slopes` are those at the face before, the face itself and the face after. `differences` are
    the same times h, in units of the `ripple_height`.

    Unlimited, each result is (outer + 2 inner)/3. Where the field is rough this is multiplied by
    3 outer inner/(2 outer^2 - outer inner + 2 inner^2), Koren's differentiable limiter.
    """
    a, b, c = differences
    # The second differences keep it acting where the third passes through zero within a front.
    third = (a - 2 * b + c) ** 2 + ((a - b) ** 2 + (b - c) ** 2) / 100
    acting = (third / (1 + third)) ** 2
    found = []
    for outer, slope in ((a, slopes[0]), (c, slopes[2])):
        gap = 2 * (outer - b) ** 2
        kept = 1 - acting * gap / (gap + 3 * outer * b + 0.1)  # 0.1 keeps 0/0 away
        found.append(kept * (slope + 2 * slopes[1]) / 3)
    return found[0], found[1]


def shift_and_gap(slope: Any, left: Any, right: Any, h: Any) -> tuple[Any, Any]:
    """Compare the two values that the slopes `left` and `right` carry to a face.

    Return how far their mean lies above the central value, and half the jump between them. The
    correction to the flux is C shift - |speed| M gap, as in Rusanov's flux.
    """
    return h / 4 * (left - right), h / 4 * (2 * slope - (left + right))


def fitted_diffusion(convection: Any, diffusion: Any, h: Any) -> Any:
    """Return what turns B into B z coth(z), where z = C h/2B is half the cell's Peclet number.

    With it the central flux is Scharfetter and Gummel's.
    """
    half = convection * h / 2
    strong = lacks_diffusion(half, diffusion)
    z = half / jnp.where(strong | (diffusion == 0), 1.0, diffusion)
    small = jnp.abs(z) < _SERIES
    safe = jnp.where(small, 1.0, z)
    series = z * (1 / 3 - z**2 * (1 / 45 - z**2 * 2 / 945))
    fitted = half * jnp.where(small, series, 1 / jnp.tanh(safe) - 1 / safe)
    return jnp.where(strong, jnp.abs(half) * jnp.sign(diffusion), fitted)


def lacks_diffusion(drift: Any, diffusion: Any) -> Any:
    """Say where B is negligible beside `drift`, which is C times a cell's width."""
    return jnp.abs(drift) > _NO_DIFFUSION * jnp.abs(diffusion)


def weight_of_waves(convection: Any, diffusion: Any, added: Any, value: Any, slope: Any) -> Any:
    """Return the weight of the upwind-biased flux against the fitted one, from 0 to 1.

    The fitted flux is exact where drift and diffusion cancel, but only of first order where drift
    prevails. `added` is the `fitted_diffusion`, and `value` the mean of the two neighbours.
    """
    diffusive = (diffusion + added) * slope
    prevails = dominance(convection * value + diffusive, diffusive) ** 2
    return jnp.where(diffusion == 0, 1.0, prevails)


def outward_peclet(drift: Any, diffusion: Any) -> Any:
    """Return -drift/diffusion within the bounds that the formulas at a side can take."""
    absent = lacks_diffusion(drift, diffusion) | (diffusion == 0)
    return jnp.where(absent, 0.0, -drift / jnp.where(absent, 1.0, diffusion))


def _exponential_slopes(peclet: Any) -> tuple[Any, Any, Any]:
    """Return two difference quotients of exp(peclet*y), over its slope on the side at y = 0.

    The cells have width 1 and hold the profile's means. The first quotient is between the side and
    the first cell, the second between the first two cells. Last comes where they lose digits.
    """
    small = jnp.abs(peclet) < _SERIES
    z = jnp.where(small, 1.0, jnp.maximum(peclet, -_STEEPEST_DECAY))
    mean = -jnp.expm1(-z) / z
    return 2 * (1 - mean) / z, mean**2, small


def side_slope_factor(peclet: Any) -> Any:
    """Return the slope on a side over the quotient between it and the first cell.

    That is exact for a constant plus an exponential, and so at a closed wall.
    """
    first, _, small = _exponential_slopes(peclet)
    z = jnp.where(small, peclet, 0.0)
    return 1 / jnp.where(small, 1 - z * (1 / 3 - z * (1 / 12 - z * (1 / 60 - z / 360))), first)


def side_layer_factor(peclet: Any) -> Any:
    """Return f, such that the slope on a side is first + f (first - second).

    These are the quotients of `_exponential_slopes`. It fits a line plus an exponential, so that a
    stated value gets its layer if it needs one, and a smooth solution keeps its order.
    """
    first, second, small = _exponential_slopes(peclet)
    factor = jnp.where(small, 1 / 2 + peclet / 4, (1 - first) / (first - second))
    return factor * dominance(peclet, _SIDE_LAYER)


def outflow_slope(near: Any, far: Any) -> Any:
    """Return the slope that carries a field out to an open side, from the last two quotients.

    It is `near` to second order where they agree, and makes no new extremum in a front's tail.
    """
    agreement = 2 * dominance(near + far, near - far) - 1  # 2 near far/(near^2 + far^2)
    return near * jnp.where((near == 0) & (far == 0), 1.0, jnp.maximum(agreement, 0))
