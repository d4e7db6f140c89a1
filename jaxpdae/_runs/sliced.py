"""A run on concrete values, as separate programs: its start, a slice of its steps, and its ending.

Between slices it returns to Python, which shows progress and hears Ctrl-C. The numbers of steps and
of frames reach the programs as data, so they can change without compiling the steps again. For that
each slice writes its frames to a page of fixed size, and ends early if that is full.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.compile_options import ONE_THREAD, for_one_pass, widest_vectors
from .._compiler.disk_cache import DiskCachedJit, compiling, signature
from .._compiler.fusion import Attempt
from .._compiler.loop_primitives import in_groups, time_loop
from .._problem.typed import values_of, with_typed
from .._stepping.adjoint import result_of
from .._stepping.driver import Inputs, State
from .._stepping.frames import PAGE_FULL
from .._stepping.status import Status
from .program import Program
from .records import NO_LIMIT, Begun, RuntimeArgs, SliceArgs, padded
from .space import Ended

_ROOM_FOR_TIMES = 4096
"""Only a run with more frames than this outgrows its programs, and compiles again."""


def sliced(program: Program, page: int) -> "Sliced":
    """Return what runs this program, and all that differ from it only in their numbers of steps.

    It holds a second `Program`, which is the same but for its page and its lack of those numbers.
    """
    design, cache = program.design, program.system.cache
    design = design._replace(
        max_steps=NO_LIMIT,
        scan_length=design.scan_length and 1,  # None for adaptive steps; all fixed ones share 1
        sampling=None,
        taped_steps=None,
        page=page,
    )
    key = ("sliced", program.space, design)
    if key not in cache:
        recipe = program.recipe and f"{program.recipe} {design.solver} {page}"
        cache[key] = Sliced(Program(program.space.taking_typed(), design, recipe))
    return cache[key]


class Sliced:
    def __init__(self, program: Program) -> None:
        assert program.design.page is not None
        self.program, self.page = program, program.design.page
        self._small = program.space.has_small_arrays
        self.first = self._compiled(self._first)
        self.advance = self._compiled(self._advance, once=False)
        self.ending = program.space.ending(program.design, self._compiled, self._ended)
        self._compiled_for: set[Any] = set()

    def _compiled(self, part: Callable[..., Any], once: bool = True) -> DiskCachedJit:
        recipe = self.program.recipe and f"{self.program.recipe} {part.__name__}"
        options = widest_vectors()
        if self._small:
            options |= ONE_THREAD | (for_one_pass() if once else {})
        return DiskCachedJit(part, recipe, compiler_options=options)

    def _with_typed(self, params: Any, given: SliceArgs) -> Any:
        return with_typed(params, self.program.space.form.typed, given.typed)

    def _inputs(self, given: SliceArgs, begun: Begun) -> Inputs:
        params = self._with_typed(begun.params, given)
        inputs = self.program.inputs(params, given.numbers, begun.initial, begun.measures)
        return inputs._replace(times=given.due)

    def _first(self, params: Any, given: SliceArgs) -> tuple[Begun, State]:
        def begin() -> tuple[Begun, State]:
            initial = self.program.begin(self._with_typed(params, given), given.numbers)
            begun = Begun(params, initial, self.program.measures(params, given.numbers, initial))
            return begun, self.program.loop.start(self._inputs(given, begun))._replace(frames=None)

        return in_groups(begin) if self._small else begin()

    def _advance(self, given: SliceArgs, begun: Begun, state: State) -> State:
        """The state comes without frames, and leaves with those of this slice."""

        def steps() -> State:
            first = state._replace(
                frames=jnp.zeros((self.page, *state.carry.u.shape), state.carry.u.dtype),
                page_start=state.saved,
                status=jnp.where(state.status == PAGE_FULL, Status.RUNNING, state.status),
            )
            return self.program.loop.advance(self._inputs(given, begun), first, given.budget)

        return time_loop(steps, attempt=Attempt.DIRECT) if self._small else steps()

    def _ended(self, given: SliceArgs, begun: Begun, state: State) -> Ended:
        data, scores = self._inputs(given, begun).data, {"steps": given.unseen}
        return Ended(given.numbers, data, begun.initial, result_of(state), scores)

    def given(self, numbers: RuntimeArgs, max_steps: int, budget: int) -> SliceArgs:
        times, room = np.asarray(numbers.times), _ROOM_FOR_TIMES
        while room < len(times) + 2 * self.page:
            room *= 16
        numbers = numbers._replace(
            times=padded(times, room),
            step_limit=np.int32(min(numbers.step_limit, max_steps)),
            values=None if numbers.values is None else np.asarray(numbers.values),
        )
        due = np.pad(times, (0, room - len(times)), constant_values=np.inf)
        unseen = np.zeros(2, times.dtype)
        places = self.program.space.form.typed
        typed = values_of(places).astype(times.dtype) if places else None
        return SliceArgs(numbers, due, np.int32(budget), unseen, self.ending.given(times), typed)

    def compile(self, params: Any, given: SliceArgs, times: Any, started: Any = None) -> None:
        """Compile the programs side by side. Calling them would do it too, one after another.

        `started` is what `first` has returned, if that has run already.
        """
        key = signature((params, given)), self.ending.compiles_again_for(times)
        if key in self._compiled_for:
            return
        with compiling() as start:

            def prepared(part: DiskCachedJit, *args: Any) -> Any:
                shapes, work = part.prepare(*args)
                start(work)
                return jax.tree.map(_stand_in, shapes)

            begun, state = started or prepared(self.first, params, given)
            frames = prepared(self.advance, given, begun, state).frames
            self.ending.prepare(prepared, given, begun, state._replace(frames=frames), times)
        self._compiled_for.add(key)


def _stand_in(like: Any) -> np.ndarray:
    return np.broadcast_to(np.zeros((), like.dtype), like.shape)
