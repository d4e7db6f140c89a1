"""The benchmark's models written out for other solvers, with the same differences as jaxpdae's.

A residual takes y and its rate as arrays (nodes, fields).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg.lapack import dgbsv, dgtsv

K4 = -0.2 / (4 * np.pi**2)


def plasma(y: Any, rate: Any, r: Any, x: Any, p: Any) -> None:
    h, (u1, u2, u3, u4) = x[1] - x[0], y.T
    flux, jump = u1 * u2, u2[1:] - u2[:-1]
    r[1:-1, 0] = rate[1:-1, 0] + (flux[2:] - flux[:-2]) / (2 * h)
    r[1:-1, 0] -= p[0] / h**2 * (u1[2:] - 2 * u1[1:-1] + u1[:-2])
    upwind = u2[1:-1] * np.where(u2[1:-1] > 0, jump[:-1], jump[1:])
    r[1:-1, 1] = rate[1:-1, 1] + (upwind + p[1] / 2 * (u4[2:] - u4[:-2])) / h
    r[1:, 2] = (u3[1:] - u3[:-1] - u3[1:] * (u4[1:] - u4[:-1])) / h
    r[1:-1, 3] = (u4[2:] - 2 * u4[1:-1] + u4[:-2]) / h**2 - u3[1:-1] + u1[1:-1]
    r[0] = u1[0], u2[0], u3[0] - 0.2, u4[0] - K4
    r[-1, 0], r[-1, 3] = u1[-1], u4[-1] - K4
    r[-1, 1] = rate[-1, 1] + (u2[-1] * jump[-1] + p[1] * (u4[-1] - u4[-2])) / h


def plasma_loop(y: Any, rate: Any, r: Any, x: Any, p: Any) -> None:
    g, last = 1 / (x[1] - x[0]), len(x) - 1
    for k in range(1, last + 1):
        r[k, 2] = (y[k, 2] - y[k - 1, 2] - y[k, 2] * (y[k, 3] - y[k - 1, 3])) * g
    for k in range(1, last):
        r[k, 0] = rate[k, 0] + (y[k + 1, 0] * y[k + 1, 1] - y[k - 1, 0] * y[k - 1, 1]) * g / 2
        r[k, 0] -= p[0] * g * g * (y[k + 1, 0] - 2 * y[k, 0] + y[k - 1, 0])
        jump = y[k, 1] - y[k - 1, 1] if y[k, 1] > 0 else y[k + 1, 1] - y[k, 1]
        r[k, 1] = rate[k, 1] + (y[k, 1] * jump + p[1] / 2 * (y[k + 1, 3] - y[k - 1, 3])) * g
        r[k, 3] = (y[k + 1, 3] - 2 * y[k, 3] + y[k - 1, 3]) * g * g - y[k, 2] + y[k, 0]
    r[0, 0], r[0, 1], r[0, 2], r[0, 3] = y[0, 0], y[0, 1], y[0, 2] - 0.2, y[0, 3] - K4
    r[last, 0], r[last, 3] = y[last, 0], y[last, 3] - K4
    slope = y[last, 1] * (y[last, 1] - y[last - 1, 1]) + p[1] * (y[last, 3] - y[last - 1, 3])
    r[last, 1] = rate[last, 1] + slope * g


def pnp_loop(y: Any, rate: Any, r: Any, x: Any, p: Any) -> None:
    cations = anions = field = before = 0.0
    for k in range(len(x) - 1):
        h = x[k + 1] - x[k]
        g, slope = 2 / (before + h), (y[k + 1, 2] - y[k, 2]) / h
        plus = (y[k + 1, 0] - y[k, 0]) / h + (y[k + 1, 0] + y[k, 0]) / 2 * slope
        minus = (y[k + 1, 1] - y[k, 1]) / h - (y[k + 1, 1] + y[k, 1]) / 2 * slope
        r[k, 0], r[k, 1] = rate[k, 0] - (plus - cations) * g, rate[k, 1] - (minus - anions) * g
        r[k, 2] = -1e-4 * (slope - field) * g - (y[k, 0] - y[k, 1]) / 2
        cations, anions, field, before = plus, minus, slope, h
    r[0, 2], r[-1, 0], r[-1, 1], r[-1, 2] = y[0, 2] - 1, y[-1, 0] - 1, y[-1, 1] - 1, y[-1, 2]


def poroelastic_loop(y: Any, rate: Any, r: Any, x: Any, p: Any) -> None:
    g, last = 1 / (x[1] - x[0]), len(x) - 1
    for k in range(last):
        bend = y[k + 1, 0] - 2 * y[k, 0] + y[abs(k - 1), 0]
        r[k, 0] = 0.0625 * rate[k, 0] + 0.6 * rate[k, 1] - 1.5 * g * g * bend
        r[k + 1, 2] = (y[k + 1, 2] - y[k, 2]) * g - (y[k + 1, 1] + y[k, 1]) / 2
    for k in range(last + 1):
        r[k, 1] = 8 * y[k, 1] - 0.6 * y[k, 0] + 1
    r[0, 2], r[last, 0] = y[0, 2], y[last, 0]


BANDS = {"plasma": (4, 6), "pnp": (3, 5), "poroelastic": (4, 3)}
LOOPS = {"plasma": plasma_loop, "pnp": pnp_loop, "poroelastic": poroelastic_loop}


def ida(
    residual: Any, band: Any, x: Any, y0: Any, rate0: Any, times: Any, tol: float, p: Any
) -> Any:
    """Return the frames at `times`, which start with 0. `band` is a model, or its two widths."""
    from sksundae.ida import IDA

    def call(t: float, y: Any, rate: Any, r: Any) -> None:
        residual(y.reshape(y0.shape), rate.reshape(y0.shape), r.reshape(y0.shape), x, p)

    lower, upper = BANDS.get(band, band)
    options = {"linsolver": "band", "lband": lower, "uband": upper}
    solver = IDA(call, rtol=tol, atol=tol / 10, max_num_steps=100_000, **options)
    solver.init_step(0.0, y0.ravel(), rate0.ravel())
    return np.array([solver.step(t).y.reshape(y0.shape) for t in times[1:]])


def plasma_rates(u1: Any, u2: Any, u4: Any, h: float) -> tuple[Any, Any]:
    """Return the rates of u1 and u2 at all nodes, in JAX."""
    flux, jump = u1 * u2, jnp.diff(u2)
    first = 0.02 * jnp.diff(u1, 2) / h**2 - (flux[2:] - flux[:-2]) / (2 * h)
    upwind = jnp.where(u2[1:] > 0, jump, jnp.append(jump[1:], jump[-1]))
    return jnp.pad(first, 1), jnp.pad(-u2[1:] * upwind / h - jnp.gradient(u4, h)[1:], (1, 0))


def diffrax_plasma(y0: Any, name: str) -> Callable[[float], Any]:
    """Diffrax has no mass matrix, so u3 and u4 are found by iteration inside each evaluation."""
    import diffrax

    n, h = len(y0) - 2, 1 / (len(y0) - 1)
    inverse = np.linalg.inv(
        (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) / h**2 - 0.2 * np.eye(n)
    )

    def complete(y: Any) -> Any:
        v = jnp.zeros(n + 2)
        for _ in range(3):  # each pass gains four digits
            u3 = 0.2 * jnp.append(1.0, jnp.cumprod(1 / (1 - jnp.diff(v))))
            v = jnp.pad(inverse @ (u3 - y[0] - 0.2 * v)[1:-1], 1)
        return jnp.stack([y[0], y[1], u3, v + K4], axis=1)

    def rates(t: Any, y: Any, _: Any) -> Any:
        return jnp.stack(plasma_rates(y[0], y[1], complete(y)[:, 3], h))

    @jax.jit
    def run(tol: float) -> Any:
        control = diffrax.PIDController(rtol=tol, atol=tol / 10)
        term, method = diffrax.ODETerm(rates), getattr(diffrax, name)()
        start = jnp.asarray(y0[:, :2].T)
        result = diffrax.diffeqsolve(
            term, method, 0.0, 1.0, None, start, stepsize_controller=control, max_steps=10**5
        )
        return complete(result.ys[0])

    return run


def tinydiffeq_plasma(y0: Any) -> Callable[[float], Any]:
    import tinydiffeq

    h = 1 / (len(y0) - 1)

    def rates(y: Any, z: Any, *_: Any) -> Any:
        return jnp.stack(plasma_rates(y[0], y[1], z[1], h))

    def constraints(y: Any, z: Any, *_: Any) -> Any:
        third = jnp.append(z[0, 0] - 0.2, (jnp.diff(z[0]) - z[0, 1:] * jnp.diff(z[1])) / h)
        fourth = jnp.diff(z[1], 2) / h**2 - (z[0] - y[0])[1:-1]
        return jnp.stack([third, jnp.concatenate([z[1, :1] - K4, fourth, z[1, -1:] - K4])])

    @jax.jit
    def run(tol: float) -> Any:
        result = tinydiffeq.solve_semi_explicit_dae(
            lambda y, z: rates(y.reshape(2, -1), z.reshape(2, -1)).ravel(),
            lambda y, z: constraints(y.reshape(2, -1), z.reshape(2, -1)).ravel(),
            tinydiffeq.Rodas5P(), 0.0, 1.0, y0[:, :2].T.ravel(), y0[:, 2:].T.ravel(),
            dt_0=0.1, controller=tinydiffeq.IController(tol, tol / 10), max_steps=128,
        )  # fmt: skip
        return jnp.concatenate([result.ys, result.zs]).reshape(4, -1).T

    return run


def numpy_splitting(y0: Any, b0: float = 0.02, d1: float = 1.0) -> Any:
    """The paper's splitting for the plasma model with tau = h/2, on LAPACK band solves."""
    y, m = y0.copy(), len(y0)
    x, r, still = np.linspace(0, 1, m), np.zeros_like(y0), np.zeros_like(y0)
    h = x[1]
    tau = h / 2
    for _ in range(2 * (m - 1)):
        plasma(y, still, r, x, (b0, d1))
        u1, u2, u3, u4 = y.T
        # u3 and u4 interleaved; entry (row, column) is stored at [2 + row - column, column].
        storage = np.zeros((7, 2 * m), order="F")
        band = storage[2:]
        band[2, 2::2], band[4, :-2:2] = (1 - u4[1:] + u4[:-1]) / h, -1 / h
        band[1, 3::2], band[3, 1:-1:2] = -u3[1:] / h, u3[1:] / h
        band[2, 3:-1:2], band[0, 5::2], band[4, 1:-3:2] = -2 / h**2, 1 / h**2, 1 / h**2
        band[3, 2:-2:2], band[2, [0, 1, -1]] = -1, 1
        rhs = -r[:, 2:]
        rhs[1:-1, 1] += tau * r[1:-1, 0]
        change = dgbsv(2, 2, storage, rhs.ravel(), overwrite_ab=True)[2].reshape(m, 2)

        right, left = np.maximum(u2, 0) / h, np.minimum(u2, 0) / h
        rate, potential = -r[:, 1], change[:, 1] * (d1 / h)
        rate[1:-1] -= (potential[2:] - potential[:-2]) / 2
        rate[-1] -= potential[-1] - potential[-2]
        second = dgtsv(-right[1:], 1 / tau + right - left, left[:-1], rate)[3]
        drift, spread = u2[1:-1] / (2 * h), b0 / h**2
        diagonal = np.full(m - 2, 1 / tau + 2 * spread)
        y[1:-1, 0] += dgtsv(-drift[:-1] - spread, diagonal, drift[1:] - spread, -r[1:-1, 0])[3]
        y[:, 1] += second
        y[:, 2:] += change
    return y
