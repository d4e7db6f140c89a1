"""A banded matrix with a border: a few dense rows and columns, one of each for every scalar.

    [ B  C ] [ x ]   [ f ]        S = E - D B^-1 C,  the Schur complement
    [ D  E ] [ s ] = [ g ]        s = S^-1 (g - D B^-1 f),  x = B^-1 f - B^-1 C s

Factoring takes one banded solve for each column of C that is not zero, so the cost stays linear in
the nodes. A state is (fields + scalars, nodes), with each scalar repeated along its row.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.segments import total
from .._compiler.xla_workarounds import largest, magnitude, reciprocal
from .banded import Banded, singular_below
from .solver import Factored, Solve, factored


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bordered:
    band: Banded
    columns: dict[int, Array]  # scalar -> (fields, nodes)
    rows: dict[tuple[int, int], Array]  # (equation of a scalar, field) -> (nodes,)
    corner: Array  # (scalars, scalars)
    anchors: tuple[int, ...] = field(default=(), metadata={"static": True})
    """Fields that the band alone may fix only up to a constant; see `_anchored`."""

    def __mul__(self, factor: Any) -> "Bordered":
        return jax.tree.map(lambda value: value * factor, self)

    def __add__(self, other: "Bordered") -> "Bordered":
        def added(a: dict, b: dict) -> dict:
            return {
                key: a[key] + b[key] if key in a and key in b else v for key, v in (a | b).items()
            }

        parts = added(self.columns, other.columns), added(self.rows, other.rows)
        return Bordered(self.band + other.band, *parts, self.corner + other.corner, self.anchors)

    def below(self, fields: Array) -> Array:
        """Return D x."""
        sums = [jnp.zeros((), fields.dtype)] * len(self.corner)
        for (i, j), row in self.rows.items():
            sums[i] = sums[i] + total(row * fields[j])
        return jnp.stack(sums)

    def __matmul__(self, state: Array) -> Array:
        fields, scalars = state[: self.band.size], state[self.band.size :, 0]
        top = sum((column * scalars[j] for j, column in self.columns.items()), self.band @ fields)
        return _joined(top, self.below(fields) + _times(self.corner, scalars))


def _joined(fields: Array, scalars: Array) -> Array:
    repeated = jnp.broadcast_to(scalars[:, None], (len(scalars), fields.shape[1]))
    return jnp.concatenate([fields, repeated])


def _times(matrix: Array, vector: Array) -> Array:
    return total(matrix * vector[None])


def _anchored(matrix: Bordered, nodes: int) -> Bordered:
    """Make the band regular where only the border does that, as a multiplier for a mean does.

    One diagonal entry is doubled, and a further scalar, equal to that unknown, takes it off again.
    """
    count, band = len(matrix.corner), matrix.band
    columns, rows = dict(matrix.columns), dict(matrix.rows)
    for k, j in enumerate(matrix.anchors, count):
        # Any inner node serves. This one is in use even if a grid fills a quarter of the arrays.
        anchor = jnp.asarray(np.arange(nodes) == max(nodes // 8, 1), matrix.corner.dtype)
        extra = band.values[band.entries.index((j, j, 0))] * anchor
        band += Banded.of({(j, j, 0): extra}, band.size, band.periodic)
        columns[k] = -extra[None] * jnp.asarray(np.arange(band.size) == j, extra.dtype)[:, None]
        rows[k, j] = anchor
    more = len(matrix.anchors)
    corner = jnp.pad(matrix.corner, (0, more)) - np.diag(np.arange(count + more) >= count)
    return replace(matrix, band=band, columns=columns, rows=rows, corner=corner)


def _inverse(matrix: Array, terms: Array, noise: float) -> Array:
    """Invert by Gauss-Jordan with row pivoting; NaN if a pivot is only the rounding of `terms`.

    LAPACK would do, but a loop that calls it cannot be compiled as one function.
    """
    size = len(matrix)
    scale = (1 / largest(terms))[:, None]
    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1) * scale
    places = jnp.arange(size)

    def clear(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        entries, bounds = (lax.dynamic_index_in_dim(a, k, 1, False) for a in carry)
        sizes = magnitude(entries)
        sizes = jnp.where((places >= k) & (sizes > noise * bounds), sizes, 0)
        best = jnp.argmax(sizes)
        order = jnp.where(places == k, best, jnp.where(places == best, k, places))
        (table, terms), entries = (a[order] for a in carry), entries[order]
        row = table[k] * jnp.where(sizes[best] > 0, reciprocal(entries[k]), jnp.nan)
        update = entries[:, None] * row[None]
        table = jnp.where((places == k)[:, None], row[None], table - update)
        return table, jnp.maximum(terms, magnitude(update[:, :size]))

    return lax.fori_loop(0, size, clear, (table, terms * scale))[0][:, size:]


def _solver(matrix: Bordered, band: Solve, count: int, nodes: int) -> Solve:
    """`count` scalars are the system's own, and any others are anchors."""
    n, size, coupled = matrix.band.size, len(matrix.corner), list(matrix.columns)
    schur, terms, solved = matrix.corner, magnitude(matrix.corner), []
    if coupled:
        columns = jnp.stack(list(matrix.columns.values())).astype(schur.dtype)
        solved = list(jnp.unstack(lax.map(lambda column: band(column, False), columns)))
    sizes = jax.tree.map(magnitude, matrix)
    for j, response in zip(coupled, solved, strict=True):
        place = jnp.asarray(np.arange(size) == j, terms.dtype)[None]
        schur = schur - matrix.below(response)[:, None] * place
        terms = terms + sizes.below(magnitude(response))[:, None] * place
    inverse = _inverse(schur, terms, singular_below(nodes, terms.dtype))

    def forward(rhs: Array) -> Array:
        fields = band(rhs[:n], False)
        scalars = _times(inverse, jnp.pad(rhs[n:, 0], (0, size - count)) - matrix.below(fields))
        for j, response in zip(coupled, solved, strict=True):
            fields = fields - response * scalars[j]
        return _joined(fields, scalars[:count])

    def backward(rhs: Array) -> Array:
        given = [*jnp.unstack(total(rhs[n:])), *[jnp.zeros((), rhs.dtype)] * (size - count)]
        for j, response in zip(coupled, solved, strict=True):
            given[j] = given[j] - total(total(response * rhs[:n]))
        scalars, fields = _times(inverse.T, jnp.stack(given)), list(jnp.unstack(rhs[:n]))
        for (i, j), row in matrix.rows.items():
            fields[j] = fields[j] - row * scalars[i]
        first = jnp.pad(scalars[:count, None], ((0, 0), (0, nodes - 1)))
        return jnp.concatenate([band(jnp.stack(fields), True), first])

    return lambda rhs, transposed: backward(rhs) if transposed else forward(rhs)


def factored_with_border(*matrices: Bordered, solver: str, once: bool = False) -> list[Factored]:
    """As `solver.factored`. The band is solved with more than once in any case."""
    nodes = len(matrices[0].band.values[0])
    fixed = [_anchored(matrix, nodes) for matrix in lax.stop_gradient(matrices)]
    bands = factored(*(matrix.band for matrix in fixed), solver=solver)
    return [
        Factored(given, _solver(matrix, band.apply, len(given.corner), nodes))
        for given, matrix, band in zip(matrices, fixed, bands, strict=True)
    ]
