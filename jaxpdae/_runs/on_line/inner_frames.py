"""Taking the inner rows out of a run, and handing them to its outcome with a check of their own."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._errors import ProblemError
from ..._space.nested import Axis, outer_data
from ..._space.resolution import LAYER
from ..._stepping.driver import State
from .. import diagnostics
from ..records import Begun, InitialState, Outcome, RuntimeArgs, SliceArgs
from ..sampling import on_other_nodes
from ..solution import Solution
from ..space import Ended


class OuterRows(NamedTuple):
    """Cuts records down to the first rows of a state."""

    rows: int

    def _cut(self, values: Any, axis: int = 0) -> Any:
        def one(array: Any) -> Any:
            array = array if isinstance(array, jax.core.Tracer) else np.asarray(array)
            return array[(slice(None),) * axis + (slice(self.rows),)]

        return jax.tree.map(one, values)

    def _numbers(self, numbers: RuntimeArgs) -> RuntimeArgs:
        return numbers._replace(atol=self._cut(numbers.atol), values=None)

    def _initial(self, begun: InitialState) -> InitialState:
        return begun._replace(u0=self._cut(begun.u0))

    def of_run(self, run: Ended) -> Ended:
        result = run.result._replace(
            frames=run.result.frames[:, : self.rows],
            u=run.result.u[: self.rows],
            counts=run.result.counts[: 3 + self.rows],
        )
        data = outer_data(run.data, self.rows)
        return Ended(self._numbers(run.numbers), data, self._initial(run.begun), result, run.scores)

    def of_slice(self, given: SliceArgs, begun: Begun, state: State) -> tuple[Any, Any, Any]:
        measures, carry = begun.measures, state.carry
        by_row = {name: getattr(measures, name) for name in ("ranges", "sizes", "atol")}
        measures = measures._replace(**self._cut(by_row))
        carry = carry._replace(u=self._cut(carry.u), memory=None, extent=self._cut(carry.extent))
        return (
            given._replace(numbers=self._numbers(given.numbers)),
            Begun(begun.params, self._initial(begun.initial), measures),
            state._replace(carry=carry, frames=self._cut(state.frames, 1)),
        )


def _layer(xp: Any, nodes: Any, frames: Any, first: Any, noise: Any) -> Any:
    """Return a score, above 1 if the grid along r does not resolve some frames.

    It is that of `resolution.py`: a second difference, over the field's range in the whole run.
    `frames` are (times, fields, nodes, lanes), and zero or NaN where they do not count.
    """
    h = xp.diff(nodes)[None, None, :, None]
    bends = xp.abs(xp.diff(xp.diff(frames, axis=2) / h, axis=2)) * (h[:, :, 1:] + h[:, :, :-1]) / 2
    rises = frames - first[None, :, :1, :1]
    largest = [xp.fmax(a, 0).max(axis=(0, 2, 3)) for a in (bends, rises, -rises, xp.abs(frames))]
    bend, up, down, size = largest
    limit = LAYER + (2 * np.pi / (len(nodes) - 1)) ** 2
    return xp.max(
        bend / xp.maximum(limit * xp.maximum(up + down, noise * size), np.finfo(frames.dtype).tiny)
    )


def with_inner(
    axes: Sequence[Axis],
    periodic: bool,
    numbers: RuntimeArgs,
    outcome: Outcome,
    times: Any,
    frames: Any,
    first: Any,
    last: Any,
) -> Outcome:
    """Add the inner fields of all frames, and of the `last` state. NumPy's arrays stay NumPy's."""
    xp = np if isinstance(frames, np.ndarray) else jnp
    fixed = (lambda a: a) if xp is np else jax.lax.stop_gradient
    early = (times <= xp.asarray(numbers.start))[:, None, None]
    lost = xp.isnan(xp.asarray(outcome.u)[:, :1, :1])
    frames = xp.where(lost, np.nan, xp.where(early, first[None], frames))

    def at_nodes(values: Any) -> Any:
        values = xp.concatenate([values, values[..., :1]], axis=-1) if periodic else values
        return xp.moveaxis(values, -1, -3)

    stats = outcome.stats | {
        "inner": tuple(at_nodes(axis.wiring.of(frames)) for axis in axes),
        "inner at the end": tuple(at_nodes(axis.wiring.of(last)) for axis in axes),
    }
    if "diagnostics" in stats:
        judged = fixed(xp.where(early, last[None], frames))
        noise, score = 100 * xp.asarray(numbers.rtol), 0.0
        for axis in axes:
            nodes, shown = (
                xp.asarray(numbers.mesh[axis.key("nodes", False)]),
                axis.inner.form.declared,
            )
            own, start = axis.wiring.of(judged)[:, :shown], axis.wiring.of(fixed(first))[:shown]
            score = xp.maximum(score, _layer(xp, nodes, own, start, noise))
        stats["diagnostics"] = diagnostics.with_score(stats["diagnostics"], "inner", score)
    return outcome._replace(stats=stats)


def inner_state_on(
    previous: Solution, nodes: np.ndarray, inner_axes: Mapping[str, np.ndarray]
) -> list[Any]:
    """Return a run's last inner states on other nodes, each (fields, nodes along r, nodes)."""
    origin, states = previous._origin, previous._stats.get("inner at the end", ())
    if list(origin.inner_axes) != list(inner_axes) or len(states) != len(inner_axes):
        raise ProblemError(
            "initial: expected a Solution with the same inner axes, to continue from."
        )
    return [
        on_other_nodes(
            state.swapaxes(1, 2), (origin.axes[0], origin.inner_axes[name]), (nodes, r), 1
        ).T
        for (name, r), state in zip(inner_axes.items(), states, strict=True)
    ]
