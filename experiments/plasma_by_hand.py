"""The paper's splitting for the plasma model alone, in JAX: a yardstick for the general code.

It takes the formulas and the step of `peers.numpy_splitting`. Each linear system is one sweep down
the nodes and one back, in scalars.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpdae._compiler.fusion import one_kernel


def _there_and_back(down: Any, up: Any, width: int, *columns: Any) -> Any:
    """`down` carries `width` numbers, and `up` turns them into the unknowns, the last one first."""

    def twice(step: Any) -> Any:
        return lambda carried, row: (step(carried, *row),) * 2

    def sweeps(*columns: Any) -> Any:
        zero = 0 * columns[0][0]
        reduced = lax.scan(twice(down), (zero,) * width, columns)[1]
        return list(lax.scan(twice(up), (zero,) * (width // 2), reduced, reverse=True)[1])

    return one_kernel(sweeps, *columns)


def _scalar_system(*columns: Any) -> Any:
    """Solve a x[k-1] + b x[k] + c x[k+1] = d."""

    def down(carried: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
        inverse = 1 / (b - a * carried[0])
        return c * inverse, (d - a * carried[1]) * inverse

    return _there_and_back(down, lambda x, c, d: (d - c * x[0],), 2, *columns)[0]


def _constraints(electrons: Any, damping: Any, third: Any, fourth: Any, h: float) -> Any:
    """Return the changes n and v of u3 and u4 inside, which vanish at the left end.

    They obey damping n[k] - n[k-1] - electrons (v[k] - v[k-1]) = third, and
    v[k-1] - 2 v[k] + v[k+1] - h^2 n[k] = fourth.
    """

    def down(carried: Any, u3: Any, inverse: Any, third: Any, fourth: Any) -> Any:
        n_free, n_by_v, v_free, v_by_v = carried
        n_free = (third + n_free - u3 * v_free) * inverse
        n_by_v = (n_by_v + u3 - u3 * v_by_v) * inverse
        v_by_v = 1 / (2 - v_by_v + h**2 * n_by_v)
        v_free = (v_free - h**2 * n_free - fourth) * v_by_v
        return n_free + n_by_v * v_free, n_by_v * v_by_v, v_free, v_by_v

    def up(after: Any, n_free: Any, n_by_v: Any, v_free: Any, v_by_v: Any) -> Any:
        return n_free + n_by_v * after[1], v_free + v_by_v * after[1]

    return _there_and_back(down, up, 4, electrons, 1 / damping, third, fourth)


def _step(b0: Any, d1: Any, fields: Any, _: None) -> Any:
    u1, u2, u3, u4 = fields
    h = 1 / (len(u1) - 1)
    tau, flux, jumps, drop = h / 2, u1 * u2, jnp.diff(u2) / h, jnp.diff(u4)
    rate = b0 / h**2 * jnp.diff(u1, 2) - (flux[2:] - flux[:-2]) / (2 * h)
    third = u3[1:] * drop - jnp.diff(u3)
    fourth = h**2 * ((u3 - u1)[1:-1] - tau * rate) - jnp.diff(drop)
    n, v = _constraints(u3[1:-1], 1 - drop[:-1], third[:-1], fourth, h)
    last = (third[-1] + n[-1] - u3[-1] * v[-1]) / (1 - drop[-1])
    u3, u4 = u3 + jnp.pad(jnp.append(n, last), (1, 0)), u4 + jnp.pad(v, 1)

    drift, spread = u2 / (2 * h), b0 / h**2
    own = jnp.full_like(rate, 1 / tau + 2 * spread)
    u1 += jnp.pad(_scalar_system(-drift[:-2] - spread, own, drift[2:] - spread, rate), 1)
    out, back = jnp.maximum(u2[1:], 0), jnp.minimum(u2[1:], 0)
    force = -d1 * jnp.append((u4[2:] - u4[:-2]) / 2, u4[-1] - u4[-2]) / h
    force -= out * jumps + back * jnp.append(jumps[1:], 0)
    u2 += jnp.pad(_scalar_system(-out / h, 1 / tau + (out - back) / h, back / h, force), (1, 0))
    return (u1, u2, u3, u4), None


@jax.jit
def splitting(start: Any, b0: float = 0.02, d1: float = 1.0) -> Any:
    """Take (nodes, fields) from t = 0 to 1."""
    steps = 2 * (len(start) - 1)
    return jnp.stack(lax.scan(partial(_step, b0, d1), tuple(start.T), length=steps)[0], axis=1)
