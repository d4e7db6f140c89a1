"""Closing the equations of waves at an end: open ends, walls, and which rows to keep."""

from typing import Any

import numpy as np
import scipy.linalg

from .end_closure import End
from .structure import Structure, Waves
from .symbol import Symbol, symbols

_AT_REST = 1e-3
"""A wave this much slower than the fastest one stands still."""


def characteristics(
    mass: np.ndarray, convection: np.ndarray, differential: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return wave speeds, and for each the mix of differential rows that carries it.

    For rows that are not `differential`, `mass` holds the gradient of a pointwise constraint.
    """
    free = scipy.linalg.null_space(mass[~differential]) if not differential.all() else None
    a, c = mass[differential], convection[differential]
    a, c = (a, c) if free is None else (a @ free, c @ free)
    speeds, vectors = np.linalg.eig(np.linalg.solve(a.T, c.T))
    return speeds, vectors.T


def symbol_at_end(structure: Structure, side: int, end: End, params: Any) -> Symbol:
    """Linearise about the initial values, with prescribed fields and equations of state met."""
    samples, k, fallback = structure.samples, side - 2, structure.samples.equations.at(side - 2)
    jets, x = samples.jets.copy(), samples.x
    jets[k, 0] = np.where(np.isfinite(samples.stated[k]), samples.stated[k], jets[k, 0])
    jets[k, 0] += 1e-9 * samples.jets[k, 0] * (jets[k, 0] == 0)
    values = np.flatnonzero((end.values.sum(axis=1) == 1) & ~end.slopes.any(axis=1))
    rows = np.flatnonzero(structure.pointwise)
    fields = [*np.argmax(end.values[values], axis=1), *np.array(structure.own)[rows]]
    for _ in range(4):
        found = [a.at(k) for a in symbols(structure.original, params, structure.form.t[0], x, jets)]
        inner, conditions = found[0], found[1 + side]
        matrix = np.vstack([conditions.D[values], inner.D[rows]])[:, fields]
        defect = np.append(conditions.residual[values], inner.residual[rows])
        if not all(np.isfinite(a).all() for a in (matrix, defect, inner.A, inner.C)):
            return fallback
        if fields:
            jets[k, 0, fields] -= np.linalg.lstsq(matrix, defect, rcond=1e-300)[0]
    return inner if structure.form is structure.original else fallback


def waves_of(
    structure: Structure, symbol: Symbol, rows: list[int]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the speeds and mixes of some rows, if the fields of all others were prescribed."""
    block = np.ix_(rows, [structure.own[i] for i in rows])
    differential = structure.differential[rows]
    mass = np.where(differential[:, None], symbol.A[block], symbol.D[block])
    try:
        return characteristics(mass, symbol.C[block], differential)
    except (np.linalg.LinAlgError, ValueError):
        return None


def entering(structure: Structure, symbol: Symbol, group: Waves, side: int) -> int:
    found = waves_of(structure, symbol, list(group.rows))
    speeds = np.zeros(1) if found is None else found[0].real * (1, -1)[side]
    return int(np.sum(speeds > _AT_REST * np.abs(speeds).max()))


def _is_wall(structure: Structure, symbol: Symbol, group: Waves, fixed: list[int]) -> bool:
    """Say whether no waves are left once the fields of the rows in `fixed` are prescribed."""
    whole = waves_of(structure, symbol, list(group.rows))
    rest = waves_of(structure, symbol, [i for i in group.rows if i not in fixed])
    if whole is None or rest is None:
        return False
    # Rounding splits a double speed of zero by the root of its size.
    return bool(np.abs(rest[0]).max(initial=0.0) < _AT_REST * np.abs(whole[0]).max())


def close_waves(structure: Structure, symbol: Symbol, group: Waves, side: int, end: End) -> None:
    """Choose the rows that stand beside the conditions, as an arbitrary choice is unstable."""
    moving = [i for i in group.rows if structure.differential[i]]
    replaced = [i for i in moving if i in end.replaces]
    on_slopes = [i for i in replaced if end.slopes[end.replaces[i]].any()]
    if len(replaced) == len(on_slopes) == 1 and _pass_slope_on(
        structure, symbol, group, end, *replaced
    ):
        return
    kept = [i for i in moving if i not in replaced]
    if not (kept and replaced):
        return
    end.unsure += [end.replaces[i] for i in on_slopes]
    own_values = all(
        np.flatnonzero(end.holds(end.replaces[i])).tolist() == [structure.own[i]] for i in replaced
    )
    if own_values and not on_slopes and _is_wall(structure, symbol, group, replaced):
        return  # The other rows' fluxes are prescribed, and keeping the rows conserves them.
    found = waves_of(structure, symbol, list(group.rows))
    if found is None:
        return
    speeds, mixes = found
    outward = np.argsort(speeds.real if side == 0 else -speeds.real)[: len(kept)]
    if np.any(speeds.imag) or np.linalg.matrix_rank(mixes[outward]) < len(kept):
        return
    for i, mix in zip(kept, mixes[outward].real, strict=True):
        end.outgoing[i] = np.zeros(structure.form.size)
        end.outgoing[i][moving] = mix


def _pass_slope_on(structure: Structure, symbol: Symbol, group: Waves, end: End, i: int) -> bool:
    """Let a condition on a slope act through the equation that holds that slope.

    In sound, dx(r) = 0 makes dt(v) + dx(r) = 0 say that v keeps its value: a wall.
    """
    k, moving = end.replaces[i], [row for row in group.rows if structure.differential[row]]
    if end.values[k].any() or end.slopes[k].sum() != 1 or end.origin:
        return False
    j = int(np.argmax(end.slopes[k]))
    for row in (row for row in moving if symbol.C[row, j] != 0):
        if len(moving) == 1 or _is_wall(structure, symbol, group, [row]):
            del end.replaces[i]
            end.gives_slope[j] = k
            end.pointwise.add(row)
            return True
    return False
