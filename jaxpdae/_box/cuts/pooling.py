"""Volume fractions and apertures of the slots, as weighted means of those of their half cells.

Also the *leans*. The flux through a partly open face is wanted at the centroid of the open part,
and is interpolated linearly between that face and its neighbour. A lean is the neighbour's weight.

Arrays over the half cells are first padded, or *continued*, by a few entries at each end. The half
cells of all slots are then strided slices, which the compiler fuses with the arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..grid import Grid
from ..roles import Location
from .pieces import Pieces, along

TRUSTED = 0.25
"""The open fraction of its cell, or of a face, below which a slot's weight in fits is reduced."""

_BEFORE, _AFTER = 3, 4
"""The entries that are added. On a side, the half cell beside it thus counts twice."""


class Shares(NamedTuple):
    """The open fractions of cells or of faces, and their first moments."""

    open: Array
    moments: dict[int, Array]  # by axis: the open share times its centroid's offset


class Pooling:
    def __init__(self, grid: Grid, lattice: Sequence[Array]) -> None:
        self.grid, self.lattice, self.count = grid, lattice, len(lattice)
        self.widths = [
            self.continued(along(jnp.diff(x), a, self.count)) for a, x in enumerate(lattice)
        ]

    def continued(self, values: Array) -> Array:
        """Pad the last axes, which are the grid's: periodically, or by repeating the ends."""
        for axis in range(-self.count, 0):
            if (size := values.shape[axis]) > 1:
                period = 2 * self.grid.intervals[axis]
                index = np.arange(-_BEFORE, size + _AFTER)
                index = index % period if self.grid.periodic[axis] else np.clip(index, 0, size - 1)
                values = jnp.take(values, index, axis, mode="clip")
        return values

    def within_box(self, values: Array) -> Array:
        """Undo `continued`, for an array of the half cells."""
        return values[(slice(_BEFORE, -_AFTER),) * self.count]

    def member(self, values: Array, axis: int, centred: bool, above: bool = True) -> Array:
        """Return for each slot the half cell just above its place along an axis, or just below.

        For an array over the lattice, the entry above is the one at the slot's own place.
        """
        first = _BEFORE + centred - (not above) - 2 * (not self.grid.periodic[axis])
        return lax.slice_in_dim(values, first, first + 2 * self.grid.shape[axis] - 1, 2, axis)

    def at_slots(self, values: Array, location: Location) -> Array:
        """Pick the values at the slots' own places from a continued array over the lattice."""
        for axis, centred in enumerate(location):
            values = self.member(values, axis, centred)
        return values

    def pooled(self, location: Location, given: Shares, across: int | None = None) -> Shares:
        """Average continued shares over each slot's half cells, or its faces `across` an axis."""
        shares, moments = given
        for axis, centred in enumerate(location):

            def both(values: Array, axis: int = axis, centred: bool = centred) -> list[Array]:
                return [self.member(values, axis, centred, above) for above in (False, True)]

            if axis == across:
                shares, moments = both(shares)[1], {a: both(m)[1] for a, m in moments.items()}
                continue
            (a, b), (low, high) = both(self.widths[axis]), both(shares)
            pairs = {k: both(moment) for k, moment in moments.items()}
            moments = {
                k: first + (last - first) * b / (a + b) for k, (first, last) in pairs.items()
            }
            if axis in moments:
                moments[axis] += (high - low) * a * b / (2 * (a + b))
            shares = low + (high - low) * b / (a + b)
        return Shares(shares, moments)

    def weighted(self, location: Location, shares: Shares) -> Array:
        """Return the open shares, weighted by the radius in a cylinder."""
        if not self.grid.power or 0 not in shares.moments:
            return shares.open
        middles = self.continued(
            along((self.lattice[0][1:] + self.lattice[0][:-1]) / 2, 0, self.count)
        )
        x, widths = (
            [self.member(values, 0, location[0], above) for above in (False, True)]
            for values in (middles, self.widths[0])
        )
        radius = (x[0] * widths[0] + x[1] * widths[1]) / (widths[0] + widths[1])
        return shares.open + shares.moments[0] / radius

    def leans(self, location: Location, shares: Shares) -> Array:
        """Return (axes - 1, 2, *slots): the weights of the neighbours below and above each face.

        A neighbour's weight falls to zero as it closes, since its flux then means nothing.
        """
        found, usable = [], jnp.minimum(shares.open / TRUSTED, 1)
        for axis, moment in shares.moments.items():
            offset, centred = moment / jnp.where(shares.open > 0, shares.open, 1), location[axis]
            low, high = (self.member(self.widths[axis], axis, centred, k) for k in (False, True))
            for step, own, other in ((-1, low, high), (1, high, low)):
                gap = own + jnp.roll(other, -step, axis)
                found.append(jnp.maximum(step * offset, 0) / gap * jnp.roll(usable, -step, axis))
        return jnp.stack(found).reshape(-1, 2, *usable.shape)

    def of_half_cells(
        self, pieces: Pieces, spread: Callable[[Array, Array], Array], listed: Array
    ) -> tuple[Shares, list[Shares]]:
        """Return the continued shares of the half cells, and of their faces across each axis.

        `spread(rows, whole)` puts rows of the list on the grid, with `whole` in kept half cells.
        """
        count, room = self.count, len(pieces.volume)
        parts = pieces.volume, pieces.radial_moment, pieces.apertures, pieces.moments
        rows = jnp.concatenate([part.reshape(-1, room) for part in parts])
        whole = np.isin(np.arange(len(rows)), [0, *range(2, 2 + 2 * count)])
        dense = self.continued(spread(rows, jnp.asarray(whole, rows.dtype)))
        volume, shape, listed = dense[0], dense.shape[1:], self.continued(listed)
        apertures = dense[2 : 2 + 2 * count].reshape(count, 2, *shape)
        moments = dense[2 + 2 * count :].reshape(count, 2, count - 1, *shape)
        faces = []
        for axis in self.grid.axes:
            # Face k is the low one of half cell k, and the high one of the half cell before it.
            index = along(np.arange(shape[axis]) - _BEFORE, axis, count)
            before, end = jnp.roll(volume, 1, axis), 2 * self.grid.intervals[axis]
            from_above = listed
            if not self.grid.periodic[axis]:
                from_above = (index <= 0) | (listed & (index < end))

            def joined(
                ends: Array, given: Any = (axis, from_above, (volume > 0) & (before > 0))
            ) -> Array:
                axis, from_above, is_open = given
                return jnp.where(
                    is_open, jnp.where(from_above, ends[0], jnp.roll(ends[1], 1, axis)), 0
                )

            others = enumerate(a for a in self.grid.axes if a != axis)
            own = {a: joined(moments[axis, :, k]) * self.widths[a] for k, a in others}
            faces.append(Shares(joined(apertures[axis]), own))
        return Shares(volume, {0: dense[1] * self.widths[0]}), faces
