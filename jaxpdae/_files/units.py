"""Bringing measured numbers into a problem's units."""

import re
from functools import cache
from typing import Any

import numpy as np

from .._errors import ProblemError
from .._problem.syntax import normalise

_NONE = ("", "-", "1", "dimensionless")
_WELL_FORMED = re.compile(r"(?:(?:[^\W\d]|[°%/*(). ])+(?:\^?-?\d(?![\d^]|\*\*))?|1(?=/))+")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _parsed(text: str) -> Any:
    """Return None for what is no unit. "m2/s" and "mol m-3" are understood."""
    text = normalise(text).replace("**", "^").replace("⁻", "-").replace("−", "-").strip()
    if text in _NONE:
        return _registry().dimensionless
    if len(text) > 32 or not _WELL_FORMED.fullmatch(text):
        return None
    try:
        return _registry().parse_units(re.sub(r"(?<=[^\W\d])(-?\d)", r"^\1", text))
    except Exception:  # pint's parser raises errors of many kinds
        return None


def is_plain_si(text: str) -> bool:
    if text in (*_NONE, "s", "m"):
        return True
    if (unit := _parsed(text)) is None:
        return False
    found = _registry().Quantity(np.array([0.0, 1.0]), unit).to_base_units().magnitude
    return bool(np.allclose(found, [0, 1], rtol=1e-12, atol=0))


def converted(
    values: np.ndarray, given: str, wanted: str | None, place: str, spread: bool = False
) -> tuple[np.ndarray, list[str]]:
    """Return values in the `wanted` unit, and any warnings. A `spread` is a difference of two."""
    if not given or given == wanted:
        return values, []
    if wanted is None:
        note = (
            f"{place} is in '{given}', which is not plain SI, and its numbers were taken as they "
            "stand. Give the problem's own unit under [units], and they are converted."
        )
        return values, [] if is_plain_si(given) else [note]
    source, target = _parsed(given), _parsed(wanted)
    if source is None or target is None or not source.is_compatible_with(target):
        raise ProblemError(
            f"{place} is in '{given}', which cannot be converted to the problem's '{wanted}'. "
            "Correct the heading, or [units]."
        )
    found, zero = (_registry().Quantity(a, source).to(target).magnitude for a in (values, 0.0))
    return found - zero if spread else found, []
