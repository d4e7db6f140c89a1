"""The layout of a solution's NetCDF file: CF conventions, the final state, and checksums."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray

from .checksums import checksum, has_trailing_bytes, is_sealed, meets_its_seal, seal

END_GROUP = "end of the run"
"""The group that holds the final state. Beside the fields, VTK would load it in their place."""

_SPARE_STATE = "last_state"
"""A line's final state once more, as an attribute, since xarray copies those but no groups."""

_CHECKSUMS = "checksums"

_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
"""A unit such as "days" is a label, and no reason to turn numbers into dates."""


def _characters(text: str) -> Any:
    """Return text as NetCDF's classic type for it, which is the only one that VTK reads."""
    raw = text.encode()
    return np.array(raw, h5py.string_dtype("utf-8", len(raw))) if raw else text


def _checked_parts(data: xarray.Dataset, end: xarray.Dataset) -> dict[str, Any]:
    variables = {**data.variables, **end.variables}
    return {f"attribute '{name}'": value for name, value in data.attrs.items()} | {
        f"variable '{name}'": variable.values for name, variable in variables.items()
    }


def _following_cf(data: xarray.Dataset) -> xarray.Dataset:
    """Add what the CF conventions ask for.

    The axes in space get no "axis", as VTK would take "X" and "Y" for a globe's. The time gets no
    date of origin, as a run has none, and xarray would turn its numbers into dates.
    """
    data = data.copy()
    if "units" in data["t"].attrs and "time" not in data:  # VTK seeks that unit under this name.
        data = data.assign_coords(time=("t", data["t"].values, dict(data["t"].attrs)))
    for name, variable in data.variables.items():
        own = {"long_name": "time", "axis": "T"} if name == "t" else {"long_name": str(name)}
        variable.attrs = {key: _characters(text) for key, text in (own | variable.attrs).items()}
        if name in data.coords:  # which may have no gaps
            variable.encoding["_FillValue"] = None
    source = f"jaxpdae {data.attrs['jaxpdae_version']}"
    described = {"Conventions": "CF-1.11", "title": data.attrs["name"], "source": source}
    return data.assign_attrs({key: _characters(text) for key, text in described.items()})


def write_netcdf(
    path: Path, data: xarray.Dataset, axes: tuple[str, ...], u_end: Any, state: Any
) -> None:
    """Write frames and the final state: its fields `u_end`, and all of it if there is more."""
    # The spaces keep these names apart from any field's.
    end = xarray.Dataset({"final state": ((*axes, "field number"), u_end)})
    if state is not None:
        dims = ("x", "row number") if len(axes) == 1 else ("row number", "slot number")
        end["whole state"] = (dims, state)
    if len(axes) == 1:
        # Earlier readers of this format look for the group only in a file that has a staggering.
        spare = (u_end if state is None else state).ravel()
        data = data.assign_attrs({"staggering": "null", _SPARE_STATE: spare})
    sums = {part: checksum(value) for part, value in _checked_parts(data, end).items()}
    data = _following_cf(data).assign_attrs({_CHECKSUMS: json.dumps(sums)})
    data.to_netcdf(path, engine="h5netcdf")
    end.to_netcdf(path, mode="a", group=END_GROUP, engine="h5netcdf")
    seal(path)


class Contents(NamedTuple):
    data: xarray.Dataset
    u_end: np.ndarray | None  # None if a copy of a box's file has lost it
    state: np.ndarray | None
    changed: list[str]  # the parts of a copy that differ from what was saved


def read_netcdf(path: Path) -> Contents:
    """Read a file of any version, or xarray's copy of one. Damage raises errors of many types."""
    if (sealed := is_sealed(path)) and not meets_its_seal(path):
        raise ValueError("its bytes do not match its checksum")
    with h5py.File(path, "r") as file:
        grouped = END_GROUP in file
    data = xarray.load_dataset(path, engine="h5netcdf", **_UNDECODED)
    end = xarray.load_dataset(path, engine="h5netcdf", group=END_GROUP) if grouped else data
    changed = []
    if _CHECKSUMS in data.attrs and not sealed:
        if grouped and has_trailing_bytes(path):
            raise ValueError("the checksum at its end is broken")
        parts = _checked_parts(data, end)
        for part, expected in json.loads(data.attrs[_CHECKSUMS]).items():
            differs = checksum(parts[part]) != expected if part in parts else grouped
            changed += [part] if differs else []
        if changed and grouped:
            raise ValueError(
                f"{changed[0]} does not match its checksum; if you changed it on purpose, delete "
                f"the attribute '{_CHECKSUMS}'"
            )
    u_end, state = (end[n].values if n in end else None for n in ("final state", "whole state"))
    if u_end is None and _SPARE_STATE in data.attrs:
        spare = np.reshape(data.attrs[_SPARE_STATE], (data["x"].shape[-1], -1))
        u_end = spare[:, : len(json.loads(data.attrs["fields"]))]
        state = spare if spare.shape != u_end.shape else None
    return Contents(data, u_end, state, changed)


def is_from_before_seals(path: Path) -> bool:
    """Tell an earlier version's file from a foreign one, and from another program's copy."""
    with h5py.File(path, "r") as file:
        return "jaxpdae_version" in file.attrs and _CHECKSUMS not in file.attrs
