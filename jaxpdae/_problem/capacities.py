"""Capacities that jump, peak or vanish as their field changes, as in melting or in a wet soil.

A capacity is the coefficient of a field's rate. A step may pass over its peak and lose the latent
heat, and following each node through it takes hundreds of steps. So its breakpoints are found
beforehand, and `sdirk` integrates it piece by piece.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ProblemError
from .._graph.canonical import variables_of
from .._graph.features import Features, Surveyed
from .._graph.nodes import FUNCTIONALS, STATE, TIME, Node, walk
from .._graph.operations import GENERIC_VALUE, Kind
from .._graph.peaks import Suspects
from .._graph.printing import spelled
from .form import Form
from .problem_graph import PROBES

_SHARES = np.linspace(0.005, 0.995, 64)
"""Of the way through the domain: a capacity is judged at these places."""


_WIDTHS = (-9.0, -3.0, -1.5, 0.0, 1.5, 3.0, 9.0)
"""Where a smooth peak or front is cut, in its own widths, so that four Gauss points do between."""

_JUMP, _PEAK = 1.2, 3.0
"""The factors by which a capacity must jump, or rise and fall again, to count as sharp. Radau's
own error control follows a milder one in few steps."""


class Capacity(NamedTuple):
    row: int  # of the field in a state
    features: Features
    room: int  # for its breakpoints

    def cuts(self, params: Any, low: Array, high: Array) -> tuple[Array, Array]:
        """Return values in order, between which the capacity is smooth; and if there was room."""
        places, widths, complete = self.features.within(params, jnp.stack([low, high]), self.room)
        if not self.features.has_widths:
            return places, complete
        cuts = places[:, None] + widths[:, None] * np.array([_WIDTHS], low.dtype)
        return jnp.sort(cuts.ravel()), complete


class _Along:
    """Some expressions as functions of one variable, at the start and all over the domain."""

    def __init__(self, form: Form, roots: Sequence[Node], variable: Node) -> None:
        graph = form.graph
        others = (v for v in variables_of(*roots) if v is not variable)
        held = {v: GENERIC_VALUE if v.uses & STATE else form.t[0] for v in others}
        self.roots, self.variable = roots, variable
        self.everywhere = held | graph.place(_SHARES)  # type: ignore[arg-type]
        probes = [held | graph.place(share) for share in PROBES]
        probed = [graph.canonical.substituted(root, probe) for root in roots for probe in probes]
        self.features = Features(graph.canonical, variable, probed)

    def survey(self, params: Any, span: tuple[float, float] | None = None) -> Surveyed:
        return self.features.survey(params, self.roots, self.everywhere, span)


class Capacities:
    """What the capacities of a problem do, at the parameters `params`."""

    def __init__(self, form: Form, params: Any) -> None:
        self.form, self.params, graph = form, params, form.graph
        leaves = variables_of(*graph.equations)
        self._rates = [leaf for leaf in leaves if "dt" in leaf.uses and leaf.op not in FUNCTIONALS]
        self._columns = {
            rate.args[0]: [graph.canonical.derivative(root, rate) for root in graph.equations]
            for rate in self._rates
            if rate.op == "dt" and not rate.args[0].args
        }

    @cached_property
    def _surveys(self) -> dict[int, tuple[Features, Surveyed]]:
        """For each field on which a capacity depends."""
        entries = list(dict.fromkeys(c for column in self._columns.values() for c in column))
        found = {}
        for field in (v for v in variables_of(*entries) if v.op == "field"):
            along = _Along(self.form, [c for c in entries if field in variables_of(c)], field)
            found[field.value] = along.features, along.survey(self.params)
        return dict(sorted(found.items()))

    @cached_property
    def saturation(self) -> dict[int, float]:
        """For each field that switches a capacity to zero, the value at which it does."""
        found = {row: survey.places[_empties(survey)] for row, (_, survey) in self._surveys.items()}
        return {row: float(min(places, key=abs)) for row, places in found.items() if len(places)}

    @cached_property
    def is_sharp(self) -> bool:
        """Whether some capacity jumps or peaks, other than where it vanishes."""
        return any(_is_sharp(survey) for _, survey in self._surveys.values())

    @cached_property
    def in_pieces(self) -> tuple[Capacity, ...]:
        """Those that are sharp or vanish, if each depends on its own field alone."""
        if len(self._columns) < len(self._rates):
            return ()
        for unknown, column in self._columns.items():
            if any(v.uses & STATE and v is not unknown for v in variables_of(*column)):
                return ()
        return tuple(
            Capacity(row, features, len(survey.places) + 1)
            for row, (features, survey) in self._surveys.items()
            if survey.complete and (row in self.saturation or _is_sharp(survey))
        )

    @property
    def are_integrated(self) -> bool:
        """Whether `sdirk` loses no peak of a capacity, however long its steps."""
        complete = all(survey.complete for _, survey in self._surveys.values())
        return complete and not self._shifts and (bool(self.in_pieces) or not self.is_sharp)

    @property
    def _shifts(self) -> bool:
        """Whether a feature lies at other values of its field from place to place, or with time."""
        suspects = Suspects(self.form.graph.canonical, lambda leaf: leaf.op == "field")
        steep = suspects.among(c for column in self._columns.values() for c in column)
        functions = (p for p in (*steep, *suspects.fronts) if p.op not in ("+", "-", "*", "/"))
        return any(part.uses & {"x", "t"} for part in functions)


def capacities_of(form: Form, defaults: Any) -> Capacities:
    if "capacities" not in form.cache:
        form.cache["capacities"] = Capacities(form, defaults)
    return form.cache["capacities"]


def _empties(survey: Surveyed) -> np.ndarray:
    """Say for each place whether a capacity is zero on just one side of it."""
    below, above = np.abs(survey.values.apart) > 0
    return (below != above).any(axis=1) & (survey.kinds >= Kind.KINK)


@np.errstate(all="ignore")
def _is_sharp(survey: Surveyed) -> bool:
    low, high = np.sort(np.abs(survey.values.close), axis=0)
    if (survey.values.is_jump & (high > _JUMP * low) & (low > 0)).any():
        return True
    along = np.abs(survey.values.in_order)
    along = np.where(along == 0, np.nan, along)  # as beyond the ends of a table
    before, after = np.fmin.accumulate(along), np.fmin.accumulate(along[::-1])[::-1]
    # A soil's capacity fades to nothing beside its peak. The field then races towards the peak and
    # slows down in it, which step control sees, so it need not be cut.
    floor = np.minimum(before, after) > 1e-9 * along
    return bool((floor & (along > _PEAK * np.maximum(before, after))).any())


def check_stored(form: Form, params: Any) -> None:
    """Refuse dt of an expression that jumps, as the chain rule gives it no share of the jump."""
    stated = form.graph.stated
    lines = [*stated.equations, *(line for side in stated.conditions.values() for line in side)]
    for label, root in lines:
        for rate in (part for part in walk([root]) if part.op == "dt" and part.args[0].args):
            stored = form.graph.canonical.of(rate.args[0])
            for variable in (v for v in variables_of(stored) if v is TIME or v.op in STATE):
                if (at := _first_jump(form, stored, variable, params)) is not None:
                    raise ProblemError(_lost_jump(form, label, variable, at))


def _first_jump(form: Form, stored: Node, variable: Node, params: Any) -> float | None:
    along = _Along(form, [stored], variable)
    if along.features.finder.strongest < Kind.JUMP:
        return None
    survey = along.survey(params, form.t if variable is TIME else None)
    jumps = survey.values.is_jump.any(axis=1) & (survey.kinds == Kind.JUMP)
    return float(min(survey.places[jumps], key=abs)) if jumps.any() else None


def _lost_jump(form: Form, label: str, variable: Node, at: float) -> str:
    cure = (
        "Make the expression a field, with an algebraic equation that defines it."
        if variable is TIME
        else "Spread it over a narrow range. Or make the expression the field, and write the rest "
        "in terms of it, as in dt(H) = dxx(T) with T = where(H < 0, H, max(H - L, 0)) for melting."
    )
    name = spelled(variable, form.fields, form.scalars.names)
    return (
        f'{form.source} ("{label}"): the expression under dt jumps at {name} = {at:.6g}, and the '
        f"jump would be lost. {cure}"
    )
