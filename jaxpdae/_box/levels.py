"""Whether each piece that the cuts leave has a condition that fixes a field's level.

If the equations hold only a field's derivatives, any constant may be added to it, and a different
one in each connected piece. A boundary condition that holds the field's value *anchors* the pieces
that it touches. Which conditions do follows from the equations, and what they touch from the shape.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._graph.nodes import Node, walk
from .._problem.vectors import Side
from .cuts.geometry import GEOMETRY, LATTICE
from .cuts.pieces import centre_of
from .patches import PatchStencils
from .roles import is_one_number
from .sides import Closure
from .stencils import cut


class Level(NamedTuple):
    """The anchors of one field."""

    field: int
    cuts: list[int]
    patches: list[tuple[Side, int | None]]  # None stands for the whole side
    spare: int  # the number of pieces that a stated mean, or a value at a point, can fix


def _side_conditions(closure: Closure) -> Iterator[tuple[Side, int | None, Node]]:
    for (j, side), rule in closure.rules.items():
        patched = closure.patched.get((j, side))
        if patched is None:
            yield side, None, rule.root
        else:
            yield from ((side, k, own.root) for k, own in enumerate(patched.rules) if own)


def levels_of(closure: Closure) -> list[Level]:
    """Return the fields that some shape could leave without an anchor."""
    roles, on_sides, found = closure.roles, list(_side_conditions(closure)), []
    roots = [*roles.equations, *(root for *_, root in on_sides), *closure.cuts.roots]
    numbers = {roles.expander.shapes.of(part) for part in walk(roots) if is_one_number(part)}
    for j in range(roles.size):

        def anchors(root: Node, j: int = j) -> bool:
            return roles.shows_value(root, j, locally=True)

        each = enumerate(closure.cuts.rules)
        cuts = [k for k, rules in each if any(anchors(rule.root) for rule in rules)]
        # Every piece touches some cut, so if all cuts anchor the field, all pieces are anchored.
        if len(cuts) < len(roles.box.cuts) and not any(map(anchors, roles.equations)):
            patches = dict.fromkeys((side, k) for side, k, root in on_sides if anchors(root))
            spare = (j in closure.floating) + sum(roles.shows_value(one, j) for one in numbers)
            found.append(Level(j, cuts, list(patches), spare))
    return found


def unfixed(level: Level, stencils: PatchStencils) -> tuple[Array, Array]:
    """Say whether too many pieces have no anchor, and give a place in one of them.

    Pieces that fill at most half of each half cell are ignored. The tip of a narrow gap
    breaks into these.
    """
    geometry, grid = stencils.mesh[GEOMETRY], stencils.grid
    labels, of_walls, kept = geometry.components
    held = jnp.isin(geometry.walls.cut, np.array(level.cuts, np.int32)) & (geometry.walls.area > 0)
    anchored = jnp.zeros(labels.size, bool).at[of_walls].max(held)
    for side, k in level.patches:
        held = stencils.open_faces(side) > 0
        if k is not None:
            held &= stencils.shares(side, stencils.faces_of(side))[k] > 0
        for axis in (axis for axis in grid.axes if axis != side.axis):
            held = jnp.repeat(held, 2, axis)
        beside = cut(labels, side.axis, *((-1, None) if side.end else (0, 1)))
        anchored = anchored.at[beside].max(held)
    free = kept & ~anchored[labels]
    count = jnp.zeros(labels.size, bool).at[labels].max(free).sum()
    return count > level.spare, centre_of(stencils.mesh[LATTICE], free)
