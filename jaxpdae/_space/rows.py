"""The discrete equations of a node: which formula each row takes, inside and at the ends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._errors import ProblemError, unknown
from .closure import Closure
from .dissipation import face_dissipation, inner_dissipation, is_conservative, is_radial
from .ends import EndStencil
from .local import Local
from .stencils import LEAN, inner_equation, interval_equation
from .structure import Structure

CONVECTION = ("auto", "upwind", "central", "forward", "backward")
LEFT, INSIDE, RIGHT = range(3)

Stencil = Callable[[Local], Any]


@dataclass(frozen=True)
class Row:
    stencil: Stencil
    differential: bool
    mass: np.ndarray  # (fields,) the row's symbol at a generic state
    spatial: np.ndarray  # (fields,)
    is_condition: bool = False


def convection_choices(convection: Any, count: int) -> tuple[str, ...]:
    choices = [convection] * count if isinstance(convection, str) else convection
    if not isinstance(choices, Sequence) or len(choices) != count:
        raise ProblemError(f"convection: give one name, or one for each of the {count} equations.")
    for choice in choices:
        if choice not in CONVECTION:
            raise ProblemError(unknown("convection", choice, CONVECTION))
    return tuple(choices)


class Rows:
    """`sites[site][j]` is the row that stands in field j's place at LEFT, INSIDE or RIGHT."""

    def __init__(
        self, structure: Structure, closure: Closure, convection: tuple[str, ...], params: Any
    ) -> None:
        self.structure, self.closure, self.convection = structure, closure, convection
        self.groups = {i: group for group in structure.waves() for i in group.rows}
        self.equation_of = np.argsort(structure.own).tolist()
        symbol = structure.samples.equations.at(structure.samples.inner[0])
        spatial = symbol.spatial(structure.samples.wave)
        inside = [
            Row(partial(self._inside, i), bool(structure.differential[i]), symbol.A[i], spatial[i])
            for i in self.equation_of
        ]
        self.sites = {INSIDE: inside}
        self.ends: dict[int, EndStencil] = {}
        for side, site in () if structure.form.periodic else enumerate((LEFT, RIGHT)):
            self.ends[site] = EndStencil(structure, closure.ends[side], side, params)
            self.sites[site] = [self._end_row(self.ends[site], i) for i in self.equation_of]

    def formula(self, i: int) -> str:
        return self.convection[i] if self.convection[i] in LEAN else "central"

    def _interval(self, i: int) -> tuple[int, float] | None:
        """Return the interval and the place in it, for a constraint that is marched along x."""
        choice = self.convection[i]
        if not self.structure.is_ode_in_x(i) or choice == "central":
            return None
        left, right = (i in end.served for end in self.closure.ends)
        if left and right and choice != "auto":
            return None
        s = 0 if right and not left else -1
        return s, {"auto": 0.5, "upwind": float(-s), "forward": 0.0, "backward": 1.0}[choice]

    def _dissipates(self, i: int) -> bool:
        upwinded = self.convection[i] in ("auto", "upwind")
        return upwinded and i in self.groups and bool(self.structure.differential[i])

    def _inside(self, i: int, local: Local) -> Any:
        if interval := self._interval(i):
            return interval_equation(self.structure, local, *interval, i)
        value = inner_equation(self.structure, local, self.formula(i), i)
        if self._dissipates(i):
            first_order = self.convection[i] == "upwind"
            value += inner_dissipation(self.structure, local, self.groups[i], i, first_order)
        return value

    def _at_end(self, stencil: EndStencil, i: int, local: Local) -> Any:
        structure, choice = self.structure, self.convection[i]
        if interval := self._interval(i):
            return interval_equation(structure, local, *interval, i)
        second_order = choice == "auto" or (choice == "central" and structure.needs(i) != 1)
        second_order |= structure.needs(i) == 2
        # A flux that leans on the end node would cancel against the flux at the end itself.
        lean = LEAN[self.formula(i)] if structure.needs(i) == 2 else 0.5
        value = stencil.equation(local, i, lean, second_order)
        if self._dissipates(i) and is_conservative(structure, i):
            flux = face_dissipation(
                structure, local, self.groups[i], stencil.first, choice == "upwind"
            )
            value += stencil.balance(local, 0.0, flux[i], is_radial(structure, i))
        return value

    def _end_row(self, stencil: EndStencil, i: int) -> Row:
        structure, samples, end = self.structure, self.structure.samples, stencil.end
        if i in end.replaces:
            k = end.replaces[i]
            symbol = samples.conditions[stencil.side].at(stencil.side - 2)
            spatial = symbol.spatial(1.3 * samples.wave)[k]
            return Row(partial(stencil.condition, k=k), False, 0 * spatial, spatial, True)
        mix = end.outgoing.get(i, np.eye(len(structure.own))[i])

        def mixed(local: Local) -> Any:
            rows = np.flatnonzero(mix).tolist()
            return sum(float(mix[k]) * self._at_end(stencil, k, local) for k in rows)

        symbol = samples.equations.at(samples.inner[0])
        row = mixed if i in end.outgoing else partial(self._at_end, stencil, i)
        differential = bool(structure.differential[i])
        return Row(row, differential, mix @ symbol.A, mix @ symbol.spatial(samples.wave))
