"""A problem on a line, as the `Space` of a program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._compiler.disk_cache import DiskCachedJit
from ..._compiler.loop_primitives import in_groups
from ..._graph.nodes import Node
from ..._mesh.averaging import Averaging
from ..._problem.form import Form
from ..._problem.vectors import Side
from ..._semidiscrete import Data
from ..._space.border import whole_system
from ..._space.grid import Mesh
from ..._space.slots import as_shown, filled
from ..._space.system import System
from ..._stepping.driver import Inputs, Loop
from ..._stepping.initial import consistent
from ..._stepping.methods import METHODS
from ..._stepping.scales import starting_sizes
from ..._stepping.step import Method
from ..records import InitialState, Measures, Outcome, RuntimeArgs, StaticConfig
from ..space import Differentiable, Ended, InLanes
from . import checks
from .ending import LineEnding
from .finish import finished
from .outputs import read_at_nodes, read_where_sampled
from .start import initial_state, stated_state
from .steady import Steadiness, settled, with_final_data


@dataclass(frozen=True)
class LineSpace:
    system: System
    start: Averaging | None  # of the initial values
    steady: Steadiness | None

    has_small_arrays = True

    @property
    def vectors(self) -> tuple[tuple[int, ...], ...]:
        return ()

    @property
    def form(self) -> Form:
        return self.system.form

    @property
    def defaults(self) -> Any:
        return self.system.defaults

    @property
    def semidiscrete(self) -> Any:
        return whole_system(self.system, self.steady is not None)

    @property
    def autonomous(self) -> bool:
        return self.semidiscrete.traits.autonomous

    @property
    def limited(self) -> bool:
        return self.system.limited

    @property
    def has_cells(self) -> bool:
        return self.system.degree == 1

    @property
    def can_spare_fallback(self) -> bool:
        """A beam with index 2 at a clamped end has a zero pivot there."""
        return not (self.system.structure.has_undamped_waves and self.system.index == 2)

    def taking_typed(self) -> "LineSpace":
        return replace(self, system=self.system.taking_typed())

    def method(self, name: str) -> Method:
        return METHODS[name]

    def in_lanes(self, method: Method, like: Inputs) -> InLanes | None:
        from .lockstep import Lockstep, Unsuited  # Only a sweep takes the time to import it.

        try:
            return Lockstep(self.system, method, like)
        except Unsuited:
            return None

    def restore(self, solver: str) -> Callable[[Data, Any, Array], Array]:
        whole = self.semidiscrete
        return consistent(whole, frozenset(range(whole.size)), solver)

    def read(
        self, data: Data, t: Array, state: Array, roots: Sequence[Node], side: Side | None
    ) -> list[Array]:
        return read_where_sampled(self.system, data, t, state, roots, side)

    def value_at_nodes(self, data: Data, t: Array, state: Array, root: Node) -> Array:
        return read_at_nodes(self.system, data, t, state, [root], None)[0]

    def fields_at_nodes(self, data: Data, t: Array, state: Array) -> tuple[Any, Array]:
        return data.mesh["nodes"], self.system.at_nodes(state[: self.form.declared])

    def _with_rules(self, params: Any, mesh: Mesh) -> Data:
        data = self.system.data(params, mesh)
        return data._replace(mesh=self.start.completed(params, data.mesh)) if self.start else data

    def _stated(self, data: Data, t: Any) -> Array:
        return stated_state(self.system, data, t)

    def _first_state(self, data: Data, t: Any, values: Any, solver: str) -> tuple[Array, Array]:
        return initial_state(self.system, solver)(data, t, values)

    def _status(self, data: Data, t: Array, u: Array, span: Array) -> Array:
        data = data._replace(sizes=starting_sizes(u))
        return in_groups(partial(checks.status_at_start, self.system, data, t, u, span))

    def _sizes(self, u: Array) -> Array:
        return starting_sizes(u)

    def begin(self, params: Any, numbers: RuntimeArgs, design: StaticConfig) -> InitialState:
        data, start = self._with_rules(params, numbers.mesh), numbers.start
        u0, corrections = self._first_state(data, start, numbers.values, design.solver)
        u0 = filled(data.mesh, u0)
        at = (data, start, as_shown(data.mesh, u0), numbers.times[-1] - start)
        status = self._status(*lax.stop_gradient(at))
        rules = {name: array for name, array in data.mesh.items() if name not in numbers.mesh}
        return InitialState(rules, u0, corrections, status)

    def measures(
        self, data: Data, numbers: RuntimeArgs, begun: InitialState, longest: Array
    ) -> Measures:
        u, span = lax.stop_gradient(begun.u0), numbers.times[-1] - numbers.start
        sizes = self._sizes(u)
        # A density that drifts in a field keeps its sign only if its smallest values count.
        least = jnp.maximum(u.min(axis=1), jnp.finfo(u.dtype).eps * sizes)
        densities = np.pad(self.system.densities, (0, len(u) - self.system.size))
        least = jnp.where(densities & (u.min(axis=1) > 0), least, 0)
        atol = jnp.where(numbers.atol > 0, numbers.atol, 1e-2 * numbers.rtol * least)
        first = span * numbers.rtol**0.25
        return Measures(jnp.ptp(begun.u0, axis=1), sizes, atol[:, None], first, longest)

    def steady_state(
        self,
        loop: Loop,
        design: StaticConfig,
        inputs_for: Callable[[InitialState], Inputs],
        numbers: RuntimeArgs,
        begun: InitialState,
        run: Differentiable | None,
    ) -> Ended:
        assert self.steady is not None
        how = (self.semidiscrete, self._stated, self.steady, loop, design.solver, inputs_for)
        return settled(*how, numbers, begun, run)

    def finish(self, design: StaticConfig, run: Ended) -> Outcome:
        return with_final_data(partial(finished, self.system, design.breaks), run)

    def ending(
        self,
        design: StaticConfig,
        compiled: Callable[[Callable[..., Any]], DiskCachedJit],
        ended: Callable[..., Ended],
    ) -> LineEnding:
        return LineEnding(self.system, design, compiled, ended)
