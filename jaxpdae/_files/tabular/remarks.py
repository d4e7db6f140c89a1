"""Units that are named outside the heading: in titles, comments, footers and attributes.

A remark that ties a unit to a column, as "t in min" does, gives that column its unit. One that only
mentions a unit which a column could have brings a warning, if the column has none. So does a
factor, such as an instrument's multiplier.
"""

import re
from collections.abc import Iterator, Sequence

from .headings import BRACKETS, SYNONYMS, parsed
from .reading import Account, RawColumn, Reading, Wanted, flag
from .rows import without_marker
from .units import NO_UNIT, is_like, is_plain_si, is_same, meanings, spelled

_MOST_REMARKS, _LONGEST_REMARK = 1000, 1000
_PLAIN_WORDS = re.compile(
    r"(?i)a|am|are|as|at|in|pm|us|of|point|points|pole|rod|hand|link|chain|shake|count|counts|pi"
    r"|turn|cycle|cycles|second|date|data|has|das|des|ds|dm|pas|min\.?/max\.?"
)
"""Words that pint knows as units, and that seldom are in a sentence."""
_LINK = r"s?(?:[ _]units?)?(?: ?[:=,;/]| (?:\w+ ){0,2}?in | is | are | ?(?=[(\[]))[ :=,;]*(?:in )?"
_SETTING = re.compile(r"[)\]]?(?: ?[:=] ?[-+]?\d|[ ,;]+[-+]?\d[\d.,eE+-]*[ ,;]*$)")
"""What follows the unit in "Run time (min): 30", which is the unit of the 30 and of no column."""
_FACTOR = re.compile(
    r"(?i)(?:multipli\w+|divided|scaled|(?:scal\w+|dilution|conversion)[ _]factor|dilution)"
    r"(?: by| with)?['\s:=,;]*(\d[\d.,e+-]*)"
)


def _leading_unit(text: str) -> str:
    """Return the longest run of words at the start of a text that is a unit."""
    if bracket := BRACKETS.match(text):
        words = ["".join(bracket.groups(""))]
    else:
        words = re.split(r"[,;]|\. | and ", text)[0].split()[:3]
    for count in range(len(words), 0, -1):
        unit = " ".join(words[:count]).rstrip(")" if "(" not in "".join(words) else "")
        is_plain = any(_PLAIN_WORDS.fullmatch(word) for word in words[:count])
        if unit not in NO_UNIT and (bracket or not is_plain) and meanings(unit):
            # In "t in s x in m", the unit ends before the next name.
            if count == 1 or not any(word in ("t", "x", "c", "T", "u") for word in words[1:count]):
                return unit
    return ""


def _tied_units(column: RawColumn, text: str) -> Iterator[str]:
    words = [*SYNONYMS.get(column.name, ()), parsed(column.heading).stem]
    words += ["length_unit"] if column.name in ("x", "y", "z") else []
    longer = "|".join(re.escape(word).replace("_", "[ _]") for word in words if len(word) > 1)
    names = re.escape(column.name) + (f"|(?i:{longer})" if longer else "")
    for found in re.finditer(rf"(?<![\w/])(?:{names})(?i:{_LINK})", text):
        rest = text[found.end() :]
        unit = _leading_unit(rest)
        if unit and unit != column.name and not _SETTING.match(rest.partition(unit)[2]):
            yield unit


def _mentioned_units(text: str, like: str | None) -> Iterator[str]:
    """Yield the units in brackets, and those of the kind `like`, or else after "in" or "unit"."""
    for groups in BRACKETS.findall(text):
        unit = "".join(groups)
        is_label = len(unit) == 1 and unit not in "CFKM%hd"  # as in "Gel (A)"
        if unit not in NO_UNIT and not is_label and meanings(unit):
            yield unit
    for found in re.finditer(r"(?i)unit\w*[ :=,;]+|\bin ", text) if not like else ():
        if (unit := _leading_unit(text[found.end() :])) and not is_plain_si(unit):
            yield unit
    text = re.sub(r"(?i)^min\.?[ :=,;]+(?=[-+]?\d)", "", text)  # a row of minima
    text = re.sub(r"(?<![^\s,;])\w+ ?=(?= ?[-+]?[\d.])", "", text)  # the name in "d1 = 1"
    for word in re.findall(r"(?:[^\W\d]|[°%])[^\s,;:=()\[\]]*", text) if like else ():
        word = word.rstrip(".")
        is_plain = _PLAIN_WORDS.fullmatch(word) or (len(word) == 1 and word not in "hd%")
        if not is_plain and word not in NO_UNIT and is_like(word, like):
            yield word


def _is_between_rows(place: str, column: RawColumn) -> bool:
    """A remark there may hold only for the rows that follow it."""
    line = place.removeprefix("line ")
    return line.isdecimal() and column.lines[0] < int(line) < column.lines[-1]


def apply_remarks(
    columns: Sequence[RawColumn], wanted: Wanted, reading: Reading, account: Account
) -> None:
    """Give the columns the units that the account's skipped texts tie to them."""
    for place, text in _remarks(account):
        for column in (column for column in columns if column.name not in reading.units):
            for unit in _tied_units(column, text):
                is_free = not column.units and not _is_between_rows(place, column)
                if is_free and is_like(unit, wanted.like(column.name)):
                    column.units.append(unit)
                elif not any(is_same(unit, own) for own in column.units):
                    _doubt(place, unit, column.name, account)


def check_remarks(
    bare: Sequence[str], used: Sequence[str], wanted: Wanted, account: Account
) -> None:
    """Warn of the units in skipped texts that could belong to the `bare` columns, which have none.

    `used` are the units of the other columns, which a remark may well repeat.
    """
    for name in bare:
        like = wanted.like(name)
        mentions = (
            (place, unit)
            for place, text in _remarks(account)
            for unit in _mentioned_units(text, like)
            if not any(is_same(unit, other) for other in [*used, like or "1"])
        )
        for place, unit in mentions:
            is_of_axis = any(is_like(unit, wanted.like(axis)) for axis in wanted.axes)
            if (like and is_like(unit, like)) or (name not in wanted.axes and not is_of_axis):
                _doubt(place, unit, name, account)
                break


def check_factors(names: Sequence[str], account: Account) -> None:
    """Warn of a factor in the skipped texts, as in "Multiplier 0.001", that `names` may lack."""
    for place, text in _remarks(account) if names else ():
        found = _FACTOR.search(f"{place} {text}")
        if found and not re.fullmatch(r"1(?:[.,]0*)?(?:[eE]\+?0+)?,*", found[1]):
            account.doubt(
                f"{place} names a factor, {found[1].rstrip(',.')}, which was not applied. Multiply "
                f"it out, or state the unit of the numbers as they stand, such as '1e-3 V', with "
                f"{flag('units', f'{names[0]}=UNIT')}."
            )


def _remarks(account: Account) -> Iterator[tuple[str, str]]:
    for place, text in account.skipped[:_MOST_REMARKS]:
        yield place, spelled(without_marker(text[:_LONGEST_REMARK]))


def _doubt(place: str, unit: str, name: str, account: Account) -> None:
    account.doubt(
        f"{place} mentions '{unit}', but '{name}' was not read in that unit. State its unit with "
        f"{flag('units', f'{name}=UNIT')}."
    )
