"""The checked arguments of a fit, and the plans of its runs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._accuracy.tolerance import meeting_tol
from .._errors import ProblemError
from .._problem.parameters import overridden
from .._problem.problem import Problem
from .._runs.execution import strongly_typed
from .._runs.options import Options, merged
from .._runs.plan import Plan
from .._runs.regridding import regridded
from .._runs.schemes import plan_for
from .experiment import Experiment
from .in_regions import check_places
from .losses import loss_named
from .observations import Observations
from .priors import listed_priors, priors_on
from .unknowns import Name, Unknowns, replaced


class Run(NamedTuple):
    """One experiment, as a solve that depends on some of the unknowns."""

    problem: Problem
    options: Options  # without times
    params: Any  # all of them, with the fitted ones at their first start
    names: tuple[Name, ...]  # of the fitted ones
    places: np.ndarray  # of those, in the vector of unknowns

    @property
    def steady(self) -> bool:
        return bool(merged(self.problem, self.options).steady)

    def params_at(self, values: np.ndarray) -> Any:
        """Return all of its parameters, for the values of all unknowns."""
        return strongly_typed(replaced(self.params, self.names, values[self.places]))

    def planned(self, times: np.ndarray, values: np.ndarray) -> tuple[Plan, Sequence[str]]:
        """Return a plan for these times, and the warnings of `tol`, which chooses at `values`."""
        options = self.options if self.steady else self.options.but(times=np.unique(times))
        params = self.params_at(values)
        if not merged(self.problem, options).tol:
            return plan_for(self.problem, options).suited_to(params, self.names), ()
        plan, solution = meeting_tol(self.problem, options, [params], self.names)
        return plan, solution.warnings

    def as_in(self, plan: Plan) -> "Run":
        """Return the run with the discretisation that `tol` has chosen for a plan."""
        chosen = {"grid": plan.grid, "order": plan.options.order, "rtol": plan.options.rtol}
        return self._replace(options=self.options.but(**chosen))

    def finer(self, plan: Plan, values: np.ndarray) -> Plan:
        return regridded(plan, 1).suited_to(self.params_at(values), self.names)


class Study:
    """All that a fit is to find, and from what. The arguments are those of `fit`.

    Args:
        experiments: whose `data` are `Observations`, and whose `problem` is filled in.
        options: those of `solve`, for each experiment.
    """

    def __init__(
        self,
        problem: Problem,
        experiments: Sequence[Experiment],
        options: Sequence[Options],
        start: Any,
        params: Any,
        *,
        bounds: Any,
        log: Any,
        priors: Any,
        loss: Any,
    ) -> None:
        self.problem, self.loss = problem, loss_named(loss)
        self.stated_priors = listed_priors(priors)
        own = [(one.problem or problem, one.start) for one in experiments]
        positive = [name for name, kind, _ in self.stated_priors if kind == "lognormal"]
        self.unknowns = Unknowns(problem, start, own, bounds, log, positive)
        self.priors = priors_on(self.unknowns, priors)
        self.seen: list[Observations] = [one.data for one in experiments]
        self.runs = [
            self._run(k, one, given, params)
            for k, (one, given) in enumerate(zip(experiments, options, strict=True))
        ]
        first = self.unknowns.values(self.unknowns.starts[0])
        for run, seen in zip(self.runs, self.seen, strict=True):
            check_places(run.problem._form, seen, run.params, run.names, first[run.places])
        self.observed = np.concatenate([seen.value for seen in self.seen])
        sigma = np.concatenate([seen.sigma for seen in self.seen])
        if np.isnan(sigma).any() and not np.isnan(sigma).all():
            raise ProblemError("data: give standard deviations for every experiment, or for none.")
        self.noise_is_stated = not np.isnan(sigma).any()
        self.sigma = np.nan_to_num(sigma, nan=1.0)

    def _run(self, k: int, experiment: Experiment, options: Options, shared: Any) -> Run:
        problem = experiment.problem or self.problem
        source = problem._form.source
        params = overridden(problem.parameters, shared, source)
        params = overridden(params, experiment.params, source)
        blocks = self.unknowns.blocks_of(k, problem)
        for block in blocks:
            if isinstance(experiment.params, Mapping) and block.name in experiment.params:
                raise ProblemError(
                    f"fit: '{block.name}' is both fitted and fixed by an experiment. Choose one."
                )
            params = block.start if block.name is None else params | {block.name: block.start}
        places = np.concatenate([np.zeros(0, int), *(block.places for block in blocks)])
        names = tuple(block.name for block in blocks)
        return Run(problem, options, strongly_typed(params), names, places)

    def plans(self, z: np.ndarray) -> tuple[list[Plan], list[str]]:
        """Plan each experiment; `tol` chooses at z, and may have something to say."""
        values = self.unknowns.values(z)
        pairs = [run.planned(o.t, values) for run, o in zip(self.runs, self.seen, strict=True)]
        return [plan for plan, _ in pairs], [note for _, notes in pairs for note in notes]

    def finer(self, plans: list[Plan], z: np.ndarray) -> list[Plan]:
        """Plan each experiment on a grid twice as fine."""
        values = self.unknowns.values(z)
        return [run.finer(plan, values) for run, plan in zip(self.runs, plans, strict=True)]

    def keep_discretisations(self, plans: list[Plan]) -> None:
        """Make `tol` begin from what it has chosen for these plans."""
        self.runs = [run.as_in(plan) for run, plan in zip(self.runs, plans, strict=True)]
