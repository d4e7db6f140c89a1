"""The lengths and volumes that stencils need."""

from typing import Any

import numpy as np

from .._mesh.cells import cell_volumes
from .._problem.form import Form

REACH = 3
"""No stencil looks further than this many nodes."""

Mesh = dict[str, Any]
"""Arrays over the nodes, with REACH extra entries at each end."""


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
