"""Joining a continued run to the frames that came before it."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._runs.regions.unstacking import Placing
from .._runs.sampling import on_other_nodes
from .._runs.solution import Solution


def _reached(run: Solution) -> np.ndarray:
    """Return which frames were computed."""
    values = run._placing(final=False).ends if run._origin.atlas else run.u
    return np.asarray(~np.isnan(values).reshape(len(run.t), -1).all(axis=1))


def _just_after(run: Solution, t: float) -> float:
    """Return the time beyond which a frame is not that of `t` again, with the run's rounding."""
    return t + 4 * float(np.finfo(run.u.dtype).eps * np.abs(run.t).max())


def times_to_come(earlier: Solution, times: Any) -> Any:
    """Return the times that a continuation saves: those given, or else those not yet reached."""
    if times is None and not earlier.ok and not earlier.steady:
        times = earlier.t
    if np.ndim(times) == 0:
        return times
    later = np.asarray(times)[np.asarray(times) > _just_after(earlier, float(earlier.t_end))]
    return later if len(later) else times


def joins_exactly(earlier: Solution, later: Solution) -> bool:
    """Say whether `joined` keeps each earlier value as it is."""
    same_nodes = all(map(np.array_equal, _nodes(earlier), _nodes(later)))
    if (atlas := later._origin.atlas) and not atlas.moves:
        same_nodes = same_nodes and np.allclose(earlier.x, later.x, rtol=1e-6, atol=0)
    for name in later.inner if same_nodes else ():
        same_nodes &= np.allclose(earlier.r(name), later.r(name), 1e-6, 0, equal_nan=True)
    same_columns = _shapes_of_others(earlier).items() <= _shapes_of_others(later).items()
    return same_nodes and same_columns and not later.steady


def _nodes(run: Solution) -> list[np.ndarray]:
    return [*run._origin.axes, *run._origin.inner_axes.values()]


def _shapes_of_others(run: Solution) -> dict[str, int]:
    return {name: np.ndim(run[name]) for name in (*run.scalars, *run.outputs)}


def joined(earlier: Solution, later: Solution) -> Solution:
    """Return `later`, on its own nodes, with the frames that `earlier` reached before its own."""
    if later.steady:  # which is one frame
        return later
    if later._origin.atlas and not joins_exactly(earlier, later):  # whose places may differ too
        return later
    reached = _reached(earlier)
    new = later.t > _just_after(earlier, earlier.t[reached].max(initial=-np.inf))
    before, after = earlier._origin, later._origin

    def frames(old: Any, own: Any) -> np.ndarray:
        own = np.asarray(own)
        if old is None or np.ndim(old) != own.ndim:  # an output that the problem has since gained
            return np.concatenate([np.full((reached.sum(), *own.shape[1:]), np.nan), own[new]])
        old = np.asarray(old)[reached]
        if own.ndim > 1 and len(old) and not after.atlas:
            moved = on_other_nodes(np.moveaxis(old, 0, -1), before.axes, after.axes, before.degree)
            old = np.moveaxis(np.asarray(moved), -1, 0)
        return np.concatenate([old.reshape(len(old), *own.shape[1:]), own[new]])

    stats, past = dict(later._stats), earlier._stats
    stats |= {count: int(past[count]) + int(stats[count]) for count in ("steps", "rejected")}
    part = {"t_end": float(earlier.t_end), "parameters": earlier.params}
    stats["earlier_runs"] = [*past.get("earlier_runs", ()), part]
    if "others" in stats:
        old = past.get("others", {})
        stats["others"] = {name: frames(old.get(name), a) for name, a in stats["others"].items()}
    if after.atlas:
        stats["others"] |= {name: frames(earlier[name], later[name]) for name in later.inner}
        stats.pop("inner", None)
        first, own = past["placing"], stats["placing"]
        limits = {n: frames(first.right_limits.get(n), a) for n, a in own.right_limits.items()}
        stats["placing"] = Placing(frames(first.ends, own.ends), limits)
    # The later run starts from the earlier one's error, so an estimate needs both of theirs.
    error = stats.pop("error", None)
    if error is not None and "error" in past and before.all_columns == after.all_columns:
        shared = min(len(error), len(past["error"]))  # An older file has none for inner fields.
        stats["error"] = np.asarray(error)[:shared] + past["error"][:shared]
    origin = replace(
        after,
        t=np.append(earlier.t[reached], later.t[new]),
        warnings=(*(w for w in earlier.warnings if w not in later.warnings), *after.warnings),
    )
    return replace(later, u=frames(earlier.u, later.u), _stats=stats, _origin=origin)  # type: ignore[arg-type]
