"""Units as people write them, and the map from one to another.

Pint knows the units. But it reads "C" as coulomb, "Min" as mega-inch and "W/m K" as W K/m. So a
text has several possible spellings, and the first that is of the expected kind is taken.
"""

import math
import re
from functools import cache, lru_cache
from typing import Any, NamedTuple

from ..._problem.syntax import normalise

NO_UNIT = ("", "-", "--", "1", "dimensionless", "unitless", "fraction")

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_DEGREE_SIGNS = str.maketrans("º˚", "°°")

# Pint evaluates a unit as arithmetic, so a tower of powers such as 9**9**9 must not reach it.
_WELL_FORMED = re.compile(r"(?:(?:[^\W\d]|[°%‰/*() ])++(?:\^?-?\d(?![\d^]|\*\*))?|1(?=/))++")
_LONGEST_UNIT = 80
_POWER_OF_TEN = re.compile(r"(?:10\^|1e)([-+]?\d\d?)(?:[ *]+|$)", re.I)
_PER_HUNDRED = re.compile(r"/(10+) ?(?=[^\W\d])")

# A percentage is spelt as a ratio, so that one by mass is not converted to one by volume.
_PERCENT = r"(?:{0})[ .-]*%|% ?\(?(?:{0})\)?"
_ALIASES = [
    (re.compile(rf"(?<![\w%])(?:{pattern})(?![^\W\d])", re.I), spelling)
    for pattern, spelling in [
        (_PERCENT.format("w/v|m/v"), "g/dL"),
        (_PERCENT.format("w/w|m/m|weight|wt|mass"), "cg/g"),
        (_PERCENT.format("v/v|volume|vol"), "cL/L"),
        (_PERCENT.format("mole|mol|atom|at"), "cmol/mol"),
        ("pct|per cent", "%"),
        ("ppmv", "uL/L"),
        ("ppmw", "mg/kg"),
        (r"(?:(?:°|deg(?:rees?|\.)?)[ _]?)?(?:celsius|centigrade)", "degC"),
        (r"(?:(?:°|deg(?:rees?|\.)?)[ _]?)?fahrenheit", "degF"),
        (r"(?:°|o|grad|deg(?:rees?|\.)?)[ _]?(?-i:C)|(?:°|deg) ?c", "degC"),
        (r"(?:°|deg(?:rees?|\.)?)[ _]?f", "degF"),
        (r"(?:°|deg(?:rees?|\.)?)[ _]?k", "K"),
        ("wks?", "week"),
        ("sekunden?|secondes?|segundos?|secondi", "s"),
        ("minuten|minutos?|minuti", "min"),
        ("stunden?|heures?|horas?", "h"),
        ("tagen?|jours?|d[ií]as|giorni", "day"),
        ("revs?|r(?=/min)", "turn"),
    ]
]


class Unit(NamedTuple):
    scale: float  # as in "10^-3 m"
    pint: Any
    spelling: str


class Conversion(NamedTuple):
    """A number in the new unit is `factor` times the old, plus `offset`."""

    factor: float = 1.0
    offset: float = 0.0


class Incompatible(Exception):
    """Two units that have no conversion. The text may add why."""


def spelled(text: str) -> str:
    """Return a cell's text with one spelling for signs, powers and spaces."""
    if not text.isascii():
        text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda m: "^" + m[0].translate(_SUPERSCRIPTS), text)
        text = normalise(text.translate(_DEGREE_SIGNS))
    return " ".join(text.split())


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    registry.define("ppb = 1e-9")
    return registry


def _parsed(text: str) -> Unit | None:
    scale = 1.0
    if power := _POWER_OF_TEN.match(text):
        scale, text = 10.0 ** int(power[1]), text[power.end() :]
    if per := _PER_HUNDRED.search(text):
        scale, text = scale / int(per[1]), _PER_HUNDRED.sub("/", text, count=1)
    if text in NO_UNIT:
        return Unit(scale, _registry().dimensionless, "")
    if not _WELL_FORMED.fullmatch(text):
        return None
    try:
        unit = _registry().parse_units(re.sub(r"(?<=[^\W\d])(-?\d)", r"^\1", text))
        _registry().get_root_units(unit)
    except Exception:  # pint's parser raises errors of many kinds
        return None
    return Unit(scale, unit, text)


@lru_cache(maxsize=4096)
def meanings(text: str) -> tuple[Unit, ...]:
    """Return the units that a text may stand for, the most literal first."""
    text = re.sub(r"(?i) (?:since|after) .*", "", spelled(text))
    if len(text) > _LONGEST_UNIT:
        return ()
    # Origin writes the Greek m as \g(m), and a superscript as \+(3).
    text = text.replace("\\g(m)", "u").replace("\\+(", "^(")
    for pattern, spelling in _ALIASES:
        text = pattern.sub(spelling, text)
    text = re.sub(r"[ _]per[ _]| ?/ ?", "/", re.sub(r" ?(?:\*\*|\^) ?", "^", text))
    text = re.sub(r"\^[({](-?\d)[)}]", r"^\1", text.removesuffix("."))
    text = re.sub(r"^/", "1/", re.sub(r"(?<=\w)\.(?=[^\W\d]{2}|[^\W\d]\^?-)", " ", text))
    spellings = [text, text.replace("_", " "), text.replace("_", "/")]
    spellings.append(re.sub(r"(?<![\w°])([CF])\b", r"deg\1", text))
    spellings.append(re.sub(r"/([^/()]+)$", r"/(\1)", text))
    if text != "A":  # which would be a year
        spellings.append(re.sub(r"\b(?:[A-Z]+|[A-Z][a-z]{2,})(?![^\W\d])", _lower, text))
    spellings.append(re.sub(r"(?<=\b[kmμun])[A-Z][a-z]{2,}", _lower, text))  # "mAmps"
    return tuple(filter(None, map(_parsed, dict.fromkeys(spellings))))


def _lower(word: re.Match[str]) -> str:
    return word[0].lower()


def _powers(unit: Unit) -> dict[str, float]:
    """Return the powers of the base units, among which pint counts the radian and the bit."""
    root = _registry().get_root_units(unit.pint)[1]
    return dict(_registry().Quantity(1, root).unit_items())


def _basis(unit: Unit) -> Any:
    """Return what a ratio such as mg/kg is a ratio of, or None."""
    top = _parsed(unit.spelling.partition("/")[0])
    if top and "/" in unit.spelling and unit.pint.dimensionless:
        return top.pint.dimensionality or None
    return None


def _radians_to_the_cycle(source: Unit, target: Unit) -> float:
    """Return what pint leaves out by taking a hertz for a radian, not a cycle, per second."""
    angles = [_powers(unit).get("radian", 0) for unit in (source, target)]
    if angles[0] == angles[1]:
        return 1.0
    if "kelvin" in _powers(source):  # the degree in "deg R" is no angle
        raise Incompatible
    angular, other = (source, target) if angles[0] else (target, source)
    if "hertz" in str(other.pint):
        return math.tau ** (angles[1] - angles[0])
    if re.search("revolution|turn", str(angular.pint)):
        raise Incompatible(", as one counts turns and the other may count turns or radians")
    return 1.0


def _between(source: Unit, target: Unit) -> Conversion:
    kinds = [
        {base: power for base, power in _powers(unit).items() if base not in ("radian", "count")}
        for unit in (source, target)
    ]
    if kinds[0] != kinds[1]:
        raise Incompatible
    if _basis(source) and _basis(target) and _basis(source) != _basis(target):
        raise Incompatible(", as they are ratios of different things")
    try:
        zero, one, two = (
            float(_registry().Quantity(value, source.pint).to(target.pint).magnitude)
            for value in (0.0, 1.0, 2.0)
        )
    except Exception:  # such as a temperature for a difference of two
        raise Incompatible from None
    if not math.isclose(two - one, one - zero, rel_tol=1e-9):
        raise Incompatible(", as one is logarithmic")
    # Rounding undoes the noise of pint's chain of products, and of the subtraction.
    factor = float(f"{one - zero:.{12 if zero else 15}g}") * _radians_to_the_cycle(source, target)
    return Conversion(factor * source.scale / target.scale, zero / target.scale)


def conversion(given: str, wanted: str) -> Conversion:
    """Raises `Incompatible` if either text is no unit, or the two are of different kinds."""
    if given == wanted:
        return Conversion()
    reason = ""
    for target in meanings(wanted):
        for source in meanings(given):
            try:
                return _between(source, target)
            except Incompatible as error:
                reason = reason or str(error)
    raise Incompatible(reason)


@lru_cache(maxsize=4096)
def _converted(given: str, wanted: str) -> Conversion | None:
    try:
        return conversion(given, wanted)
    except Incompatible:
        return None


def is_like(given: str, wanted: str | None) -> bool:
    """Tell whether a text is a unit of the same kind as `wanted`, or of any kind for None."""
    return bool(meanings(given)) if wanted is None else _converted(given, wanted) is not None


def is_same(given: str, other: str) -> bool:
    found = _converted(given, other)
    return found is not None and math.isclose(found.factor, 1) and not found.offset


def is_plain_si(text: str, like: str | None = None) -> bool:
    """Tell whether numbers in this unit are in SI. "C", "F" and "H" are seldom meant as SI."""
    if text in (*NO_UNIT, like):
        return True
    if like and is_like(text, like):
        return is_same(text, like)
    if not meanings(text) or text in ("C", "F", "H"):
        return False
    unit = meanings(text)[0]
    try:
        base = Unit(1.0, _registry().get_base_units(unit.pint)[1], "")
        found = _between(unit, base)
    except Exception:  # pint has no base for some units
        return False
    return math.isclose(found.factor, 1) and not found.offset
