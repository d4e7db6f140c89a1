"""The same run on a finer or coarser grid."""

import jax
import numpy as np

from .options import tightest_rtol
from .plan import Plan

TIGHTER = 16
"""How much tighter the tolerances are in a run whose error in time must not matter."""


def halved(edges: np.ndarray) -> np.ndarray:
    """Return the edges of cells that are each cut in two."""
    return subdivided(edges, 2 * len(edges) - 2)


def subdivided(edges: np.ndarray, count: int) -> np.ndarray:
    """Return the edges of `count` cells that are graded as these are."""
    return np.interp(np.linspace(0, len(edges) - 1, count + 1), np.arange(len(edges)), edges)


def _joined(edges: np.ndarray) -> np.ndarray:
    return np.append(edges[:-1:2], edges[-1])


def regridded(plan: Plan, level: int, tight: bool = False) -> Plan:
    """Return the plan with its cells halved `level` times, or joined in pairs if that is negative.

    A fixed step changes with them. With `tight`, adaptive steps get tighter tolerances.
    """
    kept, options = plan.cache.setdefault("regridded", {}), plan.options
    if (level, tight) not in kept:
        edges, given = tuple(x[:: plan.degree] for x in plan.axes), plan.given.but(tol=None)
        for _ in range(abs(level)):
            edges = tuple(map(halved if level > 0 else _joined, edges))
        if options.dt:
            given = given.but(dt=options.dt / 2**level)
        elif tight:
            atol = jax.tree.map(lambda atol: atol / TIGHTER, options.atol)
            given = given.but(rtol=max(options.rtol / TIGHTER, tightest_rtol()), atol=atol)
        kept[level, tight] = plan.on_cells(edges, given)
    return kept[level, tight]
