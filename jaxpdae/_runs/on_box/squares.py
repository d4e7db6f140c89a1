"""Square cells for a flow that carries its own density.

How fast heavy fluid sinks through light depends on the thickness of the front between them, which
is a few cells. So long cells cost an error of first order: 14% for the usual test, in a box of 1 by
4 on the default grid. Yet results must have the nodes that were asked for. A grid with one number
for both axes is therefore *split* along the longer side, and the results are read at its own nodes.
"""

from typing import Any

import numpy as np

from ..._box.grid import Nodes
from ..._box.separable import Separable
from ..._box.system import structure_of
from ..._problem.form import Form
from ..regridding import subdivided
from .choice import separable_of

_MOST_SPLITS = 4
"""Of a cell. Each doubling makes a run four times as long."""


def _by_sides(axes: Nodes) -> tuple[int, ...]:
    sides = [np.ptp(x) for x in axes]
    return tuple(min(round(side / min(sides)), _MOST_SPLITS) for side in sides)


def _split(axes: Nodes, splits: tuple[int, ...]) -> Nodes:
    return tuple(subdivided(x, k * (len(x) - 1)) for x, k in zip(axes, splits, strict=True))


def cells_for(form: Form, axes: Nodes) -> Nodes:
    """Return the nodes of the cells on which results at these nodes are computed."""
    # An odd number of cells that were joined in pairs leaves a last one of half the width.
    even = all(np.allclose(np.diff(x)[:-1], x[1] - x[0], rtol=1e-6, atol=0) for x in axes)
    if len(axes) != 2 or len(axes[0]) != len(axes[1]) or not even:
        return axes
    found = separable_of(structure_of(form))
    carries = isinstance(found, Separable) and found.carries_density
    return _split(axes, _by_sides(axes)) if carries else axes


def cells_of_state(axes: Nodes, periodic: Any, points: int) -> Nodes:
    """Return the same for a saved state, whose number of `points` says whether they were split."""
    slots = [len(x) - 1 + 3 * (not wraps) for x, wraps in zip(axes, periodic, strict=True)]
    return axes if np.prod(slots) == points else _split(axes, _by_sides(axes))


def thinned(values: Any, splits: tuple[int, ...], first: int) -> Any:
    """Keep the nodes that were asked for. The `first` axis of `values` is x, unless it has none."""
    if values.ndim <= first or max(splits) == 1:
        return values
    return values[(slice(None),) * first + tuple(slice(None, None, k) for k in splits)]
