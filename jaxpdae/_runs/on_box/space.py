"""A problem in a box, as the `Space` of a program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._box.completion import started_rows
from ..._box.cuts.geometry import GEOMETRY
from ..._box.fast import FastSystem
from ..._box.general import IDLE, SETTLING, GeneralSystem
from ..._box.grid import Mesh, slices_of, with_span
from ..._box.reading import at_nodes
from ..._box.system import BoxSystem
from ..._compiler.disk_cache import DiskCachedJit
from ..._graph.nodes import Node
from ..._problem.form import Form
from ..._problem.vectors import Side
from ..._semidiscrete import Data
from ..._stepping.continuation import Relaxation
from ..._stepping.driver import Inputs, Loop
from ..._stepping.initial import consistent
from ..._stepping.methods import METHODS
from ..._stepping.projected import DIFFUSIVE, EXPLICIT, STABLE_STEP
from ..._stepping.ramps import start_steady_ramps
from ..._stepping.scales import pooled, starting_sizes
from ..._stepping.status import Status
from ..._stepping.steady import steady_result
from ..._stepping.step import Method
from ..diagnostics import flag_score
from ..records import InitialState, Measures, Outcome, RuntimeArgs, StaticConfig
from ..space import Differentiable, Ended
from .ending import BoxEnding
from .frames import NODES, finished, status_at
from .shapes import flaws, with_geometry
from .squares import thinned
from .start import stated_start
from .steady import SEARCH, searched

_UNCOUNTED = 1e30
"""The absolute tolerance of a multiplier, whose error follows from that of the other rows."""


def _with_idle_slots(system: BoxSystem, data: Data, given: Any) -> tuple[Data, Any]:
    """Give the slots that are cut away their field's mean, so that they set no size or range."""
    stencils: Any = system.stencils(data, 0.0, ())
    means = [stencils.mean_of(j, lax.stop_gradient(values)) for j, values in enumerate(given[0])]
    fields = [jnp.where(stencils.alive(j), given[0][j], mean) for j, mean in enumerate(means)]
    return data._replace(mesh=data.mesh | {IDLE: jnp.stack(means)}), (fields, given[1])


@dataclass(frozen=True)
class BoxSpace:
    semidiscrete: FastSystem | GeneralSystem
    explicit: bool  # diffusion too, on the fast path
    splits: tuple[int, ...]  # of each interval of the results into cells; see `squares.py`
    defaults: Any = field(compare=False)

    limited = False
    has_cells = True
    has_small_arrays = False
    can_spare_fallback = False

    @property
    def system(self) -> BoxSystem:
        return self.semidiscrete.system

    @property
    def form(self) -> Form:
        return self.system.form

    @property
    def autonomous(self) -> bool:
        return self.system.autonomous

    @property
    def rows(self) -> list[int]:
        """Those of the system that a state holds."""
        path = self.semidiscrete
        return path.evolving if isinstance(path, FastSystem) else list(range(path.size))

    @property
    def vectors(self) -> tuple[tuple[int, ...], ...]:
        rows = self.rows
        groups = ([rows.index(j) for j in one if j in rows] for one in self.system.roles.vectors)
        return tuple(tuple(group) for group in groups if len(group) > 1)

    def taking_typed(self) -> "BoxSpace":
        return self

    def method(self, name: str) -> Method:
        if isinstance(self.semidiscrete, FastSystem):
            return EXPLICIT if self.explicit else DIFFUSIVE
        return METHODS[name]

    def in_lanes(self, method: Method, like: Inputs) -> None:
        return None

    def restore(self, solver: str) -> Callable[[Data, Any, Array], Array] | None:
        path = self.semidiscrete
        if isinstance(path, FastSystem):
            return None  # Its rate allows for constraints that jump.
        return consistent(path, path.kept_rows(range(path.size)), solver)

    def _stencils(self, data: Data, t: Array, state: Array) -> Any:
        return self.system.stencils(data, t, *self.semidiscrete.whole(data, t, state))

    def read(
        self, data: Data, t: Array, state: Array, roots: Sequence[Node], side: Side | None
    ) -> list[Array]:
        """Return expressions at the cells' centres, or on a side."""
        grid = self.system.grid
        region = grid.cells
        if side is not None:
            region = with_span(region, side.axis, grid.on_side(side.axis, True, side.end))
        stencils = self._stencils(data, t, state).continued
        return [jnp.asarray(stencils.value(root, region), float) for root in roots]

    def value_at_nodes(self, data: Data, t: Array, state: Array, root: Node) -> Array:
        stencils = self._stencils(data, t, state).continued
        values = jnp.asarray(stencils.value(root, self.system.grid.nodes))
        if self.system.surfaces is None or not values.ndim:
            return values
        values = stencils.shown(stencils.on(root, self.system.grid.nodes), root)
        return jnp.where(jnp.isnan(values), -jnp.inf, values)  # An event takes the largest.

    def fields_at_nodes(self, data: Data, t: Array, state: Array) -> tuple[Any, Array]:
        """A node that is cut away has the others' mean, as NaN would hide any extreme."""
        stencils = self._stencils(data, t, state).continued
        fields = [at_nodes(self.system, stencils, j) for j in range(self.form.declared)]
        values = jnp.stack(fields, -1)
        if self.system.surfaces:
            kept = (data.mesh[GEOMETRY].depth >= 0)[..., None]
            means = values.mean(axis=tuple(self.system.grid.axes), where=kept, keepdims=True)
            values = jnp.where(kept, values, means)
        nodes = tuple(x[::k] for x, k in zip(data.mesh[NODES], self.splits, strict=True))
        return nodes, thinned(values, self.splits, 0)

    def _data(self, params: Any, mesh: Mesh) -> Data:
        """Work out once all data that depend on the place alone."""
        system, mesh = self.system, with_geometry(self.system, mesh, params)
        if system.surfaces:
            mesh = mesh | {IDLE: jnp.zeros(system.form.size)}

        def use(data: Data) -> Any:
            zeros = [jnp.zeros(system.grid.shape)] * system.form.size
            if isinstance(self.semidiscrete, FastSystem):
                return self.semidiscrete.whole(
                    data, 0.0, self.semidiscrete.packed(self.semidiscrete.insides(zeros))
                )
            state = jnp.zeros((self.semidiscrete.size, system.grid.points))
            return self.semidiscrete.residual(data, 0.0, state, state)

        key = ("data needed", self.semidiscrete)
        if key not in system.cache:
            system.cache[key] = system.data_needed(mesh, params, use)
        return Data(params, mesh | system.tables.all(system.cache[key], mesh, params))

    def begin(self, params: Any, numbers: RuntimeArgs, design: StaticConfig) -> InitialState:
        system, path, t = self.system, self.semidiscrete, numbers.start
        data = self._data(params, numbers.mesh)
        if numbers.values is None:
            given = stated_start(system, data, t)
        else:
            given = system.split(numbers.values)
        if system.surfaces:
            data, given = _with_idle_slots(system, data, given)
        memory = None
        found: Any
        if isinstance(path, FastSystem):
            insides = path.consistent(data, t, path.insides(given[0]))
            u0, found = path.packed(insides), (path.fields(data, t, insides), [])
            if self.explicit and system.autonomous:
                memory = path.packed(path.rate(data, t, insides))
        else:
            u0 = path.packed(*given)
            if not design.steady:
                known = started_rows(system.roles) if numbers.values is None else range(path.size)
                u0 = consistent(path, path.kept_rows(known), design.solver)(data, t, u0)
            found = path.whole(data, t, u0)
        fields, scalars = lax.stop_gradient(found)
        fields = [fields[j] for j in range(system.form.size)]
        peaks = jnp.stack([jnp.abs(values).max() for values in (*fields, *scalars)])
        peaks = peaks.at[np.array(system.roles.multipliers, int)].set(0)
        sizes = starting_sizes(pooled(peaks, system.roles.vectors)[:, None])
        status: Any = Status.RUNNING
        if not design.steady:
            stencils = system.stencils(lax.stop_gradient(data), t, fields, scalars)
            status = status_at(system, stencils, numbers.times[-1] - t, status)
        status = jnp.where(jnp.isfinite(u0).all(), status, Status.INITIAL_VALUES)
        for flaw in flaws(system, lax.stop_gradient(data)):
            status = jnp.where(flaw.holds, Status.SHAPE, status)
        tables = {name: values for name, values in data.mesh.items() if name not in numbers.mesh}
        corrections = self._corrections(lax.stop_gradient(given), (fields, scalars), numbers)
        return InitialState(tables, u0, corrections, status, memory, sizes)

    def _corrections(self, given: Any, found: Any, numbers: RuntimeArgs) -> Array:
        """Return how far each stated row has moved, inside and anywhere."""
        system, rows = self.system, []
        stated = system.roles.evolving if numbers.values is not None else system.form.values.initial
        for j, (old, new) in enumerate(
            zip((*given[0], *given[1]), (*found[0], *found[1]), strict=True)
        ):
            moved = jnp.abs(new - old) * (j in stated and j not in system.roles.multipliers)
            if j >= system.form.size:
                rows.append([moved, 0.0])
                continue
            real = tuple(system.grid.real(a, at) for a, at in enumerate(system.roles.locations[j]))
            inside = slices_of(system.inside[j])
            rows.append([moved[inside].max(), moved.at[inside].set(0)[slices_of(real)].max()])
        return jnp.array(rows).T

    def measures(
        self, data: Data, numbers: RuntimeArgs, begun: InitialState, longest: Array
    ) -> Measures:
        path, rows = self.semidiscrete, np.array(self.rows)
        spare = (0, max(0, len(rows) - len(begun.sizes)))
        sizes = jnp.pad(begun.sizes, spare, constant_values=1)[rows]
        atol = jnp.pad(numbers.atol, spare)[rows]
        if isinstance(path, GeneralSystem):
            atol = jnp.where(path.uncounted, _UNCOUNTED, atol)
        elif self.explicit:
            longest = jnp.minimum(longest, STABLE_STEP / lax.stop_gradient(path.stiffness(data)))
        return Measures(None, sizes, atol[:, None], 1e4 * numbers.mesh[SETTLING], longest)

    def steady_state(
        self,
        loop: Loop,
        design: StaticConfig,
        inputs_for: Callable[[InitialState], Inputs],
        numbers: RuntimeArgs,
        begun: InitialState,
        run: Differentiable | None,
    ) -> Ended:
        path, timeless, inputs = self.semidiscrete, self.form.timeless, inputs_for(begun)
        assert isinstance(path, GeneralSystem)
        how = Relaxation(
            path,
            partial(pooled, groups=path.roles.vectors),
            path.pseudo_mass if timeless else None,
        )
        step = jnp.ones(()) if timeless else 1e5 * numbers.mesh[SETTLING]
        # A multiplier's ramps follow its size, like any other row's.
        tolerance = inputs.tolerance._replace(atol=path.in_use(inputs.data, inputs.tolerance.atol))
        data = start_steady_ramps(loop.guard.switches, inputs.data, tolerance, begun.u0)
        (u, found), search = searched(how, data, numbers.start, begun.u0, step, tolerance)
        settled, unstable, neutral, steps, rejected, _ = lax.stop_gradient(found)
        status = jnp.where(settled > 0, Status.OK, Status.NO_STEADY_STATE)
        if self.system.box.cuts or self.system.box.parts:
            status = jnp.where(begun.status == Status.SHAPE, Status.SHAPE, status)
        result = steady_result(u, numbers.times[-1], status, steps, rejected)
        flags = {"unstable": unstable, "drifted": neutral * path.traits.mass_varies}
        flags = {"one of many": neutral} if timeless else flags
        scores = {name: flag_score(flag) for name, flag in flags.items()}
        numbers = numbers._replace(mesh=numbers.mesh | search)
        return Ended(
            numbers, inputs.data, begun._replace(corrections=0 * begun.corrections), result, scores
        )

    def finish(self, design: StaticConfig, run: Ended) -> Outcome:
        outcome = finished(self, design, run)
        for name, first in (("others", 1), ("others at the end", 0)):
            outcome.stats[name] = {
                key: thinned(values, self.splits, first)
                for key, values in outcome.stats[name].items()
            }
        u, u_end = thinned(outcome.u, self.splits, 1), thinned(outcome.u_end, self.splits, 0)
        outcome = outcome._replace(u=u, u_end=u_end)
        if SEARCH in run.numbers.mesh:
            outcome.stats[SEARCH] = run.numbers.mesh[SEARCH]
        return outcome

    def ending(
        self,
        design: StaticConfig,
        compiled: Callable[[Callable[..., Any]], DiskCachedJit],
        ended: Callable[..., Ended],
    ) -> BoxEnding:
        return BoxEnding(partial(self.finish, design), compiled, ended)
