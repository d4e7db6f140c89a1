"""Names in a problem, and the evaluation of parsed expressions with JAX."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from .._errors import ProblemError, unknown
from .._graph.bounds import with_whole_exponent
from .._graph.nodes import (
    AXES,
    COORDINATES,
    OPERATORS,
    TIME,
    Node,
    number,
    unknown_node,
)
from .._graph.operations import OPERATIONS
from .callables import is_function
from .calls import Calls
from .definitions import Definition, split_heading
from .form import Point, Values, along, along_x, replaced
from .syntax import ARITY, COMPLEX, MAX_EXPANDED, Parser, normalise
from .table import Table
from .typed import typed_in
from .vectors import Side, spelled_out

_BUILT_IN = {
    "t": TIME,
    "x": COORDINATES["x"],
    "pi": number(math.pi),
    "π": number(math.pi),
}

_FORBIDDEN = {
    "field": "a field",
    "scalar": "a scalar",
    "nonlocal": "at, integral or mean",
    "dt": "a time derivative of a field",
    "dxx": "a second derivative of a field",
    "x": "x",
    "t": "t",
}


def _meaning(name: str, parameters: Mapping[str, Any]) -> Node:
    """Return what a parameter's name stands for. A "function" or a "table" must be called."""
    value = parameters[name]
    if is_function(value):
        return Node("function", value=Calls(name, parameters))
    axis = value.axis if isinstance(value, Table) else ""
    if axis == "at":
        return Node("table", value=name)
    return Node("parameter", value=name, uses=frozenset(axis))


class Derived(str):
    """A name that a pass has made up, or the label of a statement whose graph is `root`."""

    root: Node

    def __new__(cls, text: str, root: Node | None = None) -> "Derived":
        made = super().__new__(cls, text)
        if root is not None:
            made.root = root
        return made


class DefinitionText(NamedTuple):
    """A definition that waits to be parsed."""

    place: str
    arguments: tuple[str, ...]
    text: Any


class Parsing(Protocol):
    """Reads the texts that come with a run's options, into graphs of a problem's `Form`."""

    def parse(self, text: Any, place: str, forbid: Sequence[str] = ()) -> Node: ...


class Scope:
    """The names that expressions of one problem may use."""

    def __init__(
        self,
        source: str,
        fields: Sequence[str],
        parameters: Any,
        definitions: Mapping[str, Any],
        scalars: Sequence[str] = (),
        axes: int = 1,
        curved: bool = False,
    ) -> None:
        self.source, self.axes, self.curved = source, axes, curved
        self.boundaries: Mapping[str, Side] = {}  # of a box, by name
        self.names = _BUILT_IN | {name: COORDINATES[name] for name in AXES[1:axes]}
        for j, name in enumerate(fields):
            self.declare(name, "fields", unknown_node("field", j))
        for j, name in enumerate(scalars):
            self.declare(name, "scalars", unknown_node("scalar", j))
        for name in parameters if isinstance(parameters, Mapping) else ():
            self.declare(name, "[parameters]", _meaning(name, parameters))
        self._copied = 0  # nodes, by calls of definitions
        self._define(definitions, "[definitions]")

    def declare(self, name: Any, place: str, meaning: Node) -> None:
        if isinstance(name, Derived):  # No text can refer to it.
            return
        if not isinstance(name, str) or not normalise(name).isidentifier():
            raise ProblemError(
                f"{self.source}, {place}: {name!r} cannot be a name. Use letters, digits and '_', "
                "and start with a letter."
            )
        if normalise(name) in self.names or name in OPERATORS:
            raise ProblemError(
                f"{self.source}, {place}: the name '{name}' is already taken. Choose another."
            )
        self.names[normalise(name)] = meaning

    def _define(self, definitions: Mapping[str, Any], title: str) -> None:
        """Declare the definitions, and parse each after those it uses, without recursion."""
        texts, place = {}, f"{self.source}, {title}"
        for key, text in definitions.items():
            called = isinstance(key, str) and "(" in key
            name, arguments = split_heading(normalise(key), place) if called else (key, ())
            self.declare(name, title, Node("pending"))
            texts[normalise(name)] = DefinitionText(f"{place} {normalise(key)}", arguments, text)
        for first in texts:
            path = [first]
            while path:
                name = path[-1]
                needs = [n for n in self._mentions(texts[name], texts) if self._pending(n)]
                if not needs:
                    if self._pending(name):
                        self.names[name] = self._defined(name, texts[name])
                    path.pop()
                elif needs[0] in path:
                    circle = " -> ".join([*path[path.index(needs[0]) :], needs[0]])
                    cure = "Make one of them a field with its own equation."
                    if texts[needs[0]].arguments:
                        cure = "A definition is written out where it is used, so it cannot recurse."
                    raise ProblemError(f"{place}: circular definition {circle}. {cure}")
                else:
                    path.append(needs[0])

    def _defined(self, name: str, given: DefinitionText) -> Node:
        stand_ins = {argument: Node("argument", value=argument) for argument in given.arguments}
        body = self._body(name, given, stand_ins)
        if self._copied > MAX_EXPANDED:
            raise ProblemError(
                f"{given.place}: the definitions are too large with their calls written out "
                f"(limit: {MAX_EXPANDED} operations in all). Simplify them."
            )
        return Node("definition", value=Definition(name, stand_ins, body)) if stand_ins else body

    def _body(self, name: str, given: DefinitionText, stand_ins: dict[str, Node]) -> Node:
        return self._parsed(given.text, given.place, arguments=stand_ins)

    def _pending(self, name: str) -> bool:
        return self.names[name].op == "pending"

    def _mentions(self, given: DefinitionText, texts: dict[str, DefinitionText]) -> list[str]:
        """Return the definitions that one uses. `mean = "mean(u)"` calls the built-in function."""
        if not isinstance(given.text, str):
            return []
        words = [word for _, word, _ in Parser(given.text, given.place, self._lookup).tokens]
        return [
            word
            for word, after in zip(words, words[1:], strict=False)
            if word in texts
            and word not in given.arguments
            and (after != "(" or texts[word].arguments)
        ]

    def _lookup(self, name: str) -> Node:
        if name in self.names:
            return self.names[name]
        if name in ARITY:
            raise LookupError(f"'{name}' is a function. Write {name}(...).")
        if name in AXES:
            raise LookupError(f"unknown name '{name}'. If it is a coordinate, add it to [domain].")
        if name in ("i", "j"):
            raise LookupError(f"unknown name '{name}'. Is it the imaginary unit? {COMPLEX}")
        stem, _, suffix = name.rpartition("_")
        if stem in self.names and suffix in ("t", "x", "xx"):
            raise LookupError(f"unknown name '{name}'. Did you mean 'd{suffix}({stem})'?")
        for prefix, cure in (("d2", "'dxx({0})'"), ("d", "'dt({0})' or 'dx({0})'")):
            stem = name.removeprefix(prefix)
            if stem in self.names and self.names[stem].op == "field":
                raise LookupError(f"unknown name '{name}'. Did you mean {cure.format(stem)}?")
        raise LookupError(unknown("name", name, self.names))

    def _parsed(
        self, text: Any, place: str, equation: bool = False, arguments: Mapping[str, Node] = {}
    ) -> Node:
        """`arguments` are names that hide those of the problem, in this text alone."""
        if isinstance(text, Derived):
            return text.root
        if not isinstance(text, str):
            if equation or isinstance(text, bool) or not hasattr(text, "__float__"):
                wanted = "an equation" if equation else "a number or an expression"
                raise ProblemError(f"{place}: expected {wanted} in quotes, not {text!r:.60}.")
            if not abs(text) < 1e308:
                raise ProblemError(f"{place}: the value is not finite. Give a finite number.")
            return number(text)

        def lookup(name: str) -> Node:
            return arguments.get(name) or self._lookup(name)

        defined = [name for name, meaning in self.names.items() if meaning.op == "definition"]
        parser = Parser(text, place, lookup, self.axes, defined)
        result = parser.equation() if equation else parser.expression()
        self._copied += parser.copied
        return result

    def parse(
        self,
        text: Any,
        place: str,
        forbid: Sequence[str] = (),
        equation: bool = False,
        side: Side | None = None,
    ) -> Node:
        """`side` is where a condition stands."""
        place = f"{self.source}, {place}"
        result = self._parsed(text, place, equation)
        result = spelled_out(result, self.axes, self.curved, side, place, self.boundaries)
        for what in (*forbid, *(("scalar", "nonlocal") if "field" in forbid else ())):
            if what in result.uses:
                raise ProblemError(f"{place}: {_FORBIDDEN[what]} cannot be used here. Remove it.")
        return result


def evaluate(
    roots: Sequence[Node],
    point: Point,
    params: Any,
    power: int = 0,
    fluxes: Sequence[Node] = (),
    gradients: Sequence[Node] = (),
) -> Values:
    """Evaluate at a point.

    The derivatives in `fluxes` are read from `point.w`, and those in `gradients` from `point.g`.
    """
    known: dict[Node, Any] = dict(zip(fluxes, point.w, strict=False))
    typed = typed_in(params)
    slopes = dict(zip(gradients, point.g or (), strict=False))

    def value(current: Node) -> Any:
        if current not in known:
            known[current] = compute(current)
        return known[current]

    def along_axis(part: Node, axis: int, x: Any) -> Any:
        return evaluate([part], point.moved(axis, x), params, power)[0]

    def compute(current: Node) -> Any:
        op, args = current.op, current.args
        if op == "number":
            return typed.value(current) if current in typed else current.value
        if op in ("t", *AXES):
            return point.t if op == "t" else point.place[AXES.index(op)]
        if op == "field":
            return point.u[current.value]
        if op == "scalar":
            return point.s[current.value]
        if op == "parameter":
            found = params[current.value]
            return found(getattr(point, found.axis)) if current.uses else found
        if current in slopes:
            bend = power * value(args[0]) / point.x if op == "div" and power else None
            return slopes[current] if bend is None else slopes[current] + bend
        if op == "limit":
            axis = current.value.axis
            return current.value.of(partial(along_axis, args[0], axis), point.place[axis])
        if op == "d":  # of data in a box
            (axis, radial), at = current.value, jnp.asarray(point.place[current.value[0]], float)
            inner, slope = jax.jvp(partial(along_axis, args[0], axis), (at,), (jnp.ones_like(at),))
            if not radial:
                return slope
            return slope + jnp.where(at == 0, slope, inner / jnp.where(at == 0, 1, at))
        if op in OPERATORS:
            return derivative(op, args[0], point, params, power)
        values = [value(arg) for arg in args]
        if op == "chain":
            for k, sign in enumerate(current.value, 1):
                if sign == "/" and args[k] in typed:
                    signs = replaced(current.value, k - 1, "*")
                    current, values[k] = replace(current, value=signs), typed.reciprocal(args[k])
        return applied(current, values, params)

    return tuple(jnp.asarray(value(root), float) for root in roots)


def applied(current: Node, values: list[Any], params: Any) -> Any:
    """Carry out a pointwise operation on the values of its arguments."""
    if current.op == "rate":  # of an operation, from its arguments and then their rates
        (of, moving), count = current.value, len(current.value[0].args)

        def operation(*moved: Any) -> Any:
            changed = dict(zip(moving, moved, strict=True))
            return applied(of, [changed.get(k, a) for k, a in enumerate(values[:count])], params)

        arrays = [jnp.asarray(a, float) for a in values]
        return jax.jvp(operation, [arrays[k] for k in moving], arrays[count:])[1]
    if current.op == "lookup":
        return params[current.value](values[0])
    if current.op == "call":  # a piece of a user's Python function
        return current.value(params, *values)
    if current.op == "pow":
        values = with_whole_exponent(current, values)
    if current.op == "chain":
        total = values[0]
        for sign, operand in zip(current.value, values[1:], strict=True):
            total = OPERATIONS[sign].value(jnp, total, operand)
        return total
    return OPERATIONS[current.op].value(jnp, *values)


def derivative(op: str, inner: Node, point: Point, params: Any, power: int) -> Any:
    """Apply an operator exactly, by the chain rule."""
    if inner.op == "field" and op != "div":
        return getattr(point, "u" + op[1:])[inner.value]

    def plain(at: Point) -> Any:
        return evaluate([inner], at, params, power)[0]

    if op == "dt":
        return along(plain, point, t=1.0, **({"u": point.ut} if point.ut else {}))[1]
    if op == "dxx":
        return along_x(lambda at: derivative("dx", inner, at, params, power), point)[1]
    value, slope = along_x(plain, point)
    return slope + power * value / point.x if op == "div" and power else slope
