"""One face for the banded solvers: a fast attempt with the pivoted solver behind it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import cyclic, pivoted, sweep, thomas
from .banded import Banded, fold, fold_vector, unfold_vector
from .kernel import unless, zeros_like

SOLVERS = ("auto", "sweep", "cyclic", "pivoted")

UNAIDED = "unaided sweep"
"""The sweep with no fallback: a bad pivot gives NaN. It halves the time to compile and to run,
and serves callers that can repeat a failed run with "sweep"."""

WRITTEN_OUT_WORK = 400
"""Multiplications a node above which the written-out sweep takes too long to compile."""

NARROW_BAND = 8
"""Scalar half bandwidth up to which the pivoted solver beats elimination by blocks."""

Solve = Callable[[Array, bool], Array]


class Factored:
    """A factored matrix. A singular one gives solutions that are not finite.

    `solver` is "sweep", "cyclic" or "pivoted". For periodic matrices and large blocks the
    sweep works in array operations. With `once`, the fallback's factors are not kept, which is
    faster for a single solve.
    """

    def __init__(self, matrix: Banded, solver: str = "sweep", once: bool = False) -> None:
        self.matrix = matrix
        self.apply = _factor(
            lax.stop_gradient(matrix), _choose(matrix, solver), once, solver != UNAIDED
        )

    def solve(self, rhs: Array) -> Array:
        """Solve A x = rhs. Derivatives of any order reuse the factors."""
        return lax.custom_linear_solve(
            self.matrix.__matmul__,
            rhs,
            lambda _, b: self.apply(b, False),
            lambda _, b: self.apply(b, True),
        )


def _choose(matrix: Banded, solver: str) -> str:
    if solver in ("cyclic", "pivoted"):
        return solver
    if matrix.written_out and not matrix.periodic:
        if sweep.plan(matrix.entries, matrix.size).work <= WRITTEN_OUT_WORK:
            matched = all((i, i, 0) in matrix.entries for i in range(matrix.size))
            return "sweep" if matched else "pivoted"
    band = (matrix.reach + 1) * matrix.size * (2 if matrix.periodic else 1)
    return "pivoted" if band <= NARROW_BAND else "blocks"


def _blocks(matrix: Banded) -> Array:
    return fold(matrix.blocks()) if matrix.periodic else matrix.blocks()


def _unfolded(solve: Callable[..., Array], factors: Any, periodic: bool) -> Solve:
    if not periodic:
        return partial(solve, factors)
    return lambda b, transposed: unfold_vector(
        solve(factors, fold_vector(b), transposed), b.shape[1]
    )


def _factor(matrix: Banded, solver: str, once: bool, aided: bool) -> Solve:
    def pivot() -> pivoted.Factors:
        return _pivot(matrix)

    if solver == "pivoted":
        return _unfolded(pivoted.solve, pivot(), matrix.periodic)
    fast: Solve
    if solver == "sweep":
        factors, safe = sweep.factor(matrix)
        layout = sweep.plan(matrix.entries, matrix.size)
        fast = partial(sweep.solve, layout, factors)
        if not (layout.lower and layout.upper):
            return fast  # triangular: nothing grows, and a zero pivot means a singular matrix
    else:
        method = cyclic if solver == "cyclic" else thomas
        blocks, safe = method.factor(_blocks(matrix))
        fast = _unfolded(method.solve, blocks, matrix.periodic)
    if not aided:
        return lambda rhs, transposed: jnp.where(safe, fast(rhs, transposed), jnp.nan)
    kept = None if once else unless(safe, zeros_like(jax.eval_shape(pivot)), pivot)

    def solve(rhs: Array, transposed: bool) -> Array:
        def repair() -> Array:
            factors = pivot() if kept is None else kept
            return _unfolded(pivoted.solve, factors, matrix.periodic)(rhs, transposed)

        return unless(safe, fast(rhs, transposed), repair)

    return solve


@jax.jit
def _pivot(matrix: Banded) -> pivoted.Factors:
    return pivoted.factor(_blocks(matrix))
