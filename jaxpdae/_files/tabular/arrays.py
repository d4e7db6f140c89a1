"""The columns of a mapping, a data frame or an xarray dataset.

`numpy.asarray` would drop a mask and a unit, and turn a time into a count of nanoseconds. So each
of those is taken off first.
"""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from ..._errors import ProblemError, quoted
from .cells import Stored, as_text
from .columns import Table, converted
from .headings import Headings
from .other_columns import account_for
from .reading import Account, RawColumn, Reading, Wanted, flag
from .selection import kept_rows

_UNIT_KEYS = ("units", "unit")
_GAP_KEYS = ("_FillValue", "missing_value")
_PACKING_KEYS = ("scale_factor", "add_offset")
_RANGE_KEYS = ("valid_range", "valid_min", "valid_max")


def _entries(data: Any) -> list[tuple[Any, Any]]:
    """Return the key and the values of every column, with coordinates and indices."""
    if hasattr(data, "coords"):  # xarray
        if not hasattr(data, "data_vars"):
            return [*data.coords.items(), (data.name, data)]
        return [*data.coords.items(), *data.data_vars.items()]
    if hasattr(data, "iloc"):  # pandas
        frame = data if hasattr(data, "columns") else data.to_frame()
        entries = list(frame.items())
        for k, name in enumerate(frame.index.names):
            level = frame.index.get_level_values(k)
            name = "Timestamp" if name is None and level.dtype.kind in "mM" else name
            if name is not None and name not in frame.columns:
                entries.append((name, level))
        return entries
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        keys = dict.fromkeys(key for row in data for key in row)
        return [(key, [row.get(key) for row in data]) for key in keys]
    names = getattr(getattr(data, "dtype", None), "names", None)
    if names is None and not hasattr(data, "keys") and not hasattr(data, "columns"):
        raise ProblemError(
            "data: expected a path, or a mapping or data frame of columns, as in "
            '{"t": table[:, 0], "x": table[:, 1], "c": table[:, 2]}.'
        )
    return [(key, data[key]) for key in names or getattr(data, "columns", data)]


def _heading(key: Any) -> str:
    """The lower levels of a column's name, as in ("t", "min"), stand where a unit would."""
    if not isinstance(key, tuple):
        return str(key)
    lower = (str(level).strip("()[]") for level in key[1:])
    return " ".join([str(key[0]), *(f"({s})" for s in lower if s and not s.startswith("Unnamed"))])


def _attributes(values: Any) -> Mapping[Any, Any]:
    found = getattr(values, "attrs", None)
    return found if isinstance(found, Mapping) else {}


def _without_unit(values: Any) -> tuple[Any, str]:
    """Take apart a quantity of pint, unyt or astropy, also within xarray or pandas."""
    if hasattr(values, "dims"):
        values = values.data
    elif hasattr(getattr(values, "dtype", None), "units"):
        values = values.values.quantity
    if hasattr(values, "magnitude") and hasattr(values, "dimensionality"):
        return values.magnitude, f"{values.units:D}"
    if isinstance(values, np.ndarray):
        return values, str(getattr(values, "units", None) or getattr(values, "unit", None) or "")
    return values, ""


def _item_text(item: Any) -> str:
    value, unit = _without_unit(item)
    if isinstance(value, np.timedelta64 | np.datetime64):
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    elif getattr(value, "shape", None) == () and value is not np.ma.masked:
        value = value.item()
    return Stored(f"{value} {unit}") if unit and value == value else as_text(value)


def _items(values: Any) -> Any:
    if isinstance(values, list | tuple):
        return [_items(item) for item in values]
    if np.ndim(_without_unit(values)[0]):
        return [_items(item) for item in values]
    return _item_text(values)


def _is_plain(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return all(map(_is_plain, values))
    return isinstance(values, int | float) or type(values) is np.ndarray


def _array(values: Any, heading: str) -> np.ndarray:
    """Return floats with NaN where masked; or texts, for all that needs reading."""
    try:
        if isinstance(values, list | tuple) and not _is_plain(values):
            return np.array(_items(values), dtype=object)
        array, mask = np.asarray(values), np.ma.getmask(values) if np.ma.isMA(values) else False
        if array.dtype.kind in "biuf":
            return np.where(mask, np.nan, array.astype(float))
        if array.dtype.kind != "c":
            texts = np.array([_item_text(item) for item in array.flat], dtype=object)
            return np.where(mask, "", texts.reshape(array.shape))
    except (TypeError, ValueError):
        pass
    raise ProblemError(f"data: column '{heading}' is not all real numbers. Use NaN for gaps.")


def _decoded(array: np.ndarray, attributes: Mapping[Any, Any]) -> np.ndarray:
    """Apply the CF attributes of a NetCDF variable that was loaded as it is stored."""
    if array.dtype == object:
        return array
    low, high = attributes.get("valid_range", (-np.inf, np.inf))
    gaps = (array < attributes.get("valid_min", low)) | (array > attributes.get("valid_max", high))
    for key in (key for key in _GAP_KEYS if attributes.get(key) is not None):
        for code in np.ravel(attributes[key]):  # which may have been rounded to single precision
            gaps |= np.isclose(array, float(code), rtol=1e-7, atol=0)
    array = array * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    return np.where(gaps, np.nan, array)


def _by_dimension(
    arrays: list[np.ndarray], dimensions: list[Any], is_measured: list[bool]
) -> list[np.ndarray]:
    """Line up arrays by the names of their dimensions, if one of them has all."""
    if any(dims is None and a.ndim for a, dims in zip(arrays, dimensions, strict=True)):
        return arrays
    order = max((dims or () for dims in dimensions), key=len)
    if not all(set(dims or ()) <= set(order) for dims in dimensions):
        return arrays
    lined_up = []
    for array, dims in zip(arrays, (dims or () for dims in dimensions), strict=True):
        array = array.transpose([dims.index(dim) for dim in order if dim in dims])
        lined_up.append(
            np.expand_dims(array, tuple(k for k, dim in enumerate(order) if dim not in dims))
        )
    shape = np.broadcast_shapes(*(array.shape for array in lined_up))
    for k, array in enumerate(lined_up):
        if is_measured[k] and array.shape != shape:  # V(t) beside c(t, x) counts once a time
            lined_up[k] = np.full(shape, "" if array.dtype == object else np.nan, array.dtype)
            lined_up[k][tuple(map(slice, array.shape))] = array
    return lined_up


def _texts_beside(values: Any, shape: tuple[int, ...]) -> list[str]:
    """Return the cells of a column that is not read, or empty ones if it does not line up."""
    try:
        values = _without_unit(values)[0]
        array = _array(values, "")
        if array.dtype != object and np.asarray(values).dtype == bool:
            array = array == 1
        array = np.broadcast_to(array, shape)
    except ValueError:
        array = np.full(shape, "")
    return array.astype(str).ravel().tolist()


def read_arrays(data: Any, wanted: Wanted, reading: Reading) -> Table:
    """Read the columns that are `wanted` from an object in memory, in the problem's units."""
    account, entries = Account("data", "row"), _entries(data)
    labels = [_heading(key) for key, _ in entries]
    headings = Headings(wanted, reading)
    matches = headings.checked(labels, "data", account)
    if not matches or not set(wanted.required) <= {match.name for match in matches.values()}:
        raise ProblemError(
            f"data: the columns {quoted(wanted.required or wanted.names[-1:])} are needed. "
            "Add what is missing, or name it with columns=. A frame with a column for each "
            "position or time needs `frame.stack().rename(NAME)`."
        )
    shared = _attributes(data) if not hasattr(data, "name") or hasattr(data, "columns") else {}
    columns, arrays = [], []
    for k, match in matches.items():
        key, source = entries[k]
        if isinstance(source, Mapping):
            raise ProblemError(f"data: column '{key}' is a mapping. Give its values as a list.")
        # A data frame hands its attributes to each column, but they are not the column's own.
        own = {} if hasattr(data, "columns") else _attributes(source)
        values, unit = _without_unit(source)
        units = [*match.units, unit]
        for label, value in [*own.items(), *shared.items()]:
            if str(label).lower() not in _UNIT_KEYS:
                continue
            if isinstance(value, Mapping):
                units.append(str(value.get(key, "")))
            elif label in own:
                units.append(str(value))
        account.skipped += [
            (f"attribute '{label}' of '{labels[k]}'", f"{value}")
            for label, value in own.items()
            if str(label).lower() not in _UNIT_KEYS
            and label not in (*_GAP_KEYS, *_PACKING_KEYS, *_RANGE_KEYS)
        ]
        try:
            arrays.append(_decoded(_array(values, labels[k]), own))
        except ProblemError:
            raise
        except (TypeError, ValueError):
            raise ProblemError(
                f"data: the attributes of '{labels[k]}' that scale or mask it must be numbers."
            ) from None
        units = [unit for unit in units if unit]
        columns.append(RawColumn(match.name, labels[k], [], [], units, match.label))
    account.skipped += [
        (f"attribute '{label}'", f"{label}: {value}")
        for label, value in shared.items()
        if not (str(label).lower() in _UNIT_KEYS and isinstance(value, Mapping))
    ]
    dimensions = [getattr(entries[k][1], "dims", None) for k in matches]
    try:
        arrays = _by_dimension(arrays, dimensions, [c.name in wanted.measured for c in columns])
        full = np.broadcast_arrays(*arrays)
    except ValueError:
        shapes = ", ".join(f"{c.heading} {a.shape}" for c, a in zip(columns, arrays, strict=True))
        raise ProblemError(
            f"data: the columns differ in length: {shapes}. Use NaN for gaps, and t[:, None] for "
            "a coordinate that runs down an array."
        ) from None
    vectors = [
        a for a, c in zip(arrays, columns, strict=True) if c.name in wanted.axes and a.ndim == 1
    ]
    if len(vectors) > 1 and full[0].ndim == 2 and full[0].shape[0] == full[0].shape[1] > 1:
        account.doubt(
            "the coordinates were paired along the rows of a square array. If one of them runs "
            "down the array, give it as a column, such as t[:, None]."
        )
    if reading.skip:
        raise ProblemError(f"data: {flag('skip', 'LINES')} is for files. Mask the rows instead.")
    if not full[0].size:
        raise ProblemError("data: the columns are empty. Add the measurements.")

    def texts_at(k: int) -> list[str]:
        return _texts_beside(entries[k][1], full[0].shape)

    kept = kept_rows(labels, texts_at, full[0].size, headings, account)
    for column, array in zip(columns, full, strict=True):
        cells = array.ravel()[kept]
        column.cells = list(cells) if array.dtype == object else cells
        column.lines = np.flatnonzero(kept)
    read = dict(zip(matches, columns, strict=True))
    for k in (k for k in range(len(labels)) if k not in matches):
        account_for(labels[k], list(compress(texts_at(k), kept)), k, read, headings, account)
    return converted(columns, wanted, reading, account)
