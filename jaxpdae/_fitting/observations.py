"""Measurements, from a file or from columns, checked against the problem."""

import os
from typing import Any, NamedTuple

import numpy as np

from .._errors import ProblemError, quoted
from .._files.headings import Headings, name_and_unit
from .._files.tables import Columns, in_units, read_columns
from .._graph.nodes import AXES
from .._problem.form import Form


class Observations(NamedTuple):
    """One entry for each measured value."""

    t: np.ndarray
    places: np.ndarray  # with a column for each axis
    field: np.ndarray  # its place in `Form.columns`
    value: np.ndarray
    sigma: np.ndarray  # NaN where none is given
    notes: list[str]

    @property
    def x(self) -> np.ndarray:
        return self.places[:, 0]


def _from_columns(data: Any, headings: Headings, axes: str) -> Columns:
    if not hasattr(data, "keys") and not hasattr(data, "columns"):
        raise ProblemError("data: expected a path, or a mapping or data frame of columns.")
    keys = list(data.columns if hasattr(data, "columns") else data)
    headings.check(list(map(str, keys)), "data")
    values, units, ignored = {}, {}, []
    for key, name in zip(keys, headings.of(list(map(str, keys))), strict=True):
        if name is None:
            ignored.append(str(key))
            continue
        units[name] = name_and_unit(key)[1]
        try:
            values[name] = np.asarray(data[key], dtype=float)
        except (TypeError, ValueError):
            raise ProblemError(
                f"data: column '{key}' is not all numbers. Use NaN for gaps."
            ) from None
    if not set(axes) <= set(values) or not values:
        raise ProblemError(
            f"data: the columns {quoted(axes or list(headings.names)[-1:])} are needed. "
            "Add what is missing, or name it with columns=."
        )
    try:
        arrays = [a.ravel() for a in np.broadcast_arrays(*values.values())]
    except ValueError:
        raise ProblemError("data: the columns differ in length. Use NaN for gaps.") from None
    return Columns(
        dict(zip(values, arrays, strict=True)), np.arange(len(arrays[0])), ignored, units
    )


def read_observations(
    data: Any, form: Form, steady: bool = False, stated: Any = None
) -> Observations:
    """A steady state needs no column t, and a scalar, or an output like one, needs no x."""
    known = {column.name: column for column in form.columns if column.kind != "helper"}
    spans = dict(zip(AXES, form.spans, strict=False))
    names = ["t", *spans, *(f"{name}_sigma" for name in known), *reversed(known)]
    axes = "t" * (not steady) + "".join(spans) * all(column.along_x for column in known.values())
    from_file = isinstance(data, str | os.PathLike)
    source, line = (str(data), "line") if from_file else ("data", "row")
    headings, fields = Headings(names, stated), form.fields[: form.declared]
    table = (
        read_columns(data, headings, axes, fields)
        if from_file
        else _from_columns(data, headings, axes)
    )
    (columns, notes), lines, ignored = (
        in_units(table, form.units, source),
        table.lines,
        table.ignored,
    )

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            more = f" ({bad.sum() - 1} more like it)" * int(bad.sum() > 1)
            raise ProblemError(f"{source}, {line} {lines[bad][0]}: {cause}{more}")

    present = {name: ~np.isnan(columns[name]) for name in known if name in columns}
    used = np.any([np.zeros(len(lines), bool), *present.values()], axis=0)
    if not used.any():
        raise ProblemError(
            f"{source}: no values of {quoted(known)}. Head a column by a field's name."
        )
    profiles = (has for name, has in present.items() if known[name].along_x)
    placed = np.any([np.zeros(len(lines), bool), *profiles], axis=0)
    for axis, (low, _) in spans.items():
        columns[axis] = np.where(placed, columns.get(axis, np.nan), low)
    if steady:
        columns["t"] = np.full(len(lines), form.t[1])
    for axis, (low, high) in (("t", form.t), *spans.items()):
        at, slack = columns[axis], 1e-9 * (high - low)
        refuse(used & np.isnan(at), f"a measurement has no {axis}. Fill it in.")
        outside = used & ((at < low - slack) | (at > high + slack))
        first = at[outside][0] if outside.any() else low
        refuse(
            outside,
            f"{axis} = {first:g} is outside the domain [{low:g}, {high:g}]. "
            "Check the units, and [units].",
        )
        columns[axis] = np.clip(at, low, high)
    parts, places = [], np.column_stack([columns[axis] for axis in spans])
    for name, has in present.items():
        refuse(np.isinf(columns[name]), f"'{name}' is infinite. Correct it, or write NaN.")
        sigma = columns.get(f"{name}_sigma", np.full(len(lines), np.nan))
        if any(f"{other}_sigma" in columns for other in present):
            bad = has & ~((sigma > 0) & (sigma < np.inf))
            refuse(
                bad, f"'{name}_sigma' must be positive. Give it for every measurement, or for none."
            )
        field = np.full(len(lines), form.columns.index(known[name]))
        parts.append([a[has] for a in (columns["t"], places, field, columns[name], sigma)])
    notes += [f"{source}: ignored the column(s) {quoted(ignored)}."] if ignored else []
    if not used.all():
        notes.append(
            f"{source}: {np.sum(~used)} row(s) hold no measurement, "
            f"the first being {line} {lines[~used][0]}."
        )
    t, places, field, value, sigma = map(np.concatenate, zip(*parts, strict=True))
    return Observations(t, places, field, value, sigma, notes)
