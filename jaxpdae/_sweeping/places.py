"""Where the members' values lie, for a problem with regions, inner axes or variable ends."""

from collections.abc import Collection
from typing import Any

import numpy as np

from .._graph.nodes import walk
from .._problem.form import Form
from .._runs.solution import Solution
from .reducers import Named


def places_of(solution: Solution, reduce: Any) -> dict[str, Any]:
    """Return the "ends" of one member's regions, and the "r" of those inner fields that it keeps.

    Ends that move are kept for each frame only if frames are, and else as they are at `t_end`.
    """
    if solution._origin.atlas is None:
        return {}
    wanted = reduce.wanted if isinstance(reduce, Named) else ()
    has_frames = reduce is None or any(not kind for kind, _ in wanted)
    whole = [name for kind, name in wanted if kind in ("", "final")]
    r = {name: solution.r(name) for name in solution.inner if reduce is None or name in whole}
    return {"ends": solution._ends(final=not has_frames), "r": r or None}


def members_share_x(form: Form, varied: Collection[str]) -> bool:
    """Say whether all ends are made of numbers, and of parameters that are not varied."""
    if form.layout is None:
        return True
    roots = dict(zip(form.output_names, form.graph.stated.outputs, strict=True))
    for part in walk([roots[name] for name in form.layout.ends]):
        is_fixed = (
            part.op == "parameter" and isinstance(part.value, str) and part.value not in varied
        )
        if part.op in ("call", "lookup") or not (part.args or part.op == "number" or is_fixed):
            return False
    return True


def mean_where_it_lives(values: Any, x: Any, along: str) -> Any:
    """Average an xarray over the intervals that have a value at both ends."""
    lengths = x.diff(along).drop_vars(along, errors="ignore")
    middles = values.rolling({along: 2}).mean().isel({along: slice(1, None)})
    middles = middles.drop_vars([name for name, at in middles.coords.items() if along in at.dims])
    lengths = lengths.reset_coords(drop=True).where(np.isfinite(middles))
    return (middles * lengths).sum(along, min_count=1) / lengths.sum(along)
