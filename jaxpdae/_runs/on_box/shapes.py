"""Whether a grid suits the cuts and the parts of a box, and how much room their cut cells need."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._box.cuts.geometry import (
    GEOMETRY,
    LATTICE,
    ROOM,
    Findings,
    Geometry,
    geometry_of,
    lattice_of,
)
from ..._box.cuts.pieces import CHUNK, near_edges
from ..._box.grid import Mesh, Nodes
from ..._box.levels import unfixed
from ..._box.system import BoxSystem
from ..._compiler.on_host import QUICKLY
from ..._errors import ProblemError
from ..._graph.nodes import AXES
from ..._problem.parameters import strongly_typed
from ..._semidiscrete import Data
from ..diagnostics import flag_score

_GROWTH = 3
"""How many times the half cells along its edges a shape with parameters has room for. It also gets
half of those along the box's sides, so that one which starts tiny can grow."""

_BENT = 0.02
"""The share of an edge that its cells may lose by taking it as flat. A circle does so at a radius
of 1.3 cells."""

_THIN_SHARE, _THIN_FACES = 0.1, 16
"""How much of an edge may face another within one cell, as at the tip of a wedge: a share, and in
two dimensions a number of half cells."""

_UNRESOLVED = 0.5
"""From this share of such places, a cut is refused."""

_STRAY = 1e-3
"""The share of a face that rounding and quadrature may give to two parts, or to none."""


class Flaw(NamedTuple):
    """Something that may be wrong with the shapes."""

    text: str
    holds: Array
    place: Any = ()  # stands for {place} in the text


def _kept(system: BoxSystem, function: Any, options: Any = QUICKLY) -> Any:
    if function not in system.cache:
        system.cache[function] = jax.jit(partial(function, system), compiler_options=options)
    return system.cache[function]


def _listed(system: BoxSystem, lattice: Any, params: Any) -> Array:
    assert system.surfaces is not None
    return near_edges(system.surfaces, lattice, params)[0].sum()


def needed_room(system: BoxSystem, nodes: Nodes, sets: Sequence[Any]) -> int:
    """Return how many half cells lie near edges that move, at most, for some sets of parameters."""
    if not system.box.cuts_move:
        return 0
    return _count(system, nodes, sets)


def _count(system: BoxSystem, nodes: Nodes, sets: Sequence[Any]) -> int:
    count = _kept(system, _listed)
    return max(int(count(lattice_of(nodes), params)) for params in sets)


def room_in(mesh: Mesh) -> int:
    return len(mesh.get(ROOM, ()))


def shape_mesh(system: BoxSystem, nodes: Nodes, sets: Sequence[Any]) -> Mesh:
    """Return what the cuts add to the mesh."""
    if system.surfaces is None:
        return {}
    room, counts = _count(system, nodes, sets), [2 * len(x) - 2 for x in nodes]
    if system.box.cuts_move:
        room = _GROWTH * room + sum(math.prod(counts) // n for n in counts)
    # A half cell may hold two walls, where surfaces meet. Few do, and many hold none.
    room = min(room + room // 8 + 1, 2 * math.prod(counts))
    unit = CHUNK if room > CHUNK else 64
    mesh = {LATTICE: lattice_of(nodes), ROOM: np.zeros(-(-room // unit) * unit, np.int32)}
    return mesh if system.box.cuts_move else with_known_geometry(system, mesh, sets[0])


def _geometry(system: BoxSystem, mesh: Mesh, params: Any) -> Geometry:
    roles, conditions = system.roles, system.closure.cuts
    assert system.surfaces is not None
    hosts = sorted({*roles.locations, (True,) * len(system.grid.axes)})
    by_faces = {roles.locations[u]: conditions.links[u] for flow in conditions.flows for u in flow}
    labelled = bool(system.levels)
    return geometry_of(system.grid, system.surfaces, hosts, by_faces, labelled, mesh, params)


def with_geometry(system: BoxSystem, mesh: Mesh, params: Any) -> Mesh:
    """Add the cut cells within a traced run, unless they are known."""
    if system.surfaces is None or GEOMETRY in mesh:
        return mesh
    return mesh | {GEOMETRY: _geometry(system, mesh, params)}


def with_known_geometry(system: BoxSystem, mesh: Mesh, params: Any) -> Mesh:
    """Add them for concrete parameters, by one program that serves the survey and all runs."""
    if system.surfaces is None or GEOMETRY in mesh:
        return mesh
    given = {name: mesh[name] for name in (LATTICE, ROOM)}
    return mesh | {GEOMETRY: _kept(system, _geometry, None)(given, params)}


def _flaws_of_cuts(system: BoxSystem, found: Findings) -> Iterator[Flaw]:
    names = [cut.name for cut in system.box.cuts]
    listed = " and ".join(f"'{name}'" for name in names)
    yield Flaw(
        f"nothing of the box is left by {listed}. The points where a condition holds are removed, "
        "so check the direction of each comparison, and the units.",
        ~found.leaves_any,
    )
    yield Flaw(
        f"the edges of {listed} are far longer than at the problem's own parameters, and have no "
        "room. Make the largest case the default.",
        found.overflows,
    )
    for name, area, thin in zip(names, found.areas, found.thin, strict=True):
        yield Flaw(
            f"'{name}' has no edge on this grid: it lies outside the box or within another cut, or "
            "is far smaller than a cell. Check its place and its units, or use a finer grid.",
            area < _STRAY,
        )
        yield Flaw(
            f"the grid does not resolve '{name}': it is about as thin as a cell, or leaves a gap "
            "that is. Use a finer grid, or a grading that puts nodes there.",
            thin > _UNRESOLVED * area,
        )
    for axis in (axis for axis in system.grid.axes if system.grid.periodic[axis]):
        yield Flaw(
            f"{AXES[axis]} is periodic, but what is left by {listed} differs at its two ends. Add "
            "the shape's copy at the other end, with |.",
            found.seams[axis] > _STRAY,
        )
    for side in system.closure.absent:
        yield Flaw(
            f"the side '{side.name}' is no longer cut away whole. Give it conditions, under 'all' "
            "if it is cut away for other parameters.",
            found.exposed[side],
        )
    for side in system.box.named_sides:
        yield Flaw(
            f"the side '{side.name}' is cut away whole by {listed}, so its conditions would have "
            "no effect. Give them to the cut, or remove them. Under 'all' they hold on whatever "
            "is left of a side.",
            ~found.exposed[side],
        )


def _flaws_of_levels(system: BoxSystem, data: Data) -> Iterator[Flaw]:
    for level in system.levels:
        name = system.form.fields[level.field]
        yield Flaw(
            f"nothing fixes the level of '{name}' in the piece that the cuts leave at {{place}}. "
            f"The equations hold only derivatives of '{name}', and no condition on that piece "
            "holds its value; those on a side count only where it is not cut away. State a value "
            f"there. Or solve for each piece alone, with no value of '{name}' in any condition, "
            "which gives it mean zero.",
            *unfixed(level, system.stencils(data, 0.0, ())),
        )


def _flaws_of_parts(system: BoxSystem, data: Data) -> Iterator[Flaw]:
    stencils = system.stencils(data, 0.0, ())
    for side in dict.fromkeys(part.side for part in system.box.parts):
        parts = [part for part in system.box.parts if part.side == side]
        shares = [stencils.part_share(part) for part in parts]
        opened, names = stencils.open_faces(side), " and ".join(f"'{p.name}'" for p in parts)
        for part, share in zip(parts, shares, strict=True):
            yield Flaw(
                f"the part '{part.name}' is empty: its condition holds nowhere on the side "
                f"'{side.name}', or only where that is cut away. Check its place and its units.",
                (share * opened).max() <= 0,
            )
        # Two parts may share a face with a cut, without lying where it leaves that face open.
        if len(parts) > 1:
            excess = sum(shares) - 1 > _STRAY
            yield Flaw(
                f"the parts {names} overlap. Make them meet at most.",
                (excess & (opened > 0)).any(),
            )
        if side in system.closure.covered:
            yield Flaw(
                f"the side '{side.name}' is no longer covered by {names}. Give it conditions.",
                (opened - sum(shares) > _STRAY).any(),
            )


def flaws(system: BoxSystem, data: Data) -> list[Flaw]:
    """Return all that may be wrong with the shapes, each with whether it is."""
    of_cuts = _flaws_of_cuts(system, data.mesh[GEOMETRY].findings) if system.surfaces else ()
    of_parts = _flaws_of_parts(system, data) if system.box.parts else ()
    return [*of_cuts, *of_parts, *_flaws_of_levels(system, data)]


def _survey(system: BoxSystem, mesh: Mesh, params: Any) -> dict[tuple[int, str], Any]:
    found = flaws(system, Data(params, mesh))
    return {(k, text): (holds, place) for k, (text, holds, place) in enumerate(found)}


def first_flaw(system: BoxSystem, mesh: Mesh, params: Any) -> str | None:
    """Survey the shapes for concrete parameters. That compiles far less than the run would."""
    if not (system.box.cuts or system.box.parts):
        return None
    own = {name: values for name, values in mesh.items() if name != "links"}
    found = jax.device_get(_kept(system, _survey)(with_known_geometry(system, own, params), params))
    for (_, text), (holds, place) in sorted(found.items()):
        if holds:
            at = (f"{axis} = {x:.3g}" for axis, x in zip(AXES, place, strict=False))
            return text.format(place=", ".join(at))
    return None


def flaws_on(system: BoxSystem, nodes: Nodes, params: Any) -> list[str]:
    """Return the same as a list, without a plan."""
    params = strongly_typed(params)
    flaw = first_flaw(system, system.mesh(nodes) | shape_mesh(system, nodes, [params]), params)
    return [f"[domain]: {flaw}"] if flaw else []


def check_shapes(system: BoxSystem, mesh: Mesh, params: Any) -> None:
    if flaw := first_flaw(system, mesh, params):
        raise ProblemError(f"{system.form.source}, [domain]: {flaw}")


def unless_flawed(results: Any, flawed: Array, params: Any) -> Any:
    """Make the results of a flawed shape NaN, with their derivatives by all parameters.

    Under a transform nothing can be raised, and `grad` does not even return the status.
    """
    numbers = (a for a in jax.tree.leaves(params) if jnp.issubdtype(a.dtype, jnp.floating))
    factor = jnp.where(flawed, jnp.nan, 0)
    spoiler = sum((jnp.sum(factor * jnp.where(jnp.isfinite(a), a, 0)) for a in numbers), factor)
    return jax.tree.map(lambda values: values + spoiler, results)


def shape_doubt(found: Findings) -> Array:
    """Return a score and a place: above 1, an edge has details that are finer than the grid."""
    areas, axes = jnp.maximum(found.areas, _STRAY), len(found.place)
    tips = jnp.minimum(_THIN_SHARE * areas, _THIN_FACES * areas ** ((axes - 2) / 2))
    score = jnp.maximum(found.thin / tips, found.bent / (_BENT * areas)).max()
    score = jnp.maximum(score, flag_score(found.has_details))
    return jnp.concatenate([score[None], found.place])


def unless_cut_away(doubt: Array, nodes: Nodes, depth: Array) -> Array:
    """Drop a score whose place is cut away. Data may have a pole there, as 1/r has in a bore."""
    nearest = tuple(jnp.argmin(jnp.abs(x - at)) for x, at in zip(nodes, doubt[1:], strict=True))
    return jnp.where(depth[nearest] < -1, 0, doubt)
