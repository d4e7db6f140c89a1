"""The public `fit`."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import ProblemError, quoted, unknown
from .._graph.nodes import AXES
from .._problem.problem import Problem
from .._runs.diagnostics import announce
from .._runs.execution import is_interruption
from .._runs.options import Options, merged, positive
from .._runs.plan import Plan
from .doubts import (
    doubts_at,
    early_events,
    explain_failure,
    field_names,
    on_a_finer_grid,
    outside_their_regions,
)
from .experiment import Experiment
from .misfit import Misfit
from .observations import read_observations
from .optimum import LARGEST_JACOBIAN, Optimum
from .result import Fit
from .search import Search
from .sequel import Sequel
from .study import Study
from .watching import Progress, watching


def fit(
    problem: Problem,
    data: Any,
    start: Any = None,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    log: Any = None,
    priors: Mapping[str, Any] | None = None,
    loss: str = "squares",
    optimizer: Any = None,
    iterations: int | None = None,
    params: Any = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    reading: Mapping[str, Any] | None = None,
    check_grid: bool = True,
    progress: Progress = None,
    **options: Any,
) -> Fit:
    """Find the parameters that fit measurements best.

    Ctrl-C raises a `KeyboardInterrupt` whose `fit` holds the best that has been found so far.

    Args:
        data: a path, or a mapping, data frame or xarray dataset with the columns t, x, fields,
            scalars or outputs, and optional `<name>_sigma`; or a list of those, or of
            `Experiment`s, that share the parameters.
        start: the parameters to fit, with starting values; a list gives several starts. Of a
            table, a network or any other pytree, all floating-point numbers are fitted.
        bounds: (low, high) by name; None is no bound.
        log: the names to fit on a log scale, or True for all. This keeps them positive and helps
            the search, but changes neither the optimum nor the posterior.
        priors: by name, ("normal", mean, sd), ("lognormal", median, sd_of_log), or ("smooth", sd)
            for a table's second differences; or a list of those. The estimate is then the
            posterior's mode, and the standard errors include the priors.
        loss: "squares", or "huber" or "cauchy" to give outliers less weight.
        optimizer: an optax optimiser, in place of Levenberg-Marquardt.
        iterations: at most this many: 100, or 1000 for optax; with priors or a robust loss,
            three times as many.
        params: overrides of the parameters that are not fitted.
        columns: the headings of any names that the data call otherwise, as {"x": "Depth"}; a
            list of headings gives replicates.
        reading: settles what the data leave open, as {"units": {"t": "min"}, "decimal": ","}. The
            other keys are "origin", "time_format", "missing", "skip", "where", "comment" and
            "sheet".
        check_grid: solve once on a grid twice as fine, and warn if the estimates would move.
        progress: show a bar, by default on a terminal; or a function that is told the share done.
        options: those of `solve`, except `times` and `estimate`.
    """
    stated = _options(problem, options)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ProblemError("optimizer: expected an optax optimiser, such as optax.adam(0.01).")
    limit = None if iterations is None else max(1, int(positive("iterations", iterations)))
    experiments = _experiments(problem, data, stated, columns, reading)
    assumed = {"bounds": bounds, "log": log, "priors": priors, "loss": loss}
    study = Study(problem, experiments, [stated] * len(experiments), start, params, **assumed)
    announce(doubt for seen in study.seen for doubt in seen.account.doubts)
    search, notes = Search(study, optimizer, limit), [n for o in study.seen for n in o.notes]
    try:
        with watching("fit", search.limit, "iterations", progress) as search.show:
            notes += _searched(search, check_grid, bool(merged(problem, stated).tol))
        optimum = _optimum(search, True)
        checked = check_grid and optimum.uncertainty
        shift, doubts = on_a_finer_grid(optimum) if checked else (None, [])
        doubts += outside_their_regions(optimum)
    except BaseException as stop:
        if is_interruption(stop) and search.has_begun:
            note = "the fit was interrupted, and its grid has not been checked."
            stop.fit = _result(search, _optimum(search, False), notes, [note])  # type: ignore[attr-defined]
        raise
    return _result(search, optimum, notes, doubts, shift)


def _options(problem: Problem, given: Mapping[str, Any]) -> Options:
    own = [name for name in inspect.signature(fit).parameters if name != "options"][3:]
    of_solve = [name for name in vars(Options()) if name not in ("times", "estimate")]
    for name in (name for name in given if name not in vars(Options())):
        complaint = unknown("option", name, own + of_solve).partition(" Choose from")[0]
        raise ProblemError(
            f"fit: {complaint} Its own options are {quoted(own)}, and it passes "
            f"{quoted(of_solve)} on to solve."
        )
    options = Options.of(given)
    merged(problem, options)
    if options.estimate:
        raise ProblemError("fit: it has its own estimate, `grid_shift`. Leave out 'estimate'.")
    if "times" in given:
        raise ProblemError("fit: the times come from the data. Leave out 'times'.")
    return options


def _experiments(
    problem: Problem, data: Any, options: Options, columns: Any, reading: Any
) -> list[Experiment]:
    """Return each experiment with its problem, and with `Observations` for its data."""
    experiments: list[Experiment] = []
    for given in data if isinstance(data, list | tuple) and data else [data]:
        one = given if isinstance(given, Experiment) else Experiment(given)
        own, how = one.problem or problem, reading if one.reading is None else one.reading
        steady = merged(own, options).steady
        if experiments and len(own._form.spans) != experiments[0].data.places.shape[1]:
            raise ProblemError(
                "fit: the experiments must all have the same number of space dimensions."
            )
        if isinstance(reading, Mapping) and isinstance(one.reading, Mapping):
            how = {**reading, **one.reading}
        seen = read_observations(one.data, own._form, steady, columns, how)
        experiments.append(replace(one, data=seen, problem=own))
    return experiments


def _searched(search: Search, check_grid: bool, has_tol: bool) -> list[str]:
    """Plan the runs and search. Return what `tol` has to say."""
    study = search.study

    def run(plans: list[Plan], starts: np.ndarray) -> None:
        for with_fallback in (search.optimizer is not None, True):
            misfit = Misfit(study, plans, with_fallback)
            search.run(misfit, starts)
            if all(ending.converged for ending in search.endings) or not misfit.wants_fallback:
                break
        if not search.has_begun:
            explain_failure(misfit, starts[0])

    starts = study.unknowns.starts
    plans, _ = study.plans(starts[0])
    if check_grid and search.optimizer is None:
        check = Misfit(study, study.finer(plans, starts[0]), False)
        Misfit(study, plans, False).compile_beside(check)
    run(plans, starts)
    if not has_tol:
        return []
    # What was chosen at the start stays if it meets the tolerance at the optimum too.
    study.keep_discretisations(plans)
    checked, notes = study.plans(search.endings[search.best].point.z)
    if not all(map(_same_run, plans, checked)):
        run(checked, np.array([ending.point.z for ending in search.endings]))
    return notes


def _same_run(plan: Plan, other: Plan) -> bool:
    same_steps = plan.options.rtol == other.options.rtol
    same_nodes = all(map(np.array_equal, plan.axes, other.axes))
    return same_steps and same_nodes and plan.options.order == other.options.order


def _optimum(search: Search, may_compile: bool) -> Optimum:
    """An optax optimiser has left no Jacobian, which takes a program of its own."""
    point = search.endings[search.best].point
    if point.jacobian is None and may_compile and len(point.z) <= LARGEST_JACOBIAN:
        (point,) = search.objective.points(point.z[None])
        search.confirm(point)
    return Optimum.at(search.objective, point._replace(residuals=search.residuals_at(point)))


def _result(
    search: Search, optimum: Optimum, notes: list[str], doubts: list[str], shift: Any = None
) -> Fit:
    study, found, best = search.study, optimum.uncertainty, search.best
    unknowns, ending, residuals = study.unknowns, search.endings[best], optimum.point.residuals
    stderr, correlation = np.full(len(unknowns.labels), np.nan), np.empty((0, 0))
    if found:
        slopes = unknowns.slopes(optimum.point.z)
        stderr = np.multiply(found.stderr, slopes, out=found.stderr, where=slopes > 0)
        correlation = found.correlation
    points = {
        "experiment": np.concatenate([np.full(len(o.t), k) for k, o in enumerate(study.seen)]),
        "t": np.concatenate([o.t for o in study.seen]),
        **dict(zip(AXES, np.vstack([o.places for o in study.seen]).T, strict=False)),
        "field": field_names(study),
        "observed": study.observed,
        "model": study.observed + study.sigma * residuals,
        "residual": residuals,
    }
    if study.loss.is_robust:
        points["weight"] = study.loss.weight(residuals / optimum.objective.scale, np)
    events = [] if ending.converged else early_events(optimum.objective.misfit)

    def own(values: np.ndarray) -> list[Any]:
        return [unknowns.report(values, k) for k in range(len(study.runs))]

    return Fit(
        study.problem.name,
        unknowns.report(optimum.values),
        unknowns.report(stderr),
        unknowns.labels,
        correlation,
        ending.converged,
        ending.reason,
        notes + events + doubts_at(optimum) + doubts,
        points,
        history={
            "cost": np.array([step[best].cost for step in search.history]),
            "params": np.array([unknowns.values(step[best].z) for step in search.history]),
        },
        starts=[
            {
                "params": unknowns.report(unknowns.values(each.point.z)),
                "cost": each.point.cost,
                "converged": each.converged,
            }
            for each in search.endings
        ],
        grid_shift=None if shift is None else unknowns.report(shift),
        data=[seen.account.report() for seen in study.seen],
        experiments=own(optimum.values),
        experiment_stderr=own(stderr),
        noise=optimum.noise,
        _sequel=Sequel(optimum),
    )
