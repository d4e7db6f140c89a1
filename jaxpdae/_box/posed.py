"""The test for equations whose short waves grow without bound, in a box.

It takes the leading coefficients of each group of coupled equations from the graph, and looks at
them along each axis, and along the diagonals where axes are coupled. Like the test on a line, it
passes over groups that other equations may rescue.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import combinations
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._graph.bounds import Evaluator
from .._graph.canonical import Canonical, variables_of
from .._graph.nodes import AXES, COORDINATES, STATE, TIME, Node
from .._linalg.graphs import components
from .._mesh.coefficients import Matrix, divided, root
from .._mesh.posedness import (
    GROWTH,
    LARGEST_GROUP,
    OF_THE_LARGEST,
    diffusion_margins,
    wave_margins,
)
from .patches import PatchStencils
from .roles import Roles, Use
from .system import BoxSystem

Kind = Literal["diffusion", "waves", "vibration"]
"""The last is diffusion's matrix under a second derivative by t."""

Coefficients = Mapping[Use, Node]


class Suspect(NamedTuple):
    kind: Kind
    fields: tuple[int, ...]
    mass: list[list[Node | None]]  # by equation and field
    leading: dict[tuple[int, ...], list[list[Node | None]]]  # by the axes of the derivatives
    graph: Canonical

    @property
    def entries(self) -> list[Node]:
        matrices = (self.mass, *self.leading.values())
        return [entry for matrix in matrices for row in matrix for entry in row if entry]

    @property
    def is_plain(self) -> bool:
        """Whether it is one field with steady coefficients, which `symbol.py` has tested."""
        varies = any(entry.uses & {"t", *STATE} for entry in self.entries)
        mixed = any(len(set(axes)) > 1 for axes in self.leading)
        return self.kind == "diffusion" and len(self.fields) == 1 and not (varies or mixed)


def _coefficients(graph: Canonical, roles: Roles) -> list[Coefficients]:
    """Linearise each field's equation, as if the coefficients were constant.

    That is exact for the highest derivative of each field.
    """

    @cache
    def of(part: Node) -> Coefficients:
        found: dict[Use, Node] = {}
        for leaf in variables_of(part):
            outer = graph.derivative(part, leaf)
            for use, inner in of_leaf(leaf).items() if outer is not graph.zero else ():
                term = graph.make("*", outer, inner)
                found[use] = graph.make("+", found.get(use, graph.zero), term)
        return found

    def of_leaf(leaf: Node) -> Coefficients:
        if leaf.op == "field":
            return {Use(leaf.value): graph.one}
        inner = of(leaf.args[0]).items() if leaf.op in ("d", "dt") else ()
        if leaf.op == "dt":
            return {use._replace(rate=True): value for use, value in inner}
        return {u._replace(axes=tuple(sorted((*u.axes, leaf.value[0])))): v for u, v in inner}

    return [of(graph.of(equation)) for equation in roles.equations[: roles.size]]


def _stands_alone(roles: Roles, rows: list[Coefficients], group: tuple[int, ...]) -> bool:
    """Say whether all other fields that the group holds evolve, or are smoothed."""

    def is_elliptic(j: int) -> bool:
        spread = {use.row for use in rows[j] if len(use.axes) == 2}
        return spread == {j} and not any(use.rate for use in rows[j])

    others = {use for i in group for use in rows[i] if use.row not in group}
    return not any(use.rate for use in others) and all(
        use.row in roles.evolving
        or is_elliptic(use.row)
        or not (use.axes or any(own.axes for own in rows[use.row]))
        for use in others
    )


def _suspects(roles: Roles) -> Iterator[Suspect]:
    graph, fields = Canonical(roles.form.power), range(roles.size)
    rows = _coefficients(graph, roles)
    uses = [use for row in rows for use in row]
    if any(len(use.axes) > 2 or (use.rate and use.axes) for use in uses):
        return
    pointwise = [not any(use.axes or use.rate for use in row) for row in rows]
    moved = {roles.velocity(j): j for j in fields if roles.velocity(j) != j}

    def is_linked(i: int, j: int, kind: Kind) -> bool:
        if kind == "vibration":
            spread = (use.row for use in rows[i] if len(use.axes) == 2)
            return {i, j} <= set(moved) and (moved[j] in spread or Use(j, (), True) in rows[i])
        held = (use for use in rows[i] if use.row == j)
        if i not in roles.evolving:
            return pointwise[i] and any(held)
        return any(use.rate or len(use.axes) == 1 + (kind == "diffusion") for use in held)

    kinds: tuple[Kind, ...] = ("diffusion", "waves", "vibration")
    for kind in kinds:
        order, column = 1 + (kind != "waves"), moved if kind == "vibration" else {}
        links = np.array([[is_linked(i, j, kind) for j in fields] for i in fields])
        for group in components(links):
            columns = [column.get(j, j) for j in group]
            evolving = [i for i in group if i in roles.evolving]
            held = {use for i in evolving for use in rows[i]}
            spread = {use.row for use in held if len(use.axes) == 2}
            directions = {u.axes for u in held if u.row in columns and len(u.axes) == order}
            if kind == "waves" and (spread or len(evolving) < 2):
                continue
            if kind == "vibration" and (not set(group) <= set(moved) or spread & set(group)):
                continue
            if directions and len(group) <= LARGEST_GROUP and _stands_alone(roles, rows, group):
                # An equation without derivatives enters differentiated by t.
                mass = [[rows[i].get(Use(j, (), i in evolving)) for j in group] for i in group]
                leading = {
                    axes: [[rows[i].get(Use(j, axes)) for j in columns] for i in group]
                    for axes in sorted(directions)
                }
                yield Suspect(kind, group, mass, leading, graph)


def suspects(roles: Roles) -> list[Suspect]:
    """Return the groups that a run's frames must be tested for."""
    cache = roles.form.cache
    if "suspects" not in cache:
        found = () if roles.index > 1 or roles.box.curvatures else _suspects(roles)
        cache["suspects"] = [
            one
            for one in found
            if not one.is_plain and not any("dt" in entry.uses for entry in one.entries)
        ]
    return cache["suspects"]


def _wave_vectors(system: BoxSystem, suspect: Suspect) -> np.ndarray:
    """Return (directions, axes): those of short waves, which are one over a mean cell's width."""
    lengths = np.diff(system.box.spans).ravel()
    along = np.diag(np.array(system.grid.intervals) / lengths)
    held = sorted({axis for axes in suspect.leading for axis in axes})
    coupled = suspect.kind == "waves" or any(len(set(axes)) > 1 for axes in suspect.leading)
    pairs = combinations(held, 2) if coupled else ()
    # A diagonal of the cells would miss what grows between two axes, if the cells are long.
    unit = np.eye(len(along)) * along[held].max(axis=1).min()
    diagonals = [unit[a] + sign * unit[b] for a, b in pairs for sign in (1, -1)]
    return np.array([*along[held], *diagonals])


def _margins(system: BoxSystem, stencils: PatchStencils, suspect: Suspect) -> Array:
    """Return (margins, directions, *cells), as rates at which short waves decay."""
    grid, entries = system.grid, suspect.entries
    given: dict[Node, Any] = {TIME: stencils.t}
    for axis, span in enumerate(grid.cells):
        given[COORDINATES[AXES[axis]]] = grid.along(stencils.mesh, "place", axis, span)
    for leaf in (leaf for leaf in variables_of(*entries) if leaf not in given):
        given[leaf] = stencils.continued.on(suspect.graph.original[leaf], grid.cells)
    values = dict(zip(entries, Evaluator(jnp, stencils.params).values(entries, given), strict=True))
    vectors = _wave_vectors(system, suspect)
    blank = jnp.zeros((len(vectors), *(1,) * len(grid.axes)))

    def leading(i: int, j: int) -> Any:
        terms = [
            (blank + vectors[:, axes].prod(axis=1).reshape(blank.shape)) * values[entry]
            for axes, matrix in suspect.leading.items()
            if (entry := matrix[i][j])
        ]
        return sum(terms, 0.0)

    size = range(len(suspect.fields))
    mass: Matrix = [[blank + values[one] if one else 0.0 for one in row] for row in suspect.mass]
    matrix = divided(mass, [[leading(i, j) for j in size] for i in size])
    if suspect.kind == "waves":
        found = wave_margins(matrix, sum(j in system.roles.evolving for j in suspect.fields))
    else:
        found = diffusion_margins(matrix)
        found = jnp.sign(found) * root(found) if suspect.kind == "vibration" else found
    found = found + blank if found.ndim > 1 else found.reshape(-1, *(1,) * blank.ndim) + blank
    return jnp.where(jnp.isfinite(found) & ~jnp.asarray(stencils.is_beyond(grid.cells)), found, 0)


def extreme_margins(system: BoxSystem, stencils: PatchStencils) -> Array:
    """Return (2, margins): for all suspects in one frame, the least values and largest sizes."""
    each = (_margins(system, stencils, suspect) for suspect in suspects(system.roles))
    flat = [margins.reshape(np.prod(margins.shape[:2]), -1) for margins in each]
    return jnp.hstack([jnp.stack([a.min(axis=1), jnp.abs(a).max(axis=1)]) for a in flat])


def is_ill_posed(extremes: Array, span: Any) -> Array:
    """Say so for each frame, given their `extreme_margins` in order; NaN where none were taken."""
    least, largest = jnp.unstack(jnp.nan_to_num(extremes), axis=1)
    return ((least < -OF_THE_LARGEST * lax.cummax(largest)) & (-least * span > GROWTH)).any(axis=1)
