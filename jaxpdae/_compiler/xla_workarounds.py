"""Small functions that steer XLA away from slow code."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .jax_internals import set_xla_metadata

T = TypeVar("T")

OLD_COMPILER = jax.__version_info__ < (0, 11)


def opaque(arrays: T) -> T:
    """Keep arrays from being folded into constants."""
    one = lax.optimization_barrier(jnp.ones(()))

    def hide(a: Array) -> Array:
        if jnp.issubdtype(a.dtype, jnp.inexact):
            return a * one.astype(a.dtype)
        return a ^ (1 - one).astype(a.dtype)  # XLA knows that an integer zero times anything is 0

    return jax.tree.map(hide, arrays)


def in_use(argument: Array) -> Array:
    """Make a kernel's argument `opaque` for JAX 0.10 alone, as that costs a copy."""
    return opaque(argument) if OLD_COMPILER else argument


def apart(function: Callable[..., Array], *args: Array) -> Array:
    """Keep XLA from fusing a function with what comes before and after it."""
    if not OLD_COMPILER:
        return apart_on_cpu(function, *args)
    return lax.platform_dependent(*args, cpu=partial(apart_on_cpu, function), default=function)


def apart_on_cpu(function: Callable[..., Array], *args: Array) -> Array:
    """The same, in a program that is known to be for a CPU."""
    args = lax.optimization_barrier(args)
    if not OLD_COMPILER:
        return lax.optimization_barrier(function(*args))
    # JAX 0.10 drops barriers before it fuses.
    return set_xla_metadata(jax.jit(function)(*args), inlineable="false")


class Turns:
    """Makes calls of LAPACK wait for each other, on JAX 0.10 alone.

    There a batched call takes one of XLA's threads and waits for the others to do its work. So two
    at once on two cores wait for ever.
    """

    def __init__(self) -> None:
        self._last: Array | None = None

    def wait(self, argument: Array) -> Array:
        """Return the argument of a call, made to depend on the result of the one before."""
        if self._last is None or not OLD_COMPILER:
            return argument
        return argument + 0 * jnp.nan_to_num(self._last.ravel()[0].real)

    def done(self, result: Array) -> None:
        self._last = result


def repair_if_needed(good: Array, result: T, repair: Callable[[], T]) -> T:
    """Return `result` if `good`, else `repair()`.

    A loop of at most one pass, because under vmap `lax.cond` would always pay for the repair.
    """

    def run(state: tuple[Array, T]) -> tuple[Array, T]:
        # The cond keeps XLA from hoisting the repair out of the loop.
        return jnp.ones_like(state[0]), lax.cond(state[0], lambda: state[1], repair)

    with jax.named_scope("bad_pivots"):
        return lax.while_loop(lambda state: ~state[0], run, (good, result))[1]


def zeros_like(shapes: T) -> T:
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)


def reciprocal(z: Array) -> Array:
    """Return 1/z. XLA's complex division is several times slower than this."""
    if not jnp.iscomplexobj(z):
        return 1 / z
    scale = 1 / (z.real**2 + z.imag**2)
    return lax.complex(z.real * scale, -z.imag * scale)


def magnitude(z: Array) -> Array:
    """Return a cheap norm of each entry."""
    return jnp.abs(z.real) + jnp.abs(z.imag) if jnp.iscomplexobj(z) else jnp.abs(z)


def largest(values: Array) -> Array:
    """Return the maximum over the last axis, of values that are not negative.

    XLA:CPU hands `max` to a library, and a loop that calls one cannot become one kernel.
    """
    zero = jnp.zeros((), values.dtype)
    return lax.reduce(values, zero, lambda a, b: lax.select(a > b, a, b), [values.ndim - 1])
