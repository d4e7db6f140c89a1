"""What `analyze` returns."""

import textwrap
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._errors import ProblemError
from .._problem.form import Form
from .linearisation import Linearisation


class Conditions(NamedTuple):
    """How many conditions a side needs, as a range, and how many it has."""

    fewest: int
    most: int
    given: int


def index_text(index: int | None) -> str:
    return "higher or undetermined" if index is None else str(index)


def paragraph(text: str, mark: str = "-") -> str:
    return textwrap.fill(text, 88, initial_indent=f"  {mark} ", subsequent_indent="    ")


@dataclass(frozen=True, repr=False, kw_only=True)
class Analysis:
    """Indices and well-posedness. An index of None means higher than 2, or undetermined.

    The spatial index belongs to a line, and P, S0 and S1 to one without regions or inner axes.
    Elsewhere they are None.
    """

    name: str
    time_index: int | None
    spatial_index: int | None = None
    borderline: bool = False
    """A rank was too close to call, so the time index is in doubt."""
    equations: tuple[str, ...]
    equation_types: list[str]
    free_fields: int | None
    given_fields: list[str]
    computed_fields: list[str]
    admissible: bool
    conditions: dict[str, Conditions]
    degenerate_at: list[float] = field(default_factory=list)
    """Places where the spatial index does not hold."""
    corner_mismatches: list[str] = field(default_factory=list)
    errors: list[str]
    warnings: list[str]
    smallest_singular_value: Any = None
    """Of P, with rows and columns scaled."""
    x: np.ndarray
    P: Any = None
    """The operator in P u_t = F as a SciPy sparse matrix, unknowns numbered node by node."""
    kernel: np.ndarray | None = None
    """Where P is singular, a vector (nodes, fields) that it maps to zero."""
    S0: Any = None
    S1: Any = None
    """S0 B S1^-1 = diag(I, 0)."""
    _linearise: Callable[..., Linearisation] | None = field(default=None, compare=False)
    remarks: tuple[str, ...] = ()
    _has_spatial_index: bool = False

    def linearisation(
        self, x: float, u: Any = None, u_x: Any = None, u_tx: Any = None
    ) -> Linearisation:
        """Return A, B, C, D, C1, M and the derivative arrays at x; by default at the state."""
        if self._linearise is None:
            raise ProblemError(
                "linearisation: this is for a plain line: one space dimension only, without "
                "regions or inner axes."
            )
        return self._linearise(x, u, u_x, u_tx)

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the arrays, ready for JSON."""
        plain = {
            k: v
            for k, v in vars(self).items()
            if k not in ("x", "P", "kernel", "S0", "S1") and not k.startswith("_")
        }
        return plain | {"conditions": {side: c._asdict() for side, c in self.conditions.items()}}

    def _indices(self) -> list[str]:
        places = ", ".join(f"{x:.4g}" for x in self.degenerate_at[:6])
        places += ", ..." * (len(self.degenerate_at) > 6)
        lines = [
            f"  time index     {index_text(self.time_index)}{' (borderline)' * self.borderline}"
        ]
        if self._has_spatial_index:
            exceptions = f", except at x = {places}" if places else ""
            lines.append(f"  spatial index  {index_text(self.spatial_index)}{exceptions}")
        return lines if self.P is None else [*lines, self._operator()]

    def _operator(self) -> str:
        return (
            f"  P              {'regular' if self.kernel is None else 'singular'}; smallest scaled "
            f"singular value {self.smallest_singular_value:.3g}"
        )

    def __repr__(self) -> str:
        lines = [self.name, *self._indices(), "\nEquations"]
        pairs = enumerate(zip(self.equation_types, self.equations, strict=True), 1)
        lines += [f"  {i}  {kind:<11} {text}" for i, (kind, text) in pairs]
        lines += [
            "\nInitial values",
            f"  free fields    {'unknown' if self.free_fields is None else self.free_fields}",
            f"  given          {', '.join(self.given_fields) or 'none'} "
            f"({'not ' * (not self.admissible)}admissible)",
            f"  computed       {', '.join(self.computed_fields) or 'none'}",
            "\nBoundary conditions",
        ]
        width = max([13, *map(len, self.conditions)]) + 2
        for side, (fewest, most, given) in self.conditions.items():
            lines.append(
                f"  {side:<{width}}{given} given, {fewest}{f' to {most}' * (most != fewest)} needed"
            )
        lines += ["\nRemarks", *map(paragraph, self.remarks)] if self.remarks else []
        notes = (
            ("Errors", self.errors),
            ("Warnings", self.warnings),
            ("Corners", self.corner_mismatches),
        )
        for title, texts in notes:
            lines += [f"\n{title}", *map(paragraph, texts)] if texts else []
        return "\n".join(
            lines if any(texts for _, texts in notes) else [*lines, "\nNothing is amiss."]
        )


def as_stated(form: Form, kinds: Sequence[str], computed: Collection[int]) -> dict[str, Any]:
    """Return the entries of an `Analysis` that list the user's own equations and unknowns.

    Args:
        kinds: of each of the form's equations: the fields', and then the scalars'.
        computed: the fields whose start follows from the others'.
    """
    scalars, labels = form.scalars, (*form.labels, *form.scalars.labels)
    own = [*range(form.declared), *range(form.size, form.size + scalars.declared)]
    places = list(form.numbers or range(form.declared))
    places += [i for i in range(len(own)) if i not in places]  # which the scalars' equations fill
    ordered = [i for _, i in sorted(zip(places, own, strict=True))]
    names, given = (*form.fields, *scalars.names), form.values.initial
    return {
        "name": form.name,
        "equations": tuple(labels[i] for i in ordered),
        "equation_types": [kinds[i] for i in ordered],
        "given_fields": [names[j] for j in sorted(given)],
        "computed_fields": [
            names[j] for j in own if (j in computed if j < form.size else j not in given)
        ],
    }
