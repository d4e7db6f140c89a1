"""How fast convection, reaction and diffusion act, estimated at a few points before a run.

The equations are linearised with each derivative replaced by a factor, one over the cell's width.
That is a polynomial in the factor, whose three coefficients are the three kinds of term.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.on_host import QUICKLY
from .._graph.nodes import Node
from .._problem.vectors import Side
from .data import Place, value_at
from .grid import Nodes
from .sides import linear_parts
from .spectra import Leaks, stated_leaks
from .system import BoxSystem

_SAMPLES = 7

_SHORT_WAVES = 64
"""The weight of a helper for a second derivative, which enters with the sign that it has in a wave.

A fourth derivative then counts as diffusion, and outweighs a second one of the wrong sign as it
does in short waves, even on a grid several times too coarse for them.
"""


class Unevenness(NamedTuple):
    """Of the coefficients of each field's own second derivatives: the largest ratio of two."""

    between_places: float
    between_axes: float  # among displacements, where it is about lambda/mu


class Rates(NamedTuple):
    """The largest of each kind, in units of 1/t."""

    convection: float  # waves too
    reaction: float  # without any decay that is implicit
    diffusion: float
    cells: np.ndarray  # for each field that hardly diffuses, how many cells it crosses; else zero
    leaks: Leaks
    backwards: int | None  # a field that diffuses with the wrong sign
    unevenness: Unevenness
    lacks_mass: bool = False  # somewhere an evolving field has none


def _net_leak(
    system: BoxSystem, j: int, side: Side, ratio: Array, place: Place, params: Any
) -> Any:
    """Return |ratio| for the condition ratio*u + u_x = ..., less the part that only stops a drift.

    So a closed wall is closed in the implicit part of a step too, and the step conserves.
    """
    transport = system.transports.get((j, side.axis))
    if transport is None or transport.diffusion is None or side.end not in transport.mixed:
        return jnp.abs(ratio)

    def at_rest(part: Node, value: Any) -> Any:
        if part.op == "velocity":
            return value(part.value[0])
        return 0.0 if part.op in ("field", "scalar", "d", "partial") else None

    drift, diffusion = (
        value_at(root, place, params, at_rest)
        for root in (transport.convection, transport.diffusion)
    )
    net = jnp.fmin(jnp.abs(ratio), jnp.abs(ratio - jnp.divide(drift, diffusion)))
    return jnp.where(net < jnp.finfo(net.dtype).eps ** 0.5 * jnp.abs(ratio), 0, net)  # rounding


def _on_sides(
    system: BoxSystem, x: tuple[Array, ...], times: Array, params: Any
) -> tuple[Any, Any]:
    """Return the largest value that conditions give each field, and the mixed conditions' leaks."""
    sizes, leaks = [jnp.zeros(())] * system.form.size, {}
    for (j, side), rule in system.closure.rules.items():
        parts = linear_parts(rule.root, j, side.axis)
        if parts is None or parts.value is None:
            continue
        at = (*x[: side.axis], system.box.spans[side.axis][side.end], *x[side.axis + 1 :])
        place = Place(times.reshape(-1, *(1,) * len(x)), at)
        value, slope, rest = (jnp.asarray(value_at(p, place, params) if p else 0.0) for p in parts)
        sizes[j] = jnp.maximum(sizes[j], jnp.max(jnp.where(value != 0, jnp.abs(rest / value), 0)))
        if parts.slope:
            leaks[j, side] = jnp.median(_net_leak(system, j, side, value / slope, place, params))
    return sizes, leaks


def _sampled(
    system: BoxSystem, decays: dict[int, Node], params: Any, x: Any, widths: Any, times: Array
) -> Any:
    """Return Jacobians (state, setting, unknown, equation, points) at the start and the sizes."""
    roles, n, shape = system.roles, system.form.size, (_SAMPLES,) * len(x)
    place, given = Place(times[0], x), system.form.values.start
    start: Any = [value_at(given[j], place, params) if j in given else 0.0 for j in roles.rows]
    start = jnp.nan_to_num(
        jnp.stack([jnp.broadcast_to(jnp.asarray(a, float), shape) for a in start])
    )
    stated, leaks = _on_sides(system, x, times, params)
    sizes = jnp.abs(start).reshape(len(start), -1).max(axis=1).at[:n].max(jnp.stack(stated))
    moving = np.isin(roles.rows, [j for group in roles.vectors for j in group])
    borrowed = jnp.where(moving, 0, jnp.where(sizes.max() > 0, jnp.minimum(sizes.max(), 1), 1))
    sizes = jnp.where(sizes > 0, sizes, borrowed).reshape(-1, *(1,) * len(x))

    def residuals(factors: Array, u: Array) -> Array:
        def state(part: Node, value: Any) -> Any:
            if part.op == "field" and part.value in system.box.curvatures:
                return -_SHORT_WAVES * value(system.box.curvatures[part.value])
            if part.op in ("field", "scalar"):
                return u[part.value + n * (part.op == "scalar")]
            if part.op not in ("d", "dt"):
                return None
            factor = (
                factors[-1] if part.op == "dt" else factors[part.value[0]] / widths[part.value[0]]
            )
            inner = value(part.args[0])
            return (inner - lax.stop_gradient(inner)) * factor

        found = (value_at(root, place, params, state) for root in roles.equations[:n])
        return jnp.stack([jnp.broadcast_to(jnp.asarray(a, float), shape).ravel() for a in found])

    def column(u: Array, factors: Array, direction: Array) -> Array:
        return jax.jvp(
            partial(residuals, factors), (u,), (0 * u + direction.reshape(sizes.shape),)
        )[1]

    unit = np.eye(len(x) + 1)
    settings = jnp.asarray(np.vstack([0 * unit[0], unit[-1], unit[:-1], -unit[:-1]]), float)
    columns = jax.vmap(
        jax.vmap(jax.vmap(column, (None, None, 0)), (None, 0, None)), (0, None, None)
    )
    found = columns(jnp.stack([start, 0 * start + sizes]), settings, jnp.eye(n, len(start)))
    return (
        found,
        leaks,
        [value_at(decays[j], place, params) if j in decays else 0.0 for j in range(n)],
    )


def _unevenness(system: BoxSystem, found: np.ndarray, widths: list[np.ndarray]) -> Unevenness:
    """`found` are the Jacobians of `_sampled`."""
    count, own = len(widths), np.einsum("skjjp->kjsp", np.asarray(found, float))
    plain, ahead, back = own[0], own[2 : 2 + count], own[2 + count :]
    second = np.abs((ahead + back) / 2 - plain)
    counts = second > 1e3 * np.finfo(jnp.result_type(float)).eps * (np.abs(plain) + np.abs(ahead))
    second *= np.stack(np.broadcast_arrays(*widths)).reshape(count, 1, 1, -1) ** 2

    def ratios(axis: int) -> np.ndarray:
        high = second.max(axis, where=counts, initial=0)
        return np.nan_to_num(high / second.min(axis, where=counts, initial=np.inf))

    solid = [j for group in system.roles.displacements for j in group]
    return Unevenness(float(ratios(-1).max()), float(ratios(0)[solid].max(initial=1)))


@np.errstate(all="ignore")
def rates_of(
    system: BoxSystem, decays: dict[int, Node], params: Any, nodes: Nodes, span: Any
) -> Rates:
    x, widths, count = [], [], len(nodes)
    for axis, along in enumerate(nodes):
        cells = np.linspace(0, len(along) - 2, _SAMPLES).round().astype(int)
        cells[1] = np.argmin(np.diff(along).round(12))
        shape = [-1 if a == axis else 1 for a in range(count)]
        x.append(((along[cells] + along[cells + 1]) / 2).reshape(shape))
        widths.append(np.diff(along)[cells].reshape(shape))
    if ("symbol", *decays) not in system.cache:
        system.cache["symbol", *decays] = jax.jit(
            partial(_sampled, system, decays), compiler_options=QUICKLY
        )
    found, leaks, decay = jax.device_get(
        system.cache["symbol", *decays](params, tuple(x), widths, np.linspace(span[0], span[1], 9))
    )
    evolving = np.array([j for j in system.roles.evolving if j < system.form.size], int)
    leaks = stated_leaks(system) | {key: float(f"{value:.2g}") for key, value in leaks.items()}
    unevenness = _unevenness(system, found, widths)
    if not len(evolving):
        return Rates(0.0, 0.0, 0.0, np.zeros(system.form.size), leaks, None, unevenness)
    # (setting, state, points, equation, unknown)
    found = np.asarray(found, float).transpose(1, 0, 4, 3, 2)[..., evolving[:, None], evolving]
    plain, ahead, back = found[0], found[2 : 2 + count], found[2 + count :]
    mass = np.diagonal(found[1] - plain, axis1=-2, axis2=-1)[..., None]
    lacks_mass = bool((mass[0] == 0).any())
    mass = np.where(mass == 0, np.inf, mass)  # A field has no pace of its own there.
    first, second = (ahead - back) / 2 / mass, ((ahead + back) / 2 - plain) / mass
    own = np.eye(len(evolving), dtype=bool)
    implicit = np.maximum(np.array(decay, float)[evolving, None] / mass, 0) * own
    diffusion = 4 * np.abs(second).sum(axis=0)[..., own] + implicit[..., own]
    crossed = 4 * np.abs(second * ~own).sum(axis=0)
    carried = np.abs(first).sum(axis=0) + crossed + np.abs(plain / mass * ~own) * crossed.any()
    convection = _radius(carried)
    noise = 1e3 * np.finfo(jnp.result_type(float)).eps * (np.abs(plain / mass) + np.abs(first))
    wrong = (second > noise)[:, 0][..., own].any(axis=(0, 1)) & ~crossed.any(axis=(0, 1, 3))
    cells = np.zeros(system.form.size)
    cells[evolving] = np.where(
        np.nanmax(diffusion, axis=(0, 1)) < convection / 10, convection / count, 0
    )
    for j in {system.roles.owner(helper) for helper in system.box.curvatures}:
        # Bending waves are the slower the longer they are. Count one as long as the box.
        cells[j] *= 2 * np.pi / max(system.grid.intervals) / (4 * _SHORT_WAVES**0.5)
    backwards = int(evolving[np.argmax(wrong)]) if wrong.any() else None
    reaction = _radius(plain / mass - implicit)
    return Rates(
        convection,
        reaction,
        float(np.max(diffusion, where=np.isfinite(diffusion), initial=0)),
        cells,
        leaks,
        backwards,
        unevenness,
        lacks_mass,
    )


def _radius(matrices: np.ndarray) -> float:
    return float(
        np.abs(np.linalg.eigvals(np.nan_to_num(matrices, posinf=1e100, neginf=-1e100))).max()
    )
