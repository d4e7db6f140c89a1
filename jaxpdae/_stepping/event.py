"""Locating a terminal event on a step's dense output."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def locate(
    value: Callable[[Array], Array], frozen: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return the first s in (0, 1] at which `value` crosses zero (else 1), and whether it does.

    `frozen` is `value` without derivatives. The result has those of the implicit function.
    """
    probes = jnp.linspace(0.0, 1.0, 9)
    signs = jnp.sign(jax.vmap(frozen)(probes))
    crossings = (signs[:-1] != 0) & (signs[1:] * signs[:-1] <= 0)
    crossed, first = jnp.any(crossings), jnp.argmax(crossings)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket[0], bracket[1] / 2
        return jnp.where(frozen(low + width) * signs[first] > 0, low + width, low), width

    eps = jnp.finfo(probes.dtype).eps
    s = lax.while_loop(lambda b: crossed & (b[1] > eps), halve, (probes[first], probes[1]))[0]
    # Newton steps from the root leave its value alone and supply two orders of derivatives.
    for _ in range(2):
        gap, slope = jax.jvp(value, (s,), (jnp.ones_like(s),))
        usable = crossed & (jnp.abs(gap) < 1e-3 * jnp.abs(slope))
        s = s - jnp.where(usable, gap, 0) / jnp.where(usable, slope, 1)
    return jnp.where(crossed, s, 1.0), crossed
