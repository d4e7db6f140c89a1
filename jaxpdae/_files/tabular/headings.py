"""What the headings of a table mean: which quantity each names, and in which unit."""

import re
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from ..._errors import ProblemError, quoted, unknown
from .reading import Account, Reading, Wanted, flag
from .units import is_like, meanings, spelled

WHOLE_TABLE = "*"
"""As the heading of a quantity: it fills a table that has a column for each time or place."""

BRACKETS = re.compile(r"\(((?:[^()]|\([^()]*\))*)\)|\[([^\]]*)\]|\{([^}]*)\}")
REPLICATE = re.compile(
    r"(?:replicate|repeat|rep|run|trial|sample|#)[ ._#-]*\d+"
    r"|(?:replicate|repeat|rep|run|trial|sample)[ ._-]+[a-z]",
    re.I,
)
MEAN = re.compile(r"(?i)mean|average|avg")
SYNONYMS = {
    "t": ("time", "elapsed", "elapsed_time", "time_elapsed"),
    "x": ("position", "depth", "distance", "radius", "height"),
}
_DATE_WORDS = re.compile(r"time_?stamp|date(?:[_/]?time)?|clock(?:_time)?|time_of_day")
_TIME_UNITS = ("seconds", "sec", "minutes", "min", "hours", "hour", "hrs", "days", "day")
SCALED = re.compile(
    r"(?i)(?:^|[ _])x ?1(?:0|e)\S*|\* ?1(?:0|e)\S*|^1(?:0+\b|e)\S*|^(?:ln|log(?:10)?)\b"
)
_CHANNEL = re.compile(r"(?<=\w)[(\[](\d+)[)\]](?=[.\w])")  # "WE(1).Current"
_JOINED_UNIT = re.compile(r"(?:min|sec|hrs?|hours?|days?|[nuμmck](?:[msMAV]|Pa))$")
_BY_PLACE = re.compile(r"(?i)column ([1-9]\d{0,5})")
_LONGEST_HEADING = 200


class Rank(IntEnum):
    """How surely a heading means a name. Of several for one name, the lowest is read."""

    STATED = 0
    NAME = 1
    SYNONYM = 2  # "Time"
    SUFFIXED = 3  # "time_min"
    NUMBERED = 4  # "c_1", if there is no "c"
    MEAN = 5  # "c mean", if nothing else is measured
    HINT = 6  # "Minutes", "Timestamp"
    CAPITAL_T = 7  # which is more often a temperature
    DAY = 8  # "Date" or "Day", which more often label a row


class Heading(NamedTuple):
    stem: str
    units: tuple[str, ...] = ()
    """What stands where a unit would."""


class Match(NamedTuple):
    name: str
    rank: Rank
    units: tuple[str, ...] = ()
    label: str = ""
    """As in `RawColumn`."""


def _plain(text: str) -> str:
    text = spelled(text).strip("'\" :")
    return re.sub(r"[\s_]+", "_", text) if " " in text else text


@lru_cache(maxsize=4096)
def parsed(cell: str, literal: bool = False) -> Heading:
    """Read "t (min)", "t [min]", "t / min", "t, min" or "t in min".

    Unless `literal`, which suits a name such as "c_run1", a replicate's label is dropped, and a
    unit with a slash may follow the name directly.
    """
    text = spelled(cell[:_LONGEST_HEADING]).strip("'\" ").rstrip("*†")  # the mark of a footnote
    text = _CHANNEL.sub(r"\1", text.replace("$", ""))  # LaTeX, as in "$t$ (min)"
    if not literal:
        text = re.sub(rf"(?i)(?:[ _,-]+|(?<=\()|^)(?:{REPLICATE.pattern})\b", "", text)
        text = re.sub(r"(?<=[^\d\s])\.\d+$", "", text)  # how pandas tells equal headings apart
        ratio = re.fullmatch(r"(.+?)[ _]((?:[^\W\d_]{2,}|[gmMAW])/\S.*)", text)
        if ratio and meanings(ratio[2]) and not BRACKETS.search(ratio[1]):
            return Heading(_plain(ratio[1].removesuffix(" in").rstrip(" ,/")), (ratio[2],))
    text = re.sub(r"<(.*)>$", r"(\1)", text.replace("()", "").strip())
    text = re.sub(r"^\[(\w+)\](?= ?[(\[/])", r"\1", text)  # a concentration, as in "[c] (mM)"
    if not _DATE_WORDS.fullmatch(text.lower()) and (
        found := re.fullmatch(r"([^/(\[{]+?)(?: ?/ ?|[,:] ?| in | - )(.+)", text)
    ):
        inner = BRACKETS.fullmatch(found[2])
        # The brackets are part of the unit in "k, W/(m K)", and all of it in "Probe: c (mM)".
        is_compound = re.search(r"[/*^] ?\(|\) ?[/^*\d-]", found[2]) and meanings(found[2])
        if inner or not BRACKETS.search(found[2].split()[-1]) or is_compound:
            unit = "".join(inner.groups("")) if inner else found[2]
            return Heading(_plain(found[1]), (unit,))
    notes = ["".join(groups).strip() for groups in BRACKETS.findall(text)]
    notes = [note for note in notes if not re.fullmatch(r"[txyz](?:, ?[txyz])*|", note)]
    if len(notes) > 1:  # "c (measured) (mM)"
        notes = [note for note in notes if meanings(note) or re.search(r"\d", note)] or notes
    notes = [re.sub(r"^in (?=[^\W\d]|[°%])", "", note) for note in notes]
    return Heading(_plain(BRACKETS.sub(" ", text)), tuple(notes))


def _tails(stem: str) -> list[tuple[str, str]]:
    """Return each way to cut "time_min", "timeMin" or "c%" into a head and a possible unit."""
    capital = r"(?<=[a-z]{2})(?=[A-Z])(?!(?<=[numk])[A-Z]$)"  # but "concmM" is not in M
    cuts = re.finditer(rf"[_.]|(?<=[^\W\d]{{2}})-|{capital}|(?<=[^\W_])(?=[%°])", stem)
    # R turns "Time (min)" into "Time..min.".
    pairs = ((stem[: cut.start()], stem[cut.end() :].strip(".")) for cut in cuts)
    return [(head, tail) for head, tail in pairs if tail]


class Headings:
    """Matches headings to the names that are wanted, by the option `columns` or by their words."""

    def __init__(self, wanted: Wanted, reading: Reading) -> None:
        self.wanted, self.stated = wanted, reading.columns
        self.reading = reading
        self.stated_by_place = [
            name for name, texts in self.stated.items() if any(map(_BY_PLACE.fullmatch, texts))
        ]
        self.free = [name for name in wanted.names if self.stated.get(name, ["*"]) == ["*"]]

    def _named(self, word: str) -> tuple[str, Rank] | None:
        """Match a word without a unit, whatever its case."""
        exact = [name for name in self.free if spelled(name) == word]
        close = exact or [name for name in self.free if spelled(name).lower() == word.lower()]
        if len(close) > 1:
            raise ProblemError(f"the heading '{word}' could mean {quoted(close)}. Match its case.")
        if close and (exact or close[0] not in self.wanted.axes):
            return close[0], Rank.NAME
        if close:
            return close[0], Rank.CAPITAL_T if close[0] == "t" else Rank.SYNONYM
        for axis, words in SYNONYMS.items():
            if axis in self.free and axis in self.wanted.axes and word.lower() in words:
                if axis == "t" or "y" not in self.wanted.axes:
                    return axis, Rank.SYNONYM
        return None

    def _is_ratio(self, cell: str) -> bool:
        """Tell "c/c0" from "t/s"."""
        top, _, bottom = (part.strip() for part in spelled(cell).partition("/"))
        is_name = bottom in self.wanted.names and bottom not in ("s", "m", "h")
        is_reference = re.fullmatch(rf"(?i){re.escape(top)}_?(?:0|inf|max|ref|eq)", bottom)
        return bool(top and (is_name or is_reference))

    def _as_stated(self, name: str, cell: str) -> Match:
        """Find the unit in a heading that the option `columns` gives to a name."""
        stem, units = parsed(cell)
        if scaled := SCALED.search(stem.replace("_", " ")):
            return Match(name, Rank.STATED, (" ".join([scaled[0].strip(), *units]),))
        if self._is_ratio(cell):
            return Match(name, Rank.STATED, ("1",))
        if units:
            return Match(name, Rank.STATED, units)
        like, tails = self.wanted.like(name), [tail for _, tail in _tails(stem)]
        whole = [stem, stem.replace("_", " ")] if len(stem) > 1 else []  # "minutes since start"
        fitting = (tail for tail in whole + tails if like and is_like(tail, like))
        if unit := next(fitting, ""):
            return Match(name, Rank.STATED, (unit,))
        # A unit elsewhere, as in "mm from top" or "tmin", is less sure, and only warned about.
        # Pint finds a unit of some kind in most short words, such as "Ts" or "Pt".
        words = [word for word in stem.split("_") if len(word) > (1 if like else 3)]
        words = [word for word in words if word not in ("in", "at", "as")]
        words += [found[0] for word in stem.split("_") if (found := _JOINED_UNIT.search(word))]
        words = [word for word in words if is_like(word, like)]
        units_like = (tail for tail in tails + words if meanings(tail) and not tail.isdigit())
        return Match(name, Rank.STATED, label=next(units_like, ""))

    def match(self, cell: str) -> Match | None:
        """Return what a heading would mean if no other competed with it."""
        stem, units = parsed(cell)
        if (literal := parsed(cell, True)).stem != stem and self._named(literal.stem):
            stem, units = literal
        if not stem or self._is_ratio(cell):
            return None
        if found := self._named(stem):
            name, rank = found
            if units and name in self.wanted.axes:
                fits = is_like(units[0], self.wanted.like(name))
                if fits and stem.lower() == name:
                    rank = Rank.NAME
                elif name == "t" and is_like(units[0], "K"):
                    return None if stem == "T" else Match(name, Rank.CAPITAL_T, units)
            return Match(name, rank, units)
        for head, tail in _tails(stem) if not units else ():
            if (found := self._named(head)) and found[1] != Rank.CAPITAL_T and not tail.isdigit():
                like = self.wanted.like(found[0])
                if like and is_like(tail, like):
                    return Match(found[0], Rank.SUFFIXED, (tail,))
        if numbered := re.fullmatch(r"(.*[^\W\d_])[_-]?[1-9]\d?", stem):
            if (found := self._named(numbered[1])) and found[0] in self.wanted.measured:
                return Match(found[0], Rank.NUMBERED, units)
        averaged = "_".join(word for word in stem.split("_") if not MEAN.fullmatch(word))
        if (found := self._named(averaged)) and found[0] in self.wanted.measured:
            return Match(found[0], Rank.MEAN, units)
        if phrase := re.match(r"(?i)(.+?)_(?:since|from|after|below|along)_", stem):
            if (found := self._named(phrase[1])) and found[1] == Rank.SYNONYM:
                return Match(found[0], Rank.HINT, units)
        if "t" in self.free and "t" in self.wanted.axes:
            rank = Rank.DAY if stem.lower() in ("date", "day") else Rank.HINT
            if stem.lower() in _TIME_UNITS and not units:
                return Match("t", rank, (stem,))
            if _DATE_WORDS.fullmatch(stem.lower()):
                return Match("t", rank, units)
        return None

    def places_of(self, heading: str, cells: Sequence[str]) -> list[int]:
        """Find a stated heading: as it stands, or else whatever its case, spaces and unit.

        "column 4" is the fourth column, unless another has that heading.
        """
        for key in (
            _plain,
            lambda cell: parsed(cell, True).stem,
            lambda cell: parsed(cell).stem,
            lambda cell: _plain(cell).lower(),
            lambda cell: parsed(cell).stem.lower(),
        ):
            for sought in (_plain(heading), _plain(heading).lower()):
                if places := [k for k, cell in enumerate(cells) if key(cell) == sought]:
                    return places
        place = _BY_PLACE.fullmatch(heading)
        return [int(place[1]) - 1] if place and int(place[1]) <= len(cells) else []

    def of(self, cells: Sequence[str]) -> dict[int, Match]:
        """Return the columns to read, by their places."""
        found = {k: match for k, cell in enumerate(cells) if (match := self.match(cell))}
        # What is only guessed at must be needed: a steady state has no use for a "Date".
        needed = (*self.wanted.required, *self.wanted.measured)
        found = {k: m for k, m in found.items() if m.rank < Rank.HINT or m.name in needed}
        for name, headings in self.stated.items():
            for heading in headings:
                found |= {
                    k: self._as_stated(name, cells[k]) for k in self.places_of(heading, cells)
                }
        # Beside other measurements, "c_mean" may well be a mean over x.
        if any(m.rank < Rank.MEAN and m.name in self.wanted.measured for m in found.values()):
            found = {k: m for k, m in found.items() if m.rank != Rank.MEAN}
        best: dict[str, Rank] = {}
        for match in found.values():
            best[match.name] = min(match.rank, best.get(match.name, match.rank))
        return {k: match for k, match in sorted(found.items()) if match.rank == best[match.name]}

    def checked(self, cells: Sequence[str], place: str, account: Account) -> dict[int, Match]:
        """As `of`, for the row that is the heading: refuse or report what is ambiguous."""
        found = self.of(cells)
        for headings in self.stated.values():
            for heading in headings:
                if heading != WHOLE_TABLE and not self.places_of(heading, cells):
                    raise ProblemError(f"{place}: {unknown('heading', heading, cells)}")
        for name in dict.fromkeys(match.name for match in found.values()):
            twins = {k: match for k, match in found.items() if match.name == name}
            rank, labels = min(match.rank for match in twins.values()), [cells[k] for k in twins]
            if rank == Rank.NUMBERED:
                account.doubt(
                    f"{quoted(labels)} were all read as '{name}'. If they are not replicates, "
                    f"choose with {flag('columns', f'{name}=HEADING')}."
                )
            elif len(twins) > 1 and not self._are_replicates(name, labels):
                more = ", once for each replicate" if name in self.wanted.measured else ""
                raise ProblemError(
                    f"{place}: two columns are '{name}' ({quoted(labels)}). Rename one, or choose "
                    f"with {flag('columns', f'{name}=HEADING')}{more}."
                )
            if rank == Rank.CAPITAL_T and len(found) < len(cells):
                self._check_capital_t(labels[0], cells, found, place, account)
        return found

    def _are_replicates(self, name: str, labels: Sequence[str]) -> bool:
        if self.wanted.measurement_of(name) not in self.wanted.measured:
            return False
        return len(self.stated.get(name, ())) > 1 or len(set(map(parsed, labels))) == 1

    def _check_capital_t(
        self,
        label: str,
        cells: Sequence[str],
        found: dict[int, Match],
        place: str,
        account: Account,
    ) -> None:
        cure = f"Name the time with {flag('columns', 't=HEADING')}."
        for cell in (cell for k, cell in enumerate(cells) if k not in found):
            if any(is_like(unit, "s") for unit in self._as_stated("t", cell).units):
                raise ProblemError(f"{place}: the time could be '{label}' or '{cell}'. {cure}")
        account.doubt(f"'{label}' was read as the time, but could be a temperature. {cure}")
