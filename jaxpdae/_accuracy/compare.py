"""How far two runs of one problem are apart, on any number of axes.

Results are arrays with an entry for each of `Form.columns`. They are in NumPy, which has nothing
to compile, unless the runs are traced.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._nodes import Axes
from .._runs.plan import Plan
from .._runs.solution import Solution
from .._space.interpolation import lagrange_weights

_MOVED = 1e-9
"""The share of a field's size by which a corrected boundary value has more than been rounded."""

_ALL_ERROR = 0.3
"""The relative error above which a scalar or output is taken to be zero on paper."""


class Distance(NamedTuple):
    largest: Any  # over the frames and the nodes
    mean: Any  # over the nodes, in the worst frame


def library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def _fixed(values: Any) -> Any:
    traced = isinstance(values, jax.core.Tracer)
    return jax.lax.stop_gradient(values) if traced else np.asarray(values)


def frames_of(solution: Solution) -> Any:
    """Return `u`, without any derivatives."""
    return _fixed(solution.u)


def _blocks(solution: Solution) -> list[Any]:
    """Return all columns in order, as arrays (frames, *nodes, columns) or (frames, columns).

    The first is `u`. A run may keep the others apart, so as not to repeat a scalar at each node.
    """
    u, apart = frames_of(solution), solution._stats.get("others", {})
    hidden = np.zeros(len(u), u.dtype)
    further = solution._origin.all_columns[u.shape[-1] :]
    others = (library(u).asarray(_fixed(apart.get(column.name, hidden))) for column in further)
    return [u, *(values[..., None] for values in others)]


def _joined(parts: list[Any]) -> Any:
    return library(parts[0]).concatenate(parts) if len(parts) > 1 else parts[0]


def largest(values: Any) -> Any:
    """Return each column's largest magnitude, without the frames that a run did not reach."""
    xp = library(values)
    # Over the frames first, as NumPy is slow to reduce when few columns follow the axis.
    magnitudes = xp.nanmax(xp.abs(values), axis=0, initial=0)
    return magnitudes.reshape(-1, values.shape[-1]).max(axis=0)


def sizes_of(solution: Solution) -> Any:
    """Return each column's largest size, or 1 if it is zero. A vector's components share theirs."""
    sizes, origin = _joined([largest(block) for block in _blocks(solution)]), solution._origin
    xp, names = library(sizes), [column.name for column in origin.all_columns]
    for components in origin.staggering.vectors if origin.staggering else ():
        among = np.isin(names, components)
        sizes = xp.where(among, xp.where(among, sizes, 0).max(), sizes)
    return xp.where(sizes > 0, sizes, 1)


def relative(errors: Any, solution: Solution) -> Any:
    """Divide the errors of the first columns, or of all, by their sizes in the run."""
    return errors / sizes_of(solution)[: len(errors)]


def fields_among(solution: Solution) -> np.ndarray:
    """Return which columns are declared fields."""
    return np.array([column.kind == "field" for column in solution._origin.all_columns])


def binding(shares: Any, solution: Solution) -> Any:
    """Return the relative errors that a tolerance or a warning is about.

    A scalar or output that is zero on paper, such as a balance, is all error on any grid.
    """
    return library(shares).where(fields_among(solution) | ~(shares > _ALL_ERROR), shares, 0)


def counted(plan: Plan, solution: Solution) -> Any:
    """Return which (frames, columns) can be compared between grids."""
    jumped = relative(_fixed(solution.stats["boundary_correction"]), solution).max() > _MOVED
    later = plan.times > np.asarray(plan.numbers.start)
    shown = np.array([column.kind != "helper" for column in plan.problem._form.columns])
    return (later[:, None] | plan.comparable_at_start(jumped)[None]) & shown[None]


def masked(values: Any, mask: Any) -> Any:
    """Set `values` (frames, ..., columns) to zero where `mask` (frames, columns) is not set."""
    spread = mask.reshape(len(mask), *(1,) * (values.ndim - 2), -1)
    return library(values).where(spread, values, 0)


def on_nodes(values: Any, solution: Solution, axes: Axes) -> Any:
    """Interpolate (frames, *nodes, columns) from a run's nodes, most often to some of those."""
    if values.ndim == 2:
        return values
    for axis, (nodes, x) in enumerate(zip(solution._origin.axes, axes, strict=True), 1):
        before = (slice(None),) * axis
        index = np.minimum(np.searchsorted(nodes, x), len(nodes) - 1)
        if np.array_equal(nodes[index], x):
            values = values[(*before, index)]
            continue
        shape = [-1 if a == axis else 1 for a in range(values.ndim)]
        terms = zip(*lagrange_weights(nodes, x, solution._origin.degree), strict=True)
        values = sum(values[(*before, k)] * weight.reshape(shape) for k, weight in terms)
    return values


def sampled(solution: Solution, axes: Axes) -> Any:
    """Return `u` at other nodes."""
    return on_nodes(frames_of(solution), solution, axes)


def gaps(solution: Solution, other: Solution, mask: Any) -> list[Any]:
    """Return the differences at the first one's nodes, block by block; infinite if either failed.

    Args:
        mask: (frames, columns), from `counted`.
    """
    sound, blocks, first = _ended_well(solution) & _ended_well(other), [], 0
    for own, theirs in zip(_blocks(solution), _blocks(other), strict=True):
        values = own - on_nodes(theirs, other, solution._origin.axes)
        values = masked(values, mask[:, first : first + own.shape[-1]])
        blocks.append(library(values).where(sound, values, np.inf))
        first += own.shape[-1]
    return blocks


def distance(solution: Solution, other: Solution, mask: Any) -> Distance:
    """Measure the `gaps` of each column."""
    blocks = gaps(solution, other, mask)
    sizes = (library(a).fmax(abs(a), 0) for a in blocks)  # Nodes that are cut away are NaN.
    means = [a.reshape(len(a), -1, a.shape[-1]).mean(axis=1) for a in sizes]
    return Distance(*(_joined([largest(a) for a in parts]) for parts in (blocks, means)))


def _ended_well(solution: Solution) -> Any:
    if isinstance(solution.status, jax.core.Tracer):
        return solution.ok
    return replace(solution, status=np.asarray(solution.status)).ok  # type: ignore[arg-type]
