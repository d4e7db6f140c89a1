"""How the coefficients change along the line, while the state and the time stay the same.

One structure serves the whole line, so an index that differs from place to place is refused.
"""

import jax.numpy as jnp
import numpy as np

from .._errors import ProblemError
from .._linalg.small import pencil_index
from .._problem.form import Form
from .symbol import Samples, Symbol, symbols

_PLACES = 1000
"""Where the index is read: several in each cell of the default grid."""

_STATES = (1.0, 1e3, -1e3)
"""Factors on the generic state. A switch such as `u > g(x)` divides the line at some states only,
whereas a material does at all."""

_LEAST_ORDER = 0.75
"""A coefficient that grows like the distance to the power -p has a pole from this p on. It lies
between 1/sqrt(x), which can be integrated, and 1/x."""


def _along(form: Form, samples: Samples, x: np.ndarray, factor: float = 1.0) -> Symbol:
    """Linearise at the places x, in batches of the size that is already compiled."""
    jets = np.broadcast_to(factor * samples.jets[samples.inner[0]], samples.jets.shape)
    t = form.t[0] + (form.t[1] - form.t[0]) / np.e
    batches = np.resize(x, (-(-len(x) // len(jets)), len(jets)))
    found = [symbols(form, samples.params, t, at, jets, samples.scalars)[0] for at in batches]
    return Symbol(*(np.concatenate(parts)[: len(x)] for parts in zip(*found, strict=True)))


def _place_of_each_index(
    form: Form, samples: Samples, x: np.ndarray, factor: float
) -> dict[int, float]:
    """Index 0 counts as 1, since a capacity may vanish: the same methods take both."""
    symbol = _along(form, samples, x, factor)
    pencils = np.stack([symbol.A, symbol.spatial(samples.wave)], axis=1)
    finite = np.flatnonzero(np.isfinite(pencils).all(axis=(1, 2, 3)))
    # Of the places with one pattern of zeros, the middle one is furthest from any underflow.
    alike: dict[bytes, list[int]] = {}
    for k in finite.tolist():
        alike.setdefault((pencils[k] != 0).tobytes(), []).append(k)
    middles = [places[len(places) // 2] for places in alike.values()]
    return {max(1, pencil_index(*pencils[k])[0]): float(x[k]) for k in middles}


def check_index(form: Form, samples: Samples) -> None:
    """Refuse equations whose data give them another time index in a part of the line."""
    x = form.x[0] + (form.x[1] - form.x[0]) * (np.arange(_PLACES) + 1 / np.pi) / _PLACES
    first = _place_of_each_index(form, samples, x, _STATES[0])
    if len(first) < 2:
        return
    if any(len(_place_of_each_index(form, samples, x, factor)) == 1 for factor in _STATES[1:]):
        return
    named = {1: "at most 1", 2: "2", 3: "higher or undetermined"}
    where = " and ".join(f"{named[index]} at x = {first[index]:.3g}" for index in sorted(first))
    raise ProblemError(
        f"{form.source}: the time index is {where}, but must be the same along the whole line. "
        "A coefficient vanishes in a part of it; give it a small value there."
    )


def find_poles(form: Form, samples: Samples) -> np.ndarray:
    """Say where the coefficient of a first derivative has a pole: (ends, equations, fields)."""
    near = (form.x[1] - form.x[0]) * float(jnp.finfo(jnp.result_type(float)).eps) ** 0.6
    ratio = 30.0  # of the two distances from an end between which the growth is measured
    distances = near * np.array([1, ratio])
    x = np.concatenate([form.x[0] + distances, form.x[1] - distances])
    coefficients = np.abs(_along(form, samples, x).C)
    return np.asarray(coefficients[::2] > ratio**_LEAST_ORDER * coefficients[1::2])
