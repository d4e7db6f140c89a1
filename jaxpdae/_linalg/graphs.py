"""Orderings and matchings of small sparsity patterns."""

import numpy as np


def reachable(edges: np.ndarray) -> np.ndarray:
    """Return the reflexive, transitive closure of a square boolean matrix."""
    closure = edges | np.eye(len(edges), dtype=bool)
    for k in range(len(edges)):
        closure |= np.outer(closure[:, k], closure[k])
    return closure


def components(edges: np.ndarray) -> list[tuple[int, ...]]:
    """Return the strongly connected components, each after those it points to."""
    closure = reachable(edges)
    found = {tuple(np.flatnonzero(row).tolist()) for row in closure & closure.T}
    return sorted(found, key=lambda group: (closure[group[0]].sum(), group))


def _forced(weight: np.ndarray) -> dict[int, int] | None:
    """Return the one way to give every row its heaviest column, if that is plain to see."""
    best = np.isfinite(weight) & (weight == weight.max(axis=1, keepdims=True))
    found = {}
    while len(rows := np.flatnonzero(best.sum(axis=1) == 1)):
        found[int(rows[0])] = column = int(np.argmax(best[rows[0]]))
        best[:, column] = False
    return dict(sorted(found.items())) if len(found) == len(weight) else None


def best_matching(weight: np.ndarray) -> dict[int, int]:
    """Match rows to columns: as many as possible, then the heaviest. -inf forbids a pair."""
    allowed = np.isfinite(weight)
    if not allowed.any():
        return {}
    if (found := _forced(weight)) is not None:
        return found
    from scipy.optimize import linear_sum_assignment  # which takes half a second

    bonus = 1 + 2 * np.abs(weight[allowed]).sum()
    rows, columns = linear_sum_assignment(np.where(allowed, weight + bonus, 0), maximize=True)
    return {int(i): int(j) for i, j in zip(rows, columns, strict=True) if allowed[i, j]}


def is_regular(pattern: np.ndarray) -> bool:
    """Say whether a square matrix with this pattern of nonzeros is regular for generic entries."""
    if pattern.diagonal().all():
        return True
    return len(best_matching(np.where(pattern, 0.0, -np.inf))) == len(pattern)
