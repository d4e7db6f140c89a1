"""Single operations on a whole batch, with its members on the last axis.

Neighbouring threads of a GPU then work on neighbouring members, so all of them read adjacent
numbers, however an operation slices or strides the other axes. `vmap` cannot be asked for that: its
rules move the members to the front. Most operations count their axes from the front, and so need
little or no change. Those without a rule here go through `vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .listing import ELEMENTWISE, REDUCTIONS

SHARED, FIRST, LAST = None, 0, -1
"""Where an array has its members: nowhere, as all have the same value; or on that axis."""


class Value(NamedTuple):
    array: Any
    axis: int | None = SHARED
    base: "Value | None" = None
    """The array before any masked writes. Inactive members still hold it, which spares a select."""

    def on(self, axis: int | None, size: int) -> Any:
        """Return the array with its `size` members on that axis."""
        if axis == self.axis:
            return self.array
        assert axis is not SHARED
        if self.axis == FIRST:
            return _laid_out(jnp.moveaxis(self.array, FIRST, LAST))
        if self.axis == LAST:
            return jnp.moveaxis(_laid_out(self.array), LAST, FIRST)
        shape, first = jnp.shape(self.array), axis == FIRST
        whole = (size, *shape) if first else (*shape, size)
        return lax.broadcast_in_dim(self.array, whole, tuple(range(first, len(shape) + first)))

    @property
    def root(self) -> "Value":
        return self if self.base is None else self.base


def _laid_out(array: Array) -> Array:
    """Have an array lie in memory in the order of its axes.

    XLA would rather rename the axes than transpose, and then keep the members on the slowest axis
    in all that follows. A flat array leaves it no such choice.
    """
    if array.ndim < 2:
        return array
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)


def bound(equation: Any, args: Sequence[Any], **changed: Any) -> list[Any]:
    """Apply the operation of an equation, with some of its parameters changed."""
    primitive = equation.primitive
    found = primitive.bind(*args, **primitive.get_bind_params(equation.params | changed))
    return list(found) if primitive.multiple_results else [found]


_COUNT_FROM_THE_FRONT = REDUCTIONS | frozenset(
    """argmax argmin concatenate cummax cummin cumprod cumsum reduce_prod rev split squeeze stack
    unstack""".split()
)

Rule = Callable[[Any, Sequence[Value], int], Any]
"""(equation, operands, members) -> results with the members last, or None to leave it to `vmap`."""


def applied(equation: Any, given: Sequence[Value], size: int) -> list[Value]:
    """Apply an operation that holds no program, to operands of which some have members."""
    name = equation.primitive.name
    if name == "optimization_barrier":
        held = bound(equation, [value.array for value in given])
        return [value._replace(array=a) for value, a in zip(given, held, strict=True)]
    rule = _elementwise if name in ELEMENTWISE else _RULES.get(name)
    rule = _unchanged if name in _COUNT_FROM_THE_FRONT else rule
    found = rule(equation, given, size) if rule else None
    if found is None:
        mapped = jax.vmap(lambda *args: bound(equation, args), tuple(v.axis for v in given), LAST)
        # Indexing wants the members first, and XLA would arrange all that leads up to it that way.
        pinned = name in ("dynamic_slice", "gather")
        found = mapped(
            *(_laid_out(v.array) if pinned and v.axis == LAST else v.array for v in given)
        )
        if any(value.axis == FIRST for value in given):  # as in reading from a buffer
            found = map(_laid_out, found)
    return [Value(array, LAST) for array in found]


def _unchanged(equation: Any, given: Sequence[Value], size: int) -> Any:
    return bound(equation, [value.on(LAST, size) for value in given])


def _elementwise(equation: Any, given: Sequence[Value], size: int) -> Any:
    shape = (*equation.outvars[0].aval.shape, size)
    return bound(equation, [_spread(value.on(LAST, size), shape) for value in given])


def _spread(array: Array, shape: tuple[int, ...]) -> Array:
    """An operand may be one number a member, or have axes of length one."""
    if array.shape == shape:
        return array
    return lax.broadcast_in_dim(array, shape, (*range(array.ndim - 1), len(shape) - 1))


def _broadcast(equation: Any, given: Sequence[Value], size: int) -> Any:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(given[0].on(LAST, size), (*shape, size), (*axes, len(shape)))]


def _reshape(equation: Any, given: Sequence[Value], size: int) -> Any:
    if equation.params["dimensions"] is not None:
        return None
    return [lax.reshape(given[0].on(LAST, size), (*equation.params["new_sizes"], size))]


def _transpose(equation: Any, given: Sequence[Value], size: int) -> Any:
    order = equation.params["permutation"]
    return [lax.transpose(given[0].on(LAST, size), (*order, len(order)))]


def _slice(equation: Any, given: Sequence[Value], size: int) -> Any:
    low, high, strides = (equation.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return [lax.slice(given[0].on(LAST, size), (*low, 0), (*high, size), strides and (*strides, 1))]


def _pad(equation: Any, given: Sequence[Value], size: int) -> Any:
    if given[1].axis is not SHARED:
        return None
    widths = (*equation.params["padding_config"], (0, 0, 0))
    return [lax.pad(given[0].on(LAST, size), given[1].array, widths)]


def _reduce(equation: Any, given: Sequence[Value], size: int) -> Any:
    count = len(given) // 2
    if any(value.axis is not SHARED for value in given[count:]):
        return None
    operands = [value.on(LAST, size) for value in given[:count]]
    return bound(equation, [*operands, *(value.array for value in given[count:])])


def _shared_start(starts: Sequence[Value]) -> list[Any] | None:
    if not starts or any(start.axis is not SHARED for start in starts):
        return None
    return [*(start.array for start in starts), jnp.zeros_like(starts[0].array)]


def _dynamic_slice(equation: Any, given: Sequence[Value], size: int) -> Any:
    if given[0].axis != LAST or (start := _shared_start(given[1:])) is None:
        return None
    sizes = (*equation.params["slice_sizes"], size)
    return bound(equation, [given[0].array, *start], slice_sizes=sizes)


def _dynamic_update_slice(equation: Any, given: Sequence[Value], size: int) -> Any:
    if (start := _shared_start(given[2:])) is None:
        return None
    return bound(equation, [given[0].on(LAST, size), given[1].on(LAST, size), *start])


def _gather(equation: Any, given: Sequence[Value], size: int) -> Any:
    if given[1].axis is not SHARED:
        return None
    numbers, rank = equation.params["dimension_numbers"], equation.outvars[0].aval.ndim
    return bound(
        equation,
        [given[0].on(LAST, size), given[1].array],
        dimension_numbers=numbers._replace(offset_dims=(*numbers.offset_dims, rank)),
        slice_sizes=(*equation.params["slice_sizes"], size),
    )


_RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    "reduce": _reduce,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
}


def written(buffer: Value, update: Value, starts: Sequence[Value], active: Any, size: int) -> Value:
    """Write each active member's update at its own place in its own part of a buffer.

    The buffer has its members first, so that each update is one stretch of memory. A member that is
    not active gets an index beyond the end, which is dropped. `active` is None if all are.
    """
    whole, part = buffer.on(FIRST, size), update.on(FIRST, size)
    axes = [k for k in range(1, whole.ndim) if whole.shape[k] != part.shape[k]]
    member = jnp.arange(size, dtype=jnp.int32)
    index = [member if active is None else jnp.where(active, member, member + size)]
    for k in axes:
        start = starts[k - 1].on(FIRST, size).astype(jnp.int32)
        index.append(jnp.clip(start, 0, whole.shape[k] - part.shape[k]))
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, whole.ndim)), (0,), (0, *axes))
    found = lax.scatter(whole, jnp.stack(index, 1), part, numbers, unique_indices=True, mode="drop")
    return Value(found, FIRST, buffer.root)
