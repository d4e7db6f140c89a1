"""The model at chosen points of all experiments, for batches of unknowns."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.devices import in_turn
from .._compiler.disk_cache import compiling
from .._runs.options import in_double
from .._runs.plan import Plan
from .._runs.records import NO_LIMIT
from .._stepping.status import Status
from .readings import Effort, Reading, Readings, Setting
from .study import Run, Study

_LEAST_WIDTH = 4
"""Members of a batch on a line, where they run together. The default number of chains fills it."""


class Probe:
    """One experiment's model at some points.

    Args:
        t, places: the points, of shape (points,) and (points, axes).
        entries: which values to return, as point*columns + column.
        with_fallback: without it the fallback for bad pivots is not compiled, and they give NaN.
        width: how many members make a batch where they run together. Smaller batches are filled up
            and larger ones cut, so that one program serves all.
    """

    def __init__(
        self,
        run: Run,
        plan: Plan,
        t: np.ndarray,
        places: np.ndarray,
        entries: np.ndarray,
        with_fallback: bool,
        width: int = 1,
    ) -> None:
        self.unknowns, self.width = run.places, width
        self.readings = Readings.of(plan, run.names, with_fallback)
        frame = np.minimum(np.searchsorted(plan.times, t), len(plan.times) - 1)
        axes = plan.atlas.shares if plan.atlas else plan.axes
        setting = Setting(run.params, plan.numbers, axes, frame, places, entries)
        self.setting = jax.device_put(setting)
        self.spares_fallback = self.readings.program is not plan.program
        self.failures: set[Status] = set()
        """How the runs have ended that gave NaN."""
        self._most_steps: dict[float, int] = {}

    def effort(self, slack: float = 1.0) -> Effort:
        """A trial that needs far more steps than any before it has strayed, and is given up."""
        most = self._most_steps.get(slack, 0)
        limit = min(200 + 10 * most, NO_LIMIT) if most else NO_LIMIT
        return Effort(np.int32(limit), np.float64(slack))

    def jacobian_program(self, values: np.ndarray) -> Any:
        """Return the program of `with_jacobians`, lowered."""
        own, program = values[self.unknowns], self.readings.with_jacobian
        if not in_turn():
            own, program = np.tile(own, (self.width, 1)), self.readings.with_jacobians
        return program.lower(own, own, self.setting, self.effort())

    def with_diagnostics(self, values: np.ndarray) -> Reading:
        program = self.readings.with_diagnostics
        reading = jax.device_get(program(values[self.unknowns], self.setting, self.effort()))
        self._note(reading._replace(more=0), 1.0)
        return reading

    def with_jacobians(self, values: np.ndarray, slopes: np.ndarray, slack: float) -> list[Reading]:
        programs = self.readings.with_jacobian, self.readings.with_jacobians
        return self._batch(*programs, [values[:, self.unknowns], slopes[:, self.unknowns]], slack)

    def with_gradients(
        self, values: np.ndarray, slopes: np.ndarray, precisions: np.ndarray, *shared: Any
    ) -> list[Reading]:
        programs = self.readings.with_gradient, self.readings.with_gradients
        own = [values[:, self.unknowns], slopes[:, self.unknowns], precisions]
        return self._batch(*programs, own, 1.0, *shared)

    def _batch(
        self,
        alone: Callable[..., Reading],
        together: Callable[..., Reading],
        own: Sequence[np.ndarray],
        slack: float,
        *shared: Any,
    ) -> list[Reading]:
        """Run the members one after another on a CPU, and else `width` at a time."""
        count, rest = len(own[0]), (self.setting, self.effort(slack), *shared)
        readings: list[Reading] = []
        while (done := len(readings)) < count:
            if in_turn():
                readings.append(Reading(*map(np.asarray, alone(*(a[done] for a in own), *rest))))
                continue
            members = np.minimum(done + np.arange(self.width), count - 1)
            found = jax.device_get(together(*(a[members] for a in own), *rest))
            readings += [Reading(*parts) for parts in zip(*found, strict=True)][: count - done]
        for reading in readings:
            self._note(reading, slack)
        return readings

    def _note(self, reading: Reading, slack: float) -> None:
        status, steps = reading.ending[:2].tolist()
        if np.isfinite(reading.values).all() and np.isfinite(reading.more).all():
            self._most_steps[slack] = max(steps, self._most_steps.get(slack, 0))
        else:
            self.failures.add(Status(status))


class Misfit:
    """(model - observed)/sigma over all experiments, as a function of the unknowns z."""

    def __init__(self, study: Study, plans: list[Plan], with_fallback: bool) -> None:
        self.study, self.plans, self.with_fallback = study, plans, with_fallback
        width = len(study.unknowns.starts)
        if plans[0].program.space.has_small_arrays:  # A box fills a GPU by itself.
            width = max(width, _LEAST_WIDTH)
        counts = [len(seen.t) for seen in study.seen]
        ends = np.cumsum([0, *counts])
        self.rows = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
        self.probes, self._data = [], []
        for run, plan, seen, rows in zip(study.runs, plans, study.seen, self.rows, strict=True):
            # Repeating the last point gives experiments one shape, and so one program.
            points = np.arange(max(counts))
            taken = np.minimum(points, len(seen.t) - 1)
            entries = points * len(run.problem._form.quantities) + seen.field[taken]
            where = seen.t[taken], seen.places[taken], entries
            self.probes.append(Probe(run, plan, *where, with_fallback, width))
            weight = np.where(points == taken, 1 / study.sigma[rows][taken], 0)
            self._data.append((seen.value[taken], weight))

    @property
    def accuracy(self) -> float:
        """The relative error of a solve's steps."""
        return max(plan.options.rtol or (1e-10 if in_double() else 1e-4) for plan in self.plans)

    @property
    def wants_fallback(self) -> bool:
        """Whether it has given a NaN that the fallback for bad pivots might have cured."""
        innocent = {Status.EVENT, Status.MAX_STEPS}
        return any(probe.spares_fallback and probe.failures - innocent for probe in self.probes)

    def _residuals(self, parts: Sequence[Any], xp: Any = np) -> Any:
        kept = [part[: r.stop - r.start] for part, r in zip(parts, self.rows, strict=True)]
        return (xp.concatenate(kept) - self.study.observed) / self.study.sigma

    def traced(self, values: Array) -> Array:
        """Return the residuals as a JAX function of the unknowns' values."""
        readings = (
            probe.readings.with_diagnostics(values[probe.unknowns], probe.setting, Effort())
            for probe in self.probes
        )
        return self._residuals([reading.values for reading in readings], jnp)

    def with_diagnostics(self, z: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        readings = [probe.with_diagnostics(self.study.unknowns.values(z)) for probe in self.probes]
        return self._residuals([r.values for r in readings]), [r.more for r in readings]

    def with_jacobians(self, zs: np.ndarray, slack: float = 1.0) -> list[tuple[np.ndarray, ...]]:
        """Return residuals and Jacobian for each z, with tolerances `slack` times wider."""
        given = self.study.unknowns.values(zs), self.study.unknowns.slopes(zs), slack
        found: list[tuple[np.ndarray, ...]] = []
        for readings in zip(*(probe.with_jacobians(*given) for probe in self.probes), strict=True):
            jacobian = np.zeros((len(self.study.sigma), zs.shape[1]))
            for probe, rows, reading in zip(self.probes, self.rows, readings, strict=True):
                jacobian[rows, probe.unknowns] = reading.more[: rows.stop - rows.start]
            residuals = self._residuals([reading.values for reading in readings])
            found.append((residuals, jacobian / self.study.sigma[:, None]))
        return found

    def with_gradients(self, zs: np.ndarray, scales: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """Return residuals, and the gradient of the loss of residuals/scale, by reverse mode."""
        given = self.study.unknowns.values(zs), self.study.unknowns.slopes(zs), 1 / scales
        batches = [
            probe.with_gradients(*given, data, self.study.loss)
            for probe, data in zip(self.probes, self._data, strict=True)
        ]
        found: list[tuple[np.ndarray, ...]] = []
        for readings in zip(*batches, strict=True):
            gradient = np.zeros(zs.shape[1])
            for probe, reading in zip(self.probes, readings, strict=True):
                gradient[probe.unknowns] += reading.more
            found.append((self._residuals([reading.values for reading in readings]), gradient))
        return found

    def outside(self, z: np.ndarray, has_jacobian: bool) -> np.ndarray:
        """Return which measurements lie outside their regions, by a program that is compiled."""
        values, slopes = self.study.unknowns.values(z), self.study.unknowns.slopes(z)
        found = np.zeros(len(self.study.sigma), bool)
        for probe, plan, rows in zip(self.probes, self.plans, self.rows, strict=True):
            if plan.atlas and has_jacobian:
                (reading,) = probe.with_jacobians(values[None], slopes[None], 1.0)
            elif plan.atlas:
                reading = probe.with_diagnostics(values)
            else:
                continue
            found[rows] = reading.outside[: rows.stop - rows.start]
        return found

    def compile_beside(self, check: "Misfit") -> None:
        """Compile the Jacobians, and meanwhile trace and compile the values of a `check`."""
        values = self.study.unknowns.values(self.study.unknowns.starts[0])
        with compiling() as start:
            for probe, finer in zip(self.probes, check.probes, strict=True):
                if not probe.readings.prepared:
                    given = values[finer.unknowns], finer.setting, finer.effort()
                    start(probe.jacobian_program(values).compile)
                    start(finer.readings.with_diagnostics.lower(*given).compile)
                    probe.readings.prepared = True
