"""What `fit` returns."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError
from .._files.tabular.reading import described
from .._output.records import write_record
from .._runs.diagnostics import announce
from .._runs.report import paragraph
from .._version import __version__
from .losses import OUTLIER_WEIGHT
from .optimum import Optimum
from .posterior import Posterior
from .predicting import predict
from .prediction import Prediction
from .profile import Profile
from .profiling import profile
from .sampling import sample
from .sequel import Sequel
from .unknowns import flat
from .watching import Progress

FIT_FORMAT = 1

_MOST_ROWS = 20


@dataclass(frozen=True, repr=False)
class Fit:
    """Estimates with linearised standard errors, and the way on to better ones.

    With standard deviations in the data these are taken as true; without, the scatter of the
    residuals stands in. An error is infinite for a parameter that the data do not determine.

    Ctrl-C during `profile` or `sample` leaves what there is in `profiles` or `posterior`.
    """

    name: str
    params: Any
    stderr: Any
    labels: list[str]
    """The names of the rows and columns of `correlation`, such as "D", "k[3]" or "h@1"."""
    correlation: np.ndarray
    converged: bool
    reason: str
    warnings: list[str]
    points: dict[str, np.ndarray]
    """Columns with one entry a measurement: experiment, t, x, field, observed, model, residual.

    With a robust loss there is also each one's "weight", which is near 0 for an outlier.
    """
    history: dict[str, np.ndarray]
    """For the best start, "cost" and "params" (as ordered in `labels`) at each iteration."""
    starts: list[dict[str, Any]]
    """Where each start ended: "params", "converged", and the "cost" with its loss and priors."""
    grid_shift: Any = None
    """How far cells half as long move each parameter; None if that was not checked."""
    data: list[dict[str, Any]] = field(default_factory=list)
    """How each experiment was read: its "source", "columns", "ignored" columns and "skipped" texts.

    A column has its "name", "heading", "unit", the unit it was converted "to", that conversion's
    "factor" and "offset", the "origin" of times, and the "range" and "count" of its values.
    """
    experiments: Sequence[dict[str, Any]] = ()
    """For each experiment, the estimates of the parameters that it has to itself."""
    experiment_stderr: Sequence[dict[str, Any]] = ()
    """The standard errors of those."""
    noise: float | None = None
    """The estimated standard deviation of a measurement; None if the data state theirs."""
    _sequel: Sequel | None = field(default=None, compare=False)

    @property
    def residuals(self) -> np.ndarray:
        """(model - observed)/sigma."""
        return self.points["residual"]

    @property
    def cost(self) -> float:
        """Half the sum of the squared residuals."""
        return float(np.sum(self.residuals**2) / 2)

    @property
    def _kept(self) -> Sequel:
        if self._sequel is None:
            raise ProblemError("this fit is from an earlier version of jaxpdae. Fit again.")
        return self._sequel

    @property
    def _optimum(self) -> Optimum:
        return self._kept.optimum._replace(failure=None if self.converged else self.reason)

    @property
    def profiles(self) -> dict[str, Profile]:
        """Those that have been computed, by label."""
        return dict(self._kept.profiles)

    @property
    def posterior(self) -> Posterior | None:
        """The last that has been sampled."""
        return self._kept.posterior

    def profile(self, name: str, level: float = 0.99, *, progress: Progress = None) -> Profile:
        """Hold one unknown at values around its estimate, and fit all others again at each.

        Unlike a standard error, the interval that this gives allows for a nonlinear model.

        Args:
            name: one of `labels`.
            level: follow the profile far enough for intervals up to this level.
            progress: as for `fit`.
        """
        return profile(self._optimum, self._kept.keep, name, level, progress)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        *,
        warmup: int = 300,
        acceptance: float = 0.8,
        depth: int = 8,
        progress: Progress = None,
    ) -> Posterior:
        """Draw from the posterior by BlackJAX's NUTS, started and scaled from this fit.

        A parameter without a prior has a flat one within its bounds, also on a log scale. If the
        data state no standard deviation that is sampled too, with a prior that is flat in its
        logarithm. Parameters for which the solve fails count as impossible.

        Args:
            draws: for each chain, after its warm-up.
            warmup: the draws that tune the step size and the mass matrix, and are then discarded.
            acceptance: the rate that the step size is tuned for. A higher one cures divergences.
            depth: a trajectory takes fewer than 2**depth gradients.
            progress: as for `fit`.
        """
        tuning = warmup, acceptance, depth
        return sample(self._optimum, self._kept.keep, draws, chains, seed, *tuning, progress)

    @property
    def log_density(self) -> Callable[[Any], jax.Array]:
        """The log posterior, up to a constant, as a pure JAX function of a mapping like `params`.

        It is a density in the parameters themselves, whatever their scales, and -inf outside the
        bounds or where the solve fails. An experiment's own parameter has a key such as "h@1".
        One that is left out stays at its estimate.

        If the data state no standard deviation, the key "noise" may give it, and the density is
        then one in its logarithm. Left out, it is integrated over, or for a robust loss held.
        """
        with jax.core.eval_context():
            announce(self._optimum.unconverged)
            return partial(self._optimum.log_density, misfit=self._kept.traceable)

    def predict(
        self,
        names: str | Sequence[str] | None = None,
        t: Any = None,
        x: Any = None,
        *,
        y: Any = None,
        z: Any = None,
        level: float = 0.95,
        experiment: int = 0,
        params: Any = None,
        posterior: Posterior | None = None,
        progress: Progress = None,
    ) -> Prediction:
        """Return the fitted model with a band of its uncertainty, at all times and places given.

        Args:
            names: fields, scalars and outputs; by default all.
            t: rising times; by default 51 over the problem's span, or 6 in a box.
            x: places, as are y and z; by default the nodes, or some of them on a fine grid.
            level: the probability that the band holds the true value.
            experiment: whose problem and parameters to take, counted from 0.
            params: other values for parameters that are not fitted, to predict a new experiment.
            posterior: take the band from solves for 400 of its draws. Without one it is linearised.
            progress: as for `fit`.
        """
        where, optimum = {"t": t, "x": x, "y": y, "z": z}, self._optimum
        return predict(optimum, names, where, level, experiment, params, posterior, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc) or .npz for `load_fit`, atomically, with the profiles and posterior.

        ArviZ's `from_netcdf` opens the posterior in a .nc file.
        """
        posterior, groups = self.posterior, {}
        record = {
            "format_version": FIT_FORMAT,
            "jaxpdae_version": __version__,
            "fields": {f.name: getattr(self, f.name) for f in fields(self) if f.name != "_sequel"},
            "recipe": self._kept.recipe,
            "profiles": [vars(one) for one in self.profiles.values()],
            "posterior": None if posterior is None else vars(posterior),
        }
        if posterior is not None:
            draws = groups["posterior"] = posterior.to_xarray()
            stats = draws[["chain", "draw"]].assign(
                diverging=(("chain", "draw"), posterior.diverged)
            )
            groups["sample_stats"] = stats
        write_record(path, "fit", record, groups)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw data and model, residuals, estimates and correlations, and return the figure."""
        from .._output.fit_plots import plot_fit

        table = self._table(shifts=False)
        title = self.name if self.converged else f"{self.name} (NOT converged)"
        return plot_fit(title, self.points, table, self.labels, self.correlation, path)

    def _table(self, shifts: bool) -> list[str]:
        values = flat([self.params, self.experiments])
        errors = flat([self.stderr, self.experiment_stderr])
        rows = list(zip(self.labels, values, errors, strict=True))[:_MOST_ROWS]
        lines = [f"  {name:<12} {value:.6g} +- {error:.2g}" for name, value, error in rows]
        for k, shift in enumerate(flat(self.grid_shift)[:_MOST_ROWS] if shifts else ()):
            lines[k] += f"  (a finer grid moves it by {shift:.1e})"
        if len(values) > _MOST_ROWS:
            lines.append(f"  ... and {len(values) - _MOST_ROWS} more")
        return lines

    def __repr__(self) -> str:
        lines = [
            f"Fit of {self.name}: {'converged' if self.converged else 'NOT converged'} "
            f"({self.reason})",
            *self._table(shifts=True),
            f"  {len(self.residuals)} measurements, "
            f"rms weighted residual {np.sqrt(np.mean(self.residuals**2)):.3g}",
        ]
        if "weight" in self.points:
            lines[-1] += f"; {np.sum(self.points['weight'] < OUTLIER_WEIGHT)} count as outliers"
        lines += [line for report in self.data for line in described(report)]
        return "\n".join([*lines, *(paragraph(text, "!") for text in self.warnings)])
