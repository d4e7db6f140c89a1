"""Compile a whole time loop as one CPU kernel, which JAX 0.12 does by itself and 0.10 does not.

Not every operation can be part of such a kernel, and transforms change the operations. So the
loop travels as a primitive, and is looked at only when it is lowered.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from .kernel import OLD_COMPILER, one_kernel, opaque

T = TypeVar("T")

_PLAIN = frozenset(
    """abs add add_any and argmax atan atan2 broadcast_in_dim clamp complex concatenate cond conj
    convert_element_type copy cos cosh custom_jvp_call custom_linear_solve div dynamic_slice
    dynamic_update_slice eq erf erfc exp expm1 floor gather ge gt imag integer_pow iota is_finite
    jaxpdae_join jaxpdae_window jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad platform_index pow real reduce rem reshape rev rsqrt scan select_n
    sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose
    unstack while xla_metadata_value""".split()
)
_REDUCTIONS = frozenset(["reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"])

_LIBRARY_REDUCTION = 4096
"""From this many numbers XLA hands a reduction to a library, which a kernel cannot call."""

_primitive = Primitive("jaxpdae_whole_loop")
_primitive.multiple_results = True


def whole_loop(loop: Callable[[], T]) -> T:
    """Return `loop()`."""
    if not OLD_COMPILER:
        return loop()
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()
    run = jax.make_jaxpr(lambda *given: jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, given))())
    return jax.tree.unflatten(jax.tree.structure(shapes), _bind(run, closed.consts))


def _bind(trace: Callable[..., ClosedJaxpr], args: Any) -> list[Array]:
    return _primitive.bind(*args, program=trace(*args))


def _is_plain(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        if equation.primitive.name in _REDUCTIONS:
            if math.prod(equation.invars[0].aval.shape) >= _LIBRARY_REDUCTION:
                return False
        elif equation.primitive.name not in _PLAIN:
            return False
        if not all(map(_is_plain, jaxprs_in_params(equation.params))):
            return False
    return True


def _untagged(*args: Array, program: ClosedJaxpr) -> list[Array]:
    return jaxpr_as_fun(program)(*args)


def _tagged(*args: Array, program: ClosedJaxpr) -> list[Array]:
    if not _is_plain(program.jaxpr):
        return _untagged(*args, program=program)
    # Returning the arguments keeps each in use, whatever XLA simplifies away.
    return one_kernel(lambda *args: (jaxpr_as_fun(program)(*args), args), *opaque(args))[0]


def _jvp(primals: Any, tangents: Any, *, program: ClosedJaxpr) -> Any:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def run(*active: Array) -> list[Array]:
        changed = dict(zip(moving, active, strict=True))
        return jaxpr_as_fun(program)(*(changed.get(k, a) for k, a in enumerate(primals)))

    return jax.jvp(run, [primals[k] for k in moving], [tangents[k] for k in moving])


def _batch(args: Any, axes: Any, *, program: ClosedJaxpr) -> Any:
    results = _bind(jax.make_jaxpr(jax.vmap(jaxpr_as_fun(program), tuple(axes))), args)
    return results, [0] * len(results)


_primitive.def_impl(_untagged)
_primitive.def_abstract_eval(lambda *_, program: program.out_avals)
mlir.register_lowering(_primitive, mlir.lower_fun(_untagged, multiple_results=True))
mlir.register_lowering(_primitive, mlir.lower_fun(_tagged, multiple_results=True), platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
