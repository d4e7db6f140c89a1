"""Having XLA:CPU compile a loop as one function, and knowing when JAX 0.10 cannot."""

import math
import os
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import Any

import jax
from jax import Array
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from .grouping import Flat
from .jax_internals import set_xla_metadata
from .listing import PLAIN, REDUCTIONS
from .xla_workarounds import OLD_COMPILER, opaque

_JOINS = ("jaxpdae_join", "jaxpdae_nodewise")
"""Operations of which one makes a time loop's matrix."""

_LIBRARY_REDUCTION = 4096
"""From this many numbers XLA hands a reduction to a library, which a kernel cannot call."""

_SPLIT_BYTES = 2**18
"""JAX 0.10 shares a fill or copy among threads from twice this size."""

_WORTH_A_TRIAL = range(500, 20_000)
"""Numbers in a time loop's matrix: below this a kernel gains little, and above it a trial fails."""


def one_kernel(loop: Flat, *args: Array) -> Sequence[Array]:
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


class Attempt(Enum):
    """What JAX 0.10 needs to make a time loop one kernel, which later versions do by themselves.

    That version splits costly operations among threads, and cannot link a kernel that holds one.
    """

    NONE = auto()  # it is not worth a trial
    TRIAL = auto()  # only a trial compilation can tell
    SURE = auto()  # the program is compiled with the options ONE_THREAD
    DIRECT = auto()  # as SURE, and the loop's traced inputs are all arguments of the program


def one_kernel_if_possible(loop: Flat, attempt: Attempt, *args: Array) -> Sequence[Array]:
    if not OLD_COMPILER or attempt is Attempt.NONE:
        return loop(*args)
    closed = jax.make_jaxpr(loop)(*args)
    traced, equations = jaxpr_as_fun(closed), list(all_equations(closed.jaxpr))
    if not all(map(_fits_a_kernel, equations)):
        return traced(*args)
    if attempt is Attempt.TRIAL:
        joins = [e.outvars[0].aval.size for e in equations if e.primitive.name in _JOINS]
        if max(joins, default=0) not in _WORTH_A_TRIAL or not _compiles(traced, args):
            return traced(*args)
    return one_kernel(traced, *(args if attempt is Attempt.DIRECT else opaque(args)))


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


def one_kernel_if_small(loop: Flat, *args: Array) -> Sequence[Array]:
    if OLD_COMPILER and max(a.size * a.dtype.itemsize for a in args) >= _SPLIT_BYTES:
        return loop(*args)
    return one_kernel(loop, *args)


def formulas_in(equation: Any) -> list[Any]:
    """Return the traced formulas of an operation, if it is `nodewise`."""
    return [run.formula for run in equation.params.get("runs", ()) if run.formula]


def programs_in(equation: Any) -> list[Any]:
    return [*jaxprs_in_params(equation.params), *(one.jaxpr for one in formulas_in(equation))]


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Yield the equations of a traced program, and of all the programs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in programs_in(equation):
            yield from all_equations(inner)


def _fits_a_kernel(equation: Any, copies: int = 1) -> bool:
    """`copies` is the number of nodes, for an operation in a formula."""
    name = equation.primitive.name
    if name in REDUCTIONS:
        return copies * math.prod(equation.invars[0].aval.shape) < _LIBRARY_REDUCTION
    if name == "scatter":  # of one slice, which XLA writes in place
        return copies == 1 and equation.invars[1].aval.ndim == 1
    inner = (op for formula in formulas_in(equation) for op in all_equations(formula.jaxpr))
    return name in PLAIN and all(
        _fits_a_kernel(op, equation.outvars[0].aval.shape[-1]) for op in inner
    )
