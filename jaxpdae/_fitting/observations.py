"""Measurements, from a file or from columns, checked against the problem."""

import os
from typing import Any, NamedTuple

import numpy as np

from .._errors import ProblemError, quoted
from .._files.tabular.arrays import read_arrays
from .._files.tabular.reading import Account, Reading, Wanted, flag
from .._files.tabular.tables import read_table
from .._graph.nodes import AXES
from .._problem.form import Form


class Observations(NamedTuple):
    """One entry for each measured value."""

    t: np.ndarray
    places: np.ndarray  # with a column for each axis
    field: np.ndarray  # its place in `Form.quantities`
    value: np.ndarray
    sigma: np.ndarray  # NaN where none is given
    account: Account

    @property
    def notes(self) -> list[str]:
        return self.account.notes

    @property
    def x(self) -> np.ndarray:
        return self.places[:, 0]


def read_observations(
    data: Any, form: Form, steady: bool = False, stated: Any = None, reading: Any = None
) -> Observations:
    """A steady state needs no column t, and a scalar, or an output like one, needs no x.

    `stated` and `reading` are the arguments `columns` and `reading` of `fit`.
    """
    known = {column.name: column for column in form.quantities if column.kind != "helper"}
    spans = dict(zip(AXES, form.spans, strict=False))
    names = ["t", *spans, *(f"{name}_sigma" for name in known), *reversed(known)]
    axes = "t" * (not steady) + "".join(spans) * all(column.along_x for column in known.values())
    wanted = Wanted(
        names,
        form.units,
        axes=["t", *spans],
        required=list(axes),
        measured=list(known),
        fields=tuple(name for name in known if known[name].kind == "field"),
        t_end=form.t[1],
    )
    read = read_table if isinstance(data, str | os.PathLike) else read_arrays
    columns, lines, account = read(data, wanted, Reading.of(reading, stated, names))

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            more = f" ({bad.sum() - 1} more like it)" * int(bad.sum() > 1)
            raise ProblemError(f"{account.place(lines[bad][0])}: {cause}{more}")

    present = {name: ~np.isnan(columns[name]) for name in known if name in columns}
    used = np.any([np.zeros(len(lines), bool), *present.values()], axis=0)
    if not used.any():
        others = f" The other columns are {quoted(account.ignored)}." if account.ignored else ""
        raise ProblemError(
            f"{account.source}: no values of {quoted(known)}. Head a column by a field's name, or "
            f"name it with {flag('columns', 'NAME=HEADING')}.{others}"
        )
    profiles = (has for name, has in present.items() if known[name].along_x)
    placed = np.any([np.zeros(len(lines), bool), *profiles], axis=0)
    for axis, (low, _) in spans.items():
        columns[axis] = np.where(placed, columns.get(axis, np.nan), low)
    if steady:
        columns["t"] = np.full(len(lines), form.t[1])
    for axis, (low, high) in (("t", form.t), *spans.items()):
        at, slack = columns[axis], 1e-9 * (high - low)
        lacking = used & np.isnan(at)
        cure = flag("skip", "LINES") if account.is_of_file else "a NaN for its value"
        refuse(lacking, f"a measurement has no {axis}. Fill it in, or leave it out with {cure}.")
        if form.layout and axis == "x":  # whose ends are known only with the parameters
            refuse(used & np.isinf(at), "x is infinite. Correct it.")
            continue
        outside = used & ((at < low - slack) | (at > high + slack))
        first = at[outside][0] if outside.any() else low
        refuse(
            outside,
            f"{axis} = {first:g} is outside the domain [{low:g}, {high:g}]. "
            f"{_as_read(axis, account)}Check that and [units], or give "
            f"{'--origin or ' if axis == 't' else ''}{flag('units', f'{axis}=UNIT')}.",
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
        field = np.full(len(lines), form.quantities.index(known[name]))
        parts.append([a[has] for a in (columns["t"], places, field, columns[name], sigma)])
    if (empty := np.setdiff1d(lines, lines[used])).size:
        account.note(
            f"{empty.size} row(s) hold no measurement, "
            f"the first being {account.line_word} {empty[0]}."
        )
    t, places, field, value, sigma = map(np.concatenate, zip(*parts, strict=True))
    return Observations(t, places, field, value, sigma, account)


def _as_read(name: str, account: Account) -> str:
    for column in (column for column in account.columns if column["name"] == name):
        unit = f"in '{column['unit']}'" if column["unit"] else "without a unit"
        return f"It was read from '{column['heading']}', {unit}. "
    return ""
