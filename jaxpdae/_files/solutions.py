"""Reading saved solutions."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError
from .._graph.nodes import AXES
from .._output.archives import read_archive
from .._output.saving import DEPTH, FORMAT_VERSION
from .._problem.form import Column
from .._problem.table import Table
from .._runs.diagnostics import announce
from .._runs.events import has_function
from .._runs.execution import rerun
from .._runs.options import Options
from .._runs.origin import Origin, Staggering, grid_option
from .._runs.regions.atlas import Atlas
from .._runs.regions.unstacking import Placing
from .._runs.solution import Solution
from .problems import parse_problem


def decoded(item: dict[str, Any]) -> Any:
    if "$table" in item:
        return Table(**item["$table"])
    return np.array(item["$array"]) if "$array" in item else item


def check_version(found: Any, newest: int, path: Any) -> None:
    if found > newest:
        raise ProblemError(f"{path}: written in format {found} by a newer jaxpdae. Upgrade it.")


@contextmanager
def reading_saved(kind: str, path: Any) -> Iterator[None]:
    """Blame the file for whatever goes wrong. `kind` is what it should hold, such as "fit"."""
    try:
        yield
    except ProblemError:
        raise
    except Exception as error:  # On a damaged file the readers raise errors of every type.
        raise ProblemError(
            f"{path}: missing, damaged or not a saved {kind} ({error}). Check the path, or "
            "restore the file."
        ) from None


def _read_npz(path: Path) -> tuple[dict[str, Any], list[str]]:
    found = {key: a if a.ndim else a.item() for key, a in read_archive(path).items()}
    check_version(found["format_version"], FORMAT_VERSION, path)
    return found, []


def _read_netcdf(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return the contents under the names that they have in an .npz file, and any warnings."""
    from .._output.netcdf import read_netcdf

    data, u_end, state, changed = read_netcdf(path)
    check_version(data.attrs["format_version"], FORMAT_VERSION, path)
    found = data.attrs | {
        str(name): data[name].values for name in ("t", *AXES) if name in data.coords
    }
    found |= {f"values of {name}": array.values for name, array in data.data_vars.items()}
    fields = [data[name].values for name in json.loads(data.attrs["fields"])]
    # All fields may live on an inner axis.
    u = np.stack(fields, -1) if fields else np.empty((len(found["t"]), found["x"].shape[-1], 0))
    if u_end is None:  # in a copy of a box's file
        last = u[np.isclose(found["t"], found["t_end"], rtol=4 * np.finfo(u.dtype).eps, atol=0)]
        u_end = last[-1] if len(last) else np.full_like(u[0], np.nan)
    found |= {"u": u, "u_end": u_end} | ({} if state is None else {"state": state})
    note = (
        f"{path}: this copy is not what jaxpdae saved. It was edited or damaged in: "
        f"{', '.join(changed)}."
    )
    return found, [note] if changed else []


def _solve_again(text: str, name: str, options: Options, params: Any, times: Any) -> Solution:
    return rerun(parse_problem(text, name), options, params, times)


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read a solution that `Solution.save` wrote as NetCDF or .npz."""
    if Path(path).suffix.lower() not in (".nc", ".npz"):
        raise ProblemError(f"{path}: only .nc and .npz files hold a whole solution.")
    read = _read_npz if Path(path).suffix.lower() == ".npz" else _read_netcdf
    with reading_saved("solution", path):
        found, notes = read(Path(path))
        fields, params, options, stats = (
            json.loads(found[key], object_hook=decoded)
            for key in ("fields", "parameters", "options", "stats")
        )
        staggering = json.loads(found.get("staggering", "null"))
        axes = tuple(found[axis] for axis in AXES[: np.ndim(found["u"]) - 2])
        atlas = None
        if "regions" in found:
            stats |= json.loads(found["regions"], object_hook=decoded)
            stats |= {key: Placing(*stats[key]) for key in ("placing", "placing at the end")}
            atlas = Atlas.from_record(stats.pop("atlas"))
            axes = (atlas.reference,)
        text, again = str(found["problem"]) or None, None
        if text and not has_function(options["event"]) and not options["continued"]:
            known = {key: value for key, value in options.items() if key != "continued"}
            grid = grid_option(axes, atlas.inner_axes if atlas else {})
            again = partial(_solve_again, text, found["name"], Options(**known, grid=grid))
        warnings = (*json.loads(found.get("warnings", "[]")), *notes)  # format 1 has none
        grids, degree = (found["t"], axes), int(found.get("degree", 1))
        columns = tuple(Column(*column) for column in json.loads(found.get("columns", "[]")))
        origin = Origin(
            found["name"], tuple(fields), *grids, options, text, again, warnings, degree
        )
        origin = replace(origin, columns=columns, units=json.loads(found.get("units", "{}")))
        origin = replace(origin, staggering=staggering and Staggering(*staggering), atlas=atlas)
        if "others at the end" in stats:
            others = origin.names("scalar", "output", "inner")
            stats["others"] = {name: found[f"values of {name}"] for name in others}
            stats["others at the end"] = jax.tree.map(np.asarray, stats["others at the end"])
        if (depth := found.get(DEPTH, found.get(f"values of {DEPTH}"))) is not None:
            stats["depth"] = depth
        if "state" in found:
            stats["state"] = found["state"]
        ending = np.float64(found["t_end"]), np.int32(found["status"])
        solution = Solution(found["u"], found["u_end"], *ending, params, stats, origin)  # type: ignore[arg-type]
    announce(notes)
    return solution
