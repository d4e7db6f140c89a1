"""The one step from a stacked run's columns to what a user's `Solution` holds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._stepping.status import Status
from .atlas import Atlas, Pieces, Quantity, library
from .endings import without_overshoot


class Placing(NamedTuple):
    """Where some frames lie, or one state, and what their lines lack. `...` is (times,) or ()."""

    ends: Any  # (..., regions + 1)
    right_limits: dict[str, Any]  # by name, (..., regions - 1); an inner field's have r last


def _inner_pieces(atlas: Atlas, quantity: Quantity, groups: Sequence[Any]) -> Pieces:
    """Each of the `groups` is (..., reference nodes, rows, nodes along r)."""
    rows = (None if at is None else atlas.inner_rows[at] for at in quantity.sources)
    return [
        None if at is None else atlas.ordered(k, groups[at.group][..., at.row, :], -2)
        for k, at in enumerate(rows)
    ]


def inner_line(atlas: Atlas, name: str, groups: Sequence[Any]) -> Any:
    """Return an inner field's frames, or its last state, from a run's "inner" arrays.

    The frames are put together only when they are asked for. They are large and seldom needed, and
    copying them would add milliseconds to each run.
    """
    groups = [library(groups).asarray(values) for values in groups]
    return atlas.line(_inner_pieces(atlas, atlas.named[name], groups), -2)


def _on_lines(atlas: Atlas, columns: Any, inner: Sequence[Any]) -> tuple[Any, Any, Placing]:
    """Return the fields as one array, and the scalars and outputs by name."""
    lines, right_limits = {}, {}
    for quantity in atlas.quantities:
        if not quantity.along_x:
            lines[quantity.name] = columns[..., 0, quantity.sources[0]]
            continue
        if quantity.kind == "inner":
            pieces = _inner_pieces(atlas, quantity, inner)
        else:
            pieces = atlas.split(quantity, columns)
            lines[quantity.name] = atlas.line(pieces)
        if (limits := atlas.right_limits(pieces, quantity.axis)) is not None:
            right_limits[quantity.name] = limits
    xp = library(columns)
    ends = without_overshoot(atlas, columns[..., 0, :][..., np.array(atlas.ends)])
    fields = [lines.pop(name) for name in atlas.names("field")]
    if not fields:  # All live on inner axes.
        return atlas.x(ends)[..., None][..., :0], lines, Placing(ends, right_limits)
    return xp.stack(fields, axis=-1), lines, Placing(ends, right_limits)


def _radii(atlas: Atlas, quantity: Quantity, state: Any) -> Any:
    """Return an inner field's r: (nodes along r,), or (nodes, nodes along r) if it varies."""
    pieces: Pieces = [None] * len(atlas.regions)
    for k, source in enumerate(quantity.sources):
        if source is not None:
            at = atlas.inner_rows[source]
            shares = list(atlas.inner_axes.values())[at.group].astype(state.dtype)[None]
            r = state[:, at.low, None] * (1 - shares) + state[:, at.high, None] * shares
            if quantity.name in atlas.same_r:
                return r[0]
            pieces[k] = atlas.ordered(k, r, -2)
    return atlas.line(pieces, -2)


def by_quantity(atlas: Atlas, values: Any, *kinds: str) -> dict[str, Any]:
    """Return the largest of each quantity's entries in `values` (..., `Origin.entries`).

    If they end with the columns, as in older files, the inner fields are left out.
    """
    values, found = library(values).asarray(values), {}
    for quantity in (quantity for quantity in atlas.quantities if quantity.kind in kinds):
        entries = np.array(quantity.columns) + len(atlas.homes) * (quantity.kind == "inner")
        if entries.max() < values.shape[-1]:
            found[quantity.name] = values[..., entries].max(axis=-1)
    return found


def unstacked(
    atlas: Atlas, rows: int, events: int, u: Any, u_end: Any, status: Any, stats: Mapping[str, Any]
) -> tuple[Any, Any, Any, dict[str, Any]]:
    """Return `u`, `u_end`, `status` and `stats` for users.

    Args:
        rows: how many of the columns are rows of the state.
        events: how many the user has given. Those that follow belong to regions that vanish.
    """
    corrections = {key: a for key, a in stats.items() if key.endswith("_correction")}
    inner = stats.get("inner", ()), stats.get("inner at the end", ())
    given = (u, u_end, inner, corrections)
    is_traced = library(given) is not np
    u, u_end, inner, corrections = given if is_traced else jax.tree.map(np.asarray, given)

    frames, others, placing = _on_lines(atlas, u, inner[0])
    last, last_others, last_placing = _on_lines(atlas, u_end, inner[1])
    last_others |= {name: inner_line(atlas, name, inner[1]) for name in atlas.names("inner")}
    own = {
        "others": others,
        "others at the end": last_others,
        "placing": placing,
        "placing at the end": last_placing,
        "r": {name: _radii(atlas, atlas.named[name], u_end) for name in atlas.names("inner")},
        "state": u_end[:, :rows],
    }
    for key, kind, values in (
        ("initial_correction", "field", corrections["initial_correction"]),
        ("boundary_correction", "field", corrections["boundary_correction"]),
        ("scalar_correction", "scalar", corrections["initial_correction"]),
    ):
        if kind == "field" or atlas.names(kind):
            own[key] = library(values).asarray([*by_quantity(atlas, values, kind).values()])
    if not is_traced:
        frames, last, own["others"] = jax.device_put((frames, last, others))

    if atlas.moves and (event := stats.get("event")) is not None:
        xp = library(status, event)
        vanished = (xp.asarray(status) == Status.EVENT) & (xp.asarray(event) >= events)
        status = xp.where(vanished, np.int32(Status.VANISHED), status)
        status = jax.device_put(status) if xp is np else status
    return frames, last, status, {**stats, **own}
