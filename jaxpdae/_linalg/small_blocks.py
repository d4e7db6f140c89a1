"""Arithmetic on many small blocks at once, in arrays (rows, columns, blocks).

It is plain arithmetic, which a GPU's compiler fuses with what surrounds it. A library would be
called apart, with the blocks on the slowest axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.xla_workarounds import magnitude, reciprocal

LARGEST_SMALL_BLOCK = 16
"""Rows. Larger blocks go to libraries, as inverting one here takes a pass for every two rows."""

end_of_kernel = lax.optimization_barrier
"""Makes XLA write arrays to memory, which it would else compute in each kernel that uses them."""


def taken(values: Array, places: range, axis: int = 0) -> Array:
    return lax.slice_in_dim(values, places.start, places.stop, axis=axis)


def placed(values: Array, size: int, *places: range) -> Array:
    """Undo `taken` on the leading axes, with zeros in the other places."""
    widths = [(own.start, size - own.stop, 0) for own in places] + [(0, 0, 0)]
    return lax.pad(values, jnp.zeros((), values.dtype), widths)


def every_other(values: Array, first: int) -> Array:
    return lax.slice_in_dim(values, first, None, 2, axis=-1)


def moved(values: Array, by: int, count: int) -> Array:
    """Return `count` blocks, of which number k is the given k - `by`, or else zero."""
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(by, count - by - values.shape[-1], 0)]
    return lax.pad(values, jnp.zeros((), values.dtype), widths)


def product(a: Array, b: Array) -> Array:
    if len(b) > LARGEST_SMALL_BLOCK:
        return jnp.einsum("ijm,jkm->ikm", a, b, precision="highest")
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def times(blocks: Array, vectors: Array, transposed: bool = False) -> Array:
    if transposed:
        return jnp.sum(blocks * vectors[:, None], axis=0)
    return jnp.sum(blocks * vectors[None], axis=1)


def diagonal_of(blocks: Array) -> Array:
    size = len(blocks)
    return lax.slice_in_dim(blocks.reshape(size * size, -1), 0, None, size + 1)


def inverse_in_order(blocks: Array, terms: Array, noise: float) -> tuple[Array, Array]:
    """Invert by Gauss-Jordan elimination, without exchanging rows.

    Args:
        terms: for each diagonal entry, the sum of the sizes of all that went into it.
        noise: the share of its terms below which a pivot is rounding error.

    Returns:
        The inverses; and the `terms` of the pivots, or infinity where one is only noise.
    """
    size, found = len(blocks), []
    steps, history = (
        [range(k, min(k + 2, size)) for k in range(0, size, 2)],
        [end_of_kernel(blocks)],
    )
    for pivots in steps:
        history.append(end_of_kernel(_exchanged(history[-1], pivots)))
    # All pivots are checked afterwards, in one kernel.
    *history, inverse = end_of_kernel(history)
    for step, pivots in enumerate(steps):
        own = [terms[k] + sum(magnitude(a[k, k]) for a in history[1 : step + 1]) for k in pivots]
        entries = [history[step][i, j] for i in pivots for j in pivots]
        if len(pivots) == 1:
            pivot, bound = entries[0], own[0]
        else:
            a, b, c, d = entries
            pivot, bound = a * d - b * c, own[0] * own[1] + magnitude(b * c)
        found += [jnp.where(magnitude(pivot) > noise * bound, each, jnp.inf) for each in own]
    return inverse, jnp.stack(found)


def _exchanged(blocks: Array, pivots: range) -> Array:
    """Take the step of Gauss-Jordan elimination in place whose pivot has one or two rows.

    Two at a time halve the passes over the blocks. The one division comes last, as XLA would give
    a reciprocal that many entries share a kernel of its own.
    """
    places = np.arange(len(blocks))
    within = np.isin(places, pivots)
    in_rows, in_columns = within[:, None, None], within[None, :, None]
    rows, columns = [], []
    for k in pivots:
        unit = (places == k).astype(blocks.dtype)
        rows.append(jnp.where(in_columns, unit[None, :, None], blocks[k : k + 1]))
        columns.append(jnp.where(in_rows, -unit[:, None, None], blocks[:, k : k + 1]))
    pivot = [blocks[i : i + 1, j : j + 1] for i in pivots for j in pivots]
    if len(pivots) == 1:
        update = columns[0] * rows[0] / pivot[0]
    else:
        a, b, c, d = pivot
        first, second = d * rows[0] - b * rows[1], a * rows[1] - c * rows[0]
        update = (columns[0] * first + columns[1] * second) / (a * d - b * c)
    return jnp.where(in_rows | in_columns, 0, blocks) - update


def inverse_with_pivoting(blocks: Array) -> Array:
    size = len(blocks)
    if size > LARGEST_SMALL_BLOCK:
        return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(blocks, -1, 0)), 0, -1)
    rows, identity = jnp.arange(size)[:, None, None], np.eye(size, dtype=blocks.dtype)[..., None]
    table = jnp.concatenate([blocks, jnp.broadcast_to(identity, blocks.shape)], axis=1)

    def clear(k: Array, table: Array) -> Array:
        column = lax.dynamic_index_in_dim(table, k, 1)
        best = jnp.argmax(jnp.where(rows >= k, magnitude(column), -1), axis=0, keepdims=True)
        row = jnp.sum(jnp.where(rows == best, table, 0), axis=0, keepdims=True)
        table = jnp.where(rows == best, lax.dynamic_index_in_dim(table, k, 0), table)
        row = row * reciprocal(lax.dynamic_index_in_dim(row, k, 1))
        return jnp.where(rows == k, row, table - lax.dynamic_index_in_dim(table, k, 1) * row)

    scale = (1 / magnitude(blocks).max(axis=1, keepdims=True)).astype(blocks.dtype)
    return lax.fori_loop(0, size, clear, table * scale)[:, size:]
