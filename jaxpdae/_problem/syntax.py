"""The expression language: a parser that knows only what is allowed."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NoReturn

from .._errors import ProblemError, unknown
from .._graph.nodes import (
    AXES,
    COMPARISONS,
    FUNCTIONALS,
    IN_X,
    OPERATORS,
    Node,
    difference,
    differentiated,
    node,
    number,
)
from .._graph.operations import FUNCTIONS
from .definitions import Definition

MAX_LENGTH = 20_000
MAX_NESTING = 60
MAX_EXPANDED = 200_000
MAX_COPIED = MAX_LENGTH
"""The nodes that calls of definitions may add to one text: no more than could be typed out."""


REPEATED = {"dtt": ("dt", "dt"), "dxxx": ("dxx", "dx"), "dxxxx": ("dxx", "dxx")}
_ALONG_Y_AND_Z = ["d" + axis * count for axis in "yz" for count in range(1, 5)]
SPATIAL = dict.fromkeys([*_ALONG_Y_AND_Z, "lap", "grad", "dn"], 1) | {"dot": 2}
"""Words that `vectors.py` spells out for the axes at hand, with their numbers of arguments."""


_ACTING_ALONG = {"t": ("dt",)} | {
    axis: (*(f"d{axis * n}" for n in range(1, 5)), "div", "lap", "grad", "dn", *FUNCTIONALS)
    for axis in AXES
}
"""The operations that act along each coordinate."""


ARITY = dict.fromkeys([*FUNCTIONS, *OPERATORS, *REPEATED, "integral", "mean"], 1)
ARITY |= dict.fromkeys(["min", "max", "atan2", "mod", "at"], 2) | {"where": 3} | SPATIAL
COMPLEX = (
    "Fields are real, so split a complex one into two: with psi = a + i b, the equation "
    "'i*dt(psi) = dxx(psi)' becomes 'dt(a) = dxx(b)' and 'dt(b) = -dxx(a)'."
)

_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | {"²": "^2", "³": "^3", "≤": "<=", "≥": ">=", "\u200b": "", "\ufeff": ""}
)
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>=]=|\S))"
)


def normalise(text: str) -> str:
    """Map what word processors and PDFs make of signs and letters back to one spelling."""
    return unicodedata.normalize("NFKC", text.translate(_LOOKALIKES))


def _negated(inner: Node) -> Node:
    return number(-inner.value) if inner.op == "number" else node("neg", inner)


class Parser:
    """Parses one text. `lookup` returns the node for a name, or raises `LookupError(message)`.

    `defined` are the user's own functions, to suggest in place of a misspelt one.
    """

    def __init__(
        self,
        text: str,
        place: str,
        lookup: Callable[[str], Node],
        axes: int = 1,
        defined: Sequence[str] = (),
    ) -> None:
        self.place, self.lookup, self.nesting, self.position = place, lookup, 0, 0
        self.axes, self.defined, self.copied = axes, defined, 0
        if len(text) > MAX_LENGTH:
            raise ProblemError(
                f"{place}: longer than {MAX_LENGTH} characters. Split it into definitions."
            )
        self.text = normalise(text).strip()
        self.tokens = [
            (m.lastgroup, m[m.lastgroup or 0], m.start(m.lastgroup or 0))
            for m in _TOKEN.finditer(self.text)
        ] + [("end", "", len(self.text))]

    def expression(self) -> Node:
        result = self._logical()
        self._finish()
        return result

    def equation(self) -> Node:
        """Parse `left = right` into left - right."""
        left = self._logical()
        if not self._take("=", "=="):
            self._finish()
            self._fail("missing '='. Write an equation, such as '... = 0'.")
        right = self._logical()
        self._finish()
        return self._checked(difference(left, right))

    def _fail(self, cause: str) -> NoReturn:
        column = self.tokens[self.position][2]
        start = max(0, column - 60)
        shown = "".join(c if c.isprintable() else " " for c in self.text[start : column + 30])
        raise ProblemError(f"{self.place}: {cause}\n  {shown}\n  {' ' * (column - start)}^")

    def _take(self, *signs: str) -> str | None:
        kind, text, _ = self.tokens[self.position]
        if kind != "sign" or text not in signs:
            return None
        self.position += 1
        return text

    def _finish(self, closing: bool = False) -> None:
        kind, text, _ = self.tokens[self.position]
        if self._take(")") if closing else kind == "end":
            return
        if kind == "end" or (closing and text == "="):
            self._fail("unbalanced brackets: a '(' is never closed. Add ')'.")
        if text == ")":
            self._fail("unbalanced brackets: this ')' was never opened. Remove it or add '('.")
        if text in ("i", "j") and not self._declared(text):
            self._fail(f"complex numbers cannot be used. {COMPLEX}")
        if kind != "sign" or text == "(":
            before = self.tokens[self.position - 1][1]
            self._fail(f"missing operator. For a product write '{before}*{text}'.")
        if text in ("=", "=="):
            self._fail("unexpected '='. An equation has one, and an expression has none.")
        self._fail(f"unexpected {text!r}. The operators are + - * / ^ < <= > >= & |.")

    def _checked(self, result: Node) -> Node:
        if result.size > MAX_EXPANDED or result.depth > 3 * MAX_NESTING:
            self._fail(
                f"too large with its definitions written out (limits: {MAX_EXPANDED} operations, "
                f"{3 * MAX_NESTING} levels). Simplify it, or make a part of it a field."
            )
        return result

    def _chain(self, operand: Callable[[], Node], *signs: str) -> Node:
        args, seen = [operand()], []
        while sign := self._take(*signs):
            seen.append(sign)
            args.append(operand())
        return self._checked(node("chain", *args, value=tuple(seen))) if seen else args[0]

    def _logical(self) -> Node:
        return self._chain(lambda: self._chain(self._comparison, "&"), "|")

    def _comparison(self) -> Node:
        left, tests = self._sum(), []
        while sign := self._take(*COMPARISONS):
            right = self._sum()
            tests.append(node(sign, left, right))
            left = right
        if len(tests) > 1:
            return node("chain", *tests, value=("&",) * (len(tests) - 1))
        return tests[0] if tests else left

    def _sum(self) -> Node:
        return self._chain(lambda: self._chain(self._signed, "*", "/"), "+", "-")

    def _signed(self) -> Node:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self._fail(f"nested more than {MAX_NESTING} deep. Split it into definitions.")
        if sign := self._take("-", "+"):
            result = self._signed()
            if sign == "-":
                result = _negated(result)
        else:
            result = self._atom()
            if self._take("**", "^"):
                result = self._power(result, self._signed())
        self.nesting -= 1
        return self._checked(result)

    def _power(self, base: Node, exponent: Node) -> Node:
        if base.op != "number" or exponent.op != "number":
            return node("pow", base, exponent)
        try:
            return number(math.pow(base.value, exponent.value))
        except (OverflowError, ValueError):
            self._fail("this power is not a finite real number. Check the base and the exponent.")

    def _atom(self) -> Node:
        kind, text, _ = self.tokens[self.position]
        if self._take("("):
            result = self._logical()
            self._finish(closing=True)
            return result
        if kind == "number":
            if not math.isfinite(float(text)):
                self._fail("this number is too large. The limit is about 1e308.")
            result = number(float(text))
        elif kind != "name":
            self._fail(f"expected a number, a name or '(', but found {text or 'the end'!r}.")
        elif self.tokens[self.position + 1][1] == "(":
            return self._call(text)
        else:
            try:
                result = self.lookup(text)
            except LookupError as error:
                self._fail(error.args[0])
            if result.op == "table":
                self._fail(f"'{text}' is a tabulated function. Write {text}(...).")
            if result.op == "function":
                self._fail(f"'{text}' is a Python function. Write {text}(...).")
            if result.op == "definition":
                self._fail(f"'{text}' is defined with arguments. Write {result.value.heading}.")
        self.position += 1
        return result

    def _declared(self, name: str) -> Node | None:
        try:
            return self.lookup(name)
        except LookupError:
            return None

    def _arguments(self, built_in: bool = False) -> list[Node]:
        """Pass a function's name, and parse what is in its brackets.

        In integral(f, NAME) and mean(f, NAME) the name is a place's, whatever else it stands for.
        """
        takes_name = self.tokens[self.position][1] in ("integral", "mean") and built_in
        self.position += 2
        args = [self._logical()]
        while self._take(","):
            (kind, text, _), *after = self.tokens[self.position : self.position + 2]
            if takes_name and len(args) == 1 and kind == "name" and after[0][1] == ")":
                self.position += 1
                args.append(Node("name", value=text))
            else:
                args.append(self._logical())
        self._finish(closing=True)
        return args

    def _python_call(self, called: Callable[[list[Node]], Node]) -> Node:
        start, args = self.position, self._arguments()
        try:
            return called(args)
        except LookupError as error:
            self.position = start
            self._fail(error.args[0])

    def _written_out(self, definition: Definition) -> Node:
        start, args = self.position, self._arguments()
        end, self.position = self.position, start  # Messages point at the call.
        heading, names = definition.heading, definition.stand_ins
        if len(args) != len(names):
            self._fail(f"'{heading}' takes {len(names)} argument(s), but has {len(args)}.")
        for name, arg in zip(names, args, strict=True):
            # With "f(x)" = "dx(sin(x))", f(0) could mean either cos(0) or dx(sin(0)).
            shadows = name in ("t", *AXES[: self.axes]) and arg.op != name
            if shadows and definition.applies(_ACTING_ALONG[name], name):
                self._fail(
                    f"in '{heading}' the argument '{name}' stands in a derivative or an integral, "
                    f"which acts along the coordinate {name}. Rename the argument if that is "
                    "meant, or else write the result out."
                )
        self.copied += len(definition.parts)
        if self.copied > MAX_COPIED:
            self._fail(
                f"too large with its calls written out (limit: {MAX_COPIED} operations). "
                "Simplify it, or make a part of it a field."
            )
        result = self._checked(definition.called(args, self._as_typed))
        self.position = end
        return result

    def _as_typed(self, part: Node) -> Node:
        """Do for a node of a definition what had to wait for the arguments."""
        if part.op in FUNCTIONALS:
            self._check_places(part.op, list(part.args[1:]))
        if part.op == "neg":
            return _negated(*part.args)
        return self._power(*part.args) if part.op == "pow" else part

    def _call(self, name: str) -> Node:
        declared = self._declared(name)
        if declared and declared.op == "definition":
            return self._written_out(declared.value)
        if declared and declared.op == "function":
            return self._python_call(declared.value)
        table = declared if declared and declared.op == "table" else None
        if name not in ARITY and not table:
            if declared is None:
                self._fail(unknown("function", name, [*self.defined, *ARITY]))
            self._fail(f"'{name}' is not a function. Write '{name}' alone, or '{name}*(...)'.")
        args = self._arguments(built_in=not table)
        if args[-1].op == "name":
            return node(name, args[0], value=args[-1].value)
        if name in ("min", "max") and len(args) > 1 and not table:
            return node("chain", *args, value=(name,) * (len(args) - 1))
        counts = (1,) if table else (1, 3) if name in ("integral", "mean") else (ARITY[name],)
        if self.axes > 1 and name in FUNCTIONALS and not table:
            counts = (1 + self.axes,) if name == "at" else (1, 1 + 2 * self.axes)
        if len(args) not in counts:
            wanted = " or ".join(map(str, counts))
            self._fail(f"'{name}' takes {wanted} argument(s), but has {len(args)}.")
        if table:
            return node("lookup", *args, value=table.value)
        if name in FUNCTIONALS:
            self._check_places(name, args[1:])
        if self.axes > 1 and name in IN_X:
            return node(name, *args)
        if name not in (*OPERATORS, *REPEATED):
            return node(name, *args)
        result = args[0]
        for op in REPEATED.get(name, (name,)):
            result = differentiated(op, result)
        return result

    def _check_places(self, name: str, places: list[Node]) -> None:
        for k, place in enumerate(places):
            if self.axes == 1:
                free = place.op == "x" and name == "integral"
            else:
                free = name == "at" and place.op == AXES[k]
            if place.uses and not free:
                running = name == "integral" and self.axes == 1
                self._fail(
                    f"a place in '{name}' must be a number or an expression of the parameters"
                    + (", or x itself." if running else ".")
                    + " Map a boundary that moves to a fixed interval."
                )
