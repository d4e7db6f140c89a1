"""The coefficient matrices of the linearised equations at a point, by autodiff."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.on_host import OnHost
from .._problem.form import Form, Point
from .._problem.profiles import NodalValues


class Symbol(NamedTuple):
    """A v_t + B v_xx + C v_x + D v at each of several points: arrays (points, rows, fields)."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    residual: np.ndarray  # (points, rows)

    def at(self, k: int | list[int]) -> "Symbol":
        return Symbol(*(array[k] for array in self))

    def spatial(self, wave: float) -> np.ndarray:
        """Return the action of the spatial part on exp(wave x)."""
        return self.D + wave * self.C + wave**2 * self.B


def stated_scalars(form: Form, t: Any, params: Any, otherwise: Any) -> list[Any]:
    """Return the scalars' initial values or guesses."""
    stated = {**form.scalars.guess, **form.scalars.initial}
    count = len(form.scalars.names)
    return [stated[j](t, params) if j in stated else otherwise for j in range(count)]


def generic_scalars(form: Form, params: Any) -> np.ndarray:
    with jax.core.eval_context():
        stated = np.array(stated_scalars(form, form.t[0], params, 0.0), float)
    return np.where(np.abs(stated) > 0, 0.98 * stated, 0.7 / np.sqrt(1 + np.arange(len(stated))))


def _kept(form: Form, name: str, function: Any) -> OnHost:
    text = form.cache.get("text")
    return OnHost(function, text and f"{name} of {text}")


def symbols(
    form: Form, params: Any, t: Any, x: Any, jets: Any, scalars: Any = None
) -> tuple[Symbol, Symbol, Symbol]:
    """Linearise the equations, the left conditions and the right ones.

    `jets` has shape (points, 4, fields) and holds u, u_t, u_x and u_xx. The scalars are generic
    unless given.
    """
    if "symbols" not in form.cache:

        def one(params: Any, s: Any, t: Any, x: Any, jet: Any) -> Any:
            def rows(jet: Any) -> Any:
                point = Point(t, x, *(tuple(part) for part in jet))._replace(s=tuple(s))
                ends = [side.residual(point, params) for side in form.boundary]
                values = jnp.stack([*form.strong(point, params), *ends[0], *ends[1]])
                return values, values

            return jax.jacfwd(rows, has_aux=True)(jet)

        form.cache["symbols"] = _kept(form, "symbols", jax.vmap(one, (None, None, 0, 0, 0)))
    scalars = generic_scalars(form, params) if scalars is None else scalars
    found = form.cache["symbols"](params, scalars, t + np.zeros_like(x), x, jets)
    jacobian, values = (np.asarray(array, dtype=float) for array in found)
    cuts = np.cumsum([form.size, len(form.boundary[0].labels)])
    inner, left, right = (
        Symbol(part[:, :, 1], part[:, :, 3], part[:, :, 2], part[:, :, 0], residual)
        for part, residual in zip(
            np.split(jacobian, cuts, 1), np.split(values, cuts, 1), strict=True
        )
    )
    return inner, left, right


def stated_values(form: Form, params: Any, x: np.ndarray) -> np.ndarray:
    """Return the initial values or guesses at x, shape (points, fields); NaN for none."""
    profiles = {**form.guess, **form.initial}
    nodal = {j: p.values for j, p in profiles.items() if isinstance(p, NodalValues)}
    if "stated" not in form.cache:

        def stated(params: Any, x: Any) -> dict[int, Any]:
            return {j: at(form.t[0], x, params) for j, at in profiles.items() if j not in nodal}

        form.cache["stated"] = _kept(form, "stated values", stated)
    values = np.full((len(x), form.size), np.nan)
    for j, column in form.cache["stated"](params, x).items():
        values[:, j] = column
    for j, column in nodal.items():
        values[:, j] = np.interp(x, np.linspace(*form.x, len(column)), column)
    return values


class Samples(NamedTuple):
    """Symbols at generic states near the initial one. The last two lie at the ends."""

    equations: Symbol
    conditions: tuple[Symbol, Symbol]
    wave: float
    inner: list[int]  # the points inside at which all is finite, the most generic one first
    x: np.ndarray
    jets: np.ndarray
    stated: np.ndarray  # the initial values or guesses themselves
    params: Any  # the defaults, moved a little
    scalars: np.ndarray


def generic_samples(form: Form, params: Any) -> Samples:
    """Sample away from accidents: zero parameters, vanishing fields, special times."""
    rng = np.random.default_rng(2002)
    length, duration = form.x[1] - form.x[0], form.t[1] - form.t[0]
    x = form.x[0] + length * np.array([*np.linspace(0.037, 0.971, 9), 1e-9, 1 - 1e-9])

    def nudged(value: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            return value
        value = np.asarray(value)
        return np.where(value == 0, 1e-3, value) * rng.uniform(0.99, 1.01, value.shape)

    stated = stated_values(form, params, x)
    known = np.isfinite(stated)
    size = np.max(np.abs(stated), axis=0, where=known, initial=0.0)
    size = np.where(size > 0, size, 1.0)
    jets = size * rng.uniform(0.01, 0.02, (len(x), 4, form.size))
    jets /= np.array([1, duration, length, length**2])[:, None]
    jets[:, 0] = np.where(known, stated * 0.97 + jets[:, 0], 40 * jets[:, 0])
    t = form.t[0] + duration * np.append(rng.uniform(0, 1, len(x) - 2), [1e-9, 1e-9])
    params = jax.tree.map(nudged, params)
    inner, left, right = symbols(form, params, t, x, jets)
    finite = np.isfinite(inner.A + inner.spatial(1.0)).all(axis=(1, 2))
    if not finite[:-2].any():
        # A function left its domain. Ranks survive if generic numbers stand in for the NaNs.
        finite[:] = True
    inner, left, right = (
        Symbol(*(np.where(np.isfinite(a), a, rng.uniform(1, 2, a.shape)) for a in symbol))
        for symbol in (inner, left, right)
    )
    # A coefficient may vanish in a part of the line, as a capacity does in a gap.
    entries = [np.count_nonzero(a, axis=(1, 2)) for a in (inner.A, inner.spatial(np.e / length))]
    usable = np.flatnonzero(finite[:-2]).tolist()
    usable.sort(key=lambda k: (-entries[0][k], -entries[1][k]))
    scalars = generic_scalars(form, params)
    return Samples(inner, (left, right), 2.718 / length, usable, x, jets, stated, params, scalars)
