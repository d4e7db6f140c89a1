"""Where the values of a box are kept.

Along each axis a field lies either at the cells' centres or at the nodes. With N intervals it has
N + 3 *slots*, and centre k lies between the nodes k and k + 1:

    slot        0        1     ...     N        N + 1    N + 2
    centres   side    first    ...    last      side    unused
    nodes     ghost    side    ...  last but 1  side     ghost

So a centred field has its values on the sides as unknowns, which its conditions determine. A ghost
lies one interval beyond the side, and stands for the slope there. A periodic axis has N slots.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from .._graph.nodes import AXES

HALO = (2, 3)
"""How many slots a periodic axis is continued by, at its two ends."""

Mesh = dict[str, Any]
Nodes = tuple[np.ndarray, ...]


class Span(NamedTuple):
    """A run of slots along one axis."""

    centred: bool
    start: int
    stop: int


Region = tuple[Span, ...]


def with_span(region: Region, axis: int, span: Span) -> Region:
    return (*region[:axis], span, *region[axis + 1 :])


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in region)


def slices_of(region: Region) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in region)


def placed(values: Array, part: Array, region: Region) -> Array:
    return lax.dynamic_update_slice(values, part, [span.start for span in region])


@dataclass(frozen=True)
class Grid:
    """All that is fixed about a grid when a program is compiled."""

    intervals: tuple[int, ...]
    periodic: tuple[bool, ...]
    power: int

    @property
    def axes(self) -> range:
        return range(len(self.intervals))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(
            n + 3 * (not wraps) for n, wraps in zip(self.intervals, self.periodic, strict=True)
        )

    @property
    def points(self) -> int:
        return int(np.prod(self.shape))

    def real(self, axis: int, centred: bool) -> Span:
        """Return the slots that lie in the box or on its sides."""
        if self.periodic[axis]:
            return Span(centred, 0, self.intervals[axis])
        return Span(centred, int(not centred), self.intervals[axis] + 2)

    def on_side(self, axis: int, centred: bool, end: int) -> Span:
        slot = self.intervals[axis] + 1 if end else int(not centred)
        return Span(centred, slot, slot + 1)

    def outermost(self, axis: int, centred: bool, end: int) -> Span:
        """Return the slot on a side for a centred field, and the ghost for any other."""
        slot = self.intervals[axis] + 1 + (not centred) if end else 0
        return Span(centred, slot, slot + 1)

    @property
    def cells(self) -> Region:
        firsts = (int(not wraps) for wraps in self.periodic)
        return tuple(Span(True, k, k + n) for k, n in zip(firsts, self.intervals, strict=True))

    @property
    def nodes(self) -> Region:
        return tuple(Span(False, start, stop + 1) for _, start, stop in self.cells)

    def along(self, mesh: Mesh, name: str, axis: int, span: Span | bool) -> Any:
        """Return an array of the mesh for some slots or for all, shaped to broadcast."""
        if isinstance(span, bool):
            values = mesh[key(name, axis, span)]
        else:
            shift = HALO[0] * self.periodic[axis]
            values = mesh[key(name, axis, span.centred)][span.start + shift : span.stop + shift]
        return values.reshape([-1 if a == axis else 1 for a in self.axes])


def key(name: str, axis: int, centred: bool) -> str:
    return f"{name} of {'centres' if centred else 'nodes'} in {AXES[axis]}"


def cells_along(nodes: np.ndarray, periodic: bool, centred: bool) -> tuple[np.ndarray, ...]:
    """Return each slot's place, and the low and high ends of the cell around it."""
    middles = (nodes[1:] + nodes[:-1]) / 2
    if periodic:
        before = np.append(middles[-1] - np.ptp(nodes), middles[:-1])
        return (middles, nodes[:-1], nodes[1:]) if centred else (nodes[:-1], before, middles)
    first, last = nodes[:1], nodes[-1:]
    if centred:
        return tuple(
            np.concatenate([first, a, last, last]) for a in (middles, nodes[:-1], nodes[1:])
        )
    parts = nodes, np.append(first, middles), np.append(middles, last)
    return tuple(np.concatenate([first, a, last]) for a in parts)


def make_mesh(grid: Grid, nodes: Nodes) -> Mesh:
    """`share` is the weight of the higher neighbour in a value at a slot."""
    mesh = {}
    for axis, centred in ((axis, centred) for axis in grid.axes for centred in (False, True)):
        place, low, high = cells_along(nodes[axis], grid.periodic[axis], centred)
        steps = np.diff(nodes[axis])
        width = np.where(high > low, high - low, np.where(place == place[0], steps[0], steps[-1]))
        radius = (low + high) / 2 if grid.power and axis == 0 else 1.0
        arrays = {"place": place, "low": low, "high": high, "1/width": 1 / width}
        arrays |= {"share": (place - low) / width, "volume": (high - low) * radius}
        for name, values in arrays.items():
            mesh[key(name, axis, centred)] = (
                np.pad(values, HALO, "wrap") if grid.periodic[axis] else values
            )
    return mesh
