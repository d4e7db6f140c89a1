"""Saving solutions as NetCDF, .npz and CSV."""

import csv
import json
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError
from .._graph.nodes import AXES
from .._problem.table import Table
from .._version import __version__
from .atomic import SOLUTIONS, atomically

FORMAT_VERSION = 3

OF_REGIONS = ("placing", "placing at the end", "r", "inner at the end", "state")
"""The parts of a stacked run's `_stats` that are kept beside its atlas."""

_NOT_JSON = ("depth", "diagnostics", "others", "inner", *OF_REGIONS)

DEPTH = "depth in the domain"
"""In a file: each node's distance from the nearest cut, in cells. No field can have this name."""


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


def _record(solution: Any) -> dict[str, Any]:
    if np.ndim(solution.status):
        raise ProblemError("this is a batch of solutions. Save one at a time, or use sweep.")
    details = {
        "fields": solution.fields,
        "parameters": solution.params,
        "options": solution.options,
        "stats": {key: value for key, value in solution._stats.items() if key not in _NOT_JSON},
        "columns": solution._origin.all_columns,
        "units": solution.units,
        "warnings": solution.warnings,
    }
    details |= {"staggering": solution._origin.staggering} if solution._origin.staggering else {}
    if atlas := solution._origin.atlas:
        parts = {key: solution._stats[key] for key in OF_REGIONS if key in solution._stats}
        details["regions"] = parts | {"atlas": atlas.record}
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


def to_dataset(solution: Any) -> Any:
    import xarray

    attrs = _record(solution)

    def with_unit(name: str, axes: tuple[str, ...], values: Any) -> tuple[Any, ...]:
        unit = {"units": solution.units[name]} if name in solution.units else {}
        return axes[: np.ndim(values)], np.asarray(values), unit

    places, names = _places(solution), _names(solution)
    nodes = _dimensions(solution)
    variables = {name: with_unit(name, ("t", *nodes), solution[name]) for name in names}
    variables |= {name: (nodes, values, {}) for name, values in _shapes(solution).items()}
    axes = {"t": with_unit("t", ("t",), solution.t)}
    for name, at in places.items():
        axes[name] = with_unit(name, ("t", *nodes) if at.ndim > 1 else (name,), at)
    for name in solution.inner:
        r, label = solution.r(name), _free(f"r_{name}", solution)
        along = label if r.ndim == 1 else _free(f"node_{name}", solution)
        variables[name] = with_unit(name, ("t", *nodes, along), solution[name])
        axes[label] = with_unit("r", (*nodes, along)[-r.ndim :], r)
    return xarray.Dataset(variables, axes, attrs)


def _free(label: str, solution: Any) -> str:
    """Return a name for a dimension or a coordinate that none of the user's has."""
    taken = (*_names(solution), *solution.inner)
    return _free(f"{label}_", solution) if label in taken else label


def _places(solution: Any) -> dict[str, np.ndarray]:
    """Return the nodes along each axis. Those of x have a row for each frame if they move."""
    return {axis: getattr(solution, axis) for axis in AXES[: len(solution._origin.axes)]}


def _dimensions(solution: Any) -> tuple[str, ...]:
    places = _places(solution).items()
    return tuple(_free("node", solution) if at.ndim > 1 else name for name, at in places)


def _shapes(solution: Any) -> dict[str, np.ndarray]:
    """Return what a box with cuts has at each node: 1 in the mask if it is kept, and its depth."""
    if "depth" not in solution._stats:
        return {}
    name = "mask of the domain" if "mask" in _names(solution) else "mask"
    return {name: np.asarray(solution.mask, np.int8), DEPTH: np.asarray(solution._stats["depth"])}


def _names(solution: Any) -> tuple[str, ...]:
    return (*solution.fields, *solution.scalars, *solution.outputs)


def save_solution(solution: Any, path: str | os.PathLike[str]) -> None:
    record, u, u_end = _record(solution), np.asarray(solution.u), np.asarray(solution.u_end)
    has_state = "state" in solution._stats and "regions" not in record
    whole = {"state": np.asarray(solution._stats["state"])} if has_state else {}
    nodes: dict[str, Any] = _places(solution)
    with atomically(path, SOLUTIONS) as draft:
        if draft.suffix == ".nc":
            from .netcdf import write_netcdf

            dimensions = _dimensions(solution)
            write_netcdf(draft, to_dataset(solution), dimensions, u_end, whole.get("state"))
        elif draft.suffix == ".npz":
            others = (*solution.scalars, *solution.outputs, *solution.inner)
            record |= whole | {f"values of {name}": np.asarray(solution[name]) for name in others}
            record |= {f"r of {name}": solution.r(name) for name in solution.inner}
            record |= _shapes(solution)
            np.savez(draft, t=solution.t, u=u, u_end=u_end, **nodes | record)
        else:
            with draft.open("w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file)
                writer.writerow(["t", *nodes, *_names(solution)])
                columns = [np.asarray(solution[name]) for name in _names(solution)]
                for k, t in enumerate(solution.t):
                    places = np.ix_(*(at[k] if at.ndim > 1 else at for at in nodes.values()))
                    row = np.broadcast_arrays(t, *places, *(a[k] for a in columns))
                    writer.writerows(np.column_stack([a.ravel() for a in row]).tolist())
