"""Cutting and joining arrays along the nodes, so that XLA:CPU keeps vector instructions.

A concatenation or padding that is fused with arithmetic becomes a scalar loop with a branch at
each element, about five times slower than the arithmetic followed by a copy. These two operations
keep the copy apart on a CPU, and are each other's transposes, so that derivatives do too.
"""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from .jax_internals import ad, batching, define_batching, mlir
from .xla_workarounds import apart_on_cpu, opaque

_join, _window = Primitive("jaxpdae_join"), Primitive("jaxpdae_window")


def join(parts: Sequence[Array]) -> Array:
    """Concatenate along the last axis."""
    dtype = jnp.result_type(*parts)
    return _join.bind(*(jnp.asarray(part, dtype) for part in parts if part.shape[-1]))


def stack(rows: Sequence[Array]) -> Array:
    """Stack vectors as the rows of a matrix, which XLA will not fold into a constant."""
    return (join(rows) if len(rows) > 1 else opaque(rows[0])).reshape(len(rows), -1)


def stored(values: Array) -> Array:
    """Have an array computed once and kept, where XLA would compute it again in each use."""
    return join([values])


def total(values: Array) -> Array:
    """Sum over the last axis. XLA:CPU reduces with scalar instructions, so most is added first."""
    length, rest = divmod(values.shape[-1], 16)
    if length < 2:
        return jnp.sum(values, axis=-1)
    parts = jnp.split(values[..., rest:], 16, axis=-1)
    return jnp.sum(stored(sum(parts[1:], parts[0])), axis=-1) + jnp.sum(values[..., :rest], axis=-1)


def sum_of_squares(values: Array) -> Array:
    return total(values**2)


@jax.custom_jvp
def extremes(values: Array) -> tuple[Array, Array]:
    """Return the least and the largest along the last axis, most of it in vector instructions."""
    length = values.shape[-1] // 8
    if length < 4:
        values = stored(values)
        return values.min(axis=-1), values.max(axis=-1)
    parts = [*jnp.split(values[..., : 8 * length], 8, axis=-1), values[..., -length:]]
    parts += [values[..., -2 * length : -length]] * (values.shape[-1] > 9 * length)
    both = jnp.stack([-reduce(jnp.minimum, parts), reduce(jnp.maximum, parts)])
    low, high = stored(both).max(axis=-1)
    return -low, high


@extremes.defjvp
def _extremes_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """Where an extreme is reached in several places, it moves by their mean."""
    values = stored(primals[0])  # If they were computed twice, they might be rounded in two ways.
    found = extremes(values)
    reached = (values == extreme[..., None] for extreme in found)
    return found, tuple(
        jnp.where(at, tangents[0], 0).sum(axis=-1)
        / jnp.maximum(at.sum(axis=-1), 1).astype(found[0].dtype)
        for at in reached
    )


def window(values: Array, start: int, stop: int) -> Array:
    """Return values[..., start:stop]."""
    if (start, stop) == (0, values.shape[-1]):
        return values
    return _window.bind(values, start=start, stop=stop)


def padded(values: Array, before: int, after: int, periodic: bool = False) -> Array:
    """Extend the last axis with zeros, or by wrapping round."""
    nodes = values.shape[-1]
    if not (before or after):
        return values
    if periodic:
        return join([window(values, nodes - before, nodes), values, window(values, 0, after)])
    left, right = (jnp.zeros((*values.shape[:-1], n), values.dtype) for n in (before, after))
    return join([left, values, right])


def _joined(*parts: Array) -> Array:
    return lax.concatenate(parts, parts[0].ndim - 1)


def _sliced(values: Array, *, start: int, stop: int) -> Array:
    return lax.slice_in_dim(values, start, stop, axis=-1)


def _resized(like: Any, nodes: int) -> Any:
    return like.update(shape=(*like.shape[:-1], nodes), weak_type=False)


def _join_transpose(cotangent: Array, *parts: Any) -> list[Array | None]:
    unknown = [ad.is_undefined_primal(part) for part in parts]
    lengths = [(p.aval if u else p).shape[-1] for p, u in zip(parts, unknown, strict=True)]
    return [
        window(cotangent, stop - length, stop) if wanted else None
        for wanted, length, stop in zip(unknown, lengths, accumulate(lengths), strict=True)
    ]


def _window_transpose(cotangent: Array, values: Any, *, start: int, stop: int) -> list[Array]:
    return [padded(cotangent, start, values.aval.shape[-1] - stop)]


def _batched(primitive: Primitive, args: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    moved = (batching.bdim_at_front(a, axis, size) for a, axis in zip(args, axes, strict=True))
    return primitive.bind(*moved, **params), 0


def _transposed(rule: Any, cotangent: Any, *args: Any, **params: Any) -> Any:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(args)
    return rule(cotangent, *args, **params)


def _tangent(primitive: Primitive, primals: Any, tangents: Any, **params: Any) -> Any:
    tangents = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return primitive.bind(*primals, **params), primitive.bind(*tangents, **params)


_join.def_abstract_eval(lambda *parts: _resized(parts[0], sum(p.shape[-1] for p in parts)))
_window.def_abstract_eval(lambda values, *, start, stop: _resized(values, stop - start))
for _primitive, _function, _transpose in (
    (_join, _joined, _join_transpose),
    (_window, _sliced, _window_transpose),
):
    _primitive.def_impl(_function)
    mlir.register_lowering(_primitive, mlir.lower_fun(_function, multiple_results=False))
    ad.primitive_jvps[_primitive] = partial(_tangent, _primitive)
    ad.primitive_transposes[_primitive] = partial(_transposed, _transpose)
    define_batching(_primitive, partial(_batched, _primitive))
mlir.register_lowering(_join, mlir.lower_fun(partial(apart_on_cpu, _joined), False), platform="cpu")
