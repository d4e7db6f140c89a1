"""The model at the measured points, and its weighted distance from the data."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.devices import in_turn
from .._compiler.loop_primitives import time_loop
from .._problem.form import Column
from .._runs.plan import Plan
from .._runs.program import Program
from .._runs.records import NO_LIMIT, Outcome
from .._runs.sampling import at_points
from .._stepping.status import Status
from .observations import Observations
from .unknowns import Unknowns


class _Run(NamedTuple):
    """What is compiled into the model for one experiment."""

    program: Program
    columns: tuple[Column, ...]
    degree: int

    def at(self, outcome: Outcome, axes: Any, frame: Array, places: Array) -> Array:
        """Return (points, columns), for each point's frame and its place (points, axes)."""
        parts = [at_points(axes, outcome.u, frame, places, 0, self.degree)]
        for name, kind, along_x in self.columns[outcome.u.shape[-1] :]:  # those kept apart from u
            if kind == "helper":
                parts.append(jnp.zeros((len(frame), 1)))
                continue
            values = outcome.stats["others"][name][..., None]  # type: ignore[call-overload]
            parts.append(
                at_points(axes, values, frame, places, 0, self.degree) if along_x else values[frame]
            )
        return jnp.concatenate(parts, axis=1)


class _Model:
    """Takes z and, for each experiment, (fixed parameters, numbers, axes, frame, places, field).

    Holding no data, it serves every fit with the same plans and unknowns without compiling again.
    """

    def __init__(self, runs: tuple[_Run, ...], unknowns: Unknowns) -> None:
        self.runs, self.unknowns = runs, unknowns
        self.prepared = False

    def run(self, z: Array, settings: Any, forward: bool = False) -> tuple[Array, Array, Any]:
        """Return the values, the most steps that an experiment took, and each one's scores."""
        fitted, parts, stats = self.unknowns.unflatten(self.unknowns.values(z)), [], []
        for run, (fixed, numbers, axes, frame, places, field) in zip(
            self.runs, settings, strict=True
        ):
            outcome = run.program.whole(
                self.unknowns.among(fixed, fitted), numbers, forward=forward
            )
            stats.append(outcome.stats)
            values = run.at(outcome, axes, frame, places)[jnp.arange(len(frame)), field]
            parts.append(jnp.where(outcome.status <= Status.EVENT, values, jnp.nan))
        steps = jnp.stack([found["steps"] for found in stats]).max()
        return jnp.concatenate(parts), steps, [found.get("diagnostics") for found in stats]

    @cached_property
    def with_diagnostics(self) -> Any:
        return jax.jit(lambda z, settings: self.run(z, settings)[::2])

    @cached_property
    def values(self) -> Any:
        return jax.jit(lambda z, settings: self.run(z, settings)[0])

    @cached_property
    def with_jacobians(self) -> Any:
        """Map over a batch of z: one after another on a CPU, all at once elsewhere."""

        def batch(zs: Array, settings: Any, step_limit: Array, slack: Array) -> tuple[Array, ...]:
            def eased(n: Any) -> Any:
                return n._replace(step_limit=step_limit, rtol=slack * n.rtol, atol=slack * n.atol)

            def twice(z: Array) -> tuple[Array, tuple[Array, Array]]:
                changed = [(fixed, eased(numbers), *rest) for fixed, numbers, *rest in settings]
                values, steps, _ = self.run(z, changed, forward=True)
                return values, (values, steps)

            def one(z: Array) -> tuple[Array, ...]:
                jacobian, (values, steps) = time_loop(lambda: jax.jacfwd(twice, has_aux=True)(z))
                return values, jacobian, steps

            return lax.map(one, zs) if in_turn() else jax.vmap(one)(zs)

        return jax.jit(batch)


class Misfit:
    """(model - observed)/sigma over all experiments, as a function of the unknowns z.

    Unless it is `with_fallback`, the fallback for bad pivots is not compiled in, and they give NaN.
    """

    def __init__(
        self,
        plans: list[Plan],
        unknowns: Unknowns,
        fixed: list[Any],
        seen: list[Observations],
        with_fallback: bool,
    ) -> None:
        programs = tuple(
            plan.program if with_fallback else plan.program.without_fallback for plan in plans
        )
        runs = tuple(
            _Run(program, plan.problem._form.columns, plan.degree)
            for program, plan in zip(programs, plans, strict=True)
        )
        layout = (unknowns.tree, tuple(unknowns.shapes), np.asarray(unknowns.log).tobytes())
        key = ("model", programs, layout)
        self.model = plans[0].program.system.cache.setdefault(key, _Model(runs, unknowns))
        self.settings = [
            (known, plan.numbers, plan.axes, np.searchsorted(plan.times, o.t), o.places, o.field)
            for plan, known, o in zip(plans, fixed, seen, strict=True)
        ]
        self.observed = np.concatenate([o.value for o in seen])
        self.sigma = np.nan_to_num(np.concatenate([o.sigma for o in seen]), nan=1.0)
        self._most_steps: dict[float, int] = {}
        self._spared = programs != tuple(plan.program for plan in plans)
        self.wants_fallback = False
        """Whether it has given a NaN that the fallback might have cured."""

    def lowered_jacobians(self, zs: np.ndarray) -> Any:
        return self.model.with_jacobians.lower(zs, self.settings, np.int32(0), 1.0)

    def lowered_diagnostics(self, z: np.ndarray) -> Any:
        return self.model.with_diagnostics.lower(z, self.settings)

    def __call__(self, z: Any) -> Array:
        return (self.model.values(z, self.settings) - self.observed) / self.sigma

    def with_diagnostics(self, z: Any) -> tuple[np.ndarray, list[Any]]:
        values, tables = jax.device_get(self.model.with_diagnostics(z, self.settings))
        self.wants_fallback |= self._spared and not np.isfinite(values).all()
        return (values - self.observed) / self.sigma, tables

    def with_jacobians(self, zs: np.ndarray, slack: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate a batch, with tolerances `slack` times wider than asked for."""
        # A trial that needs far more steps than any before it has strayed, and is given up.
        most = self._most_steps.get(slack, 0)
        step_limit = np.int32(min(200 + 10 * most, NO_LIMIT) if most else NO_LIMIT)
        found = self.model.with_jacobians(zs, self.settings, step_limit, slack)
        values, jacobians, steps = map(np.asarray, found)
        self.wants_fallback |= self._spared and not np.isfinite(values.sum() + jacobians.sum())
        self._most_steps[slack] = int(steps[np.isfinite(values).all(axis=1)].max(initial=most))
        return (values - self.observed) / self.sigma, jacobians / self.sigma[:, None]
