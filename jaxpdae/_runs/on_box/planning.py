"""Discretising a problem in a box: its system, its nodes, and the path that suits them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._box.cuts.damping import CELLS
from ..._box.fast import FastSystem
from ..._box.general import SETTLING, GeneralSystem
from ..._box.grid import Nodes
from ..._box.reading import carried_over
from ..._box.separable import Separable
from ..._box.spectra import spectra_of
from ..._box.system import BoxSystem, structure_of
from ..._convection import convection_choices
from ..._errors import ProblemError
from ..._problem.capacities import capacities_of, check_stored
from ..._problem.form import Form
from ..._problem.parameters import known_values, strongly_typed
from ..._problem.problem import Problem
from ..._stepping.driver import State
from ..._stepping.status import Status
from ..continuing import saved_rows
from ..grids import axes_for
from ..memory import check_memory
from ..options import Options, merged
from ..origin import Staggering
from ..pace import note
from ..plan import ErrorModel, Plan
from ..planning import Discretised, Request, Scheme
from ..program import Program
from ..records import Outcome, RuntimeArgs
from ..regridding import regridded
from ..solution import Solution
from . import sizes
from .choice import Choice, choose, ill_posed, rates_at, separable
from .frames import NODES, looks_among
from .refinement import BoxRefinement
from .shapes import check_shapes, first_flaw, needed_room, room_in, shape_mesh, with_known_geometry
from .space import BoxSpace
from .squares import cells_for, cells_of_state
from .start import complaints_of
from .steady import in_slices

_SOLVES_A_FAST_STEP, _SOLVES_A_GENERAL_STEP = 3, 640
"""What a step costs for each unknown, in solves along a line."""

_CHOICES_KEPT = 6

_TO_COARSEN_TWICE, _TO_COARSEN_ONCE = 32, 12
"""The fewest intervals on an axis whose error still falls at its order once they are joined."""


@dataclass(frozen=True, eq=False)
class BoxPlan(Plan):
    choice: Choice

    @property
    def staggering(self) -> Staggering:
        system, names = self.program.system, self.problem._form.fields
        vectors = [[names[j] for j in group] for group in system.roles.vectors]
        return Staggering(system.roles.locations, system.grid.periodic, vectors)

    @property
    def cells(self) -> Nodes:
        """The nodes of the cells, which may be finer than the `axes` of the results."""
        return cells_for(self.problem._form, self.axes)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self.program.system.closure.notes)

    @property
    def needed_bytes(self) -> int:
        system, options = self.program.system, self.options
        return sizes.needed_bytes(system, len(self.times), options, self.choice.direct)

    @property
    def page(self) -> int:
        return sizes.page(self.program.system)

    @property
    def checked_frames(self) -> np.ndarray:
        return np.unique(np.minimum(looks_among(len(self.times)), len(self.times) - 1))

    @property
    def error_model(self) -> ErrorModel:
        fewest = min(len(x) - 1 for x in self.nodes)
        coarsest = -2 if fewest >= _TO_COARSEN_TWICE else -1 if fewest >= _TO_COARSEN_ONCE else 0
        while coarsest and not self._keeps_its_shapes(coarsest):
            coarsest += 1
        return ErrorModel(coarsest, costly=True, corners=True)

    def _keeps_its_shapes(self, level: int) -> bool:
        """Say whether a coarser grid still resolves the cuts."""
        if not self.program.system.surfaces:
            return True
        if ("resolves", level) not in self.cache:
            params = strongly_typed(self.problem.parameters)
            with jax.core.eval_context():
                other = regridded(self, level)
                flaw = first_flaw(other.program.system, other.numbers.mesh, params)
            self.cache["resolves", level] = flaw is None
        return self.cache["resolves", level]

    def suited_to(self, params: Any, varied: Any = (), alone: bool = False) -> "BoxPlan":
        plan = plan_with(self, params, varied, alone)
        if alone:
            check_shapes(plan.program.system, plan.numbers.mesh, params)
        return plan

    def numbers_for(self, params: Any) -> RuntimeArgs:
        mesh = with_known_geometry(self.program.system, self.numbers.mesh, params)
        return self.numbers if mesh is self.numbers.mesh else self.numbers._replace(mesh=mesh)

    def refused_among(self, sets: Iterable[Any]) -> list[int]:
        """A field may not diffuse backwards at the start. A continued run has another start."""
        if self.options.initial is not None:
            return []
        span = float(self.numbers.start), float(self.times[-1])
        every = (rates_at(self.program.system, params, self.cells, span) for params in sets)
        return [k for k, rates in enumerate(every) if rates.backwards is not None]

    def announce(self) -> None:
        if not self.cache.setdefault("announced", False):
            self.cache["announced"] = True
            for text in sizes.forecasts(self, self.choice.direct):
                note(f"{self.problem._form.source}: {text}")

    def steady_outcome(self, params: Any, progress: Callable[[float], None]) -> Outcome:
        outcome = in_slices(self.program, params, self.numbers_for(params), progress)
        path, options = self.program.semidiscrete, self.options
        # A linear problem that is not solved has most often defeated the iteration.
        defeated = int(outcome.status) == Status.NO_STEADY_STATE and path.traits.constant
        if not defeated or path.direct or not sizes.can_be_factored(path.system, options):
            return outcome
        direct = self.remake(self.problem, self.given.but(linear_solver="pivoted"), [params])
        direct.announce()
        return direct.steady_outcome(params, progress)

    def state_from(self, previous: Solution) -> Any:
        return _continued(self.program.system, self.cells, previous)

    def reported(self, outcome: Outcome, program: Program, params: Any, state: State) -> Outcome:
        if getattr(program.semidiscrete, "sharding", None):
            outcome.stats["devices"] = np.int32(jax.local_device_count())
        return outcome

    def on_cells(self, edges: Nodes, given: Options) -> "BoxPlan":
        times = None if self.options.steady else self.times  # whose default depends on the grid
        return self.remake(self.problem, given.but(grid=edges, times=times))

    def beside(self, main: "BoxPlan", params: Any, traced: bool) -> "BoxPlan":
        return plan_with(self, params, alone=not traced)

    def comparable_at_start(self, jumped: Any) -> np.ndarray:
        """None, unless the start is the only frame."""
        return np.full(len(self.problem._form.columns), len(self.times) == 1)


def system_on(form: Form, nodes: Nodes, convection: Any = "auto") -> BoxSystem:
    choices = convection_choices(convection, form)
    choices += ("auto",) * (form.size - len(choices))
    intervals = tuple(len(x) - 1 for x in nodes)
    key = ("box", intervals, choices, jnp.result_type(float))
    if key not in form.cache:
        form.cache[key] = BoxSystem(form, intervals, choices)
    return form.cache[key]


def general_of(system: BoxSystem, defaults: Any, choice: Choice | None = None) -> GeneralSystem:
    form, key = system.form, ("capacities", jnp.result_type(float))
    if key not in form.cache:
        check_stored(form, defaults)
        plain = system.roles.index < 2 and not system.roles.multipliers
        form.cache[key] = capacities_of(form, defaults).in_pieces if plain else ()
    how = (choice.direct, choice.lacks_mass) if choice else (False, False)
    if ("general", how) not in system.cache:
        system.cache["general", how] = GeneralSystem(system, form.cache[key], *how)
    return system.cache["general", how]


def _check_options(problem: Problem, options: Options) -> None:
    form, previous = problem._form, options.initial
    if options.order not in (None, 2):
        raise ProblemError("order: in a box there are only differences of order 2. Leave it out.")
    if previous is not None and [(x[0], x[-1]) for x in previous._origin.axes] != list(form.spans):
        raise ProblemError("initial: expected a Solution in the same box, to continue from.")
    if complaints := complaints_of(form, previous is not None):
        raise ProblemError(f"{form.source}, " + "\n  ".join(complaints))


def _continued(system: BoxSystem, nodes: Nodes, previous: Any) -> Any:
    origin, n = previous._origin, system.form.size
    state, (locations, periodic) = (
        jnp.asarray(previous._stats["state"], float),
        origin.staggering[:2],
    )
    state = state[saved_rows(system.form, previous)]
    axes = cells_of_state(origin.axes, periodic, state.shape[1])
    same = all(map(np.array_equal, axes, nodes)) and tuple(periodic) == system.grid.periodic
    if same and list(map(tuple, locations)) == system.roles.locations:
        return state
    shape = [len(x) - 1 + 3 * (not wraps) for x, wraps in zip(axes, periodic, strict=True)]
    fields = [
        carried_over(row.reshape(shape), (axes, old, periodic), system.grid, nodes, new)
        for row, old, new in zip(state[:n], locations, system.roles.locations, strict=True)
    ]
    return system.joined(fields, list(state[n:, 0]))


def _path(
    general: GeneralSystem, choice: Choice, nodes: Nodes, spread: bool
) -> tuple[Any, dict[str, Any]]:
    """Return the system that is stepped, and what it adds to the mesh."""
    if choice.method != "splitting":
        return general, general.mesh(nodes)
    system = general.system
    found = separable(system)
    assert isinstance(found, Separable)
    if ("fast", spread) not in system.cache:
        system.cache["fast", spread] = FastSystem(
            system, found, sizes.sharding() if spread else None
        )
    solved = [j for j, parts in enumerate(found.parts) if parts.spread or j in found.multipliers]
    return system.cache["fast", spread], spectra_of(system, solved, nodes, dict(choice.leaks))


def _choice(
    general: GeneralSystem,
    options: Options,
    nodes: Nodes,
    span: tuple[float, float],
    sets: Sequence[Any],
) -> Choice:
    system = general.system
    every = [rates_at(system, params, nodes, span) for params in sets]
    if len(sets) == 1 and every[0].backwards is not None and options.initial is None:
        raise ProblemError(f"{system.form.source}, {ill_posed(system, every[0].backwards)}")
    return choose(system, options, every, span[1] - span[0], general.traits)


def _system_for(problem: Problem, options: Options, given: Options) -> tuple[BoxSystem, Nodes]:
    _check_options(problem, options)
    nodes = cells_for(problem._form, axes_for(problem, given))
    return system_on(problem._form, nodes, options.convection), nodes


def _discretised(request: Request) -> Discretised:
    problem, options, times = request.problem, request.options, request.times
    system, nodes = _system_for(problem, options, request.given)
    if options.steady and not system.autonomous:
        raise ProblemError(
            "steady: in a box the data must not depend on t. Solve up to a late time."
        )
    general = general_of(system, problem.parameters)
    choice = _choice(general, options, nodes, (request.start, float(times[-1])), request.sets)
    fast = choice.method == "splitting"
    may_spread = fast and sizes.is_worth_spreading(system)
    needed = sizes.needed_bytes(
        system, len(times), options.but(method=choice.method), choice.direct
    )
    general = general_of(system, problem.parameters, choice)
    check_memory(system.grid.intervals, len(times), needed, may_spread)
    path, mesh = _path(general, choice, nodes, request.alone and may_spread)
    mesh |= {NODES: nodes, SETTLING: choice.settling, CELLS: np.array(choice.cells)}
    axes = axes_for(problem, request.given)
    splits = tuple((len(a) - 1) // (len(b) - 1) for a, b in zip(nodes, axes, strict=True))
    solves = _SOLVES_A_FAST_STEP if fast else _SOLVES_A_GENERAL_STEP
    return Discretised(
        new_plan=partial(BoxPlan, choice=choice),
        space=BoxSpace(path, choice.explicit, splits, problem.parameters),
        axes=axes,
        mesh=mesh | system.mesh(nodes) | shape_mesh(system, nodes, strongly_typed(request.sets)),
        method=choice.method,
        solver="",  # Each path has its own.
        order=2,
        dt=options.dt,
        rtol=1e-5,
        time_index=system.roles.index,
        work=system.grid.points * system.form.size * solves,
        taped_steps=sizes.taped_steps(system),
    )


BOX = Scheme(
    default_times=lambda *args: sizes.default_frames(_system_for(*args)[0]),
    discretised=_discretised,
    floating=lambda form: structure_of(form).floating,
    refinement=BoxRefinement,
    has_small_arrays=BoxSpace.has_small_arrays,
)


def plan_with(plan: BoxPlan, params: Any, varied: Any = (), alone: bool = False) -> BoxPlan:
    """Return the plan that suits these parameters, and the extremes of any that are `varied`."""
    problem, system = plan.problem, plan.program.system
    sets = [known_values(problem.parameters, params)[0]]
    if isinstance(varied, Mapping) and not known_values(varied, varied)[1]:
        sets += [
            sets[0] | jax.tree.map(lambda a, pick=pick: pick(a, axis=0), dict(varied))
            for pick in (np.min, np.max)
        ]
    alone = alone and sizes.is_worth_spreading(system)
    with jax.core.eval_context():
        span = float(plan.numbers.start), float(plan.times[-1])
        general = general_of(system, problem.parameters)
        choice = _choice(general, merged(problem, plan.given), plan.cells, span, sets)
        room = needed_room(system, plan.cells, strongly_typed(sets))
    # Shapes that outgrow their room get it in powers of two, so that nearby ones share a plan.
    room = room.bit_length() if room > room_in(plan.numbers.mesh) else 0
    if choice == plan.choice and not alone and not room:
        return plan
    kept, key = plan.cache.setdefault("choices", {}), (choice, alone, room)
    if key not in kept:
        if len(kept) >= _CHOICES_KEPT:
            del kept[next(iter(kept))]
        kept[key] = plan.remake(problem, plan.given, sets, alone)
        kept[key].cache["regridded"] = plan.cache.setdefault("regridded", {})
    return kept[key]
