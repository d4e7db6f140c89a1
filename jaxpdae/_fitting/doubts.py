"""Why a fit may not be what it seems, or cannot begin."""

from typing import NoReturn

import numpy as np

from .._errors import SolveError, quoted
from .._runs.diagnostics import for_derivatives, worded
from .._runs.events import event_name, listed_events
from .._solve import solve
from .._stepping.status import Status
from .losses import OUTLIER_WEIGHT
from .misfit import Misfit
from .optimum import LARGEST_JACOBIAN, Optimum
from .study import Study
from .uncertainty import conflicts, ties

_LOST_ON_LOG_SCALE = 10.0
"""A standard error of a logarithm that spans over four decades each way."""

_UNEQUAL_SCATTER = 5.0
"""Two quantities of ten measurements each do not differ in scatter by this factor by chance."""

_MOST_OUTLIERS = 0.3
"""A share of the measurements. Beyond it they are no exceptions, and the loss hides a misfit."""


def field_names(study: Study) -> np.ndarray:
    """Return what each measurement is of."""
    names = ([column.name for column in run.problem._form.quantities] for run in study.runs)
    return np.concatenate([np.array(n)[o.field] for n, o in zip(names, study.seen, strict=True)])


def doubts_at(optimum: Optimum) -> list[str]:
    unknowns, z, found = optimum.study.unknowns, optimum.point.z, optimum.uncertainty
    labels, texts = np.array(unknowns.labels), []
    if optimum.on_bounds:
        names = quoted(optimum.on_bounds[:8])
        texts.append(f"{names} ended on a bound, where standard errors do not hold. Widen it.")
    if found is None:
        if len(z) > LARGEST_JACOBIAN:
            texts.append(f"standard errors are not computed for over {LARGEST_JACOBIAN} unknowns.")
        return texts
    texts += ties(found, unknowns.labels) + conflicts(found, unknowns.labels)
    faded = unknowns.log & (found.stderr > _LOST_ON_LOG_SCALE) & np.isfinite(found.stderr)
    if faded.any():
        texts.append(
            f"{quoted(labels[faded][:8])} ended where even a factor of 10,000 would hardly show "
            "in the fit. It may be zero or infinite; try another start, or check the model."
        )
    return texts + _of_the_noise(optimum, found.spare) + _of_the_loss(optimum, found.spare)


def outside_their_regions(optimum: Optimum) -> list[str]:
    """`in_regions.py` explains these."""
    study, point = optimum.study, optimum.point
    outside = optimum.objective.misfit.outside(point.z, point.jacobian is not None)
    if not outside.any():
        return []
    k = int(np.argmax(outside))
    t, x = (np.concatenate([getattr(seen, axis) for seen in study.seen])[k] for axis in "tx")
    return [
        f"{outside.sum()} measurement(s) lie where the fitted model's field does not live, the "
        f"first being '{field_names(study)[k]}' at x = {x:g} and t = {t:g}. They were compared "
        "with its value at the nearest end. Check the places, or leave those out."
    ]


def _of_the_loss(optimum: Optimum, spare: float) -> list[str]:
    """A median of residuals is no measure of the noise if half of them can vanish."""
    study, residuals = optimum.study, optimum.point.residuals
    if not study.loss.is_robust or optimum.noise == np.inf:
        return []
    if not study.noise_is_stated and spare <= len(residuals) / 2:
        return [
            "the unknowns can match half of the measurements exactly, so a robust loss may find "
            "far too small a noise, and errors. Give `_sigma` columns, or use squares."
        ]
    outliers = study.loss.weight(residuals / optimum.objective.scale, np) < OUTLIER_WEIGHT
    if outliers.mean() < _MOST_OUTLIERS:
        return []
    return [
        f"{outliers.sum()} of {len(outliers)} measurements count as outliers, so the estimates and "
        "their errors rest on the others alone. Check the model, and give realistic sigmas."
    ]


def _of_the_noise(optimum: Optimum, spare: float) -> list[str]:
    study, residuals = optimum.study, optimum.point.residuals
    if study.noise_is_stated:
        # The ratio of variances has the standard deviation sqrt(2/spare).
        ratio = study.loss.scatter(residuals) * (len(residuals) / max(spare, 0.5)) ** 0.5
        if spare < 0.5 or ratio**2 <= 1 + 6 * (2 / spare) ** 0.5:
            return []
        return [
            f"the residuals are {ratio:.3g} times the stated standard deviations, so the standard "
            "errors are too small. Check the model and the sigmas."
        ]
    if optimum.noise == np.inf:
        return [
            "the unknowns can match every measurement, so the noise cannot be estimated"
            f"{', nor weighed against the priors' if study.priors.size else ''}. Give the data "
            "`_sigma` columns."
        ]
    fields = field_names(study)
    groups = {name: fields == name for name in np.unique(fields)}
    scatter = {n: study.loss.scatter(residuals[of]) for n, of in groups.items() if of.sum() >= 10}
    if len(scatter) < 2:
        return []
    low, *_, high = sorted(scatter, key=scatter.__getitem__)
    # Below this share of the values, the scatter may be the grid's error and not noise.
    noisy = scatter[high] > 1e-3 * np.abs(study.observed[groups[high]]).max()
    if not noisy or scatter[high] <= _UNEQUAL_SCATTER * scatter[low]:
        return []
    return [
        f"'{high}' scatters by {scatter[high]:.2g} and '{low}' by {scatter[low]:.2g}, but without "
        "sigmas all measurements count alike, so the errors are wrong. Give `_sigma` columns."
    ]


def on_a_finer_grid(optimum: Optimum) -> tuple[np.ndarray, list[str]]:
    """Return how far a grid twice as fine moves the estimates, and any warnings."""
    study, point, found = optimum.study, optimum.point, optimum.linearised("check_grid")
    plans, texts = study.finer(optimum.objective.misfit.plans, point.z), []
    for with_fallback in (False, True):
        check = Misfit(study, plans, with_fallback)
        refined, tables = check.with_diagnostics(point.z)
        if not check.wants_fallback:
            break
    for run, plan, table in zip(study.runs, plans, tables, strict=True):
        doubts = worded(for_derivatives(table), plan.naming(run.params_at(optimum.values)))
        texts += [f"even on a grid twice as fine, {text}" for text in doubts]
    change = optimum.objective.row_weights(point.residuals) * (point.residuals - refined)
    moved = found.pseudoinverse[:, : len(change)] @ change
    shift = moved * study.unknowns.slopes(point.z)
    if not np.isfinite(refined).all():
        return shift, [*texts, "the solve fails on a finer grid, so the estimates are in doubt."]
    return shift, texts + [
        f"a grid twice as fine moves '{study.unknowns.labels[k]}' by {shift[k]:.2g}, more than "
        "its standard error. Refine the grid."
        for k in np.flatnonzero(np.abs(moved) > found.stderr)[:8]
    ]


def early_events(misfit: Misfit) -> list[str]:
    """Name each event that has cut a trial short, and so may have kept a search from its end."""
    return [
        f"{_event_of(misfit, k)} stopped some trials before the last measurement, at "
        f"t = {misfit.plans[k].times[-1]:g}. The best fit may lie among those; leave out the event."
        for k, probe in enumerate(misfit.probes)
        if Status.EVENT in probe.failures
    ]


def _event_of(misfit: Misfit, experiment: int, which: int | None = None) -> str:
    """Name the event with that number, or all that it may have been."""
    plan = misfit.plans[experiment]
    events = listed_events(plan.options.event)
    names = [f"the event {event_name(event)}" for event in events]
    if plan.atlas and plan.atlas.moves:
        names.append("the vanishing of a region")
    name = " or ".join(names if which is None else [names[which]]).replace("or the event", "or")
    return name + (f" of experiment {experiment}" if misfit.plans[1:] else "")


def explain_failure(misfit: Misfit, z: np.ndarray) -> NoReturn:
    """Raise an error that says why the objective is not finite at a start."""
    study, opening = misfit.study, "The fit cannot begin"
    for k, (run, plan) in enumerate(zip(study.runs, misfit.plans, strict=True)):
        options = (run.options if run.steady else run.options.but(times=plan.times)).stated
        try:
            solution = solve(run.problem, run.params_at(study.unknowns.values(z)), **options)
        except SolveError as error:
            raise SolveError(f"{opening}; try another start. {error}", error.solution) from None
        if solution.status == Status.VANISHED:
            cure = "Try another start, or leave out the later data."
            raise SolveError(f"{opening}. {solution.message} {cure}", solution)
        if solution.status == Status.EVENT and solution.t_end < plan.times[-1]:
            raise SolveError(
                f"{opening}: {_event_of(misfit, k, solution.event)} stops the run at "
                f"t = {solution.t_end:g}, before the last measurement at t = {plan.times[-1]:g}. "
                "Try another start, or leave out the event or the later data.",
                solution,
            )
    raise SolveError(
        f"{opening}: at the start the model, its derivatives or the squares of its distance from "
        "the data are not finite. Try another start, and check the data's units."
    )
