"""Which columns of a stacked run make up each of the user's quantities, and where they lie.

A run has each region on the reference interval, in columns of its own (`_problem/layout.py`). We
call one quantity's values in one region, from left to right, a *piece*. Users get the pieces side
by side on one *line*, which has a node that two regions share just once:

    columns   T[steel]  a b c        pieces   a b c        line   a b c d e
              T[paint]  e d C                 C d e

The line lacks C, which differs from c if the quantity jumps there. So a solution keeps these *right
limits* too, and can give the pieces back.

An `Atlas` is plain data, which a file can hold. Its methods keep NumPy's arrays in NumPy, and leave
leading axes alone, which may be those of frames or of a batch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._problem.form import Form

Pieces = list[Any]
"""An array for each region, or None where the quantity does not live."""


class Region(NamedTuple):
    name: str
    mirrored: bool
    moves: bool
    floor: float
    shares: np.ndarray  # of the way from its left end to its right, at its nodes in that order


class Quantity(NamedTuple):
    name: str
    kind: str  # "field", "scalar", "output" or "inner"
    along_x: bool
    sources: Sequence[int | None]
    """For each region its column, or its entry in `Atlas.inner_rows`. Or else a single column."""

    @property
    def axis(self) -> int:
        """Of the nodes along x, in its arrays."""
        return -2 if self.kind == "inner" else -1

    @property
    def columns(self) -> list[int]:
        return [j for j in self.sources if j is not None]


class InnerRow(NamedTuple):
    group: int  # among `Atlas.inner_axes`
    row: int
    low: int  # the columns that hold the ends of its r
    high: int


def library(*arrays: Any) -> Any:
    """NumPy has nothing to compile, so it serves unless a value is traced."""
    return jnp if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(arrays)) else np


def _cut(values: Any, part: slice, axis: int) -> Any:
    return values[(..., part, *(slice(None),) * (-1 - axis))]


def filled(pieces: Pieces) -> list[Any]:
    """Put NaN in the regions where the quantity does not live."""
    like = next(piece for piece in pieces if piece is not None)
    blank = np.broadcast_to(np.array(np.nan, like.dtype), like.shape)
    return [blank if piece is None else piece for piece in pieces]


@dataclass(frozen=True, eq=False)
class Atlas:
    regions: tuple[Region, ...]
    power: int  # of the true geometry
    quantities: tuple[Quantity, ...]
    ends: Sequence[int]  # the columns that hold the regions' ends
    homes: Sequence[int | None]  # the region of each column, if it has one
    reference: np.ndarray  # the run's nodes
    inner_axes: Mapping[str, np.ndarray]  # the same along r; see `Plan`
    inner_rows: tuple[InnerRow, ...]
    same_r: Sequence[str]  # the inner fields whose r is the same at every x
    fixed_ends: Sequence[int] = ()  # the numbers of those that do not move

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Atlas":
        """Undo what JSON has made of `record`."""
        kinds = {"regions": Region, "quantities": Quantity, "inner_rows": InnerRow}
        typed = {key: tuple(kind(*item) for item in record[key]) for key, kind in kinds.items()}
        return cls(**{**record, **typed})

    @property
    def record(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def named(self) -> dict[str, Quantity]:
        return {quantity.name: quantity for quantity in self.quantities}

    def names(self, *kinds: str) -> tuple[str, ...]:
        return tuple(quantity.name for quantity in self.quantities if quantity.kind in kinds)

    @property
    def inner_labels(self) -> list[str]:
        """For each of `inner_rows`, a name such as a column has."""
        labels = {
            row: f"{quantity.name}[{region.name}]" if region.name else quantity.name
            for quantity in self.quantities
            for row, region in zip(quantity.sources, self.regions, strict=False)
            if quantity.kind == "inner"
        }
        return [labels[row] for row in range(len(self.inner_rows))]

    @property
    def moves(self) -> bool:
        return any(region.moves for region in self.regions)

    @property
    def intervals(self) -> int:
        """In each region."""
        return len(self.reference) - 1

    @property
    def shares(self) -> np.ndarray:
        """(regions, nodes in each)."""
        return np.array([region.shares for region in self.regions])

    def ordered(self, k: int, values: Any, axis: int = -1) -> Any:
        """Turn values at the reference nodes into a piece in region k."""
        return _cut(values, slice(None, None, -1), axis) if self.regions[k].mirrored else values

    def split(self, quantity: Quantity, columns: Any) -> Pieces:
        """Take a field or output from a run's (..., reference nodes, columns)."""
        sources = enumerate(quantity.sources)
        return [None if j is None else self.ordered(k, columns[..., j]) for k, j in sources]

    def line(self, pieces: Pieces, axis: int = -1) -> Any:
        """A shared node gets the left region's value, if that has one."""
        parts, lives = [], [False, *(piece is not None for piece in pieces), False]
        for k, piece in enumerate(filled(pieces)):
            before, here, after = lives[k : k + 3]
            has_first, has_last = k == 0 or (here and not before), here or not after
            parts.append(_cut(piece, slice(0 if has_first else 1, None if has_last else -1), axis))
        return library(parts).concatenate(parts, axis) if parts[1:] else parts[0]

    def right_limits(self, pieces: Pieces, axis: int = -1) -> Any:
        """Return an entry for each shared node, or None if the line lacks no value."""
        if not any(a is not None and b is not None for a, b in zip(pieces, pieces[1:])):  # noqa: B905
            return None
        firsts = [_cut(piece, slice(1), axis) for piece in filled(pieces)[1:]]
        return library(firsts).concatenate(firsts, axis)

    def pieces(self, quantity: Quantity, line: Any, right_limits: Any = None) -> Pieces:
        """Undo `line`. Without right limits the quantity is taken to be continuous."""
        xp, n, axis = library(line, right_limits), self.intervals, quantity.axis
        line, found = xp.asarray(line), list[Any]()
        for k, source in enumerate(quantity.sources):
            piece = None if source is None else _cut(line, slice(k * n, (k + 1) * n + 1), axis)
            if k and piece is not None and right_limits is not None:
                first = _cut(xp.asarray(right_limits), slice(k - 1, k), axis)
                piece = xp.concatenate([first, _cut(piece, slice(1, None), axis)], axis)
            found.append(piece)
        return found

    def nodes(self, ends: Any) -> Pieces:
        """Return the true places of each region's nodes, for ends (..., regions + 1)."""
        ends, found = library(ends).asarray(ends), []
        for k, region in enumerate(self.regions):
            shares = region.shares.astype(ends.dtype).reshape(*(1,) * (ends.ndim - 1), -1)
            # In this form the first and last nodes are the ends, without rounding.
            found.append(ends[..., k, None] * (1 - shares) + ends[..., k + 1, None] * shares)
        return found

    def x(self, ends: Any) -> Any:
        return self.line(self.nodes(ends))


def atlas_of(
    form: Form, reference: np.ndarray, inner_axes: Mapping[str, np.ndarray] = {}
) -> Atlas | None:
    """Return None for a problem that is not stacked."""
    if (layout := form.layout) is None:
        return None
    place = {column.name: j for j, column in enumerate(form.columns)}
    homes: list[int | None] = [*layout.homes, *[None] * (len(place) - len(layout.homes))]
    quantities = []
    for name, kind, along_x, labels in layout.quantities:
        sources = tuple(None if label is None else place[label] for label in labels)
        quantities.append(Quantity(str(name), kind, along_x, sources))
        for k, j in enumerate(sources if along_x else ()):
            if j is not None:
                homes[j] = k

    rows: list[InnerRow] = []
    by_name: dict[str, list[int | None]] = {}
    spans: dict[str, set[Any]] = {}
    roots = dict(zip(form.output_names, form.graph.stated.outputs, strict=True))
    for group, inner in enumerate(layout.inner):
        for name, k, row, ends in inner.fields:
            by_name.setdefault(name, [None] * len(layout.regions))[k] = len(rows)
            rows.append(InnerRow(group, row, place[ends[0]], place[ends[1]]))
            span = (group, *(form.graph.canonical.of(roots[end]) for end in ends))
            varies = any(roots[end].uses for end in ends)
            spans.setdefault(name, set()).update([span, None] if varies else [span])
    quantities += [Quantity(str(name), "inner", True, tuple(at)) for name, at in by_name.items()]

    regions = []
    for region in layout.regions:
        shares = np.sort(region.shares(reference))
        shares[[0, -1]] = 0, 1
        regions.append(Region(region.name, region.mirrored, region.moves, region.floor, shares))
    return Atlas(
        regions=tuple(regions),
        power=layout.power,
        quantities=tuple(quantities),
        ends=tuple(place[name] for name in layout.ends),
        homes=tuple(homes),
        reference=reference,
        inner_axes=dict(inner_axes),
        inner_rows=tuple(rows),
        same_r=tuple(name for name, own in spans.items() if len(own) == 1),
        fixed_ends=tuple(b for b, name in enumerate(layout.ends) if not roots[name].uses),
    )
