"""Loops that are compiled and batched in one way on a CPU, and in another elsewhere.

On a CPU a loop should be one kernel, and the members of a batch should pass through it one after
another. On a GPU they should pass together. The loop travels as a primitive, so that this is
settled when the program is lowered, after all transforms.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from .kernel import OLD_COMPILER, opaque

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]
Batcher = Callable[[Flat, tuple[bool, ...]], Flat]
"""(function, which arguments have a leading batch axis) -> function."""

_PLAIN = frozenset(
    """abs add add_any and argmax argmin atan atan2 broadcast_in_dim clamp complex concatenate
    cond conj convert_element_type copy cos cosh custom_jvp_call custom_linear_solve div
    dynamic_slice dynamic_update_slice eq erf erfc exp expm1 floor gather ge gt imag integer_pow
    iota is_finite jaxpdae_join jaxpdae_loop jaxpdae_window jit le log log1p logistic lt max min
    mul ne neg not optimization_barrier or pad pow real reduce rem reshape rev rsqrt scan select_n
    sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose
    unstack while""".split()
)
"""Operations that can be part of one kernel."""

_REDUCTIONS = frozenset(["reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"])

_LIBRARY_REDUCTION = 4096
"""From this many numbers XLA hands a reduction to a library, which a kernel cannot call."""

_SPLIT_BYTES = 2**18
"""JAX 0.10 shares a fill or copy among threads from twice this size."""

_WORTH_A_TRIAL = range(500, 20_000)
"""Numbers in a time loop's matrix: below this a kernel gains little, and above it a trial fails."""

NO_SHARING = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""Compiler options that keep XLA:CPU from sharing an operation among threads."""

ONE_THREAD = NO_SHARING if OLD_COMPILER else {}
"""Compiler options under which a time loop is `sure` to compile as one kernel."""

_primitive = Primitive("jaxpdae_loop")
_primitive.multiple_results = True


class _Ways(NamedTuple):
    cpu: Flat
    other: Flat
    batch_cpu: Batcher | None  # None batches `other`, and makes a time loop of that
    batch_other: Batcher


def node_loop(loop: Callable[..., T], *args: Array, bare: bool = False) -> T:
    """Run a loop along the nodes, which must hold no LAPACK call, scatter or callback.

    An argument that could be constant must be `opaque`. A `bare` loop works on one node at a
    time, even in making its results, and takes arrays with any trailing axes: a GPU gets the
    members of a batch there, on the fast axis.
    """
    traced = _jitted(loop).trace(*args)
    shapes = traced.out_info
    found = _bind(_node_ways(loop, bare), args, jax.tree.leaves(shapes), (traced.jaxpr,))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def time_loop(loop: Callable[[], T], shared: bool = False, sure: bool = False) -> T:
    """Return `loop()`.

    With `shared`, members of a batch have most of their work in common. `sure` promises that the
    program is compiled with the options ONE_THREAD.
    """
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()
    if closed.effects:
        return loop()

    def flat(*given: Array) -> Sequence[Array]:
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, given))()

    found = _bind(
        _time_ways(flat, shared, sure), closed.consts, jax.tree.leaves(shapes), (closed.jaxpr,)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


@cache
def _jitted(loop: Callable[..., Any]) -> Any:
    return jax.jit(loop)


@cache
def _node_ways(loop: Callable[..., Any], bare: bool) -> _Ways:
    def flat(*args: Array) -> list[Array]:
        return jax.tree.leaves(_jitted(loop)(*args))

    if bare:
        return _Ways(partial(_one_kernel, flat), flat, _in_turn, _in_lanes)
    return _Ways(partial(_one_kernel_if_small, flat), flat, _in_turn, _together)


def _time_ways(flat: Flat, shared: bool, sure: bool = False) -> _Ways:
    on_cpu = partial(_one_kernel_if_possible, flat, sure)
    return _Ways(on_cpu, flat, None if shared else _in_turn, _together)


def _bind(ways: _Ways, args: Sequence[Any], like: Sequence[Any], body: Any) -> list[Array]:
    """`body` is the loop of one member, for those who read the traced program."""
    outputs = tuple(jax.core.ShapedArray(a.shape, a.dtype) for a in like)
    return _primitive.bind(*args, ways=ways, outputs=outputs, body=body)


def _one_kernel(loop: Flat, *args: Array) -> Sequence[Array]:
    """Have XLA:CPU compile a function as a whole, not op by op.

    The hint is undocumented, so JAXPDAE_ONE_KERNEL=0 turns it off. JAX 0.10 aborts the process
    if XLA finds an argument unused, as it does once it has copied a constant in.
    """
    if os.environ.get("JAXPDAE_ONE_KERNEL") == "0":
        return loop(*args)
    return _tagged(loop, *args)[len(args) if OLD_COMPILER else 0 :]


def _tagged(loop: Flat, *args: Array) -> Sequence[Array]:
    # Returning the arguments keeps each in use, whatever XLA simplifies away.
    results = jax.jit(lambda *args: [*(args if OLD_COMPILER else ()), *loop(*args)])(*args)
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _one_kernel_if_possible(loop: Flat, sure: bool, *args: Array) -> Sequence[Array]:
    """Do for JAX 0.10 what later versions do by themselves.

    That version splits costly operations among threads, and cannot link a kernel that holds one.
    Unless it is `sure` not to, only a trial can tell.
    """
    if not OLD_COMPILER:
        return loop(*args)
    equations = list(_equations(jax.make_jaxpr(loop)(*args).jaxpr))
    joins = [e.outvars[0].aval.size for e in equations if e.primitive.name == "jaxpdae_join"]
    if all(map(_fits_a_kernel, equations)) and (
        sure or (max(joins, default=0) in _WORTH_A_TRIAL and _compiles(loop, args))
    ):
        return _one_kernel(loop, *opaque(args))
    return loop(*args)


def _compiles(loop: Flat, args: Sequence[Array]) -> bool:
    # With all its results, or JAX would prune the arguments among them.
    kernel = jax.jit(lambda *args: _tagged(loop, *opaque(args)))
    where = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=where) for a in args]
    quickly: dict[str, Any] = {"xla_backend_optimization_level": 0}
    try:
        kernel.lower(*shapes).compile(quickly)
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def _one_kernel_if_small(loop: Flat, *args: Array) -> Sequence[Array]:
    if OLD_COMPILER and max(a.size * a.dtype.itemsize for a in args) >= _SPLIT_BYTES:
        return loop(*args)
    return _one_kernel(loop, *args)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _fits_a_kernel(equation: Any) -> bool:
    name = equation.primitive.name
    if name in _REDUCTIONS:
        return math.prod(equation.invars[0].aval.shape) < _LIBRARY_REDUCTION
    if name == "scatter":
        return bool(equation.invars[1].aval.ndim == 1)  # one slice, which XLA writes in place
    return name in _PLAIN


def _in_turn(function: Flat, batched: tuple[bool, ...]) -> Flat:
    def run(*args: Array) -> Sequence[Array]:
        def member(own: list[Array]) -> Sequence[Array]:
            each = iter(own)
            return function(*(next(each) if b else a for a, b in zip(args, batched, strict=True)))

        return lax.map(member, [a for a, b in zip(args, batched, strict=True) if b])

    return run


def _together(function: Flat, batched: tuple[bool, ...]) -> Flat:
    return jax.vmap(function, tuple(0 if b else None for b in batched))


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
    other = ways.batch_other(ways.other, batched)
    if ways.batch_cpu is None:
        ways = _time_ways(other, shared=True)
    else:
        ways = ways._replace(cpu=ways.batch_cpu(ways.cpu, batched), other=other)
    size = len(args[batched.index(True)])
    like = [a.update(shape=(size, *a.shape)) for a in outputs]
    return _bind(ways, args, like, body), [0] * len(outputs)


def _jvp(primals: Any, tangents: Any, *, ways: _Ways, **_: Any) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def run(*active: Array) -> list[Array]:
        changed = dict(zip(moving, active, strict=True))
        return list(ways.other(*(changed.get(k, a) for k, a in enumerate(primals))))

    return jax.jvp(run, [primals[k] for k in moving], [tangents[k] for k in moving])


def _on_cpu(*args: Array, ways: _Ways, **_: Any) -> Sequence[Array]:
    return ways.cpu(*args)


def _elsewhere(*args: Array, ways: _Ways, **_: Any) -> Sequence[Array]:
    return ways.other(*args)


_primitive.def_impl(_elsewhere)
_primitive.def_abstract_eval(lambda *_, outputs, **__: outputs)
mlir.register_lowering(_primitive, mlir.lower_fun(_elsewhere, multiple_results=True))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_cpu, multiple_results=True), platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
