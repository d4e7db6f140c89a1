"""Loops that are compiled and batched in one way on a CPU, and in another elsewhere.

On a CPU a loop should be one kernel, and the members of a batch should pass through it one after
another. On a GPU they should pass `together`. The loop travels as a primitive, so that this is
settled when the program is lowered, after all transforms.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive

from .batches import Batcher, all_at_once, one_by_one
from .devices import forced_together
from .fusion import Attempt, one_kernel, one_kernel_if_possible, one_kernel_if_small
from .grouping import Flat, grouped
from .jax_internals import ad, define_batching, mlir
from .together import together
from .xla_workarounds import in_use

T = TypeVar("T")

_primitive = Primitive("jaxpdae_loop")
_primitive.multiple_results = True


class _Ways(NamedTuple):
    cpu: Flat
    other: Flat
    batch_cpu: Batcher | None  # None batches `plain`, and makes a time loop of that
    batch_other: Batcher
    plain: Flat  # batched by `vmap` alone, so that JAX can differentiate it

    @property
    def takes_lanes(self) -> bool:
        """Whether the loop is written for members on its last axis, which `together` respects."""
        return self.batch_other is _in_lanes


def node_loop(
    loop: Callable[..., T], *args: Array, bare: bool = False, lanes: bool = True, wide: bool = False
) -> T:
    """Run a loop along the nodes, which must hold no LAPACK call, scatter or callback.

    An argument that could be constant must be `opaque`. A `bare` loop works on one node at a
    time, even in making its results. With `lanes` it also takes arrays with any trailing axes: a
    GPU gets the members of a batch there, on the fast axis. A `wide` loop is bare, and has many
    scalar results at each node, which are `grouped`.
    """
    traced = _jitted(loop).trace(*args)
    shapes = traced.out_info
    found = _bind(
        _node_ways(loop, bare, lanes, wide), args, jax.tree.leaves(shapes), (traced.jaxpr,)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def time_loop(loop: Callable[[], T], shared: bool = False, attempt: Attempt = Attempt.TRIAL) -> T:
    """Return `loop()`.

    With `shared`, members of a batch have most of their work in common.
    """
    ways_for = partial(_time_ways, shared=shared, attempt=attempt)
    return (
        _closure(loop, ways_for, in_use) if attempt is Attempt.DIRECT else _closure(loop, ways_for)
    )


def in_groups(function: Callable[[], T]) -> T:
    """Return `function()`, which is `grouped` on a CPU. It suits work that is done once, and has no
    derivative.
    """
    return _closure(function, _grouped_ways)


def _closure(
    function: Callable[[], T],
    ways_for: Callable[[Flat], _Ways],
    constant: Callable[[Any], Any] = lambda a: a,
) -> T:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    if closed.effects:
        return function()

    def flat(*given: Array) -> Sequence[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, given)

    given = [a if isinstance(a, jax.core.Tracer) else constant(a) for a in closed.consts]
    found = _bind(ways_for(flat), given, jax.tree.leaves(shapes), (closed.jaxpr,))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


@cache
def _jitted(loop: Callable[..., Any]) -> Any:
    return jax.jit(loop)


@cache
def _node_ways(loop: Callable[..., Any], bare: bool, lanes: bool, wide: bool) -> _Ways:
    def flat(*args: Array) -> list[Array]:
        return jax.tree.leaves(_jitted(loop)(*args))

    if bare:
        on_cpu = partial(one_kernel, partial(grouped, flat) if wide else flat)
        return _Ways(on_cpu, flat, one_by_one, _in_lanes if lanes else together, flat)
    return _Ways(partial(one_kernel_if_small, flat), flat, one_by_one, together, flat)


def _time_ways(flat: Flat, shared: bool, attempt: Attempt = Attempt.TRIAL) -> _Ways:
    on_cpu = partial(one_kernel_if_possible, partial(grouped, flat), attempt)
    return _Ways(on_cpu, flat, None if shared else one_by_one, together, flat)


def _grouped_ways(flat: Flat) -> _Ways:
    return _Ways(partial(grouped, flat, large=True), flat, one_by_one, together, flat)


def _bind(ways: _Ways, args: Sequence[Any], like: Sequence[Any], body: Any) -> list[Array]:
    """`body` is the loop of one member, for those who read the traced program."""
    outputs = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in like)
    return _primitive.bind(*args, ways=ways, outputs=outputs, body=body)


def _in_lanes(function: Flat, batched: tuple[bool, ...]) -> Flat:
    def run(*args: Array) -> list[Array]:
        size = len(args[batched.index(True)])
        whole = (
            a if b else jnp.broadcast_to(a, (size, *a.shape))
            for a, b in zip(args, batched, strict=True)
        )
        return [jnp.moveaxis(a, -1, 0) for a in function(*(jnp.moveaxis(a, 0, -1) for a in whole))]

    return run


def _batch(args: Any, axes: Any, *, ways: _Ways, outputs: Any, body: Any) -> Any:
    args = [a if d is None else jnp.moveaxis(a, d, 0) for a, d in zip(args, axes, strict=True)]
    batched = tuple(d is not None for d in axes)
    other, plain = ways.batch_other(ways.other, batched), all_at_once(ways.plain, batched)
    if ways.batch_cpu is None:
        cpu = _time_ways(plain, shared=True).cpu
    else:
        cpu = ways.batch_cpu(ways.cpu, batched)
    ways = ways._replace(cpu=cpu, other=other, plain=plain)
    size = len(args[batched.index(True)])
    like = [a.update(shape=(size, *a.shape)) for a in outputs]
    return _bind(ways, args, like, body), [0] * len(outputs)


def _jvp(primals: Any, tangents: Any, *, ways: _Ways, **_: Any) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def run(*active: Array) -> list[Array]:
        changed = dict(zip(moving, active, strict=True))
        return list(ways.plain(*(changed.get(k, a) for k, a in enumerate(primals))))

    return jax.jvp(run, [primals[k] for k in moving], [tangents[k] for k in moving])


def _on_cpu(*args: Array, ways: _Ways, **_: Any) -> Sequence[Array]:
    return (ways.other if forced_together() else ways.cpu)(*args)


def _elsewhere(*args: Array, ways: _Ways, **_: Any) -> Sequence[Array]:
    return ways.other(*args)


_primitive.def_impl(_elsewhere)
_primitive.def_abstract_eval(lambda *_, outputs, **__: outputs)
mlir.register_lowering(_primitive, mlir.lower_fun(_elsewhere, multiple_results=True))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_cpu, multiple_results=True), platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
define_batching(_primitive, _batch)
