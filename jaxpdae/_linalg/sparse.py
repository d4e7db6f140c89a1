"""Sparse matrices with a dense border, and solving with them.

Every solve is a Krylov iteration, which checks its own residual. Its preconditioner is either
given, or a direct solve of a slightly changed matrix, after which one or two iterations suffice.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from .._compiler.xla_workarounds import Turns
from . import krylov, multifrontal, tiles
from .solver import Factored, Solve

_NUMBERS = ("values", "right", "bottom", "corner", "copies")

_ALIKE = 2.0**14
"""Fields whose sizes are within this factor are weighed alike. The iteration gains ten digits in
the largest, which leaves the others six."""

_DIRECT, _ITERATIVE = (8, 30), (80, 500)
"""How many directions an iteration keeps, and how many it may take."""


def links_of(pattern: sparse.csr_array) -> tuple[dict[str, Any], sparse.csr_array]:
    """Return the "columns" and the "mirror" of a pattern that is made symmetric, and that too."""
    whole, size = (pattern + pattern.T).tocsr(), pattern.shape[0]
    whole.setdiag(False)
    whole.eliminate_zeros()
    whole.sort_indices()
    rows = np.repeat(np.arange(size), np.diff(whole.indptr))
    ranks = 1 + np.arange(whole.nnz) - whole.indptr[rows]
    columns = np.tile(np.arange(size), (ranks.max(initial=0) + 1, 1))
    mirror = np.arange(columns.size).reshape(columns.shape)
    columns[ranks, rows] = whole.indices
    numbered = sparse.csr_array((ranks * size + rows, whole.indices, whole.indptr), whole.shape)
    mirror[ranks, rows] = numbered.T.tocsr().sorted_indices().data
    return {"columns": columns, "mirror": mirror}, whole


def _taken(values: Array, index: Array) -> Array:
    return values.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """A map of states (rows, points), whose last rows are scalars that are repeated.

    `values[k, i]` stands in row i and column `links["columns"][k, i]`, and k = 0 is the diagonal.
    `links["mirror"]` says where the transposed entry is kept.
    """

    values: Array
    right: Array  # (scalars, unknowns): the scalars' columns
    bottom: Array  # likewise their rows
    corner: Array
    copies: Array  # the weight of the equations that keep a scalar's repeats equal to it
    links: dict[str, Any]
    sizes: Array  # (fields,) how large each is: zero if unknown, infinite for a multiplier

    def __add__(self, other: "Sparse") -> "Sparse":
        return replace(self, **{n: getattr(self, n) + getattr(other, n) for n in _NUMBERS})

    def __mul__(self, factor: Any) -> "Sparse":
        return replace(self, **{n: getattr(self, n) * factor for n in _NUMBERS})

    def with_diagonal(self, diagonal: Array) -> "Sparse":
        return replace(self, values=self.values.at[0].set(diagonal))

    def transposed(self) -> "Sparse":
        """This leaves out the repeats."""
        values = _taken(self.values, self.links["mirror"])
        return replace(
            self, values=values, right=self.bottom, bottom=self.right, corner=self.corner.T
        )

    def times(self, x: Array) -> Array:
        """Multiply by the sparse block alone."""
        return jnp.sum(self.values * _taken(x, self.links["columns"]), axis=0)

    def quick_times(self) -> Callable[[Array], Array]:
        """Return `times` for many uses. It is quicker if the links have `Diagonals`."""
        found = self.links.get("diagonals")
        return found.product(self.values) if found else self.times

    def bordered_times(self, both: Array, times: Any = None) -> Array:
        x, s = jnp.split(both, [self.values.shape[1]])
        inner = (times or self.times)(x)
        if not len(s):
            return inner
        return jnp.concatenate(
            [inner + _dot(s, self.right), _dot(self.bottom, x) + _dot(self.corner, s)]
        )

    def __matmul__(self, state: Array) -> Array:
        n, size = len(state) - len(self.corner), self.values.shape[1]
        found = self.bordered_times(jnp.concatenate([state[:n].ravel(), state[n:, 0]]))
        scalars = [found[size:, None], self.copies * (state[n:, 1:] - state[n:, :1])]
        return jnp.concatenate([found[:size].reshape(n, -1), jnp.concatenate(scalars, axis=1)])

    def schur_diagonal(self, among: Any = True) -> Array:
        """Return what eliminating the neighbours by their diagonals alone adds to a diagonal.

        `among` says for each unknown whether it may be eliminated.
        """
        pivots = _taken(self.values[0] * among, self.links["columns"][1:])
        ways = self.values[1:] * self.transposed().values[1:]
        return -jnp.sum(jnp.where(pivots != 0, ways / jnp.where(pivots != 0, pivots, 1), 0), axis=0)


def _field_scales(matrix: Sparse) -> Array:
    """Return for each unknown its field's size beside the largest field's, in powers of `_ALIKE`.

    A field counts as large as it is, or as large as the others' terms in its equation make it.
    """
    count, entries = len(matrix.sizes), jnp.abs(matrix.values)
    if count == 1:
        return jnp.ones_like(entries[0])
    points = entries.shape[1] // count
    fields = matrix.links["columns"] // points
    sizes = jnp.where(jnp.isfinite(matrix.sizes), matrix.sizes, 0)
    is_own = fields == fields[:1]
    others = jnp.sum(jnp.where(is_own, 0, entries * _taken(sizes, fields)), axis=0)
    own = jnp.sum(jnp.where(is_own & (others > 0)[None], entries, 0), axis=0)
    others, own = (a.reshape(count, points).sum(axis=1) for a in (others, own))
    sizes = jnp.maximum(sizes, jnp.where(own > 0, others / own, 0))
    sizes = jnp.where(jnp.isfinite(matrix.sizes), sizes, 0)
    powers = jnp.ceil(jnp.log(sizes / sizes.max()) / np.log(_ALIKE).item())
    # The squares of the weighted residuals must not overflow.
    least = float(jnp.finfo(entries.dtype).tiny) ** 0.25
    return jnp.repeat(jnp.where(sizes > 0, jnp.maximum(_ALIKE**powers, least), 1), points)


def _balanced(matrix: Sparse) -> tuple[Array, Array]:
    """Return scales for the rows and the columns that bring each one's largest entry near 1."""

    def scale(values: Array) -> Array:
        return 1 / jnp.where(values > 0, values, 1)

    sizes, columns = jnp.abs(matrix.values), matrix.links["columns"]
    # A multiplier is as large as what it constrains makes it, whatever rows merely copy it.
    mirrored = jnp.where((sizes > 0) | (sizes[:1] > 0), _taken(sizes, matrix.links["mirror"]), 0)

    def improve(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        row = scale(jnp.max(sizes * _taken(scales[1], columns), axis=0))
        return row, jnp.sqrt(scales[1] * scale(jnp.max(mirrored * _taken(row, columns), axis=0)))

    row, column = lax.fori_loop(0, 4, improve, (jnp.ones_like(sizes[0]), _field_scales(matrix)))
    own = jnp.abs(jnp.diag(matrix.corner))
    more_rows = scale(_dot(jnp.abs(matrix.bottom), column) + own)
    more_columns = scale(_dot(jnp.abs(matrix.right), row) + own * more_rows)
    return jnp.concatenate([row, more_rows]), jnp.concatenate([column, more_columns])


def _direct(
    matrix: Sparse, free: np.ndarray | None, turns: Turns, scales: Array, columns: Array
) -> Solve:
    """Factor the sparse block, made regular in each part that elimination meets.

    A constraint has a zero on the diagonal, and the rows in `free` leave a constant undetermined.
    """
    hair = jnp.finfo(scales.dtype).eps ** 0.4  # where its own error equals that of rounding
    diagonal, schur = matrix.values[0], matrix.schur_diagonal()
    diagonal = diagonal if free is None else jnp.where(free, diagonal * (1 + hair), diagonal)
    diagonal = jnp.where(
        jnp.abs(diagonal) < hair * jnp.abs(schur), diagonal + hair * schur, diagonal
    )
    # A constraint may reach its multiplier only through several neighbours, as at a clamped edge.
    diagonal = jnp.where(diagonal == 0, hair / (scales * columns), diagonal)
    plan = matrix.links["fronts"]
    values = turns.wait(matrix.with_diagonal(diagonal).values * scales[None])
    factors = multifrontal.factor(values, plan)
    turns.done(factors)

    def solve(rhs: Array, transposed: bool) -> Array:
        if transposed:
            return scales * tiles.solve(factors, plan.tiling, rhs, True)
        return tiles.solve(factors, plan.tiling, scales * rhs, False)

    return solve


def _bordered(matrix: Sparse, inner: Solve) -> Solve:
    if not len(matrix.corner):
        return inner
    responses = lax.map(lambda column: inner(column, False), matrix.right)
    inverse = jnp.linalg.inv(matrix.corner - _dot(matrix.bottom, responses.T))

    def solve(both: Array, transposed: bool) -> Array:
        rhs, numbers = jnp.split(both, [matrix.values.shape[1]])
        if transposed:
            s = _dot(inverse.T, numbers - _dot(responses, rhs))
            return jnp.concatenate([inner(rhs - _dot(s, matrix.bottom), True), s])
        x = inner(rhs, False)
        s = _dot(inverse, numbers - _dot(matrix.bottom, x))
        return jnp.concatenate([x - _dot(s, responses), s])

    return solve


class Inverse:
    """About the inverse of one matrix, by which that and others near it are solved."""

    def __init__(
        self,
        given: Sparse,
        turns: Turns,
        free: np.ndarray | None = None,
        near: Callable[[Sparse], Solve] | None = None,
    ) -> None:
        """`near` makes an approximate inverse of the sparse block; without it, that is factored.

        Matrices that could be factored at the same time must share their `turns`.
        """
        matrix = lax.stop_gradient(given)
        self._scales, self._limits = _balanced(matrix), _ITERATIVE if near else _DIRECT
        own = (a[: matrix.values.shape[1]] for a in self._scales)
        self.roughly = _bordered(
            matrix, near(matrix) if near else _direct(matrix, free, turns, *own)
        )

    def of(self, given: Sparse, accuracy: Any = None) -> Factored:
        """Return solves with a matrix. Only a caller that corrects them gives an `accuracy`."""
        matrix = lax.stop_gradient(given)
        size = matrix.values.shape[1]

        def apply(state: Array, transposed: bool) -> Array:
            state = state.astype(matrix.values.dtype)
            n = len(state) - len(matrix.corner)
            numbers = state[n:].sum(axis=1) if transposed else state[n:, 0]
            turned = matrix.transposed() if transposed else matrix
            found = krylov.iterate(
                partial(turned.bordered_times, times=turned.quick_times()),
                partial(self.roughly, transposed=transposed),  # type: ignore[call-arg]
                jnp.concatenate([state[:n].ravel(), numbers]),
                (self._scales[transposed], self._scales[not transposed]),
                *self._limits,
                accuracy,
            )
            repeats = state[n:, 1:] / matrix.copies + (0 if transposed else found[size:, None])
            scalars = jnp.concatenate([found[size:, None], repeats], axis=1)
            return jnp.concatenate([found[:size].reshape(n, -1), scalars])

        return Factored(given, apply)
