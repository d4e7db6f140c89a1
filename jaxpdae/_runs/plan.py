"""What the layers above know of a run before it starts.

Planning checks the options, discretises the problem and chooses a method. Its result is a
`Plan`: a program that JAX can trace, and the arguments that may change without compiling that
again. Each scheme has a subclass for the answers that depend on it, so solving, estimating,
sweeping and fitting need not know the number of axes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from .._mesh.nodes import Axes
from .._problem.problem import Problem
from .._stepping.driver import State
from .naming import Naming, fixed_ends, naming_for
from .options import Options
from .origin import Staggering, grid_option
from .program import Program
from .ranges import check_parameters
from .records import Outcome, RuntimeArgs
from .regions.atlas import Atlas, atlas_of
from .solution import Solution


class ErrorModel(NamedTuple):
    """How a scheme's error behaves, as far as an estimate from other grids must allow for it."""

    coarsest: int
    """The first of three successive levels to compare: -2 joins the cells in pairs twice."""
    costly: bool = False
    """Runs cost so much that the error in time is measured just once, on a coarse grid."""
    corners: bool = False
    """The domain has corners, where a solution is often singular."""
    undamped_waves: bool = False
    """The shortest waves never die out, and have another height on each grid."""
    limited: bool = False
    """A limiter lowers the order wherever a field looks rough."""


@dataclass(frozen=True, eq=False)
class Plan(ABC):
    problem: Problem
    options: Options  # with the defaults and the method filled in
    program: Program
    numbers: RuntimeArgs
    axes: Axes  # the nodes along each
    times: np.ndarray  # of the frames
    budget: int  # steps between two returns to Python
    given: Options  # the options as they came
    remake: Callable[..., Any]  # `make_plan`, for the same scheme
    slots: int | None = field(default=None, kw_only=True)
    """The nodes of a finer grid, if this run uses that one's arrays and compiled program."""
    cache: dict[Any, Any] = field(default_factory=dict, kw_only=True)

    @property
    def nodes(self) -> Any:
        """The nodes along the one axis, or along each."""
        return grid_option(self.axes)

    @property
    def inner_axes(self) -> dict[str, np.ndarray]:
        """The reference nodes of each inner problem, under the first of its names."""
        return {}

    @property
    def grid(self) -> Any:
        """All nodes as the option `grid` takes them."""
        return grid_option(self.axes, self.inner_axes)

    @property
    def atlas(self) -> Atlas | None:
        """How a stacked problem's columns make up the user's quantities."""
        if "atlas" not in self.cache:
            self.cache["atlas"] = atlas_of(self.problem._form, self.axes[0], self.inner_axes)
        return self.cache["atlas"]

    def naming(self, params: Any) -> Naming:
        """Return the words for messages on a run of these concrete parameters."""
        form = self.problem._form
        return naming_for(form, self.axes, fixed_ends(form, params), self.inner_axes)

    @property
    def degree(self) -> int:
        """The number of intervals in a cell: 1, but for elements of high order."""
        return 1

    @property
    def staggering(self) -> Staggering | None:
        """Where the fields are kept, unless that is at the nodes."""
        return None

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]:
        """The warnings that hold for any parameters."""

    @property
    @abstractmethod
    def needed_bytes(self) -> int:
        """About how much memory one run takes."""

    @property
    @abstractmethod
    def page(self) -> int:
        """How many frames one slice of a concrete run can save."""

    @property
    @abstractmethod
    def checked_frames(self) -> np.ndarray:
        """The numbers of the frames that the checks of accuracy need, with the last."""

    @property
    @abstractmethod
    def error_model(self) -> ErrorModel: ...

    @property
    def suits_lanes(self) -> bool:
        """Whether any parameters take the same steps, each a single sweep through a band."""
        return False

    @abstractmethod
    def state_from(self, previous: Solution) -> Any:
        """Return the last state of an earlier run on this plan's grid, as (rows, points)."""

    @abstractmethod
    def suited_to(self, params: Any, varied: Collection[Any] = (), alone: bool = False) -> Self:
        """Return the plan to run these parameters with, which is most often this one.

        Args:
            params: all of the problem's; any may be traced.
            varied: the names of those that will take other values too, or those values by name.
            alone: the run is concrete and no member of a batch, so it may use all devices.
        """

    def check(self, params: Any) -> None:
        """Refuse parameters whose tables or places do not suit the domain."""
        run = (self.times[-1], self.options.steady, self.program.design.events)
        check_parameters(self.problem._form, params, *run)

    def replanned(self, params: Any) -> Self:
        """Plan afresh for concrete parameters, whose data are finer than this plan allows for."""
        return self.remake(self.problem, self.given, [params])

    def covers(self, params: Any) -> bool:
        """Say whether the plan has room for the data in space that concrete parameters give."""
        return True

    def refused_among(self, sets: Iterable[Any]) -> list[int]:
        """Return which sets of concrete parameters are ill-posed, if a run would not report it."""
        return []

    def numbers_for(self, params: Any) -> RuntimeArgs:
        """Return the numbers, with all that NumPy can work out from concrete parameters."""
        return self.numbers

    def steady_outcome(self, params: Any, progress: Callable[[float], None]) -> Outcome:
        """Find the steady state of concrete parameters."""
        return self.program.without_derivatives(params, self.numbers_for(params))

    def announce(self) -> None:
        """Note what is known of a concrete run's cost, or of a better grid, before it starts."""
        return None

    def in_slots(self, numbers: RuntimeArgs) -> RuntimeArgs:
        """Spread the numbers over the `slots`, if there are any."""
        return numbers

    def reported(self, outcome: Outcome, program: Program, params: Any, state: State) -> Outcome:
        """Complete the outcome of a concrete run of `program`, which has stopped at `state`."""
        return outcome

    @abstractmethod
    def on_cells(self, edges: Axes, given: Options) -> Self:
        """Return the plan of the same frames with other options, on cells with these edges."""

    @abstractmethod
    def beside(self, main: Self, params: Any, traced: bool) -> Self:
        """Return this plan, from `main.on_cells`, ready to repeat `main`'s run at `params`."""

    @abstractmethod
    def comparable_at_start(self, jumped: Any) -> Any:
        """Return which columns have values at the start that converge with the grid.

        Args:
            jumped: whether boundary values had to be moved to make the start consistent.
        """
