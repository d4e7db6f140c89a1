"""The paper's schemes for many members at once, which share their fixed steps, on a CPU.

It tells only which members ran without a doubt. The shared loop finds out what ails the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._compiler.fusion import Attempt
from ..._compiler.lanes import Cursor, Lanes, Node, Row, Unsuited
from ..._compiler.loop_primitives import time_loop
from ..._linalg.in_lanes import Streamed
from ..._linalg.solver import STREAMED
from ..._semidiscrete import Data
from ..._space.grid import REACH
from ..._space.jacobians import ROW_BY_ROW
from ..._space.system import System
from ..._stepping.control import rose_and_fell
from ..._stepping.driver import Inputs, end_of_fixed_step
from ..._stepping.frames import save_frames
from ..._stepping.step import Method


class _State(NamedTuple):
    u: list[Array]  # (nodes, lanes) for each field
    frames: list[Array]  # (times, nodes, lanes) for each field
    saved: Array
    t: Array
    steps: Array
    sizes: tuple[Array, Array]  # of the last state, and of the one before
    sound: Array
    spare: list[Array]


def _sum_of_squares(fields: list[Array]) -> Array:
    def add(k: Array, total: Array) -> Array:
        return sum((Node(0, Cursor(k)).read(u) ** 2 for u in fields), total)

    return lax.fori_loop(0, len(fields[0]), add, jnp.zeros_like(fields[0][0]))


class Lockstep:
    """Raises `Unsuited` for a system that cannot be stepped in lanes. `like` gives only shapes."""

    def __init__(self, system: System, method: Method, like: Inputs) -> None:
        if system.size > ROW_BY_ROW:
            raise Unsuited
        stepper = method.build(system, STREAMED, False)

        def change(data: Data, t: Array, h: Array, u: Array) -> Array:
            return stepper(data, t, h, u, None, None, False).change

        data = like.data._replace(ranges=(like.dt,) * system.size, sizes=(like.dt,) * system.size)
        data = data._replace(margins=())  # as in all fixed steps
        self.step = Streamed(jax.make_jaxpr(change)(data, like.dt, like.dt, like.u0))
        self.autonomous = system.structure.autonomous
        self.growth, self.layout = system.growth, jax.tree.structure(data)

    def _outpaced(self, leaves: list[Any], t: Array, h: Array, u: list[Array]) -> Array:
        """Say which members may grow too fast for the step, at some node."""
        found = jnp.zeros(u[0].shape[1], bool)
        if not self.growth.is_possible:
            return found
        axes = [-1 if isinstance(leaf, Lanes) else None for leaf in leaves]
        arrays = [leaf.values if isinstance(leaf, Lanes) else leaf for leaf in leaves]

        def of_member(k: Array, own: list[Array], values: list[Array]) -> Array:
            data = jax.tree.unflatten(self.layout, own)
            return self.growth.outpaces(data.params, t, h, data.mesh["x"][REACH + k], values)

        def add(k: Array, found: Array) -> Array:
            values = [Node(0, Cursor(k)).read(field) for field in u]
            return found | jax.vmap(of_member, (None, axes, 0))(k, arrays, values)

        def at_ends(own: list[Array], values: list[list[Array]]) -> Array:
            return self.growth.through_ends(
                jax.tree.unflatten(self.layout, own).params, t, h, values
            )

        found |= jax.vmap(at_ends, (axes, 0))(arrays, [[field[k] for field in u] for k in (0, -1)])
        return lax.fori_loop(1, len(u[0]) - 1, add, found) if self.growth.groups else found

    def run(
        self, data: list[Any], knots: Array, times: Array, dt: Array, u0: Array
    ) -> tuple[Array, Array, Array, Array]:
        """See `InLanes`."""

        def advance(state: _State) -> _State:
            t1 = end_of_fixed_step(knots, knots[0], knots[1], state.steps, dt)
            h, rows = t1 - state.t, [Row.of(u) for u in state.u]
            change, safe, spare = self.step([*data, state.t, h, rows], state.spare)
            new = [u + c for u, c in zip(state.u, change, strict=True)]

            def at(time: Array) -> list[Array]:
                return [u - (t1 - time) / h * c for u, c in zip(new, change, strict=True)]

            size = _sum_of_squares(new)
            fell = rose_and_fell(size, *state.sizes) & (state.steps > 1) & self.autonomous
            fell |= self._outpaced(data, t1, h, state.u)
            return _State(
                new,
                *save_frames(times, state.frames, state.saved, at, t1),
                t1,
                state.steps + 1,
                (size, state.sizes[0]),
                state.sound & safe & jnp.isfinite(size) & ~fell,
                spare,
            )

        def loop() -> tuple[Any, ...]:
            u, zero = [field.T for field in jnp.unstack(u0, axis=1)], jnp.zeros((), jnp.int32)
            frames = [jnp.zeros((len(times), *field.shape), field.dtype) for field in u]
            sizes, sound = (jnp.zeros_like(u[0][0]),) * 2, jnp.ones(len(u0), bool)
            spare = [jnp.zeros_like(u[0])] * self.step.arrays
            first = _State(u, frames, zero, knots[0], zero, sizes, sound, spare)
            last = lax.while_loop(lambda s: (s.t < knots[1]) & s.sound.any(), advance, first)
            return last.frames, last.u, last.steps, last.sound

        frames, u, steps, sound = time_loop(loop, attempt=Attempt.SURE)
        return (
            jnp.stack([jnp.moveaxis(field, -1, 0) for field in frames], axis=2),
            jnp.stack([field.T for field in u], axis=1),
            steps,
            sound,
        )
