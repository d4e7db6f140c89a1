"""The cells along an axis, and the weights with which values at the nodes are integrated.

A cell of `degree` 1 lies around a node. One of a higher degree is a spectral element, with a
polynomial through Lobatto's points, and neighbours share the node on their edge. Arrays over the
elements have the shape (points, elements). At the origin of a cylinder or sphere the points are
those for the weight x^m, so that the node at the origin has a volume too.
"""

from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi


def cell_volumes(nodes: np.ndarray, power: int) -> np.ndarray:
    """Return the integral of x^power over each node's cell: the weights that fluxes conserve."""
    edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    a, b = edges[:-1], edges[1:]
    return (b - a) * sum(a**k * b ** (power - k) for k in range(power + 1)) / (power + 1)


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


def element_references(edges: np.ndarray, degree: int, power: int) -> Reference:
    """Return each element's reference, along a last axis."""
    count = len(edges) - 1
    each = [np.repeat(part[..., None], count, axis=-1) for part in reference(degree)]
    if power and edges[0] == 0:
        for array, first in zip(each, reference(degree, power), strict=True):
            array[..., 0] = first
    return Reference(*each)


def element_points(edges: np.ndarray, degree: int, power: int) -> np.ndarray:
    points = edges[:-1] + np.diff(edges) * element_references(edges, degree, power).points
    points[-1] = edges[1:]
    return points


def element_volumes(edges: np.ndarray, degree: int, power: int) -> np.ndarray:
    areas = element_points(edges, degree, power) ** power
    if edges[0] == 0:
        areas[:, 0] = edges[1] ** power
    return element_references(edges, degree, power).weights * np.diff(edges) * areas


def nodes_of(edges: np.ndarray, degree: int, power: int) -> np.ndarray:
    if degree == 1:
        return edges
    return np.append(element_points(edges, degree, power)[:-1].T, edges[-1])


def node_volumes(nodes: np.ndarray, degree: int, power: int) -> np.ndarray:
    """Return the weights that integrate with x^power, and that fluxes conserve, at any order."""
    if degree == 1:
        return cell_volumes(nodes, power)
    volumes = element_volumes(nodes[::degree], degree, power)
    total = np.append(volumes[:-1].T, 0.0)
    total[degree::degree] += volumes[-1]
    return total


def volumes_of(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the plain length, area or volume around each node, without any radial weight."""
    return reduce(np.multiply.outer, [cell_volumes(x, 0) for x in axes])
