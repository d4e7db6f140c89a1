"""What the headings of a table mean: which quantity each names, and in which unit."""

import re
from collections.abc import Collection, Mapping, Sequence

from .._errors import ProblemError, quoted, unknown
from .._problem.syntax import normalise

WHOLE_TABLE = "*"
"""As the heading of a quantity: it fills a table that has a column for each time or place."""

_SYNONYMS = {
    "t": ("time", "elapsed", "elapsed_time"),
    "x": ("position", "depth", "distance", "radius", "height"),
}
_BRACKETS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")


def _plain(text: str) -> str:
    text = normalise(text).strip().strip("'\"").strip()
    return re.sub(r"[\s_]+", "_", text) if " " in text else text


def name_and_unit(cell: str) -> tuple[str, str]:
    """Read "t (min)", "t [min]", "t / min" or "t in min". The unit may be empty."""
    text = normalise(str(cell)).strip().strip("'\"").strip()
    found = _BRACKETS.fullmatch(text) or re.fullmatch(r"([^/]+?)(?:\s*/\s*|\s+in\s+)(.+)", text)
    return (_plain(found[1]), found[2].strip()) if found else (_plain(text), "")


class Headings:
    """`stated` gives the heading of any name that a table calls otherwise."""

    def __init__(self, names: Collection[str], stated: Mapping[str, str] | None = None) -> None:
        if stated is not None and not isinstance(stated, Mapping):
            raise ProblemError('columns: expected a mapping such as {"x": "Depth"}.')
        self.names, self.stated = names, dict(stated or {})
        for name in (name for name in self.stated if name not in names):
            raise ProblemError(f"columns: {unknown('name', name, names)}")

    def _named(self, cell: str) -> str | None:
        """Match a heading, whatever its case, spaces and unit."""
        text, unit = name_and_unit(cell)
        for name, heading in self.stated.items():
            if _plain(str(heading)).lower() in (_plain(str(cell)).lower(), text.lower()):
                return name
        if not _BRACKETS.fullmatch(str(cell).strip()) and unit and unit not in ("s", "m", "h"):
            if unit in self.names or unit.lower() in (f"{text}0".lower(), f"{text}_0".lower()):
                return None  # a ratio such as c/c0
        free = [name for name in self.names if name not in self.stated]
        exact = [name for name in free if normalise(name) == text]
        close = exact or [name for name in free if normalise(name).lower() == text.lower()]
        if len(close) > 1:
            raise ProblemError(f"the heading '{cell}' could mean {quoted(close)}. Match its case.")
        return close[0] if close else None

    def of(self, cells: Sequence[str]) -> list[str | None]:
        """Return each heading's name. A word such as "Time" stands in where no column is "t"."""
        found = [self._named(cell) for cell in cells]
        for axis, words in _SYNONYMS.items():
            if (
                axis in self.names
                and axis not in (*found, *self.stated)
                and (axis == "t" or "y" not in self.names)
            ):
                meant = (name_and_unit(cell)[0].lower() in words for cell in cells)
                found = [
                    name or (axis if flag else None)
                    for name, flag in zip(found, meant, strict=True)
                ]
        return found

    def check(self, cells: Sequence[str], place: str) -> None:
        found = self.of(cells)
        for name in (name for name in found if name and found.count(name) > 1):
            twins = quoted(cell for cell, meant in zip(cells, found, strict=True) if meant == name)
            raise ProblemError(
                f"{place}: two columns are '{name}' ({twins}). Rename one, or choose with "
                f"--column {name}=HEADING (columns= in Python)."
            )
        for name, heading in self.stated.items():
            if name not in found and heading != WHOLE_TABLE:
                raise ProblemError(f"{place}: {unknown('heading', heading, map(str, cells))}")
