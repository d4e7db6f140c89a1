"""One face for the banded solvers: a fast attempt with the pivoted solver behind it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.xla_workarounds import repair_if_needed, zeros_like
from . import cyclic, pivoted, reacting, thomas, unpivoted
from .banded import Banded, fold, fold_vector, unfold_vector
from .fill import plan
from .in_lanes import deferred_solve
from .unfolding import on_stacked, unfolded

SOLVERS = ("auto", "sweep", "cyclic", "pivoted")

NO_PIVOT_FALLBACK = "sweep without fallback"
"""The sweep with no fallback: a bad pivot gives NaN. It halves the time to compile and to run,
and serves callers that can repeat a failed run with "sweep"."""

WITHOUT_FALLBACK = {"sweep": NO_PIVOT_FALLBACK, "cyclic": "cyclic without fallback"}
"""The same for each solver that has one. A GPU would wait for the host at each of its guards."""

STREAMED = "streamed"
"""Only marks each solve, in a function that is traced for `in_lanes.Streamed`."""

WRITTEN_OUT_WORK = 400
"""Multiplications a node above which the written-out sweep takes too long to compile."""

NARROW_BAND = 8
"""Scalar half bandwidth up to which the pivoted solver beats elimination by blocks."""

Solve = Callable[[Array, bool], Array]


class Factored(NamedTuple):
    """A factored matrix. A singular one gives solutions that are not finite."""

    matrix: Any  # banded, with or without a border
    apply: Solve
    """(rhs, transposed) -> solution, without derivatives."""

    def solve(self, rhs: Array) -> Array:
        """Solve A x = rhs. Derivatives of any order reuse the factors."""
        return lax.custom_linear_solve(
            self.matrix.__matmul__,
            rhs,
            lambda _, b: self.apply(b, False),
            lambda _, b: self.apply(b, True),
        )


class _Deferred(Factored):
    def solve(self, rhs: Array) -> Array:
        return deferred_solve(self.matrix, rhs)


def factored(*matrices: Banded, solver: str, once: bool = False) -> list[Factored]:
    """Factor matrices of the same nodes, which is faster together than one by one.

    `solver` is "sweep", "cyclic" or "pivoted". For periodic matrices and large blocks the
    sweep works in array operations. With `once`, the fallback's factors are not kept, which is
    faster for a single solve.
    """
    if solver == STREAMED:
        return [_Deferred(matrix, NotImplemented) for matrix in matrices]
    fixed = lax.stop_gradient(matrices)
    if matrices[0].homes:
        found = zip(
            matrices, factored(*map(unfolded, fixed), solver=solver, once=once), strict=True
        )
        return [Factored(given, on_stacked(given, own.apply)) for given, own in found]
    ways = [_choose(matrix, solver) for matrix in fixed]
    swept = iter(
        unpivoted.factor([m for m, way in zip(fixed, ways, strict=True) if way == "sweep"])
    )
    results = []
    for given, matrix, way in zip(matrices, fixed, ways, strict=True):
        solve, safe = _swept(matrix, *next(swept)) if way == "sweep" else _by_blocks(matrix, way)
        if safe is not None:
            solve = (
                _failing(solve, safe)
                if solver in WITHOUT_FALLBACK.values()
                else _with_fallback(solve, safe, matrix, once)
            )
        results.append(Factored(given, solve))
    return results


def _choose(matrix: Banded, solver: str) -> str:
    if solver in ("cyclic", "pivoted"):
        return solver
    matched = all((i, i, 0) in matrix.entries for i in range(matrix.size))
    if solver == WITHOUT_FALLBACK["cyclic"]:
        return "cyclic in order" if matched else "cyclic"
    if matrix.written_out and not matrix.periodic:
        if plan(matrix.entries, matrix.size).work <= WRITTEN_OUT_WORK:
            return "sweep" if matched else "pivoted"
    if matrix.size > 2 and reacting.suits(matrix):
        return "reacting"
    band = (matrix.reach + 1) * matrix.size * (2 if matrix.periodic else 1)
    return "pivoted" if band <= NARROW_BAND else "blocks"


def _blocks(matrix: Banded) -> Array:
    return fold(matrix.blocks()) if matrix.periodic else matrix.blocks()


def _of_ring(solve: Callable[..., Array], factors: Any, periodic: bool) -> Solve:
    if not periodic:
        return partial(solve, factors)
    return lambda b, transposed: unfold_vector(
        solve(factors, fold_vector(b), transposed), b.shape[1]
    )


def _swept(matrix: Banded, factors: unpivoted.Factors, safe: Array) -> tuple[Solve, Array | None]:
    layout = plan(matrix.entries, matrix.size)
    # In a triangle nothing grows, and a zero pivot means a singular matrix.
    return partial(
        unpivoted.solve, layout, factors
    ), safe if layout.lower and layout.upper else None


def _by_blocks(matrix: Banded, way: str) -> tuple[Solve, Array | None]:
    if way == "pivoted":
        return _of_ring(pivoted.solve, _pivot(matrix), matrix.periodic), None
    if way == "reacting":
        factors, safe = reacting.factor(matrix)
        return partial(reacting.solve, factors), safe
    if way == "blocks":
        blocks, safe = thomas.factor(_blocks(matrix))
        return _of_ring(thomas.solve, blocks, matrix.periodic), safe
    levels, safe = cyclic.factor(_folded(matrix), pivoting=way == "cyclic")
    return _of_ring(cyclic.solve, levels, matrix.periodic), safe


def _folded(matrix: Banded) -> Banded:
    if not matrix.periodic:
        return matrix
    blocks = _blocks(matrix)
    entries = tuple((i, j, s - matrix.reach) for s, i, j in np.ndindex(blocks.shape[:3]))
    return Banded(blocks.reshape(len(entries), -1), entries, 2 * matrix.size)


def _failing(fast: Solve, safe: Array) -> Solve:
    return lambda rhs, transposed: fast(jnp.where(safe, rhs, jnp.nan), transposed)


def _with_fallback(fast: Solve, safe: Array, matrix: Banded, once: bool) -> Solve:
    def pivot() -> pivoted.Factors:
        return _pivot(matrix)

    # No pivoting mends a matrix that is not finite. A member of a batch has one once it has failed
    # or finished, and would send all the others through the slow solver with it.
    safe |= ~jnp.isfinite(sum(jnp.abs(part).max() for part in jax.tree.leaves(matrix)))
    kept = None if once else repair_if_needed(safe, zeros_like(jax.eval_shape(pivot)), pivot)

    def solve(rhs: Array, transposed: bool) -> Array:
        def repair() -> Array:
            factors = pivot() if kept is None else kept
            return _of_ring(pivoted.solve, factors, matrix.periodic)(rhs, transposed)

        return repair_if_needed(safe, fast(rhs, transposed), repair)

    return solve


@jax.jit
def _pivot(matrix: Banded) -> pivoted.Factors:
    return pivoted.factor(_blocks(matrix))
