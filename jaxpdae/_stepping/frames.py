"""Saving the frames that a step passes: all of them, a page at a time, or a tally of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

PAGE_FULL = -2
"""The status of a run that waits for its frames to be taken out. It then repeats its last step."""


class Keeper(NamedTuple):
    """Keeps something else of the frames than all of them."""

    blank: Callable[[], Any]
    kept: Callable[[Any, Array, Array], Any]
    """(what is kept so far, a frame's number, the frame) -> what is kept with that frame."""


def blank_frames(count: int, u: Array, keeper: Keeper | None) -> Any:
    """Return room for `count` frames like `u`, or what the keeper starts from."""
    return keeper.blank() if keeper else jnp.full((count, *u.shape), jnp.nan, u.dtype)


def save_frames(
    times: Array,
    frames: T,
    saved: Array,
    at: Callable[[Array], T],
    until: Array,
    first: Any = None,
    keeper: Keeper | None = None,
) -> tuple[T, Array]:
    """Write the frames that are due by `until`; return them, and how many there now are.

    `first` is the number of the first of `frames`, if there is not room for all.
    """
    first = 0 if first is None else first
    room = len(times if keeper else jax.tree.leaves(frames)[0])

    def due(progress: tuple[T, Array]) -> Array:
        k = progress[1]
        return (k < first + room) & (lax.dynamic_index_in_dim(times, k, keepdims=False) <= until)

    def write(progress: tuple[T, Array]) -> tuple[T, Array]:
        frames, k = progress
        frame = at(lax.dynamic_index_in_dim(times, k, keepdims=False))
        return keeper.kept(frames, k, frame) if keeper else put(frames, frame, k - first), k + 1  # type: ignore[arg-type]

    return lax.while_loop(due, write, (frames, saved))


def put(buffers: T, values: Any, index: Any) -> T:
    """Write each value into its buffer, at one index of the first axis."""
    return jax.tree.map(
        lambda b, v: lax.dynamic_update_index_in_dim(b, v, index, 0), buffers, values
    )
