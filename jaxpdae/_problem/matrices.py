"""The paper's form A u_t + B u_xx + C[u] u_x + (E[u] u)_x + D u = f, lowered to the one form."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ProblemError, unknown
from .expressions import evaluate
from .form import Point, Values
from .setting import Setting, section

Coefficient = Callable[[Point, Any], dict[tuple[int, ...], Any]]
"""The entries that are not zero, by index."""

_ARGUMENTS = ("t", "x", "u", "params", "p")


def _coefficient(setting: Setting, given: Any, name: str, shape: tuple[int, ...]) -> Coefficient:
    place = f"{setting.source}, {name}"

    def checked(entries: Any) -> np.ndarray:
        if isinstance(entries, jax.Array):
            entries = [list(row) for row in entries] if entries.ndim == 2 else list(entries.ravel())
        array = np.empty(shape, dtype=object)
        try:
            rows = [entries] if len(shape) == 1 else entries
            if len(entries) != shape[0] or any(len(row) != shape[0] for row in rows):
                raise TypeError
        except TypeError:
            raise ProblemError(
                f"{place}: expected the shape {shape}, to match the fields."
            ) from None
        for index in np.ndindex(shape):
            array[index] = rows[index[0] if len(shape) == 2 else 0][index[-1]]
        return array

    if given is None:
        return lambda point, params: {}
    if callable(given):
        wanted = [
            key
            for key, parameter in inspect.signature(given).parameters.items()
            if parameter.default is parameter.empty
        ]
        for key in wanted:
            if key not in _ARGUMENTS:
                raise ProblemError(f"{place}: {unknown('argument', key, _ARGUMENTS)}")

        def called(point: Point, params: Any) -> dict[tuple[int, ...], Any]:
            known = {"t": point.t, "x": point.x, "u": jnp.stack(point.u)}
            entries = checked(given(*(known.get(key, params) for key in wanted)))
            return {index: entries[index] for index in np.ndindex(shape)}

        return called
    entries = checked(np.asarray(given) if isinstance(given, jax.Array) else given)
    parsed = {
        index: setting.parse(entries[index], f"{name}{list(index)}", ("dt", "dxx", "nonlocal"))
        for index in np.ndindex(shape)
    }
    if any(entry.uses & {"dx", "div"} for entry in parsed.values()):
        raise ProblemError(f"{place}: entries cannot hold derivatives. Use from_equations.")
    parsed = {i: entry for i, entry in parsed.items() if entry.op != "number" or entry.value}
    return lambda point, params: dict(
        zip(parsed, evaluate(list(parsed.values()), point, params), strict=True)
    )


def _applied(terms: Mapping[str, Coefficient], point: Point, params: Any) -> list[Any]:
    """Add up each matrix times the slot of the point that it is listed under."""
    frozen = point._replace(u=point.frozen or point.u)
    rows = [jnp.zeros(())] * len(point.u)
    for slot, matrix in terms.items():
        for (i, j), entry in matrix(frozen, params).items():
            rows[i] = rows[i] + entry * getattr(point, slot)[j]
    return rows


def from_matrices(
    setting: Setting, given: Mapping[str, Any], conservative: Any, partition: Any
) -> dict[str, Any]:
    n = len(setting.fields)
    slots = {"A": "ut", "B": "uxx", "C": "ux", "D": "u"}

    def matrices(source: Mapping[str, Any], prefix: str = "") -> dict[str, Coefficient]:
        return {
            slot: _coefficient(setting, source.get(name), prefix + name, (n, n))
            for name, slot in slots.items()
        }

    terms, forcing = matrices(given), _coefficient(setting, given["f"], "f", (n,))
    under_dx = {"u": _coefficient(setting, conservative, "conservative", (n, n))}

    def residual(point: Point, params: Any) -> Values:
        rows = _applied(terms, point, params)
        for (i,), entry in forcing(point._replace(u=point.frozen or point.u), params).items():
            rows[i] = rows[i] - entry
        return tuple(row + point.w[i] if point.w else row for i, row in enumerate(rows))

    def flux(point: Point, params: Any) -> Values:
        return () if conservative is None else tuple(_applied(under_dx, point, params))

    lowered = {
        "labels": tuple(f"row {i + 1} of the matrices" for i in range(n)),
        "residual": residual,
        "flux": flux,
        "radial": () if conservative is None else (False,) * n,
        "matrix_form": True,
    }
    sample = tuple(np.random.default_rng(0).uniform(0.5, 1, (6, n)).tolist())
    probe = Point(setting.t[0], setting.x[1], *map(tuple, sample[:5]))
    jax.eval_shape(residual, probe, setting.parameters)
    if partition is not None:
        second = matrices(section(partition, f"{setting.source}, partition", "BCD"), "partition ")
        values = tuple(_applied(second, probe, setting.parameters))
        kept = _applied({"ut": terms["ut"]}, probe._replace(ut=values), setting.parameters)
        if not np.allclose(kept, values, rtol=1e-5, atol=1e-6 * np.abs(values).max()):
            raise ProblemError(
                f"{setting.source}, partition: the splitting needs A L2 = L2. "
                "Leave the algebraic rows of L2 zero."
            )
        lowered["partition"] = lambda point, params: tuple(_applied(second, point, params))
    return lowered
