"""The numbers that are typed into a problem's text, as arguments of its programs.

A number that is compiled in would make each edit of it a new program. So a single run hands these
numbers over beside the parameters, and an edited problem is traced into the program that is already
compiled (`disk_cache.py`). Only evaluation looks them up. Whatever studies the structure of the
equations still reads each number from its node.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .._graph.nodes import FUNCTIONALS, Node

_KEY = "typed numbers"
"""Among the parameters. No name of a user's has a space in it."""

_COMPILED_IN = (1.0, -1.0, math.pi)
"""Nobody edits pi, and these others, like zero, let the compiler drop operations."""

_MOST = 24
"""Each number takes a register or a load at every node, so any further ones are compiled in."""


class Places(dict[Node, int]):
    """For each number's node, its place among the values. It is compared by identity."""

    __hash__ = object.__hash__  # type: ignore[assignment]
    __eq__ = object.__eq__


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Typed:
    values: Any
    """The numbers and then their reciprocals. They come as one array, as a loop that reads from
    many gets no vector instructions."""
    places: Places = field(metadata={"static": True})

    def __contains__(self, part: Node) -> bool:
        return part in self.places

    def value(self, part: Node) -> Any:
        return self.values[self.places[part]]

    def reciprocal(self, part: Node) -> Any:
        """A division at each node is slow, and the compiler spares it only for a constant."""
        return self.values[len(self.places) + self.places[part]]


def _is_tame(number: float) -> bool:
    """Say whether float32 holds both a number and its reciprocal."""
    return 1e-37 < abs(number) < 1e37


def places_in(roots: Iterable[Node]) -> Places:
    """Find the numbers, but for exponents and the places of functionals, which shape a program."""
    found, seen, waiting = Places(), set(), list(roots)[::-1]
    while waiting and len(found) < _MOST:
        if (part := waiting.pop()) not in seen:
            seen.add(part)
            if part.op == "number" and part.value not in _COMPILED_IN and _is_tame(part.value):
                found[part] = len(found)
            waiting += part.args[:1] if part.op in ("pow", *FUNCTIONALS) else part.args[::-1]
    return found


def values_of(places: Places) -> np.ndarray:
    """Return `Typed.values`."""
    numbers = np.array([part.value for part in places], float)
    return np.concatenate([numbers, 1 / numbers])


def with_typed(params: Any, places: Places, values: Any) -> Any:
    return params | {_KEY: Typed(values, places)} if places else params


def without_typed(params: Any) -> Any:
    """Return the parameters as the user gave them."""
    if not typed_in(params).places:
        return params
    return {name: value for name, value in params.items() if name != _KEY}


def typed_in(params: Any) -> Typed:
    """Return the numbers that are handed over with these parameters."""
    found = params.get(_KEY) if isinstance(params, Mapping) else None
    return found or Typed((), Places())
