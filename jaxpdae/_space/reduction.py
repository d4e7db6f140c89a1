"""Undo mixing: combine equations so that hidden constraints stand in rows of their own."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._linalg.small import eliminate, solve_small
from .._problem.form import Form, Point, Values, partial_derivative, replaced
from .symbol import Samples, Symbol


def _cleaned(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    return np.where(np.abs(values) > 1e3 * eps * terms, values, 0.0)


def reduce_rows(
    form: Form, samples: Samples, slot: str, prefer: list[int]
) -> tuple[Form, Samples, list[int]]:
    """Clear `slot` ("ut" or "uxx") from equations where it is a combination of the others'.

    Returns the equivalent form, its samples, and the rows that changed.
    """
    matrices = samples.equations.A if slot == "ut" else samples.equations.B
    trials = [eliminate(matrices[k], range(form.size), prefer=prefer) for k in samples.inner]
    best = max(range(len(trials)), key=lambda k: len(trials[k].pivots))
    matrix, pivots = matrices[samples.inner[best]], trials[best].pivots
    changed = [i for i in trials[best].idle_rows if matrix[i].any()]
    if not changed:
        return form, samples, []
    rows, columns = list(pivots), list(pivots.values())

    mixing = np.tile(np.eye(form.size), (len(matrices), 1, 1))
    for k, sample in enumerate(matrices):
        try:
            weights = np.linalg.solve(
                sample[np.ix_(rows, columns)].T, sample[changed][:, columns].T
            )
        except np.linalg.LinAlgError:
            continue
        terms = np.abs(weights.T) @ np.abs(sample[np.ix_(rows, columns)])
        share = np.abs(weights.T)[:, :, None] * np.abs(sample[np.ix_(rows, columns)])[None]
        used = _cleaned(share, terms[:, None] + 0 * share).any(axis=2)
        mixing[k][np.ix_(changed, rows)] = -weights.T * used
    *coefficients, values = samples.equations
    mixed = [_cleaned(mixing @ a, np.abs(mixing) @ np.abs(a)) for a in coefficients]
    needs: Any = mixing[samples.inner].any(axis=0)

    def residual(point: Point, params: Any) -> Values:
        def coefficient(j: int) -> Values:
            at = point._replace(ut=(0.0,) * form.size)
            return partial_derivative(lambda p: form.strong(p, params), at, slot, j)

        transposed = [coefficient(j) for j in columns]
        weights = solve_small(
            [[column[i] for i in rows] for column in transposed],
            [[column[i] for i in changed] for column in transposed],
        )
        result = plain = form.residual(point, params)
        if slot == "ut":
            plain = form.residual(point._replace(ut=(jnp.zeros(()),) * form.size), params)
        for c, i in enumerate(changed):
            others = sum(weights[r][c] * plain[row] for r, row in enumerate(rows) if needs[i, row])
            result = replaced(result, i, plain[i] - others)
        return result

    symbol = Symbol(*mixed, np.einsum("kij,kj->ki", mixing, values))  # type: ignore[call-arg]
    return replace(form, residual=residual), samples._replace(equations=symbol), changed
