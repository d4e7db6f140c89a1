"""The time index: pointwise from the symbol, then from the operator P with its conditions."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ...._errors import ProblemError
from ...._linalg.small import balance, pencil_index
from ...._mesh.nodes import make_axes
from ...._space.rows import INSIDE
from ...._space.symbol import Symbol
from ...._space.system import System
from .state import State, sparse

_GRIDS = (64, 256)


@dataclass(frozen=True)
class RateOperator:
    """P in P u_t = F on a grid, unknowns numbered node by node.

    It holds the mass matrix in differential rows and the Jacobian in constraint and boundary rows.
    """

    matrix: Any
    constraint_rows: np.ndarray  # (nodes, fields), boundary rows excluded
    scaled: Any
    column_scale: np.ndarray


def rate_operator(system: System, params: Any, state: State, nodes: np.ndarray) -> RateOperator:
    form, n = system.form, system.size
    if "P" not in system.cache:
        constraints = system.constraints
        if form.has_inner_axes:  # whose readings those leave out
            constraints = system.part(lambda slot, row: not row.differential)
        system.cache["P"] = jax.jit(
            lambda *at: system.equations.jacobian("ut", *at) + constraints.jacobian("u", *at)
        )
    u = state.on(nodes[:-1] if form.periodic else nodes)
    matrix = sparse(system.cache["P"](state.data(form, params, nodes), state.t, u.T), len(u))
    constraint = np.tile([not row.differential for row in system.rows.sites[INSIDE]], (len(u), 1))
    constraint[[0, -1]] = False
    # Scale by the action on a smooth function, which does not grow as the grid is refined.
    wave = np.exp(np.sin(2 * np.pi * (nodes[: len(u)] - nodes[0]) / (nodes[-1] - nodes[0]) + 1))
    action = np.abs([(matrix @ np.kron(wave, unit)).reshape(-1, n) for unit in np.eye(n)])
    size = np.quantile(action, 0.75, axis=1).T
    rows, columns = (np.tile(factor, len(u)) for factor in balance(size))
    scaled = matrix.multiply(columns[None]).tocsr()
    ends = np.r_[:n, -n:0]
    if not form.periodic:
        largest = abs(scaled[ends]).max(axis=1).toarray().ravel()
        rows[ends] = len(u) ** 0.5 / np.where(largest > 0, largest, 1.0)
    return RateOperator(matrix, constraint, scaled.multiply(rows[:, None]).tocsc(), columns)


def _factor(scaled: Any) -> Any:
    """Factor, stepping aside by rounding error if the matrix is exactly singular."""
    if not np.isfinite(scaled.data).all():
        raise ProblemError("The derivatives of the equations are not finite at that state.")
    try:
        return splu(scaled)
    except RuntimeError:
        shift = 1e-15 * abs(scaled).max() * np.random.default_rng(0).uniform(1, 2, scaled.shape[0])
        return splu((scaled + scipy.sparse.diags_array(shift)).tocsc())


def smallest_singular(operator: RateOperator) -> tuple[float, np.ndarray]:
    """Return the scaled operator's smallest singular value and its vector, by inverse iteration."""
    factors = _factor(operator.scaled)
    vector = np.random.default_rng(1).normal(size=operator.scaled.shape[0])
    for _ in range(30):
        left = factors.solve(vector / np.linalg.norm(vector), "T")
        vector = factors.solve(left / np.linalg.norm(left))
    value = 1 / float(np.linalg.norm(vector))
    vector = (vector * operator.column_scale).reshape(operator.constraint_rows.shape)
    return value, vector / vector.flat[np.argmax(np.abs(vector))]


def _response(operator: RateOperator) -> float:
    """Return the size of P^-1 on smooth data. It settles under refinement if P is regular.

    Singular values alone would not do: they fall with the grid for v = u_xx too.
    """
    nodes, n = operator.constraint_rows.shape
    s, rng = np.linspace(0, 1, nodes)[:, None], np.random.default_rng(2)
    data = sum(rng.normal(size=n) * s**k for k in range(4)) * np.sin(np.pi * s) ** 4
    solution = _factor(operator.scaled).solve((data * operator.constraint_rows).ravel())
    return float(np.sqrt(np.mean(solution**2)))


def pointwise_index(symbol: Symbol, length: float) -> tuple[int, bool, list[int]]:
    """Return the index that holds at most places (3 for higher), any doubt, and each place's."""
    found = [
        pencil_index(symbol.A[k], symbol.at(k).spatial(2.718 / length))
        for k in range(0, len(symbol.A), max(1, len(symbol.A) // 20))
    ]
    indices = [index for index, _ in found]
    index = Counter(indices).most_common(1)[0][0]
    return index, sum(doubt for _, doubt in found) > len(found) / 2, indices


def is_singular(system: System, params: Any, state: State) -> tuple[bool, bool]:
    """Say whether P with its boundary conditions is singular, and whether that is borderline.

    The test uses grids of its own, so its verdict does not depend on the user's.
    """
    coarse, fine = (
        _response(rate_operator(system, params, state, make_axes(system.form, grid)[0]))
        for grid in _GRIDS
    )
    if not fine < 1e9:
        return True, False
    # Were P singular, the discrete response would grow like 1/h^2, which is 16-fold.
    growth = fine / coarse if coarse else 1.0
    return bool(growth > 8), bool(2 < growth < 12 or growth < 0.5)
