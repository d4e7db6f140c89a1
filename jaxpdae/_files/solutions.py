"""Saving solutions as NetCDF, .npz and CSV, and reading them back."""

import csv
import json
import os
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError
from .._problem.table import Table
from .._solving.run import rerun
from .._solving.solution import Origin, Solution
from .._version import __version__
from .atomic import SOLUTIONS, atomically
from .problems import parse_problem

FORMAT_VERSION = 2


def encoded(value: Any) -> Any:
    """Turn parameters or options into plain JSON values. Functions leave only their name."""
    if isinstance(value, Table):
        return {
            "$table": {
                value.axis: value.points.tolist(),
                "values": np.asarray(value.values).tolist(),
            }
        }
    if isinstance(value, Mapping):
        return {str(key): encoded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encoded(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return {"$array": np.asarray(value).tolist()} if value.ndim else value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if jax.tree_util.all_leaves([value]):
        return {"$function": getattr(value, "__name__", type(value).__name__)}
    return encoded(jax.tree.leaves(value))


def decoded(item: dict[str, Any]) -> Any:
    if "$table" in item:
        return Table(**item["$table"])
    return np.array(item["$array"]) if "$array" in item else item


def check_version(found: Any, newest: int, path: Any) -> None:
    if found > newest:
        raise ProblemError(f"{path}: written in format {found} by a newer jaxpdae. Upgrade it.")


def _record(solution: Solution) -> dict[str, Any]:
    if np.ndim(solution.status):
        raise ProblemError("this is a batch of solutions. Save one at a time, or use sweep.")
    details = {
        "fields": solution.fields,
        "parameters": solution.params,
        "options": solution.options,
        "stats": {key: value for key, value in solution._stats.items() if key != "doubts"},
        "warnings": solution.warnings,
    }
    return {
        "format_version": FORMAT_VERSION,
        "jaxpdae_version": __version__,
        "name": solution.name,
        "problem": solution.problem_text or "",
        "status": int(solution.status),
        "message": solution.message,
        "degree": solution._origin.degree,
        "t_end": float(solution.t_end),
    } | {key: json.dumps(encoded(value)) for key, value in details.items()}


def to_dataset(solution: Solution) -> Any:
    import xarray

    attrs = _record(solution)
    variables = {name: (("t", "x"), np.asarray(solution[name])) for name in solution.fields}
    return xarray.Dataset(variables, {"t": solution.t, "x": solution.x}, attrs)


def save_solution(solution: Solution, path: str | os.PathLike[str]) -> None:
    record, u, u_end = _record(solution), np.asarray(solution.u), np.asarray(solution.u_end)
    with atomically(path, SOLUTIONS) as draft:
        if draft.suffix == ".nc":
            # The spaces keep these names apart from any field's.
            final = {"final state": (("x", "field number"), u_end)}
            to_dataset(solution).assign(final).to_netcdf(draft, engine="h5netcdf")
        elif draft.suffix == ".npz":
            np.savez(draft, t=solution.t, x=solution.x, u=u, u_end=u_end, **record)
        else:
            with draft.open("w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file)
                writer.writerow(["t", "x", *solution.fields])
                for t, frame in zip(solution.t, u, strict=True):
                    writer.writerows(
                        np.column_stack([0 * solution.x + t, solution.x, frame]).tolist()
                    )


def _read(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".npz":
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            found = {key: a if a.ndim else a.item() for key, a in stored.items()}
        check_version(found["format_version"], FORMAT_VERSION, path)
        return found
    import xarray

    data = xarray.load_dataset(path, engine="h5netcdf")
    check_version(data.attrs["format_version"], FORMAT_VERSION, path)
    u = np.stack([data[name].values for name in json.loads(data.attrs["fields"])], axis=-1)
    return data.attrs | {
        "t": data["t"].values,
        "x": data["x"].values,
        "u": u,
        "u_end": data["final state"].values,
    }


def _solve_again(
    text: str, name: str, options: dict[str, Any], params: Any, times: Any
) -> Solution:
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
        text, again = str(found["problem"]) or None, None
        if text and not isinstance(options["event"], dict) and not options["continued"]:
            known = {key: value for key, value in options.items() if key != "continued"}
            again = partial(_solve_again, text, found["name"], known | {"grid": found["x"]})
        warnings = tuple(json.loads(found.get("warnings", "[]")))  # format 1 has none
        grids, degree = (found["t"], found["x"]), int(found.get("degree", 1))
        origin = Origin(
            found["name"], tuple(fields), *grids, options, text, again, warnings, degree
        )
        ending = np.float64(found["t_end"]), np.int32(found["status"])
        return Solution(found["u"], found["u_end"], *ending, params, stats, origin)  # type: ignore[arg-type]
    except ProblemError:
        raise
    except (OSError, KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ProblemError(
            f"{path}: missing, damaged or not a saved solution ({error}). Check the path."
        ) from None
