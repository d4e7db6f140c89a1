"""How each equation depends on slopes, on the fields and on x: what decides its formula."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._problem.dependence import always_zero, pattern
from .._problem.form import Form, Point, Pointwise, Values, along
from .._problem.traced import operations_on

_POLYNOMIAL = frozenset(
    """add add_any sub neg mul integer_pow square convert_element_type copy broadcast_in_dim
    concatenate stack unstack slice squeeze reshape split dot_general reduce_sum""".split()
)


@dataclass(frozen=True)
class Terms:
    """Flags for each equation, flux or potential."""

    on_x: np.ndarray  # (equations,) data outside the fluxes vary with x
    sloped: np.ndarray  # (equations,) holds a slope outside the fluxes
    slopes: np.ndarray  # (equations, fields) whose
    gradients: np.ndarray  # (equations,) holds the slope of a potential there
    slope_degree: np.ndarray  # (equations,) 0 for constant coefficients, 1, 2, or 3 for any other
    direct_second: np.ndarray  # (equations, fields) holds u_xx outside the fluxes
    flux_on_x: np.ndarray
    flux_values: np.ndarray  # (fluxes, fields)
    flux_sloped: np.ndarray  # (fluxes,) holds the slope of a field or of a potential
    flux_gradients: np.ndarray  # (fluxes,) holds the slope of a potential
    flux_is_nonlinear: np.ndarray  # (fluxes,) is not linear in the fields' values
    flux_curved: np.ndarray  # (fluxes,) is not linear in the slopes
    potential_on_x: np.ndarray
    potential_values: np.ndarray  # (potentials, fields)
    polynomial: bool  # all equations and conditions are polynomials in the fields


def _rate(function: Pointwise, *slots: str) -> Pointwise:
    """Return the derivative in a direction that moves every entry of the slots."""

    def rate(point: Point, params: Any) -> Values:
        direction = {slot: (1.0,) * len(getattr(point, slot)) for slot in slots}
        return along(lambda at: function(at, params), point, **direction)[1]

    return rate


def _is_polynomial(form: Form, params: Any) -> bool:
    zero = form.zero_point()

    def everything(state: Point, others: Any) -> Any:
        point = state._replace(t=others[0], x=others[1])
        ends = [side.residual(point, others[2]) for side in form.boundary]
        return form.everything(point, others[2]), ends

    state, others = zero._replace(t=None, x=None), (zero.t, zero.x, params)
    return operations_on("state", everything, ("state", state), ("other", others)) <= _POLYNOMIAL


def find_terms(form: Form, params: Any) -> Terms:
    point = form.zero_point()._replace(g=(0.0,) * form.potential_count)
    read: Callable[[Pointwise], Any] = lambda function: pattern(function, point, params)  # noqa: E731
    r, f, p = map(read, (form.residual, form.flux, form.potentials))
    sloped, degree = r.ux.any(axis=1) | r.g.any(axis=1), np.zeros(form.size, int)
    if sloped.any():
        first = _rate(form.residual, "ux", "g")
        once, twice = read(first), read(_rate(first, "ux", "g"))
        bends = [np.hstack([found.ux, found.g]).any(axis=1) for found in (twice, once)]
        degree = np.select([*bends, once.x | once.u.any(axis=1)], [3, 2, 1], 0)
    flux_sloped = f.ux.any(axis=1) | f.g.any(axis=1)
    bent = np.zeros(len(flux_sloped), bool)
    if (flux_sloped & f.u.any(axis=1)).any():
        bent = flux_sloped & f.u.any(axis=1) & _bends(form, point, params)
    return Terms(
        on_x=r.x,
        sloped=sloped,
        slopes=r.ux,
        gradients=r.g.any(axis=1),
        slope_degree=degree,
        direct_second=r.uxx,
        flux_on_x=f.x,
        flux_values=f.u,
        flux_sloped=flux_sloped,
        flux_gradients=f.g.any(axis=1),
        flux_is_nonlinear=bent,
        flux_curved=read(_rate(form.flux, "ux")).ux.any(axis=1) if form.radial else bent,
        potential_on_x=p.x,
        potential_values=p.u,
        polynomial=_is_polynomial(form, params),
    )


def _bends(form: Form, point: Point, params: Any) -> np.ndarray:
    """A flux that only switches with the fields has no derivative by them, and counts too."""
    rate = _rate(form.flux, "u")
    curved = pattern(rate, point, params).u.any(axis=1)
    return np.asarray(curved | np.array(always_zero(rate, point, params)))
