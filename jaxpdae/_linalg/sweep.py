"""Unpivoted LU along the nodes, written out entry by entry so that zeros cost nothing.

Fields that do not depend on each other both ways are solved one after another, as smaller
systems. Each is factored as A = diag(pivot) (I + L) (I + U).
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .banded import Banded, Entry, shift
from .graphs import components
from .kernel import magnitude, one_kernel, opaque, reciprocal, singular_below

Diagonals = dict[Entry, Array]
Rows = dict[int, Array]


@dataclass(frozen=True)
class Plan:
    """The symbolic factorisation of a pattern."""

    levels: tuple[tuple[int, ...], ...]  # fields that can be solved together, in order
    coupling: tuple[Entry, ...]  # entries that point to an earlier level
    lower: tuple[Entry, ...]  # with fill, in the order of elimination
    upper: tuple[Entry, ...]
    work: int  # multiplications a node


class Factors(NamedTuple):
    inverse: dict[int, Array]
    lower: Diagonals
    upper: Diagonals
    coupling: Diagonals


@cache
def plan(entries: tuple[Entry, ...], size: int) -> Plan:
    edges = np.zeros((size, size), dtype=bool)
    for i, j, _ in entries:
        edges[i, j] = True
    group_of: dict[int, tuple[int, ...]] = {}
    depth: dict[int, int] = {}
    for group in components(edges):
        needs = [j for i in group for j in np.flatnonzero(edges[i]).tolist() if j not in group]
        level = 1 + max((depth[j] for j in needs), default=-1)
        for i in group:
            group_of[i], depth[i] = group, level

    filled = {(i, j, s) for i, j, s in entries if j in group_of[i]}
    coupling = tuple(e for e in entries if e not in filled)
    while True:
        lower = sorted((e for e in filled if _before(e)), key=lambda e: (e[0], e[2], e[1]))
        upper = sorted(e for e in filled if not _before(e) and e != (e[0], e[0], 0))
        products = [(i, k, s + r) for i, j, s in lower for row, k, r in upper if row == j]
        if filled.issuperset(products):
            break
        filled.update(products)
    count = max(depth.values()) + 1
    levels = tuple(tuple(i for i in range(size) if depth[i] == d) for d in range(count))
    return Plan(levels, coupling, tuple(lower), tuple(upper), len(products) + len(filled))


def _before(entry: Entry) -> bool:
    i, j, s = entry
    return (s, j) < (0, i)


def factor(matrix: Banded) -> tuple[Factors, Array]:
    """Return the factors, and whether every pivot was safe. The main diagonal must be there."""
    layout = plan(matrix.entries, matrix.size)
    given = matrix.diagonals()
    coupling = {entry: given.pop(entry) for entry in layout.coupling}
    swept = sorted({i for i, _, _ in layout.lower + layout.upper})
    inverse = {i: reciprocal(given[i, i, 0]) for i in range(matrix.size) if i not in swept}
    if not swept:
        return Factors(inverse, {}, {}, coupling), jnp.array(True)
    rows = {entry: value for entry, value in given.items() if entry[0] in swept}
    safe, (pivots, lower, upper) = one_kernel(lambda a: _eliminate(layout, swept, a), opaque(rows))
    return Factors(inverse | pivots, lower, upper, coupling), safe


def _eliminate(
    layout: Plan, fields: list[int], diagonals: Diagonals
) -> tuple[Array, tuple[dict[int, Array], Diagonals, Diagonals]]:
    sample = next(iter(diagonals.values()))
    zero = jnp.zeros((), sample.dtype)
    growth_limit = float(jnp.finfo(sample.dtype).eps) ** -0.3
    noise = singular_below(len(sample), sample.dtype)
    memory = max((-s for _, _, s in layout.lower), default=0)

    def node(carry: tuple[Array, list[Diagonals]], given: Diagonals) -> tuple[tuple, tuple]:
        safe, earlier = carry
        inverse: dict[int, Array] = {}
        lower: Diagonals = {}
        upper: Diagonals = {}
        row = dict(given)
        for i in fields:
            original, growth = magnitude(given[i, i, 0]), magnitude(zero)
            before = [e for e in layout.lower if e[0] == i]
            for _, j, s in before:
                for (pivot_row, k, r), value in (earlier[-s - 1] if s else upper).items():
                    if pivot_row == j:
                        term, target = row[i, j, s] * value, (i, k, s + r)
                        row[target] = row[target] - term if target in row else -term
                        if target == (i, i, 0):
                            growth = growth + magnitude(term)
            # Both tests compare terms of one diagonal entry, so units do not matter.
            safe &= (growth <= growth_limit * original) & (magnitude(row[i, i, 0]) > noise * growth)
            inverse[i] = reciprocal(row[i, i, 0])
            lower |= {e: row[e] * inverse[i] for e in before}
            upper |= {e: row[e] * inverse[i] for e in layout.upper if e[0] == i}
        return (safe, [upper, *earlier][:memory]), (inverse, lower, upper)

    start = (jnp.array(True), [dict.fromkeys(layout.upper, zero)] * memory)
    (safe, _), factors = lax.scan(node, start, diagonals)
    return safe, factors


def solve(layout: Plan, factors: Factors, rhs: Array, transposed: bool = False) -> Array:
    given = jnp.unstack(rhs)
    known: dict[int, Array] = {}
    for fields in layout.levels[::-1] if transposed else layout.levels:
        part = {i: given[i] for i in fields}
        for (i, j, s), value in factors.coupling.items():
            if transposed and j in fields:
                part[j] = part[j] - shift(value * known[i], -s)
            elif not transposed and i in fields:
                part[i] = part[i] - value * shift(known[j], s)
        if not transposed:
            part = {i: value * factors.inverse[i] for i, value in part.items()}
        down = {e: value for e, value in factors.lower.items() if e[0] in fields}
        up = {e: value for e, value in factors.upper.items() if e[0] in fields}
        if down or up:
            linked = {k: part[k] for i, j, _ in down | up for k in (i, j)}
            both = _there_and_back_transposed if transposed else _there_and_back
            part |= one_kernel(both, down, up, opaque(linked))
        if transposed:
            part = {i: value * factors.inverse[i] for i, value in part.items()}
        known |= part
    return jnp.stack([known[i] for i in range(len(rhs))])


def _there_and_back(lower: Diagonals, upper: Diagonals, rhs: Rows) -> Rows:
    return _substitute(upper, _substitute(lower, rhs, reverse=False), reverse=True)


def _there_and_back_transposed(lower: Diagonals, upper: Diagonals, rhs: Rows) -> Rows:
    return _distribute(lower, _distribute(upper, rhs, reverse=False), reverse=True)


def _substitute(triangle: Diagonals, rhs: Rows, reverse: bool) -> Rows:
    """Solve (I + triangle) x = rhs."""
    if not triangle:
        return rhs
    memory = max(abs(s) for _, _, s in triangle)
    # The newest value enters last, which keeps the chain of dependent operations short.
    order = sorted(triangle, key=lambda e: (e[2], e[1]), reverse=reverse)

    def node(earlier: list[Rows], given: tuple) -> tuple[list, Rows]:
        coefficients, x = given[0], dict(given[1])
        for i in sorted(x, reverse=reverse):
            for _, j, s in (e for e in order if e[0] == i):
                x[i] = x[i] - coefficients[i, j, s] * (earlier[abs(s) - 1] if s else x)[j]
        return [x, *earlier][:memory], x

    zeros = {i: jnp.zeros((), value.dtype) for i, value in rhs.items()}
    return lax.scan(node, [zeros] * memory, (triangle, rhs), reverse=reverse)[1]


def _distribute(triangle: Diagonals, rhs: Rows, reverse: bool) -> Rows:
    """Solve (I + triangle)^T x = rhs: each value, once known, is taken off the later ones."""
    if not triangle:
        return rhs
    targets = {(j, d) for _, j, s in triangle for d in range(1, abs(s) + 1)}

    def node(owed: dict[tuple[int, int], Array], given: tuple) -> tuple[dict, Rows]:
        coefficients = given[0]
        sums = {(j, d - 1): value for (j, d), value in owed.items()}
        for j, value in given[1].items():
            sums[j, 0] = value + sums[j, 0] if (j, 0) in sums else value
        for i in sorted(rhs, reverse=reverse):
            for _, j, s in (e for e in triangle if e[0] == i):
                term, to = coefficients[i, j, s] * sums[i, 0], (j, abs(s))
                sums[to] = sums[to] - term if to in sums else -term
        return {to: sums[to] for to in targets}, {i: sums[i, 0] for i in rhs}

    zeros = {(j, d): jnp.zeros((), rhs[j].dtype) for j, d in targets}
    return lax.scan(node, zeros, (triangle, rhs), reverse=reverse)[1]
