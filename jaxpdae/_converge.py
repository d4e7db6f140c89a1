"""Refinement studies."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._accuracy.compare import counted, largest, masked, relative, sampled
from ._accuracy.estimate import STALLED
from ._errors import AccuracyWarning, ProblemError
from ._mesh.cells import volumes_of
from ._mesh.nodes import MIN_INTERVALS, make_axes
from ._problem.problem import Problem
from ._runs.exact import exact_errors
from ._runs.grids import axes_for, grids_by_part
from ._runs.grids_by_part import OUTER
from ._runs.options import Options, in_double, merged
from ._runs.sampling import on_other_nodes
from ._runs.schemes import plan_for
from ._runs.solution import Solution
from ._solve import solve

_LARGE = 0.02
"""The share of a field's size above which the finest grid is said not to have converged."""

_DEFAULTS = {1: ((20, 40, 80, 160), 1e-8), 2: ((16, 32, 64), 1e-7), 3: ((8, 16, 32), 1e-7)}
"""By the number of axes: grids that take seconds, and an rtol well below the finest one's error."""

ByField = dict[str, np.ndarray]


@dataclass(frozen=True)
class Convergence:
    """Each field's errors on finer and finer grids.

    They are measured against `[exact]` where the problem has it for all fields, and otherwise
    against the next finer grid, which leaves the finest without one. `errors` are those at the last
    time, in the grid's L2 norm. `relative` are the largest over the nodes and all saved frames,
    divided by the field's size. An inner field is always measured against the next finer grid, and
    its norm is over x and the share of the way along r.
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
                if k < len(values)
                else ""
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
    Inner axes are refined in step, and reach their usual grids with the last.
    Adaptive runs use rtol = 1e-8 unless told otherwise, so that the error in space shows.
    """
    given = Options.of(options)
    known = merged(problem, given)
    form = problem._form
    default_grids, default_rtol = _DEFAULTS[len(form.spans)]
    grids = default_grids if grids is None else grids
    if "grid" in options or not hasattr(grids, "__len__") or len(grids) < 2:
        raise ProblemError("converge: give two or more grids, such as grids=[20, 40, 80].")
    if not (problem.fields or problem.inner):
        raise ProblemError("converge: it measures the fields, and there are none.")
    if given.tol or given.estimate:
        raise ProblemError("converge: it measures the error itself. Leave out tol and estimate.")
    counts = tuple(len(axes_for(problem, given.but(grid=grid))[0]) - 1 for grid in grids)
    if np.any(np.diff(counts) <= 0):
        raise ProblemError("converge: each grid must be finer than the one before. Sort them.")
    if problem.inner:
        grids = _with_inner_axes(problem, given, grids, counts)
    rtol = known.rtol or (default_rtol if in_double() else 1e-4)
    steps = (known.dt and known.dt * counts[0] / count for count in counts)
    given = given.but(rtol=rtol, estimate=False)  # whatever the problem's own options say
    each = [given.but(grid=grid, dt=dt) for grid, dt in zip(grids, steps, strict=True)]
    # Coarse grids are what a study is made of, and its errors say more than their warnings.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        runs = [solve(problem, params, **one.stated) for one in each]
    counts = tuple(run.u.shape[1] - 1 for run in runs)  # elements round them up
    masks = [counted(plan_for(problem, one), run) for one, run in zip(each, runs, strict=True)]
    has_exact = bool(problem.fields) and _exact_errors(problem, runs[0], at_end=True) is not None
    norms, shares = _of_inner_fields(runs, masks)
    if problem.fields:
        of_fields = _of_fields(problem, runs, masks, has_exact)
        norms, shares = of_fields[0] | norms, of_fields[1] | shares

    def orders(errors: ByField) -> ByField:
        return {name: _orders(own, counts) for name, own in errors.items()}

    noise, order_of = max(1e-6, 100 * rtol), orders(shares)
    complaints = (_complaint(name, shares[name], order_of[name], noise) for name in shares)
    reference = "the exact solution" if has_exact else "the next finer grid"
    if has_exact and problem.inner:
        reference += " (for inner fields, the next finer grid)"
    found = tuple(filter(None, complaints))
    return Convergence(counts, norms, orders(norms), reference, shares, order_of, found)


def _of_fields(
    problem: Problem, runs: Sequence[Solution], masks: Sequence[Any], has_exact: bool
) -> tuple[ByField, ByField]:
    """Return `Convergence.errors` and `relative` for the fields that are not on an inner axis."""
    norms, shares = [], []
    for k, run in enumerate(runs if has_exact else runs[:-1]):
        axes, atlas = run._origin.axes, run._origin.atlas
        if has_exact:
            final, frames = (_exact_errors(problem, run, at_end) for at_end in (True, False))
        elif atlas:
            final, frames = (_gaps_in_regions(run, runs[k + 1], final) for final in (True, False))
        else:
            finer = runs[k + 1]
            carried = on_other_nodes(finer.u_end, finer._origin.axes, axes, finer._origin.degree)
            final = np.asarray(run.u_end) - np.asarray(carried)
            if not np.all(run.mask):  # Beside a cut, the finer grid's nodes may be too few.
                final = np.nan_to_num(final)
            frames = np.asarray(run.u) - sampled(finer, axes)
        fields = range(len(run.fields))
        mask = masks[k][:, [atlas.quantities[j].columns[0] if atlas else j for j in fields]]
        if atlas:  # A field is NaN where it does not live.
            axes, final = (np.maximum.accumulate(run.x_end),), np.nan_to_num(final)
        norms.append(np.sqrt(volumes_of(axes).ravel() @ final.reshape(-1, len(run.fields)) ** 2))
        shares.append(relative(largest(masked(frames, mask)), runs[-1]))

    def by_field(rows: Any) -> ByField:
        return dict(zip(problem.fields, np.transpose(rows), strict=True))

    return by_field(norms), by_field(shares)


def _of_inner_fields(runs: Sequence[Solution], masks: Sequence[Any]) -> tuple[ByField, ByField]:
    """Return the same for the inner fields."""
    norms: ByField = {}
    shares: ByField = {}
    for name in runs[0].inner:
        pairs = zip(runs, runs[1:], masks, strict=False)
        norms[name], errors = np.transpose([_inner_gaps(name, *pair) for pair in pairs])
        shares[name] = errors / (np.nanmax(np.abs(runs[-1][name]), initial=0) or 1.0)
    return norms, shares


def _inner_gaps(name: str, run: Solution, finer: Solution, mask: Any) -> tuple[float, float]:
    """Return the norm of the last state less a finer run's, and the frames' largest difference."""
    atlas, squares, worst = run._atlas, 0.0, 0.0
    nodes = atlas.nodes(run._ends(final=True))
    for k, row in enumerate(atlas.named[name].sources):
        if row is None:
            continue
        group = atlas.inner_rows[row].group
        new, old = (
            (one._atlas.shares[k], list(one._atlas.inner_axes.values())[group])
            for one in (run, finer)
        )
        gaps = []
        for final in (True, False):
            own, theirs = (
                np.moveaxis(one._pieces(name, final)[k], (-2, -1), (0, 1)) for one in (run, finer)
            )
            gaps.append(own - np.asarray(on_other_nodes(theirs, old, new, 1)))
        squares += np.sum(volumes_of((nodes[k], new[1])) * gaps[0] ** 2)
        counts = mask[:, len(atlas.homes) + row]
        worst = np.nanmax(np.abs(gaps[1][..., counts]), initial=worst)
    return squares**0.5, worst


def _with_inner_axes(
    problem: Problem, given: Options, grids: Sequence[Any], counts: Sequence[int]
) -> list[Any]:
    """Refine the inner axes too, up to their usual grids, unless a grid is given by parts."""
    assert problem._form.layout is not None
    groups = zip(problem._form.layout.inner, grids_by_part(problem, given)[1:], strict=True)
    finest = {own.names[0]: len(make_axes(own.form, grid)[0]) - 1 for own, grid in groups}

    def parts(count: int) -> dict[str, int]:
        scaled = {name: round(n * count / counts[-1]) for name, n in finest.items()}
        return {OUTER: count} | {name: max(MIN_INTERVALS, n) for name, n in scaled.items()}

    pairs = zip(grids, counts, strict=True)
    return [grid if isinstance(grid, Mapping) else parts(count) for grid, count in pairs]


def _gaps_in_regions(run: Solution, finer: Solution, final: bool) -> np.ndarray:
    """Return the frames, or the last state, less a finer run's at the same shares of the way."""
    atlas, fields = run._atlas, []
    grids = list(zip(finer._atlas.shares, atlas.shares, strict=True))
    for name in run.fields:
        pieces = [
            None
            if a is None
            else np.asarray(on_other_nodes(a.T, [old], [new], finer._origin.degree)).T
            for a, (old, new) in zip(finer._pieces(name, final), grids, strict=True)
        ]
        fields.append(atlas.line(pieces))
    return np.asarray(run.u_end if final else run.u) - np.stack(fields, axis=-1)


def _exact_errors(problem: Problem, run: Solution, at_end: bool) -> Any:
    """Return the frames, or the last state, less `[exact]`; None unless that has all fields."""
    errors = exact_errors(problem, run, final=at_end)
    if not errors.keys() >= set(run.fields):
        return None
    return np.stack([errors[name] for name in run.fields], axis=-1)


def _orders(errors: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return -np.diff(np.log(errors)) / np.diff(np.log(counts[: len(errors)]))


def _complaint(name: str, shares: np.ndarray, orders: np.ndarray, noise: float) -> str | None:
    if shares[-1] > noise and len(orders) and orders[-1] < STALLED:
        cause = f"does NOT converge: its error stays at {shares[-1]:.2g} of its size"
    elif shares[-1] > _LARGE:
        cause = f"has NOT converged: its error is still {shares[-1]:.2g} of its size"
    else:
        return None
    return f"'{name}' {cause}. Try finer grids or tol, and look for a layer or a shock."
