"""A linear map with a transpose of its own, for loops whose length is not known in advance.

JAX can differentiate such a loop forwards but cannot transpose it, and `custom_vjp` would give
up forward mode. This primitive keeps both, and batches.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive

from .jax_internals import ad, batching, mlir

Map = Callable[[Sequence[Array], Sequence[Array]], list[Array]]
"""(fixed arrays, linear arrays) -> arrays."""

_primitive = Primitive("jaxpdae_linear_map")
_primitive.multiple_results = True


def linear_map(
    forward: Map,
    backward: Map,
    fixed: Sequence[Array],
    linear: Sequence[Array],
    like: Sequence[Any],
) -> list[Array]:
    """Return forward(fixed, linear), shaped `like`; reverse mode calls `backward`."""
    outputs = tuple(jax.typeof(a).update(weak_type=False) for a in like)
    return _primitive.bind(
        *fixed, *linear, forward=forward, backward=backward, split=len(fixed), outputs=outputs
    )


def _apply(*args: Array, forward: Map, split: int, **_: Any) -> list[Array]:
    return forward(args[:split], args[split:])


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    tangents = [ad.instantiate_zeros(t) for t in tangents]
    return jax.jvp(lambda *args: _apply(*args, **params), list(primals), tangents)


def _transpose(cotangents: Any, *args: Any, backward: Map, split: int, **_: Any) -> list[Any]:
    pulled = backward(args[:split], [ad.instantiate_zeros(c) for c in cotangents])
    wanted = [ad.is_undefined_primal(arg) for arg in args[split:]]
    return [None] * split + [p if want else None for p, want in zip(pulled, wanted, strict=True)]


def _batch(
    axis: Any, args: Any, dims: Any, *, forward: Map, backward: Map, split: int, outputs: Any
) -> Any:
    linear = [
        jnp.broadcast_to(a, (axis.size, *jnp.shape(a))) if d is None else jnp.moveaxis(a, d, 0)
        for a, d in zip(args[split:], dims[split:], strict=True)
    ]

    def mapped(function: Map) -> Map:
        return lambda a, b: jax.vmap(function, in_axes=(list(dims[:split]), 0))(list(a), list(b))

    results = _primitive.bind(
        *args[:split],
        *linear,
        forward=mapped(forward),
        backward=mapped(backward),
        split=split,
        outputs=tuple(jax.core.ShapedArray((axis.size, *a.shape), a.dtype) for a in outputs),
    )
    return results, [0] * len(results)


def _batch_if_mapped(axis: Any, args: Any, dims: Any, **params: Any) -> Any:
    if any(d is not None for d in dims):
        return _batch(axis, args, dims, **params)
    results = _primitive.bind(*args, **params)
    return results, [None] * len(results)


_primitive.def_impl(_apply)
_primitive.def_abstract_eval(lambda *_, outputs, **__: outputs)
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch_if_mapped
