"""The last programs of a concrete run on a line. Neither depends on the number of frames.

One gives the verdict from a page of chosen frames. The other reads the outputs, a page at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._compiler.disk_cache import DiskCachedJit
from ..._compiler.loop_primitives import in_groups
from ..._space.system import System
from ..._stepping.driver import State
from ..._stepping.status import Status
from ..records import Begun, Outcome, RuntimeArgs, SliceArgs, StaticConfig, padded
from ..space import Ended
from .checks import chosen_frames
from .finish import Page, Verdict, judged, shown

_ALL_VALID = np.full(2, np.inf)


class LineEnding:
    """See `Ending`."""

    def __init__(
        self,
        system: System,
        design: StaticConfig,
        compiled: Callable[[Callable[..., Any]], DiskCachedJit],
        ended: Callable[[SliceArgs, Begun, State], Ended],
    ) -> None:
        assert design.page is not None
        self.system, self.breaks, self.page, self._ended = system, design.breaks, design.page, ended
        self.finish, self.read = compiled(self._finish), compiled(self._read)

    def _finish(self, given: SliceArgs, begun: Begun, state: State) -> Verdict:
        """The state's frames are those that are checked."""
        page = given.of_ending._replace(frames=state.frames, written=state.saved)
        return in_groups(
            lambda: judged(self.system, self.breaks, self._ended(given, begun, state), page)
        )

    def _read(
        self, given: SliceArgs, begun: Begun, state: State, verdict: Verdict, times: Any
    ) -> Any:
        """Add the outputs to a page of frames. A problem that has none never compiles this."""
        run = (self.system, self.breaks, given.numbers, self._ended(given, begun, state).data)
        ends = (begun.initial.u0, state.carry.u)
        return in_groups(partial(shown, *run, verdict, times, state.frames, ends))

    def _checked(self, count: int) -> np.ndarray:
        """Return which of a run's frames the verdict looks at."""
        return chosen_frames(count) if count > self.page else np.arange(count)

    def _page_of(self, frames: np.ndarray) -> np.ndarray:
        return np.pad(frames, ((0, self.page - len(frames)), (0, 0), (0, 0)))

    def given(self, times: np.ndarray) -> Page:
        checked = times[self._checked(len(times))]
        return Page(padded(checked, self.page), np.int32(len(checked)))

    def compiles_again_for(self, times: Any) -> None:
        return None

    def prepare(
        self,
        prepared: Callable[..., Any],
        given: SliceArgs,
        begun: Begun,
        state: State,
        times: Any,
    ) -> None:
        verdict = prepared(self.finish, given, begun, state)
        if self.system.form.outputs.values:
            prepared(self.read, given, begun, state, verdict, given.of_ending.times)

    def storage(self, count: int, state: Array) -> np.ndarray:
        """In memory the frames lie as users get them, with the rows last."""
        return np.empty((count, *state.shape[::-1]), state.dtype).swapaxes(1, 2)

    def early(self, given: SliceArgs, begun: Begun, state: State) -> Verdict:
        return self.finish(given, begun, state)

    def outcome(
        self, given: SliceArgs, begun: Begun, state: State, numbers: RuntimeArgs, early: Any
    ) -> Outcome:
        """The idle slots are dropped."""
        frames, times, verdict = state.frames, np.asarray(numbers.times), early
        if verdict is None:
            sample = self._page_of(frames[self._checked(len(frames))])
            # Those that were not reached are NaN already.
            checked = state._replace(frames=sample, saved=np.int32(self.page))  # type: ignore[arg-type]
            verdict = self.finish(given, begun, checked)
        count = len(numbers.mesh["nodes"])

        def on_device(u: np.ndarray, u_end: np.ndarray) -> tuple[Array, Array]:
            return jax.device_put((u[:, :count], u_end[:count]))

        def read(k: slice) -> Any:
            page = state._replace(frames=self._page_of(frames[k]))
            return self.read(given, begun, page, verdict, padded(times[k], self.page))

        def fields(valid: np.ndarray) -> tuple[Array, Array]:
            known = verdict._replace(valid=valid)
            ends = np.asarray(begun.initial.u0), np.asarray(state.carry.u)
            run = (self.system, self.breaks, numbers, None, known)
            return on_device(*shown(*run, times, frames, ends))

        if self.system.form.outputs.values:
            parts = [read(slice(k, k + self.page)) for k in range(0, len(times), self.page)]
            whole = np.concatenate([u for u, _ in parts])[: len(times)]
            u, u_end = on_device(whole, np.asarray(parts[0][1]))
        else:
            u, u_end = fields(_ALL_VALID)  # Meanwhile the verdict is reached, and seldom objects.
            if int(verdict.status) != Status.OK:
                u, u_end = fields(np.asarray(verdict.valid))
        return Outcome(u, u_end, verdict.t_end, verdict.status, verdict.stats)
