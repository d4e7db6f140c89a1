"""Means of a pointwise function over a cell, and along the way from one node's state to the next.

Materials in a cell lie in series. With a flux F = A + B u_x that is the same throughout, the slope
in each is (F - A)/B, so the mean slope gives F as the mean of the pointwise fluxes with weights
1/B. That is the harmonic mean for a conductivity. The same holds for an equation and the
coefficient of its highest derivative, and for a potential and the coefficient of its field.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._graph.bounds import Evaluator
from .._graph.canonical import variables_of
from .._graph.nodes import Node
from .._problem.form import Point, Values, partial_derivative
from .._problem.powers import with_safe_powers
from .local import Local, blend

Place = tuple[str, int]
"""A slot of a point, and an entry of it."""

_MOST_SWITCHES = 4


def has_rules(local: Local) -> bool:
    return "cell points" in local.mesh


def _tiny() -> float:
    return 1e-30 if jnp.result_type(float) == jnp.float64 else 1e-12


def cell_mean(
    local: Local, family: str, s: int, function: Callable[[Point], Any], at: Point, by: Place | None
) -> Any:
    """Average a scalar function over x, with weights that divide by its derivative `by`."""
    points, weights = (local.mesh[f"{family} {part}"][s] for part in ("points", "weights"))
    values = jax.vmap(lambda x: function(at._replace(x=x)))(points)
    if by is not None:
        strength = jax.vmap(lambda x: partial_derivative(function, at._replace(x=x), *by))(points)
        weights = series_weights(weights, strength)
    return jnp.sum(weights * values)


def series_weights(weights: Any, strength: Any) -> Any:
    """Divide the weights of materials in series by their coefficients."""
    mean = jnp.sum(weights * jnp.abs(strength))
    weights = weights / (jnp.abs(strength) / jnp.where(mean > 0, mean, 1.0) + _tiny())
    return weights / jnp.sum(weights)


def face_data(local: Local, s: int, function: Callable[[Any], Any]) -> Any:
    """Average a function of x over an interval: harmonically, unless it changes sign."""
    points, weights = (local.mesh[f"face {part}"][s] for part in ("points", "weights"))
    values = jax.vmap(function)(points)
    one_sign = jnp.abs(jnp.sum(jnp.sign(values))) == len(values)
    harmonic = 1 / jnp.sum(weights / jnp.where(one_sign, values, 1.0))
    return jnp.where(one_sign, harmonic, jnp.sum(weights * values))


def _at_point(variable: Node, at: Point) -> Any:
    """Return a variable of the graph from a point, or None if the point does not hold it."""
    if variable.op in ("t", "x"):
        return getattr(at, variable.op)
    if variable.op in ("field", "scalar"):
        return (at.u if variable.op == "field" else at.s)[variable.value]
    is_slope = variable.op == "dx" and variable.args[0].op == "field"
    return at.ux[variable.args[0].value] if is_slope else None


def path_mean(
    function: Callable[[Point], Values],
    signals: Sequence[Node],
    params: Any,
    at: Point,
    a: Values,
    b: Values,
) -> Values:
    """Average over the states on the line from a to b, by Simpson's rule between any switches.

    Those lie where the canonical expressions `signals` change sign.
    For a flux D(u) u_x this is the difference of Kirchhoff's potential, the integral of D. So a
    front moves on even where D vanishes half way between the nodes.
    """

    known = (s for s in signals if all(_at_point(v, at) is not None for v in variables_of(s)))
    signals = list(known)[:_MOST_SWITCHES]

    def of_point(point: Point, params: Any) -> Values:
        given = {variable: _at_point(variable, point) for variable in variables_of(*signals)}
        return tuple(Evaluator(jnp, params).values(signals, given))

    def switches(u: Values) -> Values:
        return with_safe_powers(of_point, at, params)(at._replace(u=u), params) if signals else ()

    cuts: list[Any] = []
    for first, last in zip(switches(a), switches(b), strict=True):
        crosses = jnp.sign(first) * jnp.sign(last) < 0
        cuts.append(jnp.where(crosses, first / jnp.where(crosses, first - last, 1.0), 0.0))
    if not cuts:
        samples = (function(at._replace(u=blend(a, b, share))) for share in (0.0, 0.5, 1.0))
        return tuple((p + 4 * q + r) / 6 for p, q, r in zip(*samples, strict=True))
    for count in range(len(cuts), 1, -1):
        for k in range(count - 1):
            cuts[k : k + 2] = jnp.minimum(*cuts[k : k + 2]), jnp.maximum(*cuts[k : k + 2])
    inset = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5
    pieces: list[tuple[Any, Any]] = list(zip([0.0, *cuts], [*cuts, 1.0], strict=True))
    shares = jnp.stack([p + (q - p) * s for p, q in pieces for s in (inset, 0.5, 1 - inset)])
    weights = jnp.stack([(q - p) * w / 6 for p, q in pieces for w in (1, 4, 1)])
    found = jax.vmap(lambda share: function(at._replace(u=blend(a, b, share))))(shares)
    return tuple(jnp.sum(weights * values) for values in found)
