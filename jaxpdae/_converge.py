"""Refinement studies."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._accuracy import on_box
from ._accuracy.compare import counted, largest, relative, sampled
from ._accuracy.estimate import STALLED
from ._box.grid import make_nodes as box_nodes
from ._errors import AccuracyWarning, ProblemError
from ._problem.problem import Problem
from ._runs.options import Options, in_double, merged
from ._runs.planning import plan_for
from ._runs.solution import Solution
from ._solve import solve
from ._space.grid import cell_volumes, make_nodes

_LARGE = 0.02
_GRIDS = {1: (20, 40, 80, 160), 2: (16, 32, 64), 3: (8, 16, 32)}


@dataclass(frozen=True)
class Convergence:
    """Each field's errors on finer and finer grids.

    They are measured against `[exact]` where the problem has it for all fields, and otherwise
    against the next finer grid, which leaves the finest without one. `errors` are those at the last
    time, in the grid's L2 norm. `relative` are the largest over the nodes and all saved frames,
    divided by the field's size.
    """

    grids: tuple[int, ...]
    errors: dict[str, np.ndarray]
    orders: dict[str, np.ndarray]
    reference: str
    relative: dict[str, np.ndarray] = field(default_factory=dict)
    relative_orders: dict[str, np.ndarray] = field(default_factory=dict)
    complaints: tuple[str, ...] = ()
    """One for each field that does not converge."""

    @property
    def converged(self) -> bool:
        return not self.complaints

    def __str__(self) -> str:
        return "\n".join(
            [
                f"Errors against {self.reference}, with observed orders",
                *self._table(self.errors, self.orders),
                "The largest over all frames, relative to each field's size",
                *self._table(self.relative, self.relative_orders),
                *self.complaints,
            ]
        )

    def _table(self, errors: dict[str, np.ndarray], orders: dict[str, np.ndarray]) -> list[str]:
        lines = [f"{'grid':>8}" + "".join(f"{name:>12}{'order':>7}" for name in errors)]
        for k in range(len(next(iter(errors.values()), ()))):
            cells = (
                f"{values[k]:12.3e}" + _order(orders[name][k - 1] if k else np.nan)
                for name, values in errors.items()
            )
            lines.append(f"{self.grids[k]:8d}" + "".join(cells).rstrip())
        return lines


def _order(value: float) -> str:
    """An error of zero has no order."""
    return f"{value:7.2f}" if np.isfinite(value) else " " * 7


def converge(
    problem: Problem,
    params: Any = None,
    *,
    grids: Sequence[Any] | None = None,
    **options: Any,
) -> Convergence:
    """Solve on finer and finer grids, with the options of `solve`.

    The `grids` are 20, 40, 80 and 160 intervals on a line, 16, 32 and 64 in two dimensions, and 8,
    16 and 32 in three. A given `dt` belongs to the first grid and shrinks with the spacing.
    Adaptive runs use rtol = 1e-8 unless told otherwise, so that the error in space shows.
    """
    given = Options.of(options)
    known = merged(problem, given)
    box = problem._form.box
    grids = _GRIDS[len(box.spans) if box else 1] if grids is None else grids
    if "grid" in options or not hasattr(grids, "__len__") or len(grids) < 2:
        raise ProblemError("converge: give two or more grids, such as grids=[20, 40, 80].")
    if given.tol or given.estimate:
        raise ProblemError("converge: it measures the error itself. Leave out tol and estimate.")
    nodes = (box_nodes(box, grid)[0] if box else make_nodes(problem._form, grid) for grid in grids)
    counts = tuple(len(x) - 1 for x in nodes)
    if np.any(np.diff(counts) <= 0):
        raise ProblemError("converge: each grid must be finer than the one before. Sort them.")
    rtol = known.rtol or ((1e-7 if box else 1e-8) if in_double() else 1e-4)
    steps = (known.dt and known.dt * counts[0] / count for count in counts)
    given = given.but(rtol=rtol, estimate=False)  # whatever the problem's own options say
    each = [given.but(grid=grid, dt=dt) for grid, dt in zip(grids, steps, strict=True)]
    # Coarse grids are what a study is made of, and its errors say more than their warnings.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        runs = [solve(problem, params, **one.stated) for one in each]
    counts = tuple(len(run.x) - 1 for run in runs)  # elements round them up
    exact = box.exact if box else problem._form.exact
    has_exact, norms, shares = set(exact) >= set(range(len(problem.fields))), [], []
    for k, run in enumerate(runs if has_exact else runs[:-1]):
        if box:
            gaps = _gaps_in_box(problem, run, None if has_exact else runs[k + 1])
            norms.append(
                [np.sqrt(np.sum(on_box.volumes_of(run._origin.axes) * a[-1] ** 2)) for a in gaps]
            )
            shares.append([np.abs(a).max() for a in gaps] / on_box.sizes_of(runs[-1])[: len(gaps)])
            continue
        if has_exact:
            final: Any = _exact_frames(problem, run, [run.t_end])[0]
            frames = _exact_frames(problem, run, run.t)
        else:
            final, frames = runs[k + 1]._final_on(run.x), sampled(runs[k + 1], run.x)
        norms.append(np.sqrt(cell_volumes(run.x, 0) @ np.asarray(run.u_end - final) ** 2))
        mask = counted(plan_for(problem, each[k]), run)[..., : len(problem.fields)]
        shares.append(relative(largest(np.where(mask, np.asarray(run.u) - frames, 0)), runs[-1]))

    def by_field(rows: Any) -> dict[str, np.ndarray]:
        return dict(zip(problem.fields, np.transpose(rows), strict=True))

    noise = max(1e-6, 100 * rtol)
    share_of, order_of = by_field(shares), by_field(_orders(shares, counts))
    complaints = (_complaint(name, share_of[name], order_of[name], noise) for name in share_of)
    return Convergence(
        counts,
        by_field(norms),
        by_field(_orders(norms, counts)),
        "the exact solution" if has_exact else "the next finer grid",
        share_of,
        order_of,
        tuple(filter(None, complaints)),
    )


def _gaps_in_box(problem: Problem, run: Solution, finer: Solution | None) -> list[np.ndarray]:
    """Return each field's errors in the frames that were reached, without a frame at the start."""
    kept = np.isfinite(np.asarray(run.u)).reshape(len(run.t), -1).all(axis=1)
    kept[0] &= kept.sum() == 1 or run.t[0] > problem._form.t[0]
    if finer is None:
        found = on_box.exact_gaps(problem, run, run.t[kept], np.asarray(run.u)[kept])
        return [found[name] for name in run.fields]
    axes = finer._origin.axes, run._origin.axes
    return [
        (np.asarray(run[n]) - on_box.on_nodes(np.asarray(finer[n]), *axes))[kept]
        for n in run.fields
    ]


def _exact_frames(problem: Problem, solution: Solution, times: Any) -> np.ndarray:
    profiles = (problem._form.exact[j] for j in range(len(problem.fields)))
    at = jnp.asarray(times), jnp.asarray(solution.x), solution.params
    return np.stack([jax.vmap(profile, (0, None, None))(*at) for profile in profiles], axis=-1)


def _orders(errors: Any, counts: tuple[int, ...]) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return -np.diff(np.log(errors), axis=0) / np.diff(np.log(counts[: len(errors)]))[:, None]


def _complaint(name: str, shares: np.ndarray, orders: np.ndarray, noise: float) -> str | None:
    if shares[-1] > noise and len(orders) and orders[-1] < STALLED:
        cause = f"does NOT converge: its error stays at {shares[-1]:.2g} of its size"
    elif shares[-1] > _LARGE:
        cause = f"has NOT converged: its error is still {shares[-1]:.2g} of its size"
    else:
        return None
    return f"'{name}' {cause}. Try finer grids or tol, and look for a layer or a shock."
