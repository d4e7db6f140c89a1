"""Reading [regions] and [inner], and the names that such a problem's texts may use."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..._errors import ProblemError, unknown
from ..._graph.nodes import COORDINATES, Node, Shapes, node, rewriter
from ..definitions import split_heading
from ..expressions import DefinitionText, Scope
from ..form import GEOMETRIES, SIDES
from ..setting import listed, section
from ..syntax import normalise

MAX_REGIONS = 32

READINGS = ("surface", "inner_mean")

X = COORDINATES["x"]
R = Node("r", uses=frozenset("x"))

_SHARED = ("fields", "equations", "boundary", "initial", "guess", "grading")


@dataclass(frozen=True, eq=False)
class Part:
    """A region or an inner axis, as it was typed."""

    name: str
    title: str  # of its table, without the brackets
    ends: list[Any]
    fields: list[str]
    equations: list[Any]
    boundary: dict[str, Any]
    initial: dict[str, Any]
    guess: dict[str, Any]
    grading: Any
    power: int = 0
    definitions: Any = None
    inner: "Part | None" = None

    def conditions(self, end: int) -> tuple[str, Any]:
        """Return the key that covers one end, and what is listed under it."""
        key = SIDES[end] if SIDES[end] in self.boundary else "all"
        return key, self.boundary.get(key, ())


def power_of(geometry: Any, place: str) -> int:
    if not isinstance(geometry, str) or geometry not in GEOMETRIES:
        raise ProblemError(f"{place}: {unknown('geometry', geometry, GEOMETRIES)}")
    return GEOMETRIES[geometry]


def two_ends(given: Mapping[str, Any], axis: str, place: str) -> list[Any]:
    if axis not in given:
        raise ProblemError(f"{place} {axis}: missing. Give its ends, such as {axis} = [0, 1].")
    if len(ends := listed(given[axis], f"{place} {axis}")) != 2:
        raise ProblemError(f"{place} {axis}: give two ends, such as {axis} = [0, 1].")
    return ends


def _part(source: str, name: str, title: str, table: Any, axis: str, more: Sequence[str]) -> Part:
    place = f"{source}, [{title}]"
    given = section(table, place, (axis, *_SHARED, *more))
    return Part(
        name,
        title,
        two_ends(given, axis, place),
        listed(given.get("fields", ()), f"{place} fields"),
        listed(given.get("equations", ()), f"{place} equations"),
        section(given.get("boundary"), f"{place} boundary", ("all", *SIDES)),
        section(given.get("initial"), f"{place} initial"),
        section(given.get("guess"), f"{place} guess"),
        given.get("grading"),
        power_of(given.get("geometry", "slab"), place),
        section(given.get("definitions"), f"{place} definitions"),
        inner_axis(source, f"{name}.inner", f"{title}.inner", given.get("inner")),
    )


def inner_axis(source: str, name: str, title: str, table: Any) -> Part | None:
    if table is None:
        return None
    found = _part(source, name, title, table, "r", ("geometry",))
    if not found.fields:
        raise ProblemError(f"{source}, [{title}] fields: list at least one name.")
    return found


def regions_of(source: str, given: Any) -> list[Part]:
    tables = section(given, f"{source}, [regions]")
    if len(tables) > MAX_REGIONS:
        raise ProblemError(f"{source}, [regions]: the limit is {MAX_REGIONS}.")
    for name in tables:
        if not isinstance(name, str) or not normalise(name).isidentifier() or name == "inner":
            raise ProblemError(
                f"{source}, [regions]: {name!r} cannot be a region's name. Use letters, digits and "
                "'_', and start with a letter."
            )
    more = ("definitions", "inner")
    return [_part(source, n, f"regions.{n}", table, "x", more) for n, table in tables.items()]


class _ByRegion(dict[int | None, DefinitionText]):
    """The texts of a name that regions define. None has the top-level one, for all the others."""


def _merged(source: str, common: Mapping[str, Any], regions: Sequence[Part]) -> dict[str, Any]:
    """Return all definitions, with those of one name together."""
    found: dict[str, _ByRegion] = {}
    keys: dict[str, Any] = {}
    tables = [(k, f"[{p.title}] definitions", p.definitions or {}) for k, p in enumerate(regions)]
    plain = {}
    for k, title, table in (*tables, (None, "[definitions]", common)):
        for key, text in table.items():
            place = f"{source}, {title}"
            name, arguments = split_heading(normalise(str(key)), place)
            if k is None and name not in found:
                plain[key] = text
                continue
            texts = found.setdefault(name, _ByRegion())
            if k in texts or any(len(t.arguments) != len(arguments) for t in texts.values()):
                raise ProblemError(
                    f"{place} {key}: '{name}' is also defined as '{keys[name]}'. Define it once "
                    "for each region, with the same number of arguments."
                )
            keys.setdefault(name, key)
            texts[k] = DefinitionText(f"{place} {key}", arguments, text)
    return plain | {keys[name]: texts for name, texts in found.items()}


class Names(Scope):
    """One scope for all regions. It parses texts into graphs in the true coordinates.

    A name that regions define is a node "regional", whose operands are x and each of its meanings.
    A `surface` or an `inner_mean` is a leaf whose value is what it reads. `grad`, `lap` and their
    kin are not spelled out yet, as their axis depends on where they stand.
    """

    def __init__(
        self,
        source: str,
        fields: Sequence[str],
        parameters: Any,
        definitions: Mapping[str, Any],
        scalars: Sequence[str],
        regions: Sequence[Part],
        has_inner: bool,
    ) -> None:
        self._regions = {normalise(p.name): Node("region", value=k) for k, p in enumerate(regions)}
        calls: dict[str, Callable[[list[Node]], Node]] = {"at": partial(_call, "at", 2)}
        calls |= {op: partial(self._integral, op) for op in ("integral", "mean")}
        if has_inner:
            calls |= {op: partial(_call, op, 1) for op in (*READINGS, "dr")}
            calls["drr"] = lambda args: node("dr", _call("dr", 1, args))
        self._words = self._regions | {op: Node("function", value=f) for op, f in calls.items()}
        self._words |= {"r": R} if has_inner else {}
        shapes = Shapes()

        def closed(part: Node) -> Node:
            if part.op not in READINGS or not part.args:
                return part
            return Node(part.op, value=shapes.of(part.args[0]), uses=frozenset({"x", "field"}))

        self._closed = rewriter(closed)
        super().__init__(source, fields, parameters, _merged(source, definitions, regions), scalars)

    def stated(self, text: Any, place: str, equation: bool = False) -> Node:
        return self._closed(self._parsed(text, f"{self.source}, {place}", equation))

    def _lookup(self, name: str) -> Node:
        """A user's own names win."""
        if name not in self.names and name in self._words:
            return self._words[name]
        return super()._lookup(name)

    def _integral(self, op: str, args: list[Node]) -> Node:
        if len(args) in (1, 3):
            return node(op, *args)
        for name, region in self._regions.items():
            if len(args) == 2 and args[1] in (region, self.names.get(name)):
                return node(op, args[0], region)
        raise LookupError(f"write {op}(f), {op}(f, a, b), or {op}(f, NAME) with a region's name.")

    def _mentions(self, given: DefinitionText, texts: dict[str, DefinitionText]) -> list[str]:
        each = given.text.values() if isinstance(given.text, _ByRegion) else [given]
        return [name for own in each for name in Scope._mentions(self, own, texts)]

    def _body(self, name: str, given: DefinitionText, stand_ins: dict[str, Node]) -> Node:
        if not isinstance(given.text, _ByRegion):
            return super()._body(name, given, stand_ins)
        meanings = (
            Scope._body(self, name, own, dict(zip(own.arguments, stand_ins.values(), strict=True)))
            for own in given.text.values()
        )
        return node("regional", X, *meanings, value=(name, tuple(given.text)))


def _call(op: str, count: int, args: list[Node]) -> Node:
    if len(args) != count:
        raise LookupError(f"'{op}' takes {count} argument(s), but has {len(args)}.")
    return node(op, *args)
