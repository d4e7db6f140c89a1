"""Noticing a jump within an opaque piece of a Python function, such as a loop.

Its switch cannot be seen, and so has no ramp. But between two nearby states the piece then changes
by far more than its slopes explain.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._graph.canonical import variables_of
from .._graph.nodes import STATE, TIME, Node
from .._graph.ramps import Pointwise
from .._problem.form import Form

_UNEXPLAINED, _LEAST_JUMP = 10.0, 1e-3
"""It has jumped if it changes by this many times what its slopes give, and by this share of its
size. An iteration that stops at a tolerance jumps by less."""

Reader = Callable[[Array, Array, Sequence[Node]], Sequence[Array]]
"""(t, state, expressions) -> their values wherever the piece is evaluated."""


def _arguments(form: Form, call: Node, read: Reader, t: Array, state: Array) -> list[Array]:
    leaves = variables_of(call)
    wanted = [form.graph.canonical.original.get(v, v) for v in leaves if v is not TIME]
    found = iter(read(t, state, wanted))
    return [jnp.asarray(t if v is TIME else next(found), float) for v in leaves]


def _jumps(call: Node, params: Any, way: list[Array]) -> Array:
    """`way` has the arguments at some places from a start to an end, along each first axis."""

    def value(*arguments: Array) -> Array:
        return Pointwise(params).of(call, dict(zip(variables_of(call), arguments, strict=True)))

    step = [a[-1] - a[0] for a in way]
    values, explained = jax.vmap(lambda at: jax.jvp(value, at, step))(way)
    allowed = _UNEXPLAINED * jnp.abs(explained).max(axis=0) + _LEAST_JUMP * jnp.abs(values).max()
    return jnp.any(jnp.abs(values[-1] - values[0]) > allowed)


def jumps_in_step(
    form: Form, call: Node, params: Any, read: Reader, times: Array, states: Array
) -> Array:
    """`times` and `states` are those of the start, the middle and the end of a step."""
    return _jumps(
        call, params, jax.vmap(lambda *at: _arguments(form, call, read, *at))(times, states)
    )


def jumps_in_space(
    form: Form, call: Node, params: Any, read: Reader, t: Array, state: Array
) -> Array:
    """Say whether it jumps as the unknowns at a point turn into those at the next."""
    here, found = _arguments(form, call, read, t, state), jnp.array(False)
    for axis in range(-len(form.spans), 0):
        way = []
        for leaf, start in zip(variables_of(call), here, strict=True):
            end = start
            if leaf.uses & STATE and start.ndim:
                end = jnp.take(start, jnp.arange(start.shape[axis]) + 1, axis, mode="clip")
            way.append(jnp.stack([start, (start + end) / 2, end]))
        found |= _jumps(call, params, way)
    return found
