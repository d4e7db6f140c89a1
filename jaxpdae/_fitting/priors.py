"""What is known of the parameters before the data.

Minus the logarithm of each prior's density is half a sum of squares, so a prior enters a fit as
further residuals. Each is (g(w . v) - centre)/sd, where v are the values of three unknowns, w their
weights, and g is the logarithm for a lognormal prior and else the identity.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ProblemError, unknown
from .._problem.table import Table
from .unknowns import Unknowns

_FORMS = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd_of_log"),
    "smooth": ("sd",),
}


class Priors(NamedTuple):
    """Each array has an entry or a row for each residual."""

    places: np.ndarray  # (residuals, 3), among the unknowns
    weights: np.ndarray  # (residuals, 3)
    logarithmic: np.ndarray
    centre: np.ndarray
    sd: np.ndarray

    @property
    def size(self) -> int:
        return len(self.sd)

    def residuals(self, values: Any, xp: Any = np) -> Any:
        sums = (self.weights * values[self.places]).sum(axis=1)
        logarithms = xp.log(xp.where(self.logarithmic, sums, 1))
        return (xp.where(self.logarithmic, logarithms, sums) - self.centre) / self.sd

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """Return the residuals' derivatives by the values."""
        jacobian = np.zeros((self.size, len(values)))
        np.add.at(jacobian, (np.arange(self.size)[:, None], self.places), self._entries(values))
        return jacobian

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Return that of half the sum of squares, without making the Jacobian."""
        terms = self._entries(values) * self.residuals(values)[:, None]
        return np.bincount(self.places.ravel(), terms.ravel(), len(values))

    def _entries(self, values: np.ndarray) -> np.ndarray:
        divisor = self.sd * np.where(self.logarithmic, values[self.places[:, 0]], 1)
        return self.weights / divisor[:, None]


def listed_priors(given: Any) -> list[tuple[str, str, tuple[Any, ...]]]:
    """Check the form of `fit`'s argument, and return (name, kind, numbers) for each prior."""
    if not isinstance({} if given is None else given, Mapping):
        raise ProblemError('priors: expected a mapping such as {"D": ("normal", mean, sd)}.')
    listed = []
    for name, stated in (given or {}).items():
        several = _is_filled_list(stated) and not isinstance(stated[0], str)
        for prior in stated if several else [stated]:
            if not _is_filled_list(prior) or not isinstance(prior[0], str):
                forms = ", ".join(map(_form, _FORMS))
                raise ProblemError(f"priors: '{name}' needs one of {forms}.")
            kind, *numbers = prior
            if kind not in _FORMS:
                raise ProblemError(f"priors: '{name}' has an {unknown('kind', kind, _FORMS)}")
            if len(numbers) != len(_FORMS[kind]):
                raise ProblemError(f"priors: write that of '{name}' as {_form(kind)}.")
            listed.append((name, kind, tuple(numbers)))
    return listed


def priors_on(unknowns: Unknowns, given: Any) -> Priors:
    parts = [_of_single_values(np.zeros(0, int), False, np.zeros(0), np.zeros(0))]
    for name, kind, numbers in listed_priors(given):
        places = unknowns.places(name, "priors")
        # A name stands for the parameter in each experiment that has its own.
        for copy in [block.places for block in unknowns.blocks_named(name)] or [places]:
            if kind == "smooth":
                parts.append(_smooth(name, _points(unknowns, name, len(copy)), copy, *numbers))
                continue
            centre = _numbers(name, _FORMS[kind][0], numbers[0], len(copy), kind == "lognormal")
            sd = _numbers(name, _FORMS[kind][1], numbers[1], len(copy), True)
            if kind == "lognormal":
                # Its density has a factor 1/value. Completing the square moves the centre.
                centre = np.log(centre) - sd**2
            parts.append(_of_single_values(copy, kind == "lognormal", centre, sd))
    return Priors(*map(np.concatenate, zip(*parts, strict=True)))


def _is_filled_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0


def _form(kind: str) -> str:
    return f'("{kind}", {", ".join(_FORMS[kind])})'


def _numbers(name: str, what: str, given: Any, count: int, positive: bool) -> np.ndarray:
    try:
        numbers = np.broadcast_to(np.asarray(given, float).ravel(), count)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all() or (positive and (numbers <= 0).any()):
        raise ProblemError(
            f"priors: the {what} of '{name}' must be a {'positive' if positive else 'finite'} "
            f"number{f', or {count} of them' if count > 1 else ''}, not {given!r:.40}."
        )
    return numbers


def _of_single_values(places: np.ndarray, log: bool, centre: np.ndarray, sd: np.ndarray) -> Priors:
    weights = np.tile([1.0, 0.0, 0.0], (len(places), 1))
    return Priors(np.tile(places[:, None], 3), weights, np.full(len(places), log), centre, sd)


def _points(unknowns: Unknowns, name: str, count: int) -> np.ndarray:
    """Return where the values of a table lie. Those of an array count as evenly spaced."""
    blocks = unknowns.blocks_named(name)
    start = blocks[0].start if blocks else None
    if count < 3 or not (isinstance(start, Table) or getattr(start, "ndim", 0) == 1):
        raise ProblemError(
            f"priors: 'smooth' needs a table or a row of three or more values, which '{name}' "
            f"is not. Use {_form('normal')}."
        )
    return start.points if isinstance(start, Table) else np.arange(count, dtype=float)


def _smooth(name: str, points: np.ndarray, places: np.ndarray, sd: Any) -> Priors:
    """On even points the weights are 1, -2, 1. On any points a straight line costs nothing."""
    gaps, count = np.diff(points), len(points) - 2
    mean = (gaps[:-1] + gaps[1:]) / 2
    before, after = mean / gaps[:-1], mean / gaps[1:]
    return Priors(
        np.column_stack([places[:-2], places[1:-1], places[2:]]),
        np.column_stack([before, -before - after, after]),
        np.zeros(count, bool),
        np.zeros(count),
        _numbers(name, "sd", sd, count, True),
    )
