"""The part of a solution that no transform traces."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._mesh.nodes import Axes
from .._problem.form import Column
from .grids_by_part import OUTER
from .regions.atlas import Atlas


def grid_option(axes: Axes, inner_axes: Mapping[str, np.ndarray] = {}) -> Any:
    """Return the value of the option `grid` that gives these nodes."""
    if inner_axes:
        return {OUTER: axes[0], **inner_axes}
    return axes if len(axes) > 1 else axes[0]


class Staggering(NamedTuple):
    """How to read the state of a run whose fields are not all kept at the nodes."""

    locations: Sequence[Any]  # of each field, along each axis
    periodic: Sequence[bool]  # for each axis
    vectors: Sequence[Sequence[str]]  # the names of each one's components


@dataclass(frozen=True, eq=False)
class Origin:
    """What a solution knows of its run, other than traced values."""

    name: str
    fields: tuple[str, ...]
    t: np.ndarray
    axes: Axes
    options: dict[str, Any]
    text: str | None
    rerun: Callable[[Any, np.ndarray], Any] | None  # (params, times) -> a Solution
    warnings: tuple[str, ...] = ()  # those that the run's table of diagnostics does not hold
    degree: int = 1  # of the elements, for high order
    columns: tuple[Column, ...] = ()  # all that the run computed; none stands for the fields alone
    units: Mapping[str, str] = field(default_factory=dict)
    staggering: Staggering | None = None
    atlas: Atlas | None = None  # of a stacked problem, whose `axes` and `columns` users never see

    @property
    def inner_axes(self) -> Mapping[str, np.ndarray]:
        """See `Plan`."""
        return self.atlas.inner_axes if self.atlas else {}

    @property
    def grid(self) -> Any:
        """The option that gives the run's nodes."""
        return grid_option(self.axes, self.inner_axes)

    @cached_property
    def all_columns(self) -> tuple[Column, ...]:
        return self.columns or tuple(Column(name, "field", True) for name in self.fields)

    @cached_property
    def entries(self) -> tuple[Column, ...]:
        """What an error is estimated for: the columns, and then each of `Atlas.inner_rows`."""
        labels = self.atlas.inner_labels if self.atlas else ()
        return (*self.all_columns, *(Column(label, "inner", True) for label in labels))

    def names(self, *kinds: str) -> tuple[str, ...]:
        """Return the user's names of these kinds."""
        quantities = self.atlas.quantities if self.atlas else self.all_columns
        return tuple(quantity.name for quantity in quantities if quantity.kind in kinds)

    @cached_property
    def rows(self) -> tuple[str, ...]:
        """The names of the rows of a state."""
        return tuple(column.name for column in self.all_columns if column.kind != "output")

    @cached_property
    def shown(self) -> "Origin":
        return replace(self, fields=self.names("field"))
