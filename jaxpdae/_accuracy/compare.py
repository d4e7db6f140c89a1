"""How far two runs of one problem are apart, on any number of axes.

Results are arrays with an entry for each of `Form.columns`, and then for each inner field in each
of its regions (`Origin.entries`). They are in NumPy, which has nothing to compile, unless the runs
are traced.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._mesh.interpolation import lagrange_weights
from .._mesh.nodes import Axes
from .._runs.plan import Plan
from .._runs.solution import Solution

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


class Block(NamedTuple):
    """Some successive entries of a run."""

    values: Any  # (frames, *nodes, entries)
    axes: Axes  # those nodes; none for a scalar


def blocks_of(solution: Solution) -> list[Block]:
    """Return all entries in order.

    The first block is `u`. A run may keep other columns apart, so as not to repeat a scalar at each
    node. The inner fields follow, with a further axis for r.
    """
    u, apart, origin = frames_of(solution), solution._stats.get("others", {}), solution._origin
    blocks, hidden = [Block(u, origin.axes)], np.zeros(len(u), u.dtype)
    for column in origin.all_columns[u.shape[-1] :]:
        values = library(u).asarray(_fixed(apart.get(column.name, hidden)))
        blocks.append(Block(values[..., None], origin.axes if values.ndim > 1 else ()))
    for at in origin.atlas.inner_rows if origin.atlas else ():
        values = _fixed(solution._stats["inner"][at.group])[:, :, at.row, :, None]
        blocks.append(Block(values, (*origin.axes, list(origin.inner_axes.values())[at.group])))
    return blocks


def _joined(parts: list[Any]) -> Any:
    return library(parts[0]).concatenate(parts) if len(parts) > 1 else parts[0]


def largest(values: Any) -> Any:
    """Return each column's largest magnitude, without the frames that a run did not reach."""
    xp = library(values)
    # Over the frames first, as NumPy is slow to reduce when few columns follow the axis.
    magnitudes = xp.nanmax(xp.abs(values), axis=0, initial=0)
    return magnitudes.reshape(-1, values.shape[-1]).max(axis=0)


def magnitudes(solution: Solution) -> Any:
    """Return each entry's largest size."""
    return _joined([largest(block.values) for block in blocks_of(solution)])


def sizes_of(solution: Solution) -> Any:
    """Return the `magnitudes`, with 1 for zero. A vector's components share theirs."""
    sizes, origin = magnitudes(solution), solution._origin
    xp, names = library(sizes), [entry.name for entry in origin.entries]
    for components in origin.staggering.vectors if origin.staggering else ():
        among = np.isin(names, components)
        sizes = xp.where(among, xp.where(among, sizes, 0).max(), sizes)
    return xp.where(sizes > 0, sizes, 1)


def relative(errors: Any, solution: Solution) -> Any:
    """Divide the errors of the first columns, or of all, by their sizes in the run."""
    return errors / sizes_of(solution)[: len(errors)]


def fields_among(solution: Solution) -> np.ndarray:
    """Return which entries are declared fields, along x or on an inner axis."""
    return np.array([entry.kind in ("field", "inner") for entry in solution._origin.entries])


def binding(shares: Any, solution: Solution) -> Any:
    """Return the relative errors that a tolerance or a warning is about.

    A scalar or output that is zero on paper, such as a balance, is all error on any grid.
    """
    return library(shares).where(fields_among(solution) | ~(shares > _ALL_ERROR), shares, 0)


def counted(plan: Plan, solution: Solution) -> Any:
    """Return which (frames, entries) can be compared between grids."""
    jumped = relative(_fixed(solution.stats["boundary_correction"]), solution).max() > _MOVED
    later = plan.times > np.asarray(plan.numbers.start)
    shown = np.array([entry.kind != "helper" for entry in solution._origin.entries])
    at_start = with_inner(plan.comparable_at_start(jumped), False, solution)
    return (later[:, None] | at_start[None]) & shown[None]


def with_inner(of_columns: Any, value: Any, solution: Solution) -> Any:
    """Extend an array for the columns to all entries, with one value for the inner fields."""
    origin, xp = solution._origin, library(of_columns)
    count = len(origin.entries) - len(origin.all_columns)
    return xp.concatenate([of_columns, xp.full(count, value)]) if count else of_columns


def masked(values: Any, mask: Any) -> Any:
    """Set `values` (frames, ..., columns) to zero where `mask` (frames, columns) is not set."""
    spread = mask.reshape(len(mask), *(1,) * (values.ndim - 2), -1)
    return library(values).where(spread, values, 0)


def _on_nodes(block: Block, axes: Axes, degree: int) -> Any:
    """Interpolate a block's values from its nodes, most often to some of those."""
    values = block.values
    for axis, (nodes, x) in enumerate(zip(block.axes, axes, strict=True), 1):
        if nodes is x:
            continue
        before = (slice(None),) * axis
        index = np.minimum(np.searchsorted(nodes, x), len(nodes) - 1)
        if np.array_equal(nodes[index], x):
            values = values[(*before, index)]
            continue
        shape = [-1 if a == axis else 1 for a in range(values.ndim)]
        terms = zip(*lagrange_weights(nodes, x, degree), strict=True)
        values = sum(values[(*before, k)] * weight.reshape(shape) for k, weight in terms)
    return values


def sampled(solution: Solution, axes: Axes) -> Any:
    """Return `u` at other nodes."""
    origin = solution._origin
    return _on_nodes(Block(frames_of(solution), origin.axes), axes, origin.degree)


def gaps(solution: Solution, other: Solution, mask: Any, at: Solution | None = None) -> list[Any]:
    """Return the differences of two runs, block by block; infinite if either has failed.

    Args:
        mask: (frames, entries), from `counted`.
        at: the run whose nodes to take; by default the first.
    """
    sound, blocks, first = ended_well(solution) & ended_well(other), [], 0
    runs = (solution, other, solution if at is None else at)
    for own, theirs, like in zip(*map(blocks_of, runs), strict=True):
        values = _on_nodes(own, like.axes, solution._origin.degree)
        values = values - _on_nodes(theirs, like.axes, other._origin.degree)
        values = masked(values, mask[:, first : first + values.shape[-1]])
        blocks.append(library(values).where(sound, values, np.inf))
        first += values.shape[-1]
    return blocks


def distance(solution: Solution, other: Solution, mask: Any) -> Distance:
    """Measure the `gaps` of each column."""
    blocks = gaps(solution, other, mask)
    sizes = (library(a).fmax(abs(a), 0) for a in blocks)  # Nodes that are cut away are NaN.
    means = [a.reshape(len(a), -1, a.shape[-1]).mean(axis=1) for a in sizes]
    return Distance(*(_joined([largest(a) for a in parts]) for parts in (blocks, means)))


def ended_well(solution: Solution) -> Any:
    if isinstance(solution.status, jax.core.Tracer):
        return solution.ok
    return replace(solution, status=np.asarray(solution.status)).ok  # type: ignore[arg-type]
