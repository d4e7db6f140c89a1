"""The mesh for high order: spectral elements, each with a polynomial through Lobatto's points.

Neighbours share the node on their edge. Arrays over the elements have the shape (points, elements).
At the origin of a cylinder or sphere the points are those for the weight x^m, so that the node at
the origin has a volume too.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from .._problem.form import Form
from .grid import Mesh, cell_volumes


class Reference(NamedTuple):
    """An element from 0 to 1."""

    points: np.ndarray
    weights: np.ndarray  # of the quadrature with the weight s^power
    slope: np.ndarray  # (points, points) the matrix that differentiates
    modes: np.ndarray  # (2, points) gives the two highest Legendre coefficients


@cache
def reference(degree: int, power: int = 0) -> Reference:
    inner = roots_jacobi(degree - 1, 1, 1 + power)[0]
    points = np.concatenate([[-1.0], inner, [1.0]])
    to_modes = np.linalg.inv(legendre.legvander(points, degree))
    gauss, weights = legendre.leggauss(degree + power)
    weights = (weights / 2 * ((gauss + 1) / 2) ** power) @ legendre.legval(gauss, to_modes).T
    slope = 2 * legendre.legval(points, legendre.legder(to_modes)).T
    return Reference((points + 1) / 2, weights, slope, to_modes[-2:])


def _references(edges: np.ndarray, degree: int, power: int) -> Reference:
    """Return each element's reference, along a last axis."""
    count = len(edges) - 1
    each = [np.repeat(part[..., None], count, axis=-1) for part in reference(degree)]
    if power and edges[0] == 0:
        for array, first in zip(each, reference(degree, power), strict=True):
            array[..., 0] = first
    return Reference(*each)


def _points(edges: np.ndarray, degree: int, power: int) -> np.ndarray:
    points = edges[:-1] + np.diff(edges) * _references(edges, degree, power).points
    points[-1] = edges[1:]
    return points


def _volumes(edges: np.ndarray, degree: int, power: int) -> np.ndarray:
    areas = _points(edges, degree, power) ** power
    if edges[0] == 0:
        areas[:, 0] = edges[1] ** power
    return _references(edges, degree, power).weights * np.diff(edges) * areas


def nodes_of(edges: np.ndarray, degree: int, power: int) -> np.ndarray:
    if degree == 1:
        return edges
    return np.append(_points(edges, degree, power)[:-1].T, edges[-1])


def node_volumes(nodes: np.ndarray, degree: int, power: int) -> np.ndarray:
    """Return the weights that integrate with x^power, and that fluxes conserve, at any order."""
    if degree == 1:
        return cell_volumes(nodes, power)
    volumes = _volumes(nodes[::degree], degree, power)
    total = np.append(volumes[:-1].T, 0.0)
    total[degree::degree] += volumes[-1]
    return total


def edges_for(nodes: np.ndarray, degree: int, marks: np.ndarray) -> np.ndarray:
    """Return edges that are as dense as the nodes, with one on each mark.

    The nodes of the result give the same edges again.
    """
    intervals = len(nodes) - 1
    count = max(-(-intervals // degree), len(marks) + 1, 2)
    edges = np.interp(np.linspace(0, intervals, count + 1), np.arange(intervals + 1), nodes)
    if not len(marks):
        return edges
    numbers, ranks = np.arange(count + 1), np.arange(len(marks))
    places = np.interp(marks, edges, numbers)
    # Each mark takes the nearest edge, but leaves one for every other mark.
    spare = np.clip(np.rint(places).astype(int) - ranks, 1, count - len(marks))
    taken = np.maximum.accumulate(spare) + ranks
    moved = np.interp(numbers, [0, *taken, count], [0, *places, count])
    edges = np.interp(moved, numbers, edges)
    edges[taken] = marks
    return edges


def element_mesh(form: Form, edges: np.ndarray, degree: int, jumps: bool, dtype: Any) -> Mesh:
    """Return the arrays that the rows on elements need, and those that average initial jumps."""
    h, power = np.diff(edges), form.power
    each, points = _references(edges, degree, power), _points(edges, degree, power)
    volumes, slope = _volumes(edges, degree, power), each.slope / h
    lift = (points**power / volumes)[[0, -1]]  # what a flux through an edge does to its node
    # The divergence is the negative adjoint of the slope, which makes it conservative.
    divergence = -slope.transpose(1, 0, 2) * volumes[None] / volumes[:, None]
    divergence[0, 0] -= lift[0]
    divergence[-1, -1] += lift[1]
    if power and edges[0] == 0:
        lift[0, 0] = 1 / (reference(degree).weights[0] * h[0])  # for terms other than div
    joined = (np.arange(len(h)) > 0) | form.periodic
    share = np.where(joined, volumes[0] / (volumes[0] + np.roll(volumes[-1], 1)), 1.0)
    if jumps:  # each element reads the data on its own side of an edge
        hair = 32 * np.finfo(dtype).eps * np.abs(edges[[0, -1]]).max()
        points[0] += hair * joined
        points[-1] -= hair * np.roll(joined, -1)
    inward = np.where(np.arange(degree + 1) < degree, 1e-16, -1e-16)[:, None] * h
    points = np.where(points == 0, inward, points)
    arrays = {
        "points": points,
        "slope": slope,
        "divergence": divergence,
        "lift": lift,
        "joined": 1.0 * joined,
        "share": share,
        "modes": each.modes,
        "unseen": each.modes[-1] / volumes,  # no polynomial of lower degree has any of this
    }
    mesh = {f"element {name}": array for name, array in arrays.items()}
    return mesh | _means_at_edges(points, share, form.periodic) if jumps else mesh


def _means_at_edges(points: np.ndarray, share: np.ndarray, periodic: bool) -> Mesh:
    """An initial value on an edge is the mean of both sides', which keeps the total."""
    degree, count = len(points) - 1, points[:-1].size + (not periodic)
    both = np.tile(np.append(points[:-1].T, points[-1, -1]), (2, 1))
    both[1, :-1:degree] = np.roll(points[-1], 1)
    right = np.ones(both.shape[1])
    right[:-1:degree] = share
    arrays = {"points": both, "weights": np.stack([right, 1 - right]), "plain": 1.0 * (right == 1)}
    return {f"start {name}": array[..., :count] for name, array in arrays.items()}
