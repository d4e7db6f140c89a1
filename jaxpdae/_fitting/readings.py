"""The compiled solves of a fit: one experiment's values at some points, and their derivatives.

A program holds no data, and on a CPU it takes one set of unknowns at a time. So experiments of one
shape share it, and so do any number of starts, profile points, chains and later fits.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.loop_primitives import time_loop
from .._runs.plan import Plan
from .._runs.program import Program
from .._runs.records import NO_LIMIT, Outcome, RuntimeArgs
from .._runs.sampling import within_domain
from .._stepping.status import Status
from .in_regions import read_in_regions
from .losses import Loss
from .unknowns import Name, replaced


class Setting(NamedTuple):
    """What a program takes besides the unknowns."""

    params: Any  # all of them; the fitted ones only give their shapes
    numbers: RuntimeArgs
    axes: Any  # or for regions `Atlas.shares`
    frame: Any  # (points,)
    places: Any  # (points, axes)
    entries: Any  # the values that are wanted, as indices into the flattened (points, columns)


class Effort(NamedTuple):
    step_limit: Any = np.int32(NO_LIMIT)
    slack: Any = np.float64(1)  # how many times wider the tolerances are than asked for


class Reading(NamedTuple):
    values: Any  # NaN if the run fails, and after an event
    ending: (
        Any  # the status and the number of steps; for regions then 1 for each value outside its own
    )
    more: Any  # a derivative or the diagnostics, by the program

    @property
    def outside(self) -> np.ndarray:
        """Which values were read at the nearest end, as their places lie outside their regions."""
        flags = np.asarray(self.ending[2:], bool)
        return flags if len(flags) else np.zeros(len(self.values), bool)


class Readings:
    """The programs for one plan's `Program` and the names of the parameters that are fitted.

    Each takes those parameters' values as one vector. Derivatives are by z, and `slopes` are those
    of the values by z. Starting from these keeps a derivative by a value such as 1e-20 in range.
    """

    def __init__(self, program: Program, plan: Plan, names: tuple[Name, ...]) -> None:
        self.program, self.names = program, names
        self.columns, self.degree = plan.problem._form.columns, plan.degree
        self.atlas = plan.atlas
        self.prepared = False
        """Whether `with_jacobian` has been compiled ahead of its first call."""

    @classmethod
    def of(cls, plan: Plan, names: tuple[Name, ...], with_fallback: bool) -> "Readings":
        program = plan.program if with_fallback else plan.program.without_fallback
        cache = plan.program.system.cache
        return cache.setdefault(("readings", program, names), cls(program, plan, names))

    def _at_points(self, outcome: Outcome, setting: Setting) -> Array:
        """Return (points, columns)."""

        def read(frames: Array) -> Array:
            given = (setting.axes, frames, setting.frame, setting.places, 0, self.degree)
            return within_domain(outcome.stats.get("depth"), *given)

        parts = [read(outcome.u)]
        for name, kind, along_x in self.columns[outcome.u.shape[-1] :]:  # those kept apart from u
            if kind == "helper":
                parts.append(jnp.zeros((len(setting.frame), 1)))
                continue
            values = outcome.stats["others"][name][..., None]
            parts.append(read(values) if along_x else values[setting.frame])
        return jnp.concatenate(parts, axis=1)

    def _run(self, values: Array, setting: Setting, effort: Effort, forward: bool) -> Reading:
        numbers = setting.numbers._replace(
            step_limit=effort.step_limit,
            rtol=effort.slack * setting.numbers.rtol,
            atol=effort.slack * setting.numbers.atol,
        )
        params = replaced(setting.params, self.names, values)
        outcome = self.program.whole(params, numbers, forward=forward)
        ending = jnp.stack([outcome.status, outcome.stats["steps"]])
        if self.atlas:
            where = setting.frame, setting.places[:, 0], self.degree
            table, outside = read_in_regions(self.atlas, setting.axes, outcome.u, *where)
            ending = jnp.append(ending, outside.ravel()[setting.entries].astype(ending.dtype))
        else:
            table = self._at_points(outcome, setting)
        return Reading(
            jnp.where(outcome.status <= Status.EVENT, table.ravel()[setting.entries], jnp.nan),
            ending,
            outcome.stats.get("diagnostics"),
        )

    def _with_jacobian(
        self, values: Array, slopes: Array, setting: Setting, effort: Effort
    ) -> Reading:
        def moved(change: Array) -> tuple[Array, Reading]:
            reading = self._run(values + slopes * change, setting, effort, forward=True)
            return reading.values, reading

        differentiated = jax.jacfwd(moved, has_aux=True)
        jacobian, reading = time_loop(lambda: differentiated(jnp.zeros_like(values)))
        return reading._replace(more=jacobian)

    def _with_gradient(
        self,
        values: Array,
        slopes: Array,
        precision: Array,
        setting: Setting,
        effort: Effort,
        data: tuple[Array, Array],
        loss: Loss,
    ) -> Reading:
        """The gradient is that of the loss of precision*(model - observed)*weight, summed."""
        observed, weight = data

        def cost(change: Array) -> tuple[Array, Reading]:
            reading = self._run(values + slopes * change, setting, effort, forward=False)
            return loss.cost(precision * weight * (reading.values - observed), jnp).sum(), reading

        gradient, reading = jax.grad(cost, has_aux=True)(jnp.zeros_like(values))
        return reading._replace(more=gradient)

    @cached_property
    def with_diagnostics(self) -> Any:
        """Takes (values, setting, effort). Unlike the others, JAX can differentiate it."""
        return jax.jit(lambda *given: self._run(*given, forward=False))  # type: ignore[misc]

    @cached_property
    def with_jacobian(self) -> Any:
        return jax.jit(self._with_jacobian)

    @cached_property
    def with_jacobians(self) -> Any:
        """For a batch of values and slopes, whose members run together."""
        return jax.jit(jax.vmap(self._with_jacobian, (0, 0, None, None)))

    @cached_property
    def with_gradient(self) -> Any:
        return jax.jit(self._with_gradient, static_argnums=6)

    @cached_property
    def with_gradients(self) -> Any:
        def batch(*given: Any) -> Reading:
            return jax.vmap(lambda *own: self._with_gradient(*own, *given[3:]))(*given[:3])

        return jax.jit(batch, static_argnums=6)
