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

FORMAT_VERSION = 2

_NOT_JSON = ("diagnostics", "others", "state")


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

    nodes = _axes(solution)
    variables = {name: with_unit(name, ("t", *nodes), solution[name]) for name in _names(solution)}
    axes = {name: with_unit(name, (name,), at) for name, at in ({"t": solution.t} | nodes).items()}
    return xarray.Dataset(variables, axes, attrs)


def _axes(solution: Any) -> dict[str, np.ndarray]:
    return dict(zip(AXES, solution._origin.axes, strict=False))


def _names(solution: Any) -> tuple[str, ...]:
    return (*solution.fields, *solution.scalars, *solution.outputs)


def save_solution(solution: Any, path: str | os.PathLike[str]) -> None:
    record, u, u_end = _record(solution), np.asarray(solution.u), np.asarray(solution.u_end)
    whole = {"state": np.asarray(solution._stats["state"])} if "state" in solution._stats else {}
    nodes: dict[str, Any] = _axes(solution)
    with atomically(path, SOLUTIONS) as draft:
        if draft.suffix == ".nc":
            from .netcdf import write_netcdf

            write_netcdf(draft, to_dataset(solution), tuple(nodes), u_end, whole.get("state"))
        elif draft.suffix == ".npz":
            others = _names(solution)[len(solution.fields) :]
            record |= whole | {f"values of {name}": np.asarray(solution[name]) for name in others}
            np.savez(draft, t=solution.t, u=u, u_end=u_end, **nodes | record)
        else:
            with draft.open("w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file)
                writer.writerow(["t", *nodes, *_names(solution)])
                columns = [np.asarray(solution[name]) for name in _names(solution)]
                for k, t in enumerate(solution.t):
                    row = np.broadcast_arrays(t, *np.ix_(*nodes.values()), *(a[k] for a in columns))
                    writer.writerows(np.column_stack([a.ravel() for a in row]).tolist())
