"""Tracing stencils on scalars, and differentiating what was traced."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from .._compiler import jax_internals
from .._problem.dependence import depends
from .._problem.traced import simplified
from .averaging import Averaging
from .grid import REACH
from .local import Local, Stencil

SCALES = ("ranges", "sizes", "scalars", "scalar_sizes")
"""The parts of `Data` that hold one number for each field or scalar."""

_OFFSETS = range(-REACH, REACH + 1)
_MESH = ("x", "beside x", "h", "1/h", "face", "area", "1/width", "1/volume", "left share", "exists")

Key = tuple[str, Any, int]
"""An input of a stencil: (state, field, offset), ("mesh", name, offset), ("face", number, offset),
(one of SCALES, number, 0) or ("scalar", leaf, 0)."""


class Traced(NamedTuple):
    """Some rows of one site, with everything removed that they do not need."""

    slots: tuple[int, ...]
    closed: Any
    keys: list[Key]
    touches: np.ndarray  # (slots, keys)

    def only(self, wanted: Sequence[int]) -> "Traced":
        return _pruned(self.closed, self.keys, self.slots, wanted)

    def active(self, kind: str) -> list[int]:
        """Return the places of the inputs of one kind that the rows depend on."""
        return [k for k, key in enumerate(self.keys) if key[0] == kind and self.touches[:, k].any()]


def trace(
    stencils: Mapping[int, Stencil],
    size: int,
    params: Any,
    frozen: bool,
    rules: Averaging | None,
    faces: Sequence[Hashable],
    scalars: int,
) -> Traced:
    """`params` gives only shapes, and `faces` names the values that the faces bring ready made."""
    mesh_shapes = dict.fromkeys(_MESH, ()) | (rules.shapes if rules else {})
    jumps = bool(rules and rules.layout and rules.layout.jumps)
    leaves, tree = jax.tree.flatten(params)
    keys: list[Key] = [("scalar", k, 0) for k in range(len(leaves) + 1)]
    keys += [("mesh", name, s) for name in mesh_shapes for s in _OFFSETS]
    keys += [("face", k, s) for k in range(len(faces)) for s in _OFFSETS]
    counts = dict(zip(SCALES, (size, size, scalars, scalars), strict=True))
    keys += [(kind, j, 0) for kind in SCALES for j in range(counts[kind])]
    keys += [(state, j, s) for state in ("u", "ut", "held") for j in range(size) for s in _OFFSETS]

    def rows(*inputs: Array) -> list[Array]:
        value = dict(zip(keys, inputs, strict=True))
        mesh = {name: {s: value["mesh", name, s] for s in _OFFSETS} for name in mesh_shapes}
        ready = {(name, s): value["face", k, s] for k, name in enumerate(faces) for s in _OFFSETS}
        ranges, sizes, *more = (tuple(value[k, j, 0] for j in range(counts[k])) for k in SCALES)
        u, ut, held = (
            {s: tuple(value[state, j, s] for j in range(size)) for s in _OFFSETS}
            for state in ("u", "ut", "held")
        )
        given = jax.tree.unflatten(tree, inputs[1 : len(leaves) + 1])
        local = Local(
            inputs[0], given, mesh, ranges, sizes, u, ut, held, frozen, jumps, ready, *more
        )
        return [jnp.asarray(stencil(local), float) for stencil in stencils.values()]

    shapes = [
        jax.ShapeDtypeStruct(mesh_shapes[name] if kind == "mesh" else (), jnp.result_type(float))
        for kind, name, _ in keys
    ]
    shapes[1 : len(leaves) + 1] = leaves
    raw = _pruned(jax.make_jaxpr(rows)(*shapes), keys, list(stencils), list(stencils), False)
    closed = jax.make_jaxpr(partial(simplified, jaxpr_as_fun(raw.closed)))(*raw.closed.in_avals)
    return _pruned(closed, raw.keys, raw.slots, raw.slots)


def _pruned(
    closed: Any, keys: list[Key], slots: Sequence[int], wanted: Sequence[int], read: bool = True
) -> Traced:
    pruned, used = jax_internals.pruned(closed, [slot in wanted for slot in slots])
    kept = [key for key, use in zip(keys, used, strict=True) if use]
    return Traced(tuple(wanted), pruned, kept, depends(pruned) if read else np.zeros(0))


def _of_active(program: Traced, active: list[int], inputs: Sequence[Array]) -> Any:
    def rows(*moving: Array) -> list[Array]:
        changed = dict(zip(active, moving, strict=True))
        return jaxpr_as_fun(program.closed)(*(changed.get(k, a) for k, a in enumerate(inputs)))

    return rows


def tangents_of(program: Traced, active: list[int]) -> Any:
    """Return the function that gives for each row its derivatives by all active inputs."""

    def tangents(*inputs: Array) -> list[Array]:
        rows, at = _of_active(program, active, inputs), [inputs[k] for k in active]
        units = list(np.eye(len(active), dtype=at[0].dtype))
        return jax.vmap(lambda direction: jax.jvp(rows, at, direction)[1])(units)

    return tangents


def gradients_of(program: Traced, active: list[int]) -> Any:
    def gradients(*inputs: Array) -> tuple[Array, ...]:
        rows = _of_active(program, active, inputs)
        values, pullback = jax.vjp(rows, *(inputs[k] for k in active))
        if len(values) == 1:
            return pullback([jnp.ones_like(values[0])])
        return jax.vmap(pullback)(list(jnp.eye(len(values))))

    return gradients
