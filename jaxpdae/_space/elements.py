"""The mesh for high order: the arrays of the spectral elements of `_mesh/cells.py`."""

from typing import Any

import numpy as np

from .._mesh.cells import element_points, element_references, element_volumes, reference
from .._problem.form import Form
from .grid import Mesh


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
    each, points = element_references(edges, degree, power), element_points(edges, degree, power)
    volumes, slope = element_volumes(edges, degree, power), each.slope / h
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
