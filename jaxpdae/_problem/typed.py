"""The numbers that are typed into a problem's text, as arguments of its programs.

A number that is compiled in would make each edit of it a new program. So a single run hands these
numbers over beside the parameters, and an edited problem is traced into the program that is already
compiled (`disk_cache.py`). Only evaluation looks them up. Whatever studies the structure of the
equations still reads each number from its node.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax

from .._graph.nodes import FUNCTIONALS, Node

_KEY = "typed numbers"
"""Among the parameters. No name of a user's has a space in it."""

_COMPILED_IN = (0.0, 1.0, -1.0, math.pi)
"""Nobody edits pi, and the others let the compiler drop operations."""

_MOST = 24
"""Each number takes a register or a load at every node, so any further ones are compiled in."""


class Places(dict[Node, int]):
    """For each number's node, its place among the values. It is hashed as nodes are."""

    __hash__ = object.__hash__  # type: ignore[assignment]
    __eq__ = object.__eq__


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Typed:
    values: tuple[Any, ...]
    places: Places = field(metadata={"static": True})


def places_in(roots: Iterable[Node]) -> Places:
    """Find the numbers, but for exponents and the places of functionals, which shape a program."""
    found, seen, waiting = Places(), set(), list(roots)[::-1]
    while waiting and len(found) < _MOST:
        if (part := waiting.pop()) not in seen:
            seen.add(part)
            if part.op == "number" and part.value not in _COMPILED_IN:
                found[part] = len(found)
            waiting += part.args[:1] if part.op in ("pow", *FUNCTIONALS) else part.args[::-1]
    return found


def values_of(places: Places) -> tuple[float, ...]:
    return tuple(part.value for part in places)


def with_typed(params: Any, places: Places, values: Sequence[Any]) -> Any:
    return params | {_KEY: _Typed(tuple(values), places)} if values else params


def without_typed(params: Any) -> Any:
    """Return the parameters as a user's function expects them."""
    if not typed_in(params):
        return params
    return {name: value for name, value in params.items() if name != _KEY}


def typed_in(params: Any) -> dict[Node, Any]:
    """Return the value of each number that is handed over with these parameters."""
    typed = params.get(_KEY) if isinstance(params, Mapping) else None
    return dict(zip(typed.places, typed.values, strict=True)) if typed else {}
