"""A run on concrete values, as three programs: its start, a slice of its steps, and its end.

Between slices it returns to Python, which shows progress and hears Ctrl-C. The numbers of steps and
of frames reach the programs as data, so they can change without compiling again. For that the
frames are written to a page of fixed size, which is emptied whenever it is full.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.fusion import ONE_THREAD
from .._compiler.kept import Kept, compiling, signature
from .._compiler.loop_primitives import time_loop
from .._stepping.adjoint import result_of
from .._stepping.driver import PAGE_FULL, Inputs, State
from .._stepping.status import Status
from .checks import MOST_FRAMES, chosen_frames
from .compiled import NO_LIMIT, Beginning, Numbers, Outcome, Page, Program

Look = Callable[[Beginning, State], int]
"""Is shown the run after each slice, and returns the number of steps in the next."""

_LARGEST_PAGED = 20_000
"""Values in a state, above which a page has no room to spare."""


def _padded(times: np.ndarray, length: int) -> np.ndarray:
    return np.append(times, np.full(length - len(times), times[-1]))


def sliced(program: Program, points: int, frames: int) -> "Sliced":
    """Return what runs this program, and all that differ from it only in their numbers of steps."""
    design, system = program.design, program.system
    spare = points * len(system.form.columns) <= _LARGEST_PAGED
    design = design._replace(
        max_steps=NO_LIMIT,
        scan_length=design.scan_length and 1,
        sampling=None,
        page=MOST_FRAMES if spare else min(frames, MOST_FRAMES),
    )
    if ("sliced", design) not in system.cache:
        recipe = program.recipe and f"{program.recipe} {design.solver} {design.page}"
        system.cache["sliced", design] = Sliced(Program(system, design), recipe)
    return system.cache["sliced", design]


class Sliced:
    def __init__(self, program: Program, recipe: str | None) -> None:
        assert program.design.page is not None
        self.program, self.page = program, program.design.page
        self.first, self.advance, self.finish = (
            Kept(part, recipe and f"{recipe} {part.__name__}", compiler_options=ONE_THREAD)
            for part in (self._first, self._advance, self._finish)
        )
        self._compiled_for: set[Any] = set()

    def _inputs(self, params: Any, numbers: Numbers, begun: Beginning) -> Inputs:
        inputs, wanted = self.program.inputs(params, numbers, begun), jnp.arange(len(numbers.times))
        return inputs._replace(times=jnp.where(wanted < numbers.frames, inputs.times, jnp.inf))

    def _first(self, params: Any, numbers: Numbers) -> tuple[Beginning, State]:
        begun = self.program.begin(params, numbers)
        return begun, self.program.loop.start(self._inputs(params, numbers, begun))

    def _advance(
        self, params: Any, numbers: Numbers, begun: Beginning, state: State, budget: Any
    ) -> State:
        inputs = self._inputs(params, numbers, begun)
        return time_loop(partial(self.program.loop.advance, inputs, state, budget), sure=True)

    def _finish(
        self, params: Any, numbers: Numbers, begun: Beginning, state: State, page: Page, unseen: Any
    ) -> Outcome:
        inputs, more = self._inputs(params, numbers, begun), {"steps": unseen}
        return self.program.finish(numbers, inputs, begun, result_of(state), True, more, page)

    def as_data(self, numbers: Numbers, max_steps: int) -> Numbers:
        """Return the numbers in shapes that are the same for any count of steps or frames."""
        times, room = np.asarray(numbers.times), 4096
        while room < len(times) + 2 * self.page:
            room *= 16
        return numbers._replace(
            times=_padded(times, room),
            frames=np.int32(len(times)),
            patience=np.int32(min(numbers.patience, max_steps)),
            values=None if numbers.values is None else np.asarray(numbers.values),
        )

    def start(self, params: Any, numbers: Numbers) -> tuple[Beginning, State]:
        """`numbers` are those of `as_data`, here and below."""
        if (shapes := signature((params, numbers))) not in self._compiled_for:
            self._compile(params, numbers)
            self._compiled_for.add(shapes)
        return self.first(params, numbers)

    def _compile(self, params: Any, numbers: Numbers) -> None:
        with compiling() as start:
            so_far, work = self.first.prepare(params, numbers)
            start(work)
            so_far = jax.tree.map(lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape), so_far)
            start(self.advance.prepare(params, numbers, *so_far, np.int32(1))[1])
            page, unseen = self._page(numbers.times[:1]), np.zeros(2, numbers.times.dtype)
            start(self.finish.prepare(params, numbers, *so_far, page, unseen)[1])

    def _page(self, times: np.ndarray) -> Page:
        return Page(_padded(times, self.page), np.int32(len(times)))

    def run(
        self,
        params: Any,
        numbers: Numbers,
        budget: int,
        look: Look,
        unseen: Callable[[Any], Any],
    ) -> tuple[State, Outcome]:
        """Return the last state and the outcome, in NumPy arrays.

        `unseen` turns the knots into the doubt about data that fixed steps miss.
        """
        times, pages = numbers.times[: numbers.frames], {}
        begun, state = self.start(params, numbers)
        while True:
            state = self.advance(params, numbers, begun, state, np.int32(budget))
            if (status := int(np.asarray(state.status))) not in (Status.RUNNING, PAGE_FULL):
                break
            budget = look(begun, state)
            if status == PAGE_FULL:
                first = int(state.page_start)
                pages[first] = np.asarray(state.frames)
                state = state._replace(
                    page_start=np.int32(first + self.page), status=np.int32(Status.RUNNING)
                )
        doubt = np.asarray(unseen(begun.knots), times.dtype)

        def finish(begun: Beginning, state: State, page: Page) -> Outcome:
            return jax.tree.map(np.asarray, self.finish(params, numbers, begun, state, page, doubt))

        if len(times) <= self.page:
            outcome = finish(begun, state, self._page(times))
            return state, outcome._replace(u=outcome.u[: len(times)])
        # What lies beyond the last frame is left over from an earlier page, or an earlier pass.
        first = int(state.page_start)
        pages = {start: frames for start, frames in pages.items() if start < first}
        pages[first] = np.array(state.frames)
        pages[first][int(state.saved) - first :] = np.nan
        return state, self._from_pages(finish, begun, state, times, pages)

    def _from_pages(
        self,
        finish: Callable[[Beginning, State, Page], Outcome],
        begun: Beginning,
        state: State,
        times: np.ndarray,
        pages: dict[int, np.ndarray],
    ) -> Outcome:
        """Judge the run by one page of chosen frames, and then read each page in turn."""
        blank, saved = np.full_like(state.frames, np.nan), int(state.saved)
        chosen, sample = chosen_frames(len(times)), blank.copy()
        for place, k in enumerate(chosen[chosen < saved]):
            sample[place] = pages[k - k % self.page][k % self.page]
        outcome = finish(begun, state._replace(frames=sample), self._page(times[chosen]))
        # A run that has not begun well is not judged again.
        begun = begun._replace(status=np.int32(Status.OK))
        state = state._replace(
            status=outcome.status, carry=state.carry._replace(reached=outcome.t_end)
        )
        u = np.empty((len(times), *outcome.u.shape[1:]), outcome.u.dtype)
        for first in range(0, len(times), self.page):
            part = slice(first, first + self.page)
            page = self._page(times[part])._replace(count=np.int32(0))
            frames = pages.pop(first, blank)
            u[part] = finish(begun, state._replace(frames=frames), page).u[: len(u[part])]
        return outcome._replace(u=u)
