"""The last program of a concrete run in a box. It takes all frames, and so depends on their number.

Reading a frame may need a solve for the pressure, which its checks and its values thus share.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ..._compiler.disk_cache import DiskCachedJit
from ..._stepping.driver import State
from ..records import Begun, Outcome, RuntimeArgs, SliceArgs
from ..space import Ended


class BoxEnding:
    """See `Ending`."""

    def __init__(
        self,
        finish: Callable[[Ended], Outcome],
        compiled: Callable[[Callable[..., Any]], DiskCachedJit],
        ended: Callable[[SliceArgs, Begun, State], Ended],
    ) -> None:
        def _finish(given: SliceArgs, begun: Begun, state: State, times: Any) -> Outcome:
            run = ended(given, begun, state)
            return finish(run._replace(numbers=run.numbers._replace(times=times)))

        self.finish = compiled(_finish)

    def given(self, times: np.ndarray) -> None:
        return None

    def compiles_again_for(self, times: Any) -> int:
        return len(times)

    def prepare(
        self,
        prepared: Callable[..., Any],
        given: SliceArgs,
        begun: Begun,
        state: State,
        times: Any,
    ) -> None:
        like = state.carry.u
        frames = np.broadcast_to(np.zeros((), like.dtype), (len(times), *like.shape))
        prepared(self.finish, given, begun, state._replace(frames=frames), times)

    def storage(self, count: int, state: Array) -> np.ndarray:
        return np.empty((count, *state.shape), state.dtype)

    def early(self, given: SliceArgs, begun: Begun, state: State) -> None:
        return None

    def outcome(
        self, given: SliceArgs, begun: Begun, state: State, numbers: RuntimeArgs, early: Any
    ) -> Outcome:
        return self.finish(given, begun, state, numbers.times)
