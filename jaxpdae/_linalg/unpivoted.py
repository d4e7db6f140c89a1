"""Unpivoted LU along the nodes, written out entry by entry so that zeros cost nothing.

Each matrix is factored as A = diag(pivot) (I + L) (I + U). The loops read and write few, packed
arrays, as every array in a loop's state costs XLA:CPU a register or a store at each node.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .._compiler.loop_primitives import node_loop
from .._compiler.segments import stack, stored
from .._compiler.xla_workarounds import in_use, magnitude, opaque, reciprocal
from .banded import Banded, Entry, shift, singular_below
from .fill import Plan, plan

Diagonals = dict[Entry, Array]
Rows = dict[int, Array]
Carried = dict[tuple[int, int], Array]
"""(field, distance from the node) -> what one node hands to the next."""

K = TypeVar("K")


class Factors(NamedTuple):
    triangles: list[Array]  # (nodes, entries) as in `Plan.packed`; none if nothing is swept
    inverse: Rows  # of the pivots of the fields that are not swept
    matrix: Banded  # for the coupling between the levels


def _read(values: Array, names: Sequence[K], k: Array, axis: int) -> dict[K, Array]:
    """Return the entries of node k, where the nodes run along `axis`."""
    lanes = values.shape[2:]

    def entry(e: int) -> Array:
        at = [*((e, k) if axis else (k, e)), *[0] * len(lanes)]
        found = lax.dynamic_slice(values, at, (1, 1, *lanes), allow_negative_indices=False)
        return found.reshape(lanes)

    return {name: entry(e) for e, name in enumerate(names)}


_WRITTEN_AT_ONCE = 8
"""XLA:CPU fuses a stack of no more values than this with the write that follows it."""


def _write(out: Array, values: Sequence[Array], k: Array, axis: int) -> Array:
    for e in range(0, len(values), _WRITTEN_AT_ONCE):
        node = jnp.expand_dims(jnp.stack(values[e : e + _WRITTEN_AT_ONCE]), axis)
        at = [*((e, k) if axis else (k, e)), *[0] * values[0].ndim]
        out = lax.dynamic_update_slice(out, node, at, allow_negative_indices=False)
    return out


def _blanks(layout: Plan, like: Array) -> list[Array]:
    # Made flat, as XLA:CPU fills short rows one number at a time.
    nodes = like.shape[1]
    flat = (opaque(jnp.zeros(nodes * len(part), like.dtype)) for part in layout.packed)
    return [stored(zeros).reshape(nodes, -1) for zeros in flat]


def factor(matrices: Sequence[Banded]) -> list[tuple[Factors, Array]]:
    """Return each matrix's factors, and whether every pivot was safe.

    The matrices share one loop, so that their chains of divisions overlap in the processor.
    Their main diagonals must be there.
    """
    layouts = [plan(matrix.entries, matrix.size) for matrix in matrices]
    rows = [in_use(m.values) for p, m in zip(layouts, matrices, strict=True) if p.swept]
    swept = tuple(layout for layout in layouts if layout.swept)
    blanks = [a for pair in zip(swept, rows, strict=True) for a in _blanks(*pair)]
    found = iter(node_loop(_eliminate(swept), *rows, *blanks, bare=True, wide=True) if rows else ())
    results = []
    for layout, matrix in zip(layouts, matrices, strict=True):
        safe, triangles = next(found) if layout.swept else (jnp.array(True), [])
        others = (i for i in range(matrix.size) if i not in layout.swept)
        inverse = {i: reciprocal(matrix.diagonal((i, i, 0))) for i in others}
        results.append((Factors(triangles, inverse, matrix), safe))
    return results


@cache
def _eliminate(layouts: tuple[Plan, ...]) -> Callable[..., list[tuple[Array, list[Array]]]]:
    def eliminate(*args: Array) -> list[tuple[Array, list[Array]]]:
        matrices, blanks = args[: len(layouts)], iter(args[len(layouts) :])
        nodes, lanes = matrices[0].shape[1], matrices[0].shape[2:]

        def visit(k: Array, layout: Plan, matrix: Array, state: Any) -> tuple[Any, ...]:
            safe, triangles = state
            found = _read(matrix, layout.entries, k, 1)
            row = {entry: found[entry] for entry in layout.given}
            # Before the first node this reads the first again, but multiplies it by zeros.
            back = (_read(triangles[-1], layout.upper, k - 1 - d, 0) for d in range(layout.memory))
            # Unless these are read first, a GPU copies all of U at each node.
            earlier = lax.optimization_barrier(list(back)) if lanes else list(back)
            upper, sound = eliminate_node(layout, row, earlier, nodes)
            return safe & sound, [
                _write(out, [(row | upper)[e] for e in part], k, 0)
                for out, part in zip(triangles, layout.packed, strict=True)
            ]

        def node(k: Array, states: list[Any]) -> list[Any]:
            return [visit(k, *each) for each in zip(layouts, matrices, states, strict=True)]

        start = [(jnp.ones(lanes, bool), [next(blanks) for _ in p.packed]) for p in layouts]
        return lax.fori_loop(0, nodes, node, start)

    return eliminate


def eliminate_node(
    layout: Plan, row: Diagonals, earlier: list[Diagonals], nodes: int
) -> tuple[Diagonals, Array]:
    """Turn `row` into L and the inverse pivots; return U, and whether the pivots are safe."""
    dtype = next(iter(row.values())).dtype
    growth_limit, noise = float(jnp.finfo(dtype).eps) ** -0.3, singular_below(nodes, dtype)
    upper: Diagonals = {}
    safe = jnp.array(True)
    for i in layout.swept:
        pivot, before = (i, i, 0), [e for e in layout.lower if e[0] == i]
        original, sizes = magnitude(row[pivot]), []
        for _, j, s in before:
            for (pivot_row, k, r), value in (earlier[-s - 1] if s else upper).items():
                if pivot_row == j:
                    term, target = row[i, j, s] * value, (i, k, s + r)
                    row[target] = row[target] - term if target in row else -term
                    sizes += [magnitude(term)] if target == pivot else []
        if sizes:
            # Both tests compare terms of one diagonal entry, so units do not matter.
            growth = sum(sizes[1:], sizes[0])
            safe &= (growth <= growth_limit * original) & (magnitude(row[pivot]) > noise * growth)
        else:
            safe &= original > 0
        row[pivot] = reciprocal(row[pivot])
        upper |= {e: row[e] * row[pivot] for e in layout.upper if e[0] == i}
        row |= {e: row[e] * row[pivot] for e in before}
    return upper, safe


def solve(layout: Plan, factors: Factors, rhs: Array, transposed: bool = False) -> Array:
    if layout.levels == (layout.swept,):
        sweeps = _there_and_back(layout, layout.swept, transposed)
        return node_loop(sweeps, opaque(rhs), *factors.triangles, bare=True)
    given = jnp.unstack(rhs)
    known: Rows = {}
    for fields in layout.levels[::-1] if transposed else layout.levels:
        part = {i: given[i] for i in fields}
        for i, j, s in (e for e in layout.coupling if e[transposed] in fields):
            value = factors.matrix.diagonal((i, j, s))
            if transposed:
                part[j] = part[j] - shift(value * known[i], -s)
            else:
                part[i] = part[i] - value * shift(known[j], s)
        known |= {i: part[i] * factors.inverse[i] for i in fields if i in factors.inverse}
        if swept := tuple(i for i in fields if i not in factors.inverse):
            sweeps = _there_and_back(layout, swept, transposed)
            found = node_loop(
                sweeps, stack([part[i] for i in swept]), *factors.triangles, bare=True
            )
            known |= zip(swept, jnp.unstack(found), strict=True)
    return jnp.stack([known[i] for i in range(len(rhs))])


@cache
def _there_and_back(
    layout: Plan, fields: tuple[int, ...], transposed: bool
) -> Callable[..., Array]:
    step = _distribute if transposed else substitute

    def sweep(
        rhs: Array, out: Array, packed: Array, names: Sequence[Entry], reverse: bool
    ) -> Array:
        """`out` is overwritten. Reading from that same array is at the mercy of XLA's fusions."""
        nodes, scaled = rhs.shape[1], (fields[0], fields[0], 0) in names
        triangle = [e for e in names if e[0] in fields and e != (e[0], e[0], 0)]
        if not (triangle or scaled):
            return rhs

        def node(count: Array, state: tuple[Carried, Array]) -> tuple[Carried, Array]:
            k = nodes - 1 - count if reverse else count
            row, x = _read(packed, names, k, 0), _read(rhs, fields, k, 1)
            if scaled and not transposed:
                x = {i: x[i] * row[i, i, 0] for i in fields}
            carry, x = step({e: row[e] for e in triangle}, x, state[0], reverse)
            if scaled and transposed:
                x = {i: x[i] * row[i, i, 0] for i in fields}
            return carry, _write(state[1], [x[i] for i in fields], k, 1)

        start = nothing_carried(triangle, jnp.zeros(rhs.shape[2:], rhs.dtype)), out
        return lax.fori_loop(0, nodes, node, start)[1]

    def there_and_back(rhs: Array, *triangles: Array) -> Array:
        halves = list(zip(triangles, layout.packed, (transposed, not transposed), strict=False))
        found = rhs  # The second sweep writes over `rhs`, which spares a copy.
        for packed, names, reverse in halves[::-1] if transposed else halves:
            found = sweep(found, rhs, packed, names, reverse)
        return found

    return there_and_back


def nothing_carried(triangle: Sequence[Entry], zero: Array) -> Carried:
    return {(j, d): zero for _, j, s in triangle for d in range(1, abs(s) + 1)}


def substitute(row: Diagonals, b: Rows, earlier: Carried, reverse: bool) -> tuple[Carried, Rows]:
    """Solve (I + triangle) x = b at one node, given x at the nodes before it."""
    x = earlier | {(i, 0): value for i, value in b.items()}
    # The newest value enters last, which keeps the chain of dependent operations short.
    order = sorted(row, key=lambda e: (e[2], e[1]), reverse=reverse)
    for i in sorted(b, reverse=reverse):
        for _, j, s in (e for e in order if e[0] == i):
            x[i, 0] = x[i, 0] - row[i, j, s] * x[j, abs(s)]
    return {(j, d): x[j, d - 1] for j, d in earlier}, {i: x[i, 0] for i in b}


def _distribute(row: Diagonals, b: Rows, owed: Carried, reverse: bool) -> tuple[Carried, Rows]:
    """Solve (I + triangle)^T x = b at one node: each value is taken off the later ones."""
    x = {(j, d - 1): value for (j, d), value in owed.items()}
    for j, value in b.items():
        x[j, 0] = value + x[j, 0] if (j, 0) in x else value
    for i in sorted(b, reverse=reverse):
        for _, j, s in (e for e in row if e[0] == i):
            term, to = row[i, j, s] * x[i, 0], (j, abs(s))
            x[to] = x[to] - term if to in x else -term
    return {to: x[to] for to in owed}, {i: x[i, 0] for i in b}
