"""A sparse direct solver: the multifrontal method, in the order of `dissection.py`.

A part's *front* is a dense matrix over its own unknowns and its ring. Eliminating the former leaves
an *update* on the latter, which waits in a pool until it is added to the parent's front. Pivots are
sought within a part's own unknowns only. The factors are written as the tiles of `tiles.py`.

Each shape of front costs the compiler half a second. So the parts are sorted into a few *runs*,
each of which is padded to one shape and is one loop. A small matrix has a single run.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from .._compiler.devices import in_turn
from .._compiler.xla_workarounds import apart
from . import tiles
from .dissection import Tree, dissected

_PRICE_OF_A_RUN, _SHARE_OF_A_RUN = 0.03, 0.04
"""Another run must save so many seconds of each factorisation, and that share of it. A large
matrix is factored less often."""

_PIECES_A_LEVEL = 4
"""The parts of one depth differ in size, as those at a side have smaller rings."""

_FORWARDS = {"allow_negative_indices": False}


class Fronts(NamedTuple):
    """Index arrays, each (turns of the loop, parts at a time, ...)."""

    entries: Any  # of the matrix
    places: Any  # of those in the front; beyond its end for padding
    lines: Any  # (2, front): where in the pool each half's update has that unknown's row
    ranks: Any  # and its column within such a row. An unknown that a half lacks gets zeros.
    slots: Any  # of the tiles; beyond the last for one that is all padding
    numbers: Any  # where the update begins in the pool, and how many own unknowns there are


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Run:
    fronts: Fronts
    own: int = field(metadata={"static": True})
    line: int = field(metadata={"static": True})  # the longest row of a half's update; 0 for none


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    runs: list[Run]
    tiling: tiles.Tiling
    pool: int = field(metadata={"static": True})


def _seconds(own: Any, ring: Any) -> Any:
    """Return about how long one core takes over a front: calls, copies, the inverse, products."""
    front = own + ring
    return 2e-5 + 5e-9 * front**2 + 3e-7 * own**1.5 + 2e-10 * own**3 + 8e-11 * own * front**2


def _runs(tree: Tree, own: np.ndarray, ring: np.ndarray, on_cpu: bool) -> list[np.ndarray]:
    """Sort the parts so that halves come first, and cut that list where it costs the least."""
    levels = [np.flatnonzero(tree.depths == depth) for depth in range(tree.depths.max(), -1, -1)]
    if not on_cpu:  # which takes all parts of one depth at once
        return levels
    each = _seconds(own, ring)
    ordered = (parts[np.argsort(each[parts], kind="stable")] for parts in levels)
    pieces = [a for parts in ordered for a in np.array_split(parts, _PIECES_A_LEVEL) if len(a)]
    shapes = np.array([(len(parts), own[parts].max(), ring[parts].max()) for parts in pieces])
    price = max(_PRICE_OF_A_RUN, _SHARE_OF_A_RUN * each.sum())
    costs, starts = [0.0], []
    for stop in range(1, len(pieces) + 1):
        back = shapes[:stop][::-1].astype(float)
        padded = np.cumsum(back[:, 0]) * _seconds(*np.maximum.accumulate(back[:, 1:]).T)
        totals = np.array(costs) + padded[::-1] + price
        costs.append(totals.min())
        starts.append(int(totals.argmin()))
    runs, stop = [], len(pieces)
    while stop:
        runs.append(np.concatenate(pieces[starts[stop - 1] : stop]))
        stop = starts[stop - 1]
    return runs[::-1]


def plan(pattern: sparse.csr_array, table: np.ndarray, places: np.ndarray) -> Plan:
    """`pattern` is symmetric, and `table` holds the column of each stored entry (see `Sparse`)."""
    size, tree, on_cpu = pattern.shape[0], dissected(pattern, places), in_turn()
    tiling, cut = tiles.tiled(tree, on_cpu)
    width = tiling.targets.shape[-1]
    own, ring = (np.maximum(-(-a.lengths // width), 1) * width for a in (tree.own, tree.ring))
    runs = _runs(tree, own, ring, on_cpu)
    number, rank = np.zeros((2, len(own)), int)
    for k, parts in enumerate(runs):
        own[parts], ring[parts] = own[parts].max(), ring[parts].max()
        number[parts], rank[parts] = k, np.arange(len(parts))
    front = own + ring

    # The updates of one depth are used up before those of the next but one are written.
    order, update, room = np.concatenate(runs), np.zeros(len(own), int), [0, 0]
    for depth in range(tree.depths.max() + 1):
        parts = order[tree.depths[order] == depth]
        update[parts] = np.cumsum(ring[parts] ** 2) - ring[parts] ** 2
        room[depth % 2] = max(room[depth % 2], int(np.sum(ring[parts] ** 2)))
    update += room[0] * (tree.depths % 2)
    zeros = sum(room)  # where a last row begins, which is never written

    def in_front(parts: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        found = own_ranks[unknowns]
        later = tree.owners[unknowns] != parts
        found[later] = own[parts[later]] + tree.ring.rank(parts[later], unknowns[later])
        return found

    own_ranks = np.empty(size, int)
    own_ranks[tree.own.unknowns] = tree.own.ranks
    real = table != np.arange(size)
    real[0] = True
    entries = np.flatnonzero(real)
    rows, columns = entries % size, table.ravel()[entries]
    owners = np.maximum(tree.owners[rows], tree.owners[columns])  # the first to be eliminated
    spots = in_front(owners, rows) * front[owners] + in_front(owners, columns)
    by_owner = np.argsort(owners, kind="stable")
    entries, spots, owners = entries[by_owner], spots[by_owner], owners[by_owner]
    turns = np.arange(len(owners)) - np.searchsorted(owners, owners)

    halves, ranks = tree.ring.parts, tree.ring.ranks
    passed = (halves % 2, in_front(halves // 2, tree.ring.unknowns))
    high, wide = own[cut.parts] // width, front[cut.parts] // width
    in_list = np.where(
        cut.in_ring_rows,
        high * wide + cut.rows * high + cut.columns,
        cut.rows * wide + cut.in_ring_columns * high + cut.columns,
    )

    def fronts_of(k: int, parts: np.ndarray) -> Run:
        def spread(shape: Any, blank: int, where: Any, index: Any, values: Any) -> np.ndarray:
            found, mine = np.full((len(parts), *shape), blank, np.int32), number[where] == k
            found[rank[where[mine]], *(a[mine] for a in index)] = values[mine]
            return found

        high, wide = int(own[parts[0]]), int(front[parts[0]])
        most = turns[number[owners] == k].max(initial=0) + 1
        count = high * (2 * wide - high) // width**2
        line = int(ring[halves[number[halves // 2] == k]].max(initial=0))
        fronts = Fronts(
            spread([most], 0, owners, [turns], entries),
            spread([most], wide**2, owners, [turns], spots),
            spread([2, wide], zeros, halves // 2, passed, update[halves] + ranks * ring[halves]),
            spread([2, wide], line, halves // 2, passed, ranks),
            spread([count], tiling.targets.size // width, cut.parts, [in_list], cut.slots),
            np.stack([update[parts], tree.own.lengths[parts]], axis=1).astype(np.int32),
        )
        return Run(Fronts(*(a[:, None] if on_cpu else a[None] for a in fronts)), high, line)

    pool = zeros + int(ring.max()) + 1
    return Plan([fronts_of(k, parts) for k, parts in enumerate(runs)], tiling, pool)


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _assembled(entries: Array, pool: Array, own: int, line: int, one: Fronts) -> Array:
    wide = one.lines.shape[1]
    i, j = (lax.broadcasted_iota(jnp.int32, (wide, wide), axis) for axis in (0, 1))
    front = ((i == j) & (i >= one.numbers[1]) & (i < own)).astype(pool.dtype)  # for padding
    if line:
        # Whole rows are copied by vector instructions. So the columns become rows to be chosen,
        # which undoes the transposition with which an update is kept.
        def turned(pool: Array, lines: Array) -> Array:
            rows = jax.vmap(lambda k: lax.dynamic_slice(pool, [k], [line + 1], **_FORWARDS))(lines)
            return jnp.where(jnp.arange(line + 1) < line, rows, 0)

        rows = apart(turned, pool, one.lines.ravel())
        columns = apart(lambda a: a.reshape(2, wide, -1).swapaxes(1, 2), rows)
        for half, ranks in zip(columns, one.ranks, strict=True):
            front += half.at[ranks].get(mode="promise_in_bounds", wrap_negative_indices=False)
    values = entries.at[one.entries].get(mode="promise_in_bounds", wrap_negative_indices=False)
    front = front.ravel().at[one.places].add(values, mode="drop", wrap_negative_indices=False)
    return front.reshape(wide, wide)


def _eliminated(entries: Array, pool: Array, run: Run, width: int, one: Fronts) -> Any:
    """Return a part's tiles and its update."""
    own, front = run.own, _assembled(entries, pool, run.own, run.line, one)
    # A padded unknown keeps its one in the inverse, which only ever meets the spare entry.
    inverse = jnp.linalg.inv(front[:own, :own])
    upper = jnp.concatenate([inverse, _product(inverse, -front[:own, own:])], axis=1)
    lower = _product(front[own:, :own], upper)

    def cut(block: Array) -> Array:
        planes = tiles.planes_of(block)
        planes = planes.reshape(len(planes), -1, width, block.shape[1] // width, width)
        return planes.transpose(1, 3, 0, 4, 2).reshape(-1, len(planes), width, width)

    update = front[own:, own:] + lower[:, own:]
    return jnp.concatenate([cut(upper), cut(-lower[:, :own])]), update.T


def factor(values: Array, plan: Plan) -> Array:
    """Return the tiles, which `tiles.solve` takes with `plan.tiling`."""
    entries, (*count, width) = values.ravel(), plan.tiling.targets.shape

    def turn(run: Run, both: tuple[Array, Array], fronts: Fronts) -> tuple[Any, None]:
        (kept, pool), slots = both, fronts.slots.ravel()
        work = partial(_eliminated, entries, pool, run, width)
        if len(fronts.slots) == 1:  # A plain product is faster than a batch of one.
            found, updates = work(Fronts(*(a[0] for a in fronts)))
        else:
            found, updates = jax.vmap(work)(fronts)
        found = found.reshape(len(slots), *kept.shape[1:])
        kept = kept.at[slots].set(found, mode="drop", wrap_negative_indices=False)
        pool = lax.dynamic_update_slice(pool, updates.ravel(), [fronts.numbers[0, 0]], **_FORWARDS)
        return (kept, pool), None

    shape = (count[0] * count[1], 1 + jnp.iscomplexobj(values), width, width)
    both = jnp.zeros(shape, values.real.dtype), jnp.zeros(plan.pool, values.dtype)
    for run in plan.runs:
        both = lax.scan(partial(turn, run), both, run.fronts)[0]
    return both[0]
