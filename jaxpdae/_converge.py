"""Refinement studies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from ._errors import ProblemError
from ._problem.problem import Problem
from ._solve import solve
from ._solving.options import in_double, merged
from ._solving.solution import Solution
from ._space.grid import cell_volumes, make_nodes


@dataclass(frozen=True)
class Convergence:
    """Errors at the last time, in the grid's L2 norm, for each field.

    They are measured against `[exact]` where the problem has it for all fields, and otherwise
    against the next finer grid, which leaves the finest without one.
    """

    grids: tuple[int, ...]
    errors: dict[str, np.ndarray]
    orders: dict[str, np.ndarray]
    reference: str

    def __str__(self) -> str:
        lines = [f"Errors against {self.reference}, with observed orders"]
        lines.append(f"{'grid':>8}" + "".join(f"{name:>12}{'order':>7}" for name in self.errors))
        for k in range(len(next(iter(self.errors.values())))):
            cells = (
                f"{errors[k]:12.3e}" + _order(self.orders[name][k - 1] if k else np.nan)
                for name, errors in self.errors.items()
            )
            lines.append(f"{self.grids[k]:8d}" + "".join(cells).rstrip())
        return "\n".join(lines)


def _order(value: float) -> str:
    """An error of zero has no order."""
    return f"{value:7.2f}" if np.isfinite(value) else " " * 7


def exact_values(problem: Problem, solution: Solution) -> dict[str, np.ndarray]:
    """Return the fields of `[exact]` at the end of a run."""
    x = jnp.asarray(solution.x)
    return {
        problem.fields[j]: np.asarray(profile(solution.t_end, x, solution.params))
        for j, profile in problem._form.exact.items()
    }


def converge(
    problem: Problem,
    params: Any = None,
    *,
    grids: Sequence[Any] = (20, 40, 80, 160),
    **options: Any,
) -> Convergence:
    """Solve on finer and finer grids, with the options of `solve`.

    A given `dt` belongs to the first grid and shrinks with the spacing. Adaptive runs use
    rtol = 1e-8 unless told otherwise, so that the error in space shows.
    """
    known = merged(problem, options)
    if "grid" in options or not hasattr(grids, "__len__") or len(grids) < 2:
        raise ProblemError("converge: give two or more grids, such as grids=[20, 40, 80].")
    counts = tuple(len(make_nodes(problem._form, grid)) - 1 for grid in grids)
    if np.any(np.diff(counts) <= 0):
        raise ProblemError("converge: each grid must be finer than the one before. Sort them.")
    options["rtol"] = known["rtol"] or (1e-8 if in_double() else 1e-4)
    options.setdefault("times", [problem._form.t[1]])
    runs = [
        solve(
            problem,
            params,
            **options | {"grid": grid, "dt": known["dt"] and known["dt"] * counts[0] / count},
        )
        for grid, count in zip(grids, counts, strict=True)
    ]
    has_exact = len(problem._form.exact) == len(problem.fields)
    norms = []
    for k, run in enumerate(runs if has_exact else runs[:-1]):
        if has_exact:
            exact = exact_values(problem, run)
            reference: Any = np.stack([exact[name] for name in problem.fields], axis=1)
        else:
            reference = runs[k + 1]._final_on(run.x)
        norms.append(np.sqrt(cell_volumes(run.x, 0) @ np.asarray(run.u_end - reference) ** 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        orders = -np.diff(np.log(norms), axis=0) / np.diff(np.log(counts[: len(norms)]))[:, None]
    return Convergence(
        counts,
        dict(zip(problem.fields, np.transpose(norms), strict=True)),
        dict(zip(problem.fields, orders.T, strict=True)),
        "the exact solution" if has_exact else "the next finer grid",
    )
