"""The exceptions and the warning, and help in wording them."""

import difflib
from collections.abc import Iterable
from typing import Any


class ProblemError(ValueError):
    """A mistake in a problem, its data or the options."""


class SolveError(RuntimeError):
    """A run that failed. `solution` holds the status, the time reached and the frames up to it."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """A run ended well, but its result is in doubt. `Solution.warnings` holds the same texts."""


def quoted(names: Iterable[Any]) -> str:
    return ", ".join(f"'{name}'" for name in names) or "none"


def unknown(what: str, name: Any, choices: Iterable[str]) -> str:
    """Word the complaint about a name that is not among `choices`."""
    known = list(choices)
    text = str(name)[:60]
    close = [c for c in known if c.lower() == text.lower()] or difflib.get_close_matches(
        text, known, n=1, cutoff=0.5
    )
    if close:
        return f"unknown {what} '{text}'. Did you mean '{close[0]}'?"
    return f"unknown {what} '{text}'. Choose from: {quoted(known[:30])}."
