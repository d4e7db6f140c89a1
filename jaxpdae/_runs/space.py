"""All that a program knows of space.

A `Space` is a problem as some scheme has discretised it, for grids of one shape. It says where a
run starts, what is stepped, and what the saved states mean. `program.py` makes a run of that,
in the same way for any number of axes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from jax import Array

from .._compiler.disk_cache import DiskCachedJit
from .._graph.nodes import Node
from .._problem.form import Form
from .._problem.vectors import Side
from .._semidiscrete import Data
from .._stepping.adjoint import Result
from .._stepping.driver import Inputs, Loop, State
from .._stepping.step import Method
from .records import Begun, InitialState, Measures, Outcome, RuntimeArgs, SliceArgs, StaticConfig

Differentiable = Callable[[Loop, Inputs], Result]
"""Runs a time loop so that derivatives pass through it."""


class Ended(NamedTuple):
    """A run whose steps are all taken."""

    numbers: RuntimeArgs
    data: Data
    begun: InitialState
    result: Result
    scores: dict[str, Any] | None
    """Of the checks on the whole run that are made already. None asks for no diagnostics."""


class Ending(Protocol):
    """The programs that turn a concrete run's frames into its outcome."""

    def given(self, times: Any) -> Any:
        """Return what they need to know of the frames' times, as `SliceArgs.of_ending`."""

    def compiles_again_for(self, times: Any) -> Any:
        """Return what else of those times shapes the programs, or None."""

    def prepare(
        self,
        prepared: Callable[..., Any],
        given: SliceArgs,
        begun: Begun,
        state: State,
        times: Any,
    ) -> None:
        """Start compiling each program by `prepared(program, *arguments)`.

        That returns stand-ins for its results. `begun` and `state` are such stand-ins too.
        """

    def storage(self, count: int, state: Array) -> Any:
        """Return an empty NumPy array for that many frames like this state."""

    def early(self, given: SliceArgs, begun: Begun, state: State) -> Any:
        """Queue work behind the first slice, in case that is the whole run; or return None."""

    def outcome(
        self, given: SliceArgs, begun: Begun, state: State, numbers: RuntimeArgs, early: Any
    ) -> Outcome:
        """`state` has all the frames, and `numbers` their times. `early` is that work, if valid."""


class InLanes(Protocol):
    """Steps many members at once, one in each vector lane. They share their fixed steps."""

    def run(
        self, data: list[Any], knots: Array, times: Array, dt: Array, u0: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the frames, the final states, the number of steps, and which members are sound.

        `data` holds the leaves of a `Data`, as `Lanes` where members differ. All other arrays
        have the members on their first axis.
        """


class Space(Protocol):
    """It is hashable, and equal spaces share their programs."""

    @property
    def form(self) -> Form: ...

    @property
    def defaults(self) -> Any:
        """The problem's own parameters."""

    @property
    def system(self) -> Any:
        """The scheme's stencils, a `System` or a `BoxSystem`. Its `cache` keeps their programs."""

    @property
    def semidiscrete(self) -> Any:
        """Those stencils as equations for a method to step; see `_semidiscrete.py`."""

    @property
    def autonomous(self) -> bool: ...

    @property
    def limited(self) -> bool:
        """Whether the equations depend on `Data.ranges`."""

    @property
    def has_cells(self) -> bool:
        """Whether a point stands for a cell, as it does not on spectral elements."""

    @property
    def vectors(self) -> tuple[tuple[int, ...], ...]:
        """The rows of a state that share their size, as a vector's components do."""

    @property
    def has_small_arrays(self) -> bool:
        """Whether launching an operation costs more than running it, so that a CPU should get
        few kernels and one thread.
        """

    @property
    def can_spare_fallback(self) -> bool:
        """Whether it has a fallback for bad pivots, and a run is worth trying without that."""

    def taking_typed(self) -> "Space":
        """Return the space whose parameters must come with the numbers of `Form.typed`."""

    def method(self, name: str) -> Method: ...

    def in_lanes(self, method: Method, like: Inputs) -> InLanes | None:
        """Return None if the method cannot be stepped so. `like` gives only shapes."""

    def restore(self, solver: str) -> Callable[[Data, Any, Array], Array] | None:
        """Return (data, t, state) -> the state that is consistent after a jump in the data."""

    def read(
        self, data: Data, t: Array, state: Array, roots: Sequence[Node], side: Side | None
    ) -> Sequence[Array]:
        """Return expressions at all places where the equations are taken, or on one side."""

    def value_at_nodes(self, data: Data, t: Array, state: Array, root: Node) -> Array: ...

    def fields_at_nodes(self, data: Data, t: Array, state: Array) -> tuple[Any, Array]:
        """Return the nodes and the declared fields there, as a user's function takes them."""

    def begin(self, params: Any, numbers: RuntimeArgs, design: StaticConfig) -> InitialState:
        """Find and check the first state. The knots are left to the program."""

    def measures(
        self, data: Data, numbers: RuntimeArgs, begun: InitialState, longest: Array
    ) -> Measures:
        """Return the scales of a run whose steps are no longer than `longest`."""

    def steady_state(
        self,
        loop: Loop,
        design: StaticConfig,
        inputs_for: Callable[[InitialState], Inputs],
        numbers: RuntimeArgs,
        begun: InitialState,
        run: Differentiable | None,
    ) -> Ended:
        """Find the steady state. Without `run`, no derivative will be asked for."""

    def finish(self, design: StaticConfig, run: Ended) -> Outcome:
        """Check the frames, and return them as users see them."""

    def ending(
        self,
        design: StaticConfig,
        compiled: Callable[[Callable[..., Any]], DiskCachedJit],
        ended: Callable[[SliceArgs, Begun, State], Ended],
    ) -> Ending:
        """Return `finish` as programs for concrete runs, each made by `compiled`."""
