"""A file that holds a record: nested dictionaries and lists of plain values and arrays.

The record is kept as JSON, in which each array of numbers is replaced by the name under which it is
stored beside that. Both formats have checksums, and neither needs pickle.
"""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .archives import read_archive
from .atomic import atomically
from .checksums import meets_its_seal, seal
from .saving import encoded

RECORDS = (".nc", ".npz")


def _without_arrays(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_arrays(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_arrays(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "fib" and value.ndim:
        name = f"array {len(arrays)}"
        arrays[name] = value.ravel()
        return {"$stored": name, "shape": value.shape, "type": value.dtype.name}
    return value


def write_record(
    path: str | os.PathLike[str], kind: str, record: Any, groups: Mapping[str, Any]
) -> None:
    """Write atomically. A NetCDF file also gets `groups`, datasets for other programs to read."""
    arrays: dict[str, Any] = {}
    text = json.dumps(encoded(_without_arrays(record, arrays)))
    arrays[kind] = np.frombuffer(text.encode(), np.uint8)
    with atomically(path, RECORDS) as draft:
        if draft.suffix == ".npz":
            np.savez(draft, **arrays)
            return
        import xarray

        flat = xarray.Dataset({name: (f"entry of {name}", a) for name, a in arrays.items()})
        flat.to_netcdf(draft, engine="h5netcdf")
        for name, group in groups.items():
            group.to_netcdf(draft, mode="a", group=name, engine="h5netcdf")
        seal(draft)


def read_record(path: Path, kind: str, decoded: Callable[[dict[str, Any]], Any]) -> Any:
    """`decoded` undoes `encoded` for one JSON object. Damage raises errors of many types."""
    if path.suffix.lower() == ".npz":
        arrays = read_archive(path)
    elif meets_its_seal(path):
        import xarray

        arrays = {str(n): a.values for n, a in xarray.load_dataset(path, engine="h5netcdf").items()}
    else:
        raise ValueError("its bytes do not match its checksum")

    def restored(item: dict[str, Any]) -> Any:
        if "$stored" in item:
            return arrays[item["$stored"]].astype(item["type"]).reshape(item["shape"])
        return decoded(item)

    if kind not in arrays:
        raise ValueError(f"it holds no {kind}")
    return json.loads(arrays[kind].tobytes(), object_hook=restored)
