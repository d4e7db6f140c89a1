"""The amount that is stored in one step, the integral of M du, and its derivative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._semidiscrete import Data, Matrix, Semidiscrete

_SHARES, _WEIGHTS = np.polynomial.legendre.leggauss(4)

_REACH = 4
"""How many times its size a field may move in one step, and still meet only known cuts."""


class Straight:
    """For a capacity that is smooth along the way."""

    def __init__(self, system: Semidiscrete) -> None:
        self.equations = system.storage()

    def amount(self, data: Data, t: Any, u: Array, z: Array, cuts: Any) -> Array:
        return self.equations.residual(data, t, z, None, u)

    def slope(self, data: Data, t: Any, u: Array, z: Array) -> Matrix:
        return self.equations.jacobian("u", data, t, z, None, u)


class InPieces:
    """For sharp capacities. Each depends on its own field alone, so any way from u to z will do."""

    def __init__(self, system: Semidiscrete) -> None:
        self.flow, self.capacities = system.equations, system.traits.capacities

    def cuts(self, params: Any, u: Array, sizes: Array) -> tuple[dict[int, Array], Array]:
        """Return the cuts by row, the outermost being where the search ended, and if all fit."""
        found, complete = {}, jnp.array(True)
        for capacity in self.capacities:
            values, reach = lax.stop_gradient((u[capacity.row], _REACH * sizes[capacity.row]))
            low, high = values.min() - reach, values.max() + reach
            cuts, fits = capacity.cuts(params, low, high)
            found[capacity.row] = jnp.concatenate(
                [low[None], jnp.clip(cuts, low, high), high[None]]
            )
            complete &= fits
        return found, complete

    def amount(self, data: Data, t: Any, u: Array, z: Array, cuts: dict[int, Array]) -> Array:
        count = max(map(len, cuts.values())) - 1

        def reached(k: Array) -> Array:
            """Return the state after k pieces. Each node passes the cuts on its own way."""
            state = u + (z - u) * (k / count).astype(u.dtype)
            for row, values in cuts.items():
                last = len(values) - 1
                rising, passed = z[row] >= u[row], jnp.minimum(k, last)
                cut = jnp.where(rising, values[passed], values[last - passed])
                before, beyond = ((cut > end[row]) == rising for end in (u, z))
                between = jnp.where((k >= last) | ((k > 0) & beyond), z[row], cut)
                waits = (k < last) & ((k == 0) | ~before)
                state = state.at[row].set(jnp.where(waits, u[row], between))
            return state

        def add(total: Array, point: tuple[Any, Any, Any]) -> tuple[Array, None]:
            k, share, weight = point
            first, change = reached(k), reached(k + 1) - reached(k)

            def rows(rate: Array) -> Array:
                return self.flow.residual(data, t, first + share * change, rate)

            return total + weight * jax.jvp(rows, (jnp.zeros_like(u),), (change,))[1], None

        shares, weights = (np.tile(a, count).astype(u.dtype) for a in (_SHARES + 1, _WEIGHTS))
        points = (np.repeat(np.arange(count), len(_SHARES)), shares / 2, weights / 2)
        return lax.scan(add, jnp.zeros_like(u), points)[0]

    def slope(self, data: Data, t: Any, u: Array, z: Array) -> Matrix:
        return self.flow.jacobian("ut", data, t, z)


def held_at_cuts(z: Array, change: Array, margin: Array, cuts: dict[int, Array]) -> Array:
    """Stop each node of a Newton step just beyond its next cut, or it would leap to and fro."""
    new = z + change
    for row, values in cuts.items():
        ahead = values[:, None] - z[row][None]
        up = jnp.where(ahead > 0, ahead, jnp.inf).min(axis=0) + margin[row]
        down = jnp.where(ahead < 0, ahead, -jnp.inf).max(axis=0) - margin[row]
        new = new.at[row].set(z[row] + jnp.clip(change[row], down, up))
    return new
