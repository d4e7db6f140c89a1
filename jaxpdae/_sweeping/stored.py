"""Telling stored sweeps apart, and opening them."""

import hashlib
import json
import os
from typing import Any

import jax
import numpy as np

from .._compiler.devices import without_forcing
from .._errors import ProblemError
from .._files.solutions import decoded
from .._output.saving import encoded
from .._runs.events import has_function
from .._runs.execution import origin_of
from .._runs.plan import Plan
from .._runs.regions.atlas import Atlas
from .._stepping.status import Status
from .folder import Arrays, Folder
from .members import Members
from .on_disk import OnDisk, stays_on_disk
from .places import members_share_x
from .reducers import is_named
from .result import PARTS, Layout, Sweep, named_leaves


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()


def identity_of(
    plan: Plan, fixed: Any, members: Members, reducer: Any, member: tuple[Any, ...]
) -> dict[str, Any]:
    """Describe a sweep well enough to tell it from any other."""
    problem, (function, *args) = plan.problem, member
    options = {k: v for k, v in origin_of(plan).options.items() if k != "linear_solver"}
    if options["order"] == 2:  # as in format 1, which has no other
        del options["order"]
    shapes = named_leaves(jax.eval_shape(function, *args), "")
    identity = {
        "name": problem.name,
        "fields": problem.fields,
        "problem": problem.text,
        "parameters": encoded(fixed),
        "options": encoded(options),
        "varied": list(members.values),
        "product": members.product,
        "values": _digest(members.values),
        "grid, times or starting state": _digest((plan.grid, plan.times, plan.numbers.values)),
        "results": {name: [list(a.shape), str(a.dtype)] for name, a in shapes.items()},
    }
    if plan.atlas:
        shares_x = members_share_x(problem._form, members.values)
        identity["regions"] = {"atlas": encoded(plan.atlas.record), "shares x": shares_x}
    if problem.text is None or has_function(options["event"]) or not is_named(reducer):
        # Python functions have no text, so their traced program stands in for it.
        # It is that for a CPU, so that other hardware can resume the folder.
        with without_forcing():
            traced = jax.jit(function).trace(*args).lower(lowering_platforms=("cpu",)).as_text()
        identity["functions"] = hashlib.sha256(traced.encode()).hexdigest()
    return identity


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Open a sweep's folder. Members that have not been run yet have the status RUNNING."""
    folder = Folder(path)
    manifest, axes = folder.manifest(), folder.read("axes")
    if axes is None:
        raise ProblemError(
            f"{path}: axes.npz is missing or damaged. Run the sweep again to mend it."
        )
    values = {name: _subtree(axes, f"values.{name}") for name in manifest["varied"]}
    count, size = len(Members(values, manifest["product"])), manifest["chunk"]
    each = {name: jax.ShapeDtypeStruct(*found) for name, found in manifest["results"].items()}
    lazily, columns = stays_on_disk(count, each.values()), dict[str, Any]()
    for name, one in each.items():
        shape, blank = (count, *one.shape), np.nan if one.dtype.kind == "f" else Status.RUNNING
        columns[name] = (
            OnDisk(folder, name, size, shape, one.dtype)
            if lazily and one.ndim
            else np.full(shape, blank, one.dtype)
        )
    columns["doubtful"] = np.zeros(count, bool)  # format 1 has no such column
    wanted = [name for name, column in columns.items() if not isinstance(column, OnDisk)]
    for k in range(-(-count // size)):
        for name, array in (folder.read(k, wanted) or {}).items():
            columns[name][k * size : (k + 1) * size] = array
    regions = json.loads(json.dumps(manifest.get("regions")), object_hook=decoded)
    layout = Layout(
        manifest["name"],
        tuple(manifest["fields"]),
        axes["t"],
        axes["x"],
        tuple(values),
        manifest["product"],
        tuple(axes[name] for name in ("y", "z") if name in axes),
        regions and Atlas.from_record(regions["atlas"]),
        not regions or regions["shares x"],
    )
    parts = (_subtree(columns, key) for key in PARTS)
    return Sweep(*parts, list(values.values()), layout)  # type: ignore[call-arg]


def _subtree(arrays: Arrays, root: str) -> Any:
    below = {name[len(root) + 1 :]: a for name, a in arrays.items() if name.startswith(f"{root}.")}
    return arrays[root] if root in arrays else below or None
