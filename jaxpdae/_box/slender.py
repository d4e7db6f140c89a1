"""A coarse correction for slender solids, such as bars and plates.

Bending turns each cross-section without straining it. Taken one displacement at a time, that looks
as stiff as a shear, and so is misjudged by the square of the slenderness. But bending is smooth on
the scale of the thickness. So a few splines on elements of that size contain it, and the equations
are solved exactly among those, by Galerkin's method.

A field has one degree more along an axis where it lies at the nodes. The splines' divergence then
lies among the centred ones, as on the grid, and they do not lock (A. Buffa, C. de Falco and
G. Sangalli, Int. J. Numer. Methods Fluids 65, 2011).
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.interpolate import BSpline

from .._compiler.xla_workarounds import Turns
from .._linalg import multifrontal
from .._linalg.sparse import Inverse, Sparse, links_of
from .grid import Mesh, Nodes, cells_along, slices_of
from .roles import Roles
from .system import BoxSystem

COARSE = "coarse space"
"""Among a matrix's links, if the solid is slender."""

_SLENDER = 2.0
"""The longest side over the shortest, from which the correction saves more than it costs."""


class _Space(NamedTuple):
    splines: Any  # for each field and axis: (slots inside, splines)
    means: Any  # the same transposed, and weighed by the cells' volumes
    colours: Any  # of the coarse unknowns; those of one colour never meet in a row
    each_colour: Any
    links: Any


def is_solid(roles: Roles) -> bool:
    """Say whether staggered fields hold each other's mixed derivatives."""
    staggered = [j for j in range(roles.size) if not all(roles.locations[j])]
    uses = ((j, use) for j in staggered for use in roles.held_by(j))
    return any(use.row != j and len(set(use.axes)) > 1 for j, use in uses)


def _splines(x: np.ndarray, nodes: np.ndarray, length: float, degree: int) -> np.ndarray:
    """Return their values at x. Where an element would not hold two cells, all slots stay."""
    count = math.ceil(np.ptp(nodes) / length - 1e-9)
    if np.diff(nodes).max() > np.ptp(nodes) / count / 2 or len(x) <= count + degree + 1:
        return np.eye(len(x))
    knots = np.pad(np.linspace(nodes[0], nodes[-1], count + 1), degree, "edge")
    return BSpline.design_matrix(x, knots, degree, extrapolate=True).toarray()


def _meeting(system: BoxSystem, i: int, j: int, axis: int, splines: Sequence[Any]) -> np.ndarray:
    """Return which splines of two fields are at most a cell apart along an axis."""
    spans = (system.inside[k][axis] for k in (i, j))
    own, other = (2 * np.arange(start, stop) + centred for centred, start, stop in spans)
    gaps = np.abs(own[:, None] - other)
    if system.grid.periodic[axis]:
        gaps = np.minimum(gaps, 2 * system.grid.intervals[axis] - gaps)
    rows, columns = (sparse.csr_array(splines[k][axis] != 0, dtype=float) for k in (i, j))
    return (rows.T @ sparse.csr_array(gaps <= 2, dtype=float) @ columns).toarray() > 0


def _coloured(rows: np.ndarray) -> np.ndarray:
    """Give the columns that share a row different colours."""
    clashes, colours = rows.T.astype(float) @ rows > 0, np.full(rows.shape[1], -1)
    for k, clash in enumerate(clashes):
        colours[k] = np.setdiff1d(np.arange(clash.sum()), colours[clash])[0]
    return colours


def coarse_space(system: BoxSystem, nodes: Nodes) -> Mesh:
    grid, roles, fields = system.grid, system.roles, range(system.form.size)
    sides = [np.ptp(x) for x in nodes]
    if not is_solid(roles) or max(sides) < _SLENDER * min(sides):
        return {}
    # Between two walls, a pressure drives a parabola.
    degree = 2 if roles.pairs else 1
    splines: list[list[np.ndarray]] = [[] for _ in fields]
    means: list[list[np.ndarray]] = [[] for _ in fields]
    for j, axis in ((j, axis) for j in fields for axis in grid.axes):
        centred, start, stop = system.inside[j][axis]
        cells = cells_along(nodes[axis], grid.periodic[axis], centred)
        x, low, high = (values[start:stop] for values in cells)
        splines[j].append(_splines(x, nodes[axis], min(sides), degree + (not centred)))
        means[j].append(splines[j][-1].T * (high - low) / sides[axis])

    meets = [
        [[_meeting(system, i, j, a, splines) for a in grid.axes] for j in fields] for i in fields
    ]
    colours, places, used = [], [], 0
    for j in fields:
        each = [_coloured(np.vstack([row[j][axis] for row in meets])) for axis in grid.axes]
        colours.append(used + reduce(lambda a, b: np.add.outer(a * (b.max() + 1), b), each).ravel())
        places.append(2 * np.indices([len(a) for a in each]).reshape(len(each), -1))
        used = colours[-1].max() + 1
    blocks = [[reduce(sparse.kron, map(sparse.csr_array, one)) for one in row] for row in meets]
    links, whole = links_of(sparse.csr_array(sparse.bmat(blocks)))
    links["fronts"] = multifrontal.plan(whole, links["columns"], np.hstack(places))
    indices = np.concatenate(colours), np.arange(used), links
    return {COARSE: _Space(splines, means, *jax.tree.map(lambda a: a.astype(np.int32), indices))}


def _by_axes(matrices: Sequence[Array], values: Array) -> Array:
    """Each product takes the first axis and leaves it last."""
    for matrix in matrices:
        matrix = matrix.astype(values.dtype)
        values = jnp.tensordot(values, matrix, (0, 1), precision=lax.Precision.HIGHEST)
    return values


def correction(
    system: BoxSystem, turns: Turns, matrix: Sparse, times: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """Return the map from a defect (fields, *slots) to the splines that remove its means.

    `times` is the matrix's product, with the values on the sides that the insides call for.
    """
    space: _Space = matrix.links[COARSE]
    shapes = [[along.shape[1] for along in splines] for splines in space.splines]

    def restricted(defect: Array) -> Array:
        insides = (defect[j][slices_of(region)] for j, region in enumerate(system.inside))
        return jnp.concatenate([one.ravel() for one in map(_by_axes, space.means, insides)])

    def prolonged(weights: Array) -> Array:
        parts = jnp.split(weights, np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
        insides = map(_by_axes, space.splines, map(jnp.reshape, parts, shapes))
        return jnp.stack([system.padded(j, inside) for j, inside in enumerate(insides)])

    def columns_of(colour: Array) -> Array:
        fields = prolonged((space.colours == colour).astype(matrix.values.dtype))
        return restricted(times(fields.ravel()).reshape(fields.shape))

    found, columns = lax.map(columns_of, space.each_colour), space.links["columns"]
    values = jnp.take_along_axis(found, space.colours[columns], axis=0)
    is_padding = (columns == columns[:1]).at[0].set(False)
    border = jnp.zeros((0, columns.shape[1]), values.dtype)
    coarse = Sparse(
        jnp.where(is_padding, 0, values),
        *(border, border, border[:, :0], matrix.copies),
        links=space.links,
        sizes=matrix.sizes[:1],
    )
    solve = Inverse(coarse, turns).roughly
    return lambda defect: prolonged(solve(restricted(defect), False))
