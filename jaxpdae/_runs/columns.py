"""From a run's columns to the fields, scalars and outputs that users see."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._problem.form import Column
from .events import listed_events
from .origin import Origin
from .regions.unstacking import by_quantity, unstacked


def for_users(
    origin: Origin, u: Array, u_end: Array, status: Array, stats: dict[str, Any]
) -> tuple[Array, Array, Array, dict[str, Any]]:
    """Return these four again, with the fields alone in `u` and the rest in the `stats`."""
    if origin.atlas:
        rows, events = len(origin.rows), len(listed_events(origin.options.get("event")))
        return unstacked(origin.atlas, rows, events, u, u_end, status, stats)
    corrections = {key: a for key, a in stats.items() if key.endswith("_correction")}
    parts = (u, u_end, corrections)
    if isinstance(u, jax.core.Tracer):
        u, u_end, own = _taken_apart(origin.columns, *parts)
    else:  # NumPy has nothing to compile for other shapes.
        u, u_end, own = jax.device_put(_taken_apart(origin.columns, *jax.device_get(parts)))
    return u, u_end, status, stats | own


def errors_by_name(origin: Origin, errors: Any) -> dict[str, Any]:
    """`errors` are (..., `Origin.entries`)."""
    if origin.atlas:
        return by_quantity(origin.atlas, errors, "field", "inner", "scalar", "output")
    columns = enumerate(origin.all_columns)
    return {column.name: errors[..., j][()] for j, column in columns if column.kind != "helper"}


def _taken_apart(
    columns: tuple[Column, ...], u: Array, u_end: Array, corrections: dict[str, Array]
) -> tuple[Array, Array, dict[str, Any]]:
    kinds = [column.kind for column in columns]
    n, rows = kinds.count("field"), len(kinds) - kinds.count("output")

    def others(values: Array) -> dict[str, Array]:
        return {
            column.name: values[..., j] if column.along_x else values[..., 0, j]
            for j, column in enumerate(columns)
            if column.kind in ("scalar", "output")
        }

    stats: dict[str, Any] = {key: values[:n] for key, values in corrections.items()}
    if "scalar" in kinds:
        stats["scalar_correction"] = corrections["initial_correction"][np.array(kinds) == "scalar"]
    stats |= {"others": others(u), "others at the end": others(u_end), "state": u_end[:, :rows]}
    return u[..., :n], u_end[:, :n], stats
