"""Marking linear solves in a traced function, so that they can be carried out node by node.

A sweep steps 64 members at once, one in each vector lane. Whole arrays for 64 members do not fit in
the cache, so we never build them. We trace the ordinary stepper, but leave a mark in place of each
linear solve. `lanes.evaluate` later hands the mark's arguments, as rules for a node's entries, to
an elimination that computes each entry just as it needs it.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from .lanes import Row, joined

SOLVE_MARK = Primitive("jaxpdae_streamed_solve")
SOLVE_MARK.def_abstract_eval(lambda rhs, *_, **__: rhs)


def write_node(outs: Sequence[Array], values: Sequence[Array], k: Any) -> list[Array]:
    return [
        lax.dynamic_update_index_in_dim(
            out, jnp.broadcast_to(value, out.shape[1:]), k, 0, allow_negative_indices=False
        )
        for out, value in zip(outs, values, strict=True)
    ]


def shifted(row: Row, offset: int) -> Row:
    zeros = Row(lambda _: jnp.zeros(()), abs(offset))
    start = max(offset, 0)
    return joined([row, zeros] if offset > 0 else [zeros, row]).cut(start, start + row.length)
