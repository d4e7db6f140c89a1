"""The public `fit`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._accuracy.tolerance import meeting_tol
from .._compiler.disk_cache import compiling
from .._errors import ProblemError, SolveError, quoted
from .._files.progress import progress_bar
from .._graph.nodes import AXES
from .._problem.parameters import overridden
from .._problem.problem import Problem
from .._runs.diagnostics import announce, worded
from .._runs.execution import strongly_typed
from .._runs.options import Options, in_double, merged, positive
from .._runs.plan import Plan
from .._runs.regridding import regridded
from .._runs.schemes import plan_for
from .._solve import solve
from .misfit import Misfit
from .observations import read_observations
from .optimizers import descend, levenberg_marquardt
from .result import Experiment, Fit
from .uncertainty import uncertainty
from .unknowns import Unknowns

_LARGEST_JACOBIAN = 200
"""Unknowns beyond which no standard errors are computed after an optax run."""

_ROUGH_TOLERANCE = 1e-2
"""The rtol of the solves that lead from the start to near the optimum."""


def fit(
    problem: Problem,
    data: Any,
    start: Any,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    log: Any = None,
    optimizer: Any = None,
    iterations: int | None = None,
    params: Any = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    reading: Mapping[str, Any] | None = None,
    check_grid: bool = True,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Find the parameters that fit measurements best, by least squares.

    Args:
        data: a path, or a mapping, data frame or xarray dataset with the columns t, x, fields,
            scalars or outputs, and optional `<name>_sigma`; or a list of those, or of
            `Experiment`s, that share the parameters.
        start: the parameters to fit, with starting values; a list gives several starts.
        bounds: (low, high) by name; None is no bound.
        log: the names to fit on a log scale, or True for all.
        optimizer: an optax optimiser, in place of Levenberg-Marquardt.
        iterations: at most this many (100, or 1000 for optax).
        params: overrides of the parameters that are not fitted.
        columns: the headings of any names that the data call otherwise, as {"x": "Depth"}; a
            list of headings gives replicates.
        reading: settles what the data leave open, as {"units": {"t": "min"}, "decimal": ","}. The
            other keys are "origin", "time_format", "missing", "skip", "where", "comment" and
            "sheet".
        check_grid: solve once on a grid twice as fine, and warn if the estimates would move.
        progress: show a bar; by default on a terminal.
        options: those of `solve`, except `times`.
    """
    stated = Options.of(options)
    tol = merged(problem, stated).tol
    if stated.estimate:
        raise ProblemError("fit: it has its own estimate, `grid_shift`. Leave out 'estimate'.")
    if "times" in options:
        raise ProblemError("fit: the times come from the data. Leave out 'times'.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ProblemError("optimizer: expected an optax optimiser, such as optax.adam(0.01).")
    limit = 1000 if optimizer else 100
    limit = limit if iterations is None else int(positive("iterations", iterations))
    unknowns = Unknowns(problem, start, bounds, log)
    given = data if isinstance(data, list | tuple) and data else [data]
    experiments = [one if isinstance(one, Experiment) else Experiment(one) for one in given]
    problems = [one.problem or problem for one in experiments]
    if len({len(p._form.spans) for p in problems}) > 1:
        raise ProblemError(
            "fit: the experiments must all have the same number of space dimensions."
        )
    steady = [merged(p, stated).steady for p in problems]
    seen = [
        read_observations(one.data, p._form, at_rest, columns, _reading(reading, one))
        for one, p, at_rest in zip(experiments, problems, steady, strict=True)
    ]
    fixed = [_fixed(p, params, one, unknowns) for one, p in zip(experiments, problems, strict=True)]
    setups = [
        (p, stated if at_rest else stated.but(times=np.unique(o.t)))
        for p, o, at_rest in zip(problems, seen, steady, strict=True)
    ]
    announce(doubt for one in seen for doubt in one.account.doubts)
    plans, _ = _plans(setups, fixed, unknowns, unknowns.starts[0])
    unstated = np.isnan(np.concatenate([o.sigma for o in seen]))
    if unstated.any() and not unstated.all():
        raise ProblemError("data: give standard deviations for every experiment, or for none.")

    def misfit_of(plans: list[Plan], with_fallback: bool) -> Misfit:
        return Misfit(plans, unknowns, fixed, seen, with_fallback)

    def searched(plans: list[Plan], starts: np.ndarray) -> tuple[Misfit, Any]:
        for with_fallback in (optimizer is not None, True):
            misfit = misfit_of(plans, with_fallback)
            search = _searched(misfit, plans, unknowns, starts, optimizer, limit, progress)
            if search.converged.all() or not misfit.wants_fallback:
                break
        return misfit, search

    if check_grid and optimizer is None:
        finer = _finer(plans, fixed, unknowns, unknowns.starts[0])
        _compile_both(misfit_of(plans, False), misfit_of(finer, False), unknowns.starts)
    misfit, search = searched(plans, unknowns.starts)
    best, warnings = int(np.argmin(search.cost)), [note for o in seen for note in o.notes]
    if tol and np.isfinite(search.cost[best]):
        # What was chosen at the start stays if it meets the tolerance at the optimum too.
        setups = [
            (p, given.but(**_discretisation(plan)))
            for (p, given), plan in zip(setups, plans, strict=True)
        ]
        checked, notes = _plans(setups, fixed, unknowns, search.z[best])
        warnings += notes
        if not all(map(_same_run, plans, checked)):
            plans, (misfit, search) = checked, searched(checked, search.z)
            best = int(np.argmin(search.cost))
    z = search.z[best]
    values = _values(unknowns, z)
    if not np.isfinite(search.cost[best]):
        _explain_failure(plans, fixed, unknowns, values, options)

    shift = None
    on_bound = (z <= unknowns.low) | (z >= unknowns.high)
    if on_bound.any():
        names = quoted(np.array(unknowns.labels)[on_bound][:8])
        warnings.append(f"{names} ended on a bound, where standard errors do not hold. Widen it.")
    if optimizer is not None and len(z) > _LARGEST_JACOBIAN:
        residuals = np.asarray(misfit(z))
        stderr, correlation = np.full(len(z), np.nan), np.empty((0, 0))
        warnings.append(f"standard errors are not computed for over {_LARGEST_JACOBIAN} unknowns.")
    else:
        residuals, jacobian = (a[best] for a in search.at_end or misfit.with_jacobians(search.z))
        jacobian = np.nan_to_num(jacobian) / np.where(unknowns.log, values, 1.0)
        found = uncertainty(
            jacobian,
            residuals,
            not unstated.any(),
            unknowns.labels,
            max(1e-7, _accuracy(plans) / 10),
        )
        stderr, correlation = found.stderr, found.correlation
        warnings += found.warnings
        if check_grid:
            finer = _finer(plans, fixed, unknowns, z)
            check = misfit_of(finer, False)
            refined, tables = check.with_diagnostics(z)
            if check.wants_fallback:
                refined, tables = misfit_of(finer, True).with_diagnostics(z)
            for plan, table in zip(finer, tables, strict=True):
                texts = worded(table, plan.problem._form.columns, plan.axes)
                warnings += [f"even on a grid twice as fine, {text}" for text in texts]
            shift = found.pseudoinverse @ (residuals - refined)
            warnings += _grid_warnings(unknowns.labels, shift, stderr)

    points = {
        "experiment": np.concatenate([np.full(len(o.t), k) for k, o in enumerate(seen)]),
        "t": np.concatenate([o.t for o in seen]),
        **dict(zip(AXES, np.vstack([o.places for o in seen]).T, strict=False)),
        "field": np.concatenate([_names(p)[o.field] for p, o in zip(problems, seen, strict=True)]),
        "observed": misfit.observed,
        "model": misfit.observed + misfit.sigma * residuals,
        "residual": residuals,
    }
    return Fit(
        problem.name,
        unknowns.report(values),
        unknowns.report(stderr),
        unknowns.labels,
        correlation,
        bool(search.converged[best]),
        search.reasons[best],
        warnings,
        points,
        history={
            "cost": np.array([cost[best] for _, cost in search.history]),
            "params": np.array([_values(unknowns, zs[best]) for zs, _ in search.history]),
        },
        starts=[
            {
                "params": unknowns.report(_values(unknowns, end)),
                "cost": float(cost),
                "converged": bool(ok),
            }
            for end, cost, ok in zip(*search[:3], strict=True)
        ],
        grid_shift=None if shift is None else unknowns.report(shift),
        data=[one.account.report() for one in seen],
    )


def _reading(shared: Any, experiment: Experiment) -> Any:
    if isinstance(shared, Mapping) and isinstance(experiment.reading, Mapping):
        return {**shared, **experiment.reading}
    return shared if experiment.reading is None else experiment.reading


def _compile_both(search: Misfit, check: Misfit, starts: np.ndarray) -> None:
    """Trace and compile the check on a finer grid while the search's program is compiled."""
    if not search.model.prepared:
        with compiling() as start:
            start(search.lowered_jacobians(starts).compile)
            start(check.lowered_diagnostics(starts[0]).compile)
        search.model.prepared = True


def _among(unknowns: Unknowns, known: Any, z: Any) -> Any:
    return unknowns.among(known, unknowns.unflatten(_values(unknowns, z)))


def _finer(plans: list[Plan], fixed: list[Any], unknowns: Unknowns, z: Any) -> list[Plan]:
    """Plan each experiment on a grid twice as fine, for the estimates z."""
    return [
        regridded(plan, 1).suited_to(_among(unknowns, known, z), unknowns.order or [None])
        for plan, known in zip(plans, fixed, strict=True)
    ]


def _names(problem: Problem) -> np.ndarray:
    return np.array([column.name for column in problem._form.columns])


def _plans(
    setups: list[tuple[Problem, Options]], fixed: list[Any], unknowns: Unknowns, z: Any
) -> tuple[list[Plan], list[str]]:
    """Plan each experiment; `tol` chooses at z, and may have something to say."""
    varied = unknowns.order or [None]
    plans: list[Plan] = []
    notes: list[str] = []
    for (problem, options), known in zip(setups, fixed, strict=True):
        params = _among(unknowns, known, z)
        if not merged(problem, options).tol:
            plan = plan_for(problem, options).suited_to(params, varied)
        else:
            plan, solution = meeting_tol(problem, options, [params], varied)
            notes += solution.warnings
        plans.append(plan)
    return plans, notes


def _discretisation(plan: Plan) -> dict[str, Any]:
    return {"grid": plan.nodes, "order": plan.options.order, "rtol": plan.options.rtol}


def _same_run(plan: Plan, other: Plan) -> bool:
    return all(map(np.array_equal, _discretisation(plan).values(), _discretisation(other).values()))


def _accuracy(plans: list[Plan]) -> float:
    return max(plan.options.rtol or (1e-10 if in_double() else 1e-4) for plan in plans)


def _searched(
    misfit: Misfit,
    plans: list[Plan],
    unknowns: Unknowns,
    starts: np.ndarray,
    optimizer: Any,
    limit: int,
    progress: bool | None,
) -> Any:
    with progress_bar("fit", limit, "iterations", progress) as show:
        box, accuracy = (starts, unknowns.low, unknowns.high, limit), _accuracy(plans)
        if optimizer is not None:
            return descend(misfit, optimizer, *box, show)
        # Explicit steps are no longer for a wider tolerance, and only gather noise.
        adaptive = all(plan.options.rtol and not plan.program.loop.method.on_edge for plan in plans)
        slack = max(1.0, _ROUGH_TOLERANCE / accuracy) if adaptive else 1.0
        noise = accuracy * float(np.linalg.norm(misfit.observed / misfit.sigma))
        return levenberg_marquardt(misfit.with_jacobians, *box, noise, slack, show)


def _values(unknowns: Unknowns, z: np.ndarray) -> np.ndarray:
    return np.exp(z, out=z.copy(), where=unknowns.log)


def _fixed(problem: Problem, params: Any, experiment: Experiment, unknowns: Unknowns) -> Any:
    for name in (name for name in experiment.params or () if name in unknowns.order):
        raise ProblemError(f"fit: '{name}' is both fitted and fixed by an experiment. Choose one.")
    shared = overridden(problem.parameters, params, problem._form.source)
    return strongly_typed(overridden(shared, experiment.params, problem._form.source))


def _grid_warnings(labels: list[str], shift: np.ndarray, stderr: np.ndarray) -> list[str]:
    if not np.isfinite(shift).all():
        return ["the solve fails on a finer grid, so the estimates are in doubt."]
    return [
        f"a grid twice as fine moves '{labels[k]}' by {shift[k]:.2g}, more than its standard "
        "error. Refine the grid."
        for k in np.flatnonzero(np.abs(shift) > stderr)[:8]
    ]


def _explain_failure(
    plans: list[Plan], fixed: list[Any], unknowns: Unknowns, values: np.ndarray, options: Any
) -> None:
    fitted = unknowns.report(values)
    for plan, known in zip(plans, fixed, strict=True):
        try:
            params = unknowns.among(known, fitted)
            times = None if plan.options.steady else plan.times
            solve(plan.problem, params, times=times, **options | {"throw": True})
        except SolveError as error:
            raise SolveError(
                f"The fit cannot begin; try another start. {error}", error.solution
            ) from None
    raise SolveError(
        "The fit cannot begin: the model or its derivatives are not finite at the start."
    )
