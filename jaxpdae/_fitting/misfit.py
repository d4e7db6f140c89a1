"""The model at the measured points, as a compiled function of the unknowns."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._solving.plan import Plan
from .._space.interpolation import interpolate
from .._stepping.status import Status
from .unknowns import Unknowns


class Model:
    """Takes z and, for each experiment, (fixed parameters, numbers, nodes, frame, x, field).

    Holding no data, it serves every fit with the same plans and unknowns without compiling again.
    """

    def __init__(self, plans: list[Plan], unknowns: Unknowns) -> None:
        self.programs, self.unknowns = [plan.program for plan in plans], unknowns

    def __call__(self, z: Array, settings: list[tuple[Any, ...]]) -> Array:
        return self._run(z, settings)[0]

    def _run(self, z: Array, settings: Any, patience: Any = None) -> tuple[Array, Array]:
        """Return the values, and the most steps that an experiment took."""
        fitted, parts, steps = self.unknowns.unflatten(self.unknowns.values(z)), [], []
        for program, (fixed, numbers, nodes, frame, x, field) in zip(
            self.programs, settings, strict=True
        ):
            params = (
                {n: fitted.get(n, v) for n, v in fixed.items()} if self.unknowns.by_name else fitted
            )
            numbers = numbers if patience is None else numbers._replace(patience=patience)
            outcome = program.whole(params, numbers)
            steps.append(outcome.stats["steps"])
            values = interpolate(nodes, outcome.u, frame, x)[jnp.arange(len(x)), field]
            parts.append(jnp.where(outcome.status <= Status.EVENT, values, jnp.nan))
        return jnp.concatenate(parts), jnp.stack(steps).max()

    @cached_property
    def values(self) -> Any:
        return jax.jit(self.__call__)

    @cached_property
    def with_jacobians(self) -> Any:
        """Map over a batch of z: one after another on a CPU, all at once elsewhere."""

        def batch(zs: Array, settings: Any, patience: Array) -> tuple[Array, ...]:
            def twice(z: Array) -> tuple[Array, tuple[Array, Array]]:
                values, steps = self._run(z, settings, patience)
                return values, (values, steps)

            def one(z: Array) -> tuple[Array, ...]:
                jacobian, (values, steps) = jax.jacfwd(twice, has_aux=True)(z)
                return values, jacobian, steps

            return lax.map(one, zs) if jax.default_backend() == "cpu" else jax.vmap(one)(zs)

        return jax.jit(batch)


def model_for(plans: list[Plan], unknowns: Unknowns) -> Model:
    layout = (unknowns.tree, tuple(unknowns.shapes), np.asarray(unknowns.log).tobytes())
    key = ("model", tuple(plan.program for plan in plans), layout)
    return plans[0].program.system.cache.setdefault(key, Model(plans, unknowns))
