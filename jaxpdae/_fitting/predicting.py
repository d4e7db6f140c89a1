"""Computing a prediction: its band from the covariance, or from a posterior's draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ProblemError, SolveError, quoted, unknown
from .._graph.nodes import AXES
from .._mesh.nodes import Axes
from .._problem.form import Column
from .._problem.parameters import overridden
from .._runs.diagnostics import announce, worded
from .._runs.execution import strongly_typed
from .._runs.naming import fixed_ends
from .._runs.options import output_times
from .._runs.plan import Plan
from .._solve import solve
from .._stepping.status import Status
from .misfit import Probe
from .optimum import Optimum, checked_level, quantile
from .posterior import Posterior
from .prediction import Prediction
from .study import Run
from .watching import Progress, watching

_MOST_NODES = {1: 101, 2: 33, 3: 17}
"""Along each axis by default, by the number of axes. Each value has a row in a Jacobian."""

_DEFAULT_TIMES = {1: 51, 2: 6, 3: 6}

_MOST_DRAWS = 400
"""Of a posterior, each of which takes a solve. The ends of a 95% band then err by about 7% of its
half width."""

_ON_A_BOUND = "{} ended on a bound, which this band ignores. Give it the fit's `posterior`."


def predict(
    optimum: Optimum,
    names: Any,
    where: Mapping[str, Any],
    level: float,
    experiment: int,
    params: Any,
    posterior: Posterior | None,
    progress: Progress,
) -> Prediction:
    """`Fit.predict` explains the arguments. `where` holds t, x, y and z."""
    checked_level(level)
    labels = optimum.study.unknowns.labels
    if posterior is None:
        optimum.linearised("predict")
    elif not isinstance(posterior, Posterior) or posterior.labels[: len(labels)] != labels:
        raise ProblemError("predict: `posterior` must be what this fit's `sample` has returned.")
    run = _run(optimum, experiment, params)
    columns, form = _columns(run, names), run.problem._form
    times = where["t"]
    if run.steady and times is not None:
        raise ProblemError("predict: a steady state has no times. Leave out 't'.")
    if times is None:
        times = _default_times(run)
    times = output_times(_row("t", times), *form.t, run.options.initial is not None)
    plan, notes = run.planned(times, optimum.values)
    needs_x = where["x"] is None and any(column.along_x for column in columns)
    axes = {"t": times} | _places(where, _nodes(plan, run.params_at(optimum.values), needs_x))

    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    wanted = {
        column.name: (numbers if column.along_x else numbers.reshape(len(times), -1)[:, 0])
        * len(form.quantities)
        + form.quantities.index(column)
        for column in columns
    }
    points = points.reshape(-1, len(axes))
    entries = np.concatenate([at.ravel() for at in wanted.values()])
    ends = np.cumsum([at.size for at in wanted.values()])[:-1]

    def by_name(values: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(wanted.items(), np.split(values, ends), strict=True)
        return {name: part.reshape(at.shape) for (name, at), part in parts}

    for with_fallback in (False, True):
        probe = Probe(run, plan, points[:, 0], points[:, 1:], entries, with_fallback)
        values, _, scores = reading = probe.with_diagnostics(optimum.values)
        if np.isfinite(values).any() or not probe.spares_fallback:
            break
    if not np.isfinite(values).any():
        solve(run.problem, run.params_at(optimum.values), **plan.given.stated)  # to say why
        raise SolveError("predict: the run stops before the first of the times. Ask for earlier.")
    if posterior is None:
        stderr = _linearised(optimum, probe, ends)
        half = quantile(level, max(optimum.freedom, 1)) * stderr
        low, high, failed = values - half, values + half, 0
        if optimum.on_bounds:
            notes = [*notes, _ON_A_BOUND.format(quoted(optimum.on_bounds[:8]))]
    else:
        runs, failed = _sampled(probe, posterior, progress)
        low, high = np.quantile(runs, [(1 - level) / 2, (1 + level) / 2], axis=0)
        stderr = np.std(runs, axis=0)
    notes = [*notes, *plan.notes, *worded(scores, plan.naming(run.params_at(optimum.values)))]
    notes = optimum.unconverged + list(dict.fromkeys(notes)) + _gaps(probe, by_name(stderr), failed)
    announce(notes)
    bands = (by_name(np.where(reading.outside, np.nan, a)) for a in (values, low, high, stderr))
    return Prediction(run.problem.name, axes, *bands, level, notes)  # type: ignore[call-arg, arg-type]


def _linearised(optimum: Optimum, probe: Probe, ends: np.ndarray) -> np.ndarray:
    """Return standard errors. The values of one quantity lie between two of the `ends`."""
    found, z = optimum.linearised("predict"), optimum.point.z[None]
    (reading,) = probe.with_jacobians(optimum.values[None], optimum.study.unknowns.slopes(z), 1.0)
    jacobian = np.zeros((len(reading.values), z.size))
    jacobian[:, probe.unknowns] = reading.more
    stderr = np.concatenate([found.stderr_of(part) for part in np.split(jacobian, ends)])
    return np.where(np.isfinite(reading.values), stderr, np.nan)


def _sampled(
    probe: Probe, posterior: Posterior, progress: Progress
) -> tuple[list[np.ndarray], int]:
    """Return the values for some draws, and for how many others the solve has failed."""
    draws = posterior.values.reshape(-1, len(posterior.labels))
    draws = draws[np.linspace(0, len(draws) - 1, min(len(draws), _MOST_DRAWS)).astype(int)]
    runs = []
    with watching("predict", len(draws), "solves", progress) as show:
        for draw in draws:
            runs.append(probe.with_diagnostics(draw).values)
            show(len(runs))
    usable = [run for run in runs if np.isfinite(run).any()]
    return usable or runs, len(runs) - len(usable)


def _gaps(probe: Probe, stderr: dict[str, np.ndarray], failed: int) -> list[str]:
    texts = [f"the solve fails for {failed} draws, which the band leaves out."] if failed else []
    if Status.EVENT in probe.failures:
        texts.append("the event stops the run before the last time. What follows it is NaN.")
    elif names := [name for name, errors in stderr.items() if np.isnan(errors).any()]:
        texts.append(f"{quoted(names)} has no band where it or its derivative is not finite.")
    if names := [name for name, errors in stderr.items() if np.isinf(errors).any()]:
        texts.append(
            f"{quoted(names)} depends on parameters that the data do not determine, so its band "
            "is infinite. Fix those, or give priors."
        )
    return texts


def _run(optimum: Optimum, experiment: Any, params: Any) -> Run:
    runs = optimum.study.runs
    if not isinstance(experiment, int | np.integer) or not 0 <= experiment < len(runs):
        raise ProblemError(f"predict: 'experiment' counts from 0 to {len(runs) - 1}.")
    run = runs[experiment]
    changed = overridden(run.params, params, "predict")
    if fitted := [name for name in run.names if params and (name is None or name in params)]:
        raise ProblemError(
            f"predict: '{fitted[0] or 'params'}' is fitted, so it cannot be set. Use solve."
        )
    return run._replace(params=strongly_typed(changed))


def _columns(run: Run, names: Any) -> list[Column]:
    known = {
        column.name: column for column in run.problem._form.quantities if column.kind != "helper"
    }
    if names is None:
        return list(known.values())
    listed = names if isinstance(names, list | tuple) and names else [names]
    for name in (name for name in listed if not isinstance(name, str) or name not in known):
        raise ProblemError(f"predict: {unknown('field, scalar or output', name, known)}")
    return [known[name] for name in dict.fromkeys(listed)]


def _default_times(run: Run) -> np.ndarray:
    form, earlier = run.problem._form, run.options.initial
    if run.steady:
        return np.array([form.t[1]])
    if earlier is not None:
        raise ProblemError("predict: a run that continues another has no default times. Give 't'.")
    return np.linspace(*form.t, _DEFAULT_TIMES[len(form.spans)])


def _row(name: str, given: Any) -> np.ndarray:
    try:
        row = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        row = np.zeros(0)
    if row.ndim != 1 or not len(row):
        raise ProblemError(f"predict: '{name}' must be a number or one row of them.")
    return row


def _nodes(plan: Plan, params: Any, needs_x: bool) -> Axes | None:
    """Return the true nodes, or None if they move."""
    form = plan.problem._form
    if plan.atlas is None:
        return plan.axes
    if (ends := fixed_ends(form, params)) is not None:
        return (plan.atlas.x(ends),)
    if needs_x:
        raise ProblemError("predict: an end moves, so there are no default places. Give 'x'.")
    return None


def _places(where: Mapping[str, Any], nodes: Axes | None) -> dict[str, np.ndarray]:
    for axis in (axis for axis in AXES[len(nodes or "x") :] if where[axis] is not None):
        raise ProblemError(f"predict: this problem has no axis {axis}. Leave it out.")
    if nodes is None:
        return {"x": _row("x", 0.0 if where["x"] is None else where["x"])}
    places = {}
    for axis, along in zip(AXES, nodes, strict=False):
        some = np.linspace(0, len(along) - 1, min(len(along), _MOST_NODES[len(nodes)]))
        at = along[np.rint(some).astype(int)] if where[axis] is None else _row(axis, where[axis])
        (low, high), slack = along[[0, -1]], 1e-9 * np.ptp(along)
        if not np.all((at >= low - slack) & (at <= high + slack)):
            raise ProblemError(f"predict: {axis} leaves the domain [{low:g}, {high:g}].")
        places[axis] = np.clip(at, low, high)
    return places
