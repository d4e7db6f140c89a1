"""Reading saved solutions."""

import json
import os
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError
from .._graph.nodes import AXES
from .._output.saving import END_GROUP, FORMAT_VERSION
from .._problem.form import Column
from .._problem.table import Table
from .._runs.execution import rerun
from .._runs.options import Options
from .._runs.solution import Origin, Solution, Staggering, grid_option
from .problems import parse_problem

_UNDECODED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
"""A unit such as "days" is a label, and no reason to turn numbers into dates."""


def decoded(item: dict[str, Any]) -> Any:
    if "$table" in item:
        return Table(**item["$table"])
    return np.array(item["$array"]) if "$array" in item else item


def check_version(found: Any, newest: int, path: Any) -> None:
    if found > newest:
        raise ProblemError(f"{path}: written in format {found} by a newer jaxpdae. Upgrade it.")


def _read(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".npz":
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            found = {key: a if a.ndim else a.item() for key, a in stored.items()}
        check_version(found["format_version"], FORMAT_VERSION, path)
        return found
    import xarray

    data = xarray.load_dataset(path, engine="h5netcdf", **_UNDECODED)
    check_version(data.attrs["format_version"], FORMAT_VERSION, path)
    if "staggering" in data.attrs:
        data = data.assign(xarray.load_dataset(path, engine="h5netcdf", group=END_GROUP))
    u = np.stack([data[name].values for name in json.loads(data.attrs["fields"])], axis=-1)
    named = {f"values of {name}": array.values for name, array in data.data_vars.items()}
    named |= {"state": data["whole state"].values} if "whole state" in data else {}
    return (
        data.attrs
        | named
        | {
            **{str(name): axis.values for name, axis in data.coords.items()},
            "u": u,
            "u_end": data["final state"].values,
        }
    )


def _solve_again(text: str, name: str, options: Options, params: Any, times: Any) -> Solution:
    return rerun(parse_problem(text, name), options, params, times)


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read a solution that `Solution.save` wrote as NetCDF or .npz."""
    if Path(path).suffix.lower() not in (".nc", ".npz"):
        raise ProblemError(f"{path}: only .nc and .npz files hold a whole solution.")
    try:
        found = _read(Path(path))
        fields, params, options, stats = (
            json.loads(found[key], object_hook=decoded)
            for key in ("fields", "parameters", "options", "stats")
        )
        staggering = json.loads(found.get("staggering", "null"))
        axes = tuple(found[axis] for axis in AXES[: np.ndim(found["u"]) - 2])
        text, again = str(found["problem"]) or None, None
        if text and not isinstance(options["event"], dict) and not options["continued"]:
            known = {key: value for key, value in options.items() if key != "continued"}
            again = partial(
                _solve_again, text, found["name"], Options(**known, grid=grid_option(axes))
            )
        warnings = tuple(json.loads(found.get("warnings", "[]")))  # format 1 has none
        grids, degree = (found["t"], axes), int(found.get("degree", 1))
        columns = tuple(Column(*column) for column in json.loads(found.get("columns", "[]")))
        origin = Origin(
            found["name"], tuple(fields), *grids, options, text, again, warnings, degree
        )
        origin = replace(origin, columns=columns, units=json.loads(found.get("units", "{}")))
        origin = replace(origin, staggering=staggering and Staggering(*staggering))
        if "state" in found:
            others = {n: found[f"values of {n}"] for n in origin.names("scalar", "output")}
            stats |= {"state": found["state"], "others": others}
            stats["others at the end"] = jax.tree.map(np.asarray, stats["others at the end"])
        ending = np.float64(found["t_end"]), np.int32(found["status"])
        return Solution(found["u"], found["u_end"], *ending, params, stats, origin)  # type: ignore[arg-type]
    except ProblemError:
        raise
    except (OSError, KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ProblemError(
            f"{path}: missing, damaged or not a saved solution ({error}). Check the path."
        ) from None
