"""Nodes, and the lengths and volumes that stencils need."""

from typing import Any

import jax
import numpy as np

from .._errors import ProblemError
from .._problem.form import Form

REACH = 3
"""No stencil looks further than this many nodes."""

MIN_INTERVALS, MAX_INTERVALS = 4, 50_000_000

Mesh = dict[str, Any]
"""Arrays over the nodes, with REACH extra entries at each end."""


def make_nodes(form: Form, grid: Any) -> np.ndarray:
    """Return the nodes, both ends included, for a number of intervals or an array."""
    start, end = form.x
    try:
        given = np.array(grid, dtype=float)
    except (TypeError, ValueError, OverflowError):
        given = np.array(np.nan)
    if given.ndim == 0:
        if not (MIN_INTERVALS <= given <= MAX_INTERVALS and given == int(given)):
            raise ProblemError(
                f"grid: expected a whole number of intervals from {MIN_INTERVALS} to "
                f"{MAX_INTERVALS:,}, or an array of nodes, not {grid!r:.40}."
            )
        share = np.linspace(0, 1, int(given) + 1)
        if form.grading is not None:
            with jax.ensure_compile_time_eval():
                grading: Any = form.grading
                share = np.broadcast_to(grading(share), share.shape).astype(float)
            if not np.all(np.diff(share) > 0):
                raise ProblemError("[domain] grading: it must increase for s from 0 to 1.")
            share = (share - share[0]) / (share[-1] - share[0])
        given = start + (end - start) * share
    if given.ndim != 1 or len(given) <= MIN_INTERVALS:
        raise ProblemError(f"grid: give one row of at least {MIN_INTERVALS + 1} nodes.")
    if not np.all(np.diff(given) > 0):
        k = int(np.argmin(np.diff(given) > 0)) + 1
        raise ProblemError(f"grid: node {k} ({given[k]:g}) does not increase. Sort the nodes.")
    if not np.allclose(given[[0, -1]], form.x, rtol=0, atol=1e-7 * (end - start)):
        raise ProblemError(
            f"grid: the nodes span [{given[0]:g}, {given[-1]:g}], but the domain is "
            f"[{start:g}, {end:g}]. Include both ends."
        )
    given[[0, -1]] = form.x
    return given


def cell_volumes(nodes: np.ndarray, power: int) -> np.ndarray:
    """Return the integral of x^power over each node's cell: the weights that fluxes conserve."""
    edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    a, b = edges[:-1], edges[1:]
    return (b - a) * sum(a**k * b ** (power - k) for k in range(power + 1)) / (power + 1)


def make_mesh(form: Form, nodes: np.ndarray) -> Mesh:
    """`h`, `face` and `area` belong to the interval to the right of a node.

    "beside x" is x, but for a step away from zero, where data such as sin(x)/x have no value.
    "nodes" has both ends and nothing more.
    """
    every = nodes
    h, face = np.diff(nodes), (nodes[1:] + nodes[:-1]) / 2
    width, volume = cell_volumes(nodes, 0), cell_volumes(nodes, form.power)
    if form.periodic:
        nodes, width = nodes[:-1], (h + np.roll(h, 1)) / 2
        volume = width
    else:
        h, face = np.append(h, h[-1]), np.append(face, nodes[-1])
    arrays = {
        "x": nodes,
        "beside x": np.where(nodes == 0, 1e-16 * h[0] if nodes[-1] > 0 else -1e-16 * h[-1], nodes),
        "h": h,
        "1/h": 1 / h,
        "face": face,
        "area": face**form.power,
        "1/width": 1 / width,
        "1/volume": 1 / volume,
        "left share": np.roll(h, 1) / (h + np.roll(h, 1)),
    }
    mode: Any = "wrap" if form.periodic else "edge"
    mesh = {name: np.pad(values, REACH, mode=mode) for name, values in arrays.items()}
    inside = np.arange(len(nodes)) < len(nodes) - (not form.periodic)
    mesh["exists"] = np.pad(inside * 1.0, REACH, mode="wrap" if form.periodic else "constant")
    return mesh | {"nodes": every}
