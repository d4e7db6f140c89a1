"""Second differences along one axis of a box, as a chain of conductances, and solves with them.

The eigenvectors of an axis with n cells take n^2 numbers, which for a long thin box is far more
than its cells. So such an axis is not diagonalised. Once the others are, each of their modes leaves
one tridiagonal system along it (Hockney's method).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Chain(NamedTuple):
    """The symmetric matrix -V L of a second difference L. Each array has an entry for each cell."""

    volumes: Any  # V
    links: Any  # the conductance to the next cell; from the last to the first, if periodic
    leaks: Any  # the conductance to a side

    @property
    def diagonal(self) -> np.ndarray:
        return self.links + np.roll(self.links, 1) + self.leaks

    def dense(self) -> np.ndarray:
        following = np.roll(np.diag(self.links), 1, axis=1)
        return np.diag(self.diagonal) - following - following.T

    def solved(self, shifts: Array, weight: Any, constant: Array, rhs: Array) -> Array:
        """Solve (shift - weight*L) u = rhs along the last axis, for `shifts` (..., 1).

        Where nothing leaks through the ends, L is singular on constants. The result's mean is then
        set to `constant` (..., 1) times the mean of rhs.
        """
        shares = self.volumes / self.volumes.sum() * ~self.leaks.any()

        def mean(values: Array) -> Array:
            return jnp.sum(values * _spread(shares, values), axis=-1, keepdims=True)

        volumes, links, leaks = (_spread(a, rhs) for a in self)
        level, links = mean(rhs), weight * links
        row_sums = shifts * volumes + weight * leaks
        u = _cyclic_solve(row_sums, links, volumes * (rhs - level))
        return u - mean(u) + constant * level


def _spread(values: Array, like: Array) -> Array:
    return jnp.broadcast_to(values, like.shape)


def _cyclic_solve(row_sums: Array, links: Array, rhs: Array) -> Array:
    """Solve along the last axis, for the matrix with these row sums and -links beside its diagonal.

    With the last cell held the others form a plain tridiagonal system, which is never singular.
    They are y + u_last*(1 - w), and the last row then gives u_last without any cancellation.
    """
    dtype = jnp.result_type(row_sums, links, rhs)
    row_sums, links, rhs = (a.astype(dtype) for a in (row_sums, links, rhs))
    diagonal = (row_sums + links + jnp.roll(links, 1, axis=-1))[..., :-1]
    # All the systems stand in a row, with zeros between them, and are solved as one.
    upper = (-links[..., :-1]).at[..., -1].set(0).ravel()
    columns = jnp.stack([a[..., :-1].ravel() for a in (rhs, row_sums)], axis=1)
    found = lax.linalg.tridiagonal_solve(jnp.roll(upper, 1), diagonal.ravel(), upper, columns)
    y, w = (a.reshape(diagonal.shape) for a in jnp.unstack(found, axis=1))

    def in_last_row(own: Array, others: Array) -> Array:
        beside = links[..., -2] * others[..., -1] + links[..., -1] * others[..., 0]
        return (own[..., -1] + beside)[..., None]

    pivot = in_last_row(row_sums, w)
    last = jnp.where(pivot == 0, 0, in_last_row(rhs, y) / jnp.where(pivot == 0, 1, pivot))
    return jnp.concatenate([y + last * (1 - w), last], axis=-1)
