"""An optimum as plain values, and the way back from those.

With them, and the problem, a fit that has been saved or pickled can go on to profiles, posteriors
and predictions. Parameters are kept as their leaves, as the problem knows their structure.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError, quoted
from .._files.problems import parse_problem
from .._files.tabular.reading import Account
from .._problem.problem import Problem
from .._runs.diagnostics import announce
from .._runs.events import has_function
from .._runs.options import Options, merged
from .._runs.plan import Plan
from .experiment import Experiment
from .misfit import Misfit
from .objective import Objective
from .observations import Observations
from .optimizers import Point
from .optimum import LARGEST_JACOBIAN, Optimum
from .study import Run, Study

_SAME_MODEL = 0.1
"""Standard deviations by which the model may differ at a measurement from the fitted one."""


def recipe_of(optimum: Optimum) -> dict[str, Any]:
    study, unknowns, misfit = optimum.study, optimum.study.unknowns, optimum.objective.misfit
    ranks = {name: k for k, name in enumerate(unknowns.order)}
    blocks = sorted(unknowns.blocks, key=lambda block: ranks.get(block.name, 0))
    return {
        "problem": [study.problem.text, study.problem._form.source],
        "runs": list(map(_of_run, study.runs, misfit.plans, study.seen)),
        "start": [[block.name, block.experiment, _leaves(block.start)] for block in blocks],
        "labels": unknowns.labels,
        "bounds": np.array([unknowns.least, unknowns.most]),
        "log": unknowns.log,
        "priors": [
            [name, kind, *(np.asarray(a, float) for a in numbers)]
            for name, kind, numbers in study.stated_priors
        ],
        "loss": study.loss.name,
        "scale": optimum.objective.scale,
        "with_fallback": misfit.with_fallback,
        "z": optimum.point.z,
        "residuals": optimum.point.residuals,
    }


def _leaves(tree: Any) -> list[np.ndarray]:
    return [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]


def _of_run(run: Run, plan: Plan, seen: Observations) -> dict[str, Any]:
    chosen = run.as_in(plan).options.but(tol=None) if merged(run.problem, run.options).tol else None
    options = (chosen or run.options).stated
    lost = ["event"] if has_function(options.get("event")) else []
    lost += ["initial"] if "initial" in options else []
    fixed = run.params if isinstance(run.params, dict) else {}
    return {
        "problem": [run.problem.text, run.problem._form.source],
        "options": {name: value for name, value in options.items() if name not in lost},
        "lost options": lost,
        "params": {name: _leaves(value) for name, value in fixed.items() if name not in run.names},
        "columns": [column.name for column in run.problem._form.quantities],
        "seen": list(seen[:5]),
    }


def like_parameter(problem: Problem, name: str | None, leaves: list[Any]) -> Any:
    """Give leaves the structure of a problem's parameter, or for None of all its parameters."""
    parameters = problem.parameters
    if name is not None and (not isinstance(parameters, dict) or name not in parameters):
        raise ProblemError(
            f"load_fit: the problem has no parameter '{name}', as that of the fit had."
        )
    structure: Any = jax.tree.structure(parameters if name is None else parameters[name])
    if structure.num_leaves != len(leaves):
        raise ProblemError(f"load_fit: '{name or 'params'}' differs in shape from that of the fit.")
    return jax.tree.unflatten(structure, leaves)


def problems_for(recipe: Mapping[str, Any], given: Any) -> list[Problem | None]:
    """Return what the user has given for the fit itself, and then for each experiment."""
    runs = recipe["runs"]
    if not isinstance(given, list | tuple):
        given = [given if run["problem"] == recipe["problem"] else None for run in [recipe, *runs]]
    elif len(given) == len(runs):
        given = [given[0], *given]
    if len(given) != len(runs) + 1 or not all(isinstance(p, Problem | None) for p in given):
        raise ProblemError(
            f"load_fit: 'problem' must be a Problem, or one for each of {len(runs)} experiment(s)."
        )
    return given


def _problem(given: Problem | None, text: str | None, source: str) -> Problem:
    if given is None and text is None:
        raise ProblemError(
            f"'{source}' holds Python objects, so it was not saved with the fit. Open that with "
            "load_fit(path, problem), or with a list of each experiment's problem."
        )
    return given or parse_problem(text, source)


def _experiment(run: Mapping[str, Any], problem: Problem, start: dict[str, Any]) -> Experiment:
    t, places, field, value, sigma = run["seen"]
    names = [column.name for column in problem._form.quantities]
    measured = [run["columns"][k] for k in np.unique(field)]
    if missing := [name for name in measured if name not in names]:
        raise ProblemError(
            f"load_fit: the problem has no {quoted(missing)}, as that of the fit had."
        )
    field = np.array([names.index(name) if name in names else 0 for name in run["columns"]])[field]
    seen = Observations(t, places, field, value, sigma, Account("the saved fit"))
    params = {name: like_parameter(problem, name, leaves) for name, leaves in run["params"].items()}
    return Experiment(seen, params or None, problem, start=start)


def _options(run: Mapping[str, Any], given: Mapping[str, Any]) -> Options:
    if missing := [name for name in run["lost options"] if name not in given]:
        raise ProblemError(
            f"the option '{missing[0]}' of this fit could not be saved. Open it with "
            f"load_fit(path, {missing[0]}=...)."
        )
    return Options.of(run["options"] | {name: given[name] for name in run["lost options"]})


def optimum_from(recipe: Mapping[str, Any], problem: Any, options: Mapping[str, Any]) -> Optimum:
    """Solve once more at the estimates. `problem` and `options` are those of `load_fit`."""
    runs = recipe["runs"]
    pairs = zip(problems_for(recipe, problem), [recipe, *runs], strict=True)
    main, *problems = (_problem(given, *run["problem"]) for given, run in pairs)
    starts: dict[int | None, Any] = {k: {} for k in (None, *range(len(runs)))}
    for name, k, leaves in recipe["start"]:
        starts[k][name] = like_parameter(main if k is None else problems[k], name, leaves)
    priors: dict[str, list[Any]] = {}
    for name, *prior in recipe["priors"]:
        priors.setdefault(name, []).append(prior)
    study = Study(
        main,
        [_experiment(run, problems[k], starts[k]) for k, run in enumerate(runs)],
        [_options(run, options) for run in runs],
        starts[None].get(None, starts[None]),
        None,
        bounds=None,
        log=None,
        priors=priors,
        loss=recipe["loss"],
    )
    if study.unknowns.labels != recipe["labels"]:
        raise ProblemError("load_fit: the problem's parameters differ from those of the fit.")
    least, most = recipe["bounds"]
    study.unknowns.confine(least, most, recipe["log"])
    z = recipe["z"]
    misfit = Misfit(study, study.plans(z)[0], recipe["with_fallback"])
    objective = Objective(misfit, study.loss, recipe["scale"])
    if len(z) <= LARGEST_JACOBIAN:
        (point,) = objective.points(z[None])
    else:
        residuals = misfit.with_diagnostics(z)[0]
        point = Point(z, objective.cost(residuals, study.unknowns.values(z)), residuals)
    change = np.abs(point.residuals - recipe["residuals"]).max() / objective.scale
    if not np.isfinite(change):
        raise ProblemError("load_fit: the solve now fails at the estimates. Fit again.")
    if change > _SAME_MODEL:
        moved = f"the model now differs by {change:.2g} standard deviations from the one that was"
        announce([f"{moved} fitted. Check the problem, or fit again."])
    return Optimum.at(objective, point)
