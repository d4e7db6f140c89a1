"""What the three constructors share: the names, the parameters and the domain."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ProblemError, unknown
from .._graph.bounds import Evaluator
from .._graph.canonical import Canonical
from .._graph.indeterminate import Limits
from .._graph.nodes import AXES, Node
from .expressions import Scope, evaluate
from .form import GEOMETRIES, Point, Values
from .parameters import checked_parameters
from .shapes import read_shapes
from .vectors import Side

MAX_FIELDS, MAX_SCALARS = 256, 64
MAX_DEFINITIONS = 2000


def section(value: Any, place: str, keys: Iterable[str] | None = None) -> dict[str, Any]:
    """Check that `value` is a mapping with no other keys than `keys`."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ProblemError(f"{place}: expected names with values, but found {value!r:.60}.")
    for key in value:
        if keys is not None and key not in keys:
            raise ProblemError(f"{place}: {unknown('key', key, keys)}")
    return dict(value)


def listed(value: Any, place: str) -> list[Any]:
    if isinstance(value, str):
        return [value]
    if not isinstance(value, Sequence | np.ndarray):
        raise ProblemError(f"{place}: expected a list in [...], but found {value!r:.60}.")
    return list(value)


def vector(function: Callable[..., Any], *args: Any) -> Values:
    """Call a user's function with arrays for tuples, and return its result as scalars."""
    result = function(*(jnp.stack(a) if type(a) is tuple else a for a in args[:-1]), args[-1])
    if isinstance(result, list | tuple):
        return tuple(jnp.asarray(value, float).reshape(()) for value in result)
    return tuple(jnp.asarray(result, float).reshape(-1))


def has_variable_ends(domain: Any) -> bool:
    """Say whether an end of x holds a name that is not built in."""
    ends = domain.get("x") if isinstance(domain, Mapping) else None
    try:
        for end in ends if isinstance(ends, list | tuple) else ():
            if isinstance(end, str):
                Scope("", (), {}, {}).parse(end, "", ("t",))
    except ProblemError:
        return True
    return False


class Setting:
    """Checks and converts everything but the equations."""

    def __init__(
        self,
        source: str,
        fields: Any,
        parameters: Any,
        definitions: Any,
        domain: Any,
        scalars: Any = (),
    ) -> None:
        self.source = source
        self.fields = tuple(listed(fields, f"{source}, fields"))
        self.scalars = tuple(listed(scalars, f"{source}, scalars"))
        if len(self.scalars) > MAX_SCALARS:
            raise ProblemError(f"{source}, scalars: the limit is {MAX_SCALARS}.")
        definitions = section(definitions, f"{source}, [definitions]")
        if not 0 < len(self.fields) <= MAX_FIELDS:
            raise ProblemError(f"{source}, fields: list between 1 and {MAX_FIELDS} names.")
        if len(definitions) > MAX_DEFINITIONS:
            raise ProblemError(f"{source}, [definitions]: the limit is {MAX_DEFINITIONS}.")
        place = f"{source}, [parameters]"
        self.parameters = checked_parameters({} if parameters is None else parameters, place)

        place = f"{source}, [domain]"
        keys = (*AXES, "t", "geometry", "periodic", "grading", "cut", "parts")
        self.domain = section(domain, place, keys)
        count = 3 if "z" in self.domain else 2 if "y" in self.domain else 1
        self.spans = tuple(self._interval(axis) for axis in AXES[:count])
        self.x, self.timeless = self.spans[0], "t" not in self.domain
        self.t = (-1.0, 0.0) if self.timeless else self._interval("t")
        geometry = self.domain.get("geometry", "slab")
        if not isinstance(geometry, str) or geometry not in GEOMETRIES:
            raise ProblemError(f"{place}: {unknown('geometry', geometry, GEOMETRIES)}")
        self.power, self.wraps = GEOMETRIES[geometry], self._periodic_axes(place)
        self.periodic = self.wraps[0]
        if self.power and (self.periodic or self.x[0] < 0):
            raise ProblemError(
                f"{place}: in a {geometry} x is a radius. It cannot be negative or periodic."
            )
        if self.power and self.power + count > 3:
            raise ProblemError(
                f"{place}: a {geometry} has the radius x"
                + " and the axis y" * (self.power == 1)
                + ", and no further coordinate. Remove it, or the geometry."
            )
        names = (self.fields, self.parameters, definitions, self.scalars)
        self.scope = Scope(source, *names, count, bool(self.power))
        self.shapes = read_shapes(self.scope, self.domain, self.wraps)
        self.limits = Limits(self.spans, self.t, self.power, self.parameters)

    def _periodic_axes(self, place: str) -> tuple[bool, ...]:
        given, axes = self.domain.get("periodic", False), AXES[: len(self.spans)]
        if isinstance(given, bool):
            return (given,) * len(axes)
        if not isinstance(given, list | tuple):
            raise ProblemError(
                f"{place}: periodic must be true or false, without quotes, or a list of axes."
            )
        for name in (name for name in given if name not in axes):
            raise ProblemError(f"{place} periodic: {unknown('axis', name, axes)}")
        return tuple(axis in given for axis in axes)

    def _interval(self, axis: str) -> tuple[float, float]:
        place = f"{self.source}, [domain] {axis}"
        if axis not in self.domain:
            raise ProblemError(f"{place}: missing. Give its ends, such as {axis} = [0, 1].")
        ends = listed(self.domain[axis], place)
        if len(ends) != 2:
            raise ProblemError(f"{place}: give two ends, such as {axis} = [0, 1].")
        constants = Scope(self.source, (), {}, {})
        nodes = [constants.parse(end, f"[domain] {axis}", ("x", "t")) for end in ends]
        start, end = (
            n.value if n.op == "number" else float(evaluate([n], Point(0, 0, ()), {})[0])
            for n in nodes
        )
        if axis == "t" and start > end:
            raise ProblemError(
                f"{place}: [{start:g}, {end:g}] is reversed. For a value that is known at the end, "
                f"count the time that is left: write t = [0, {start - end:g}], -dt(u) in place of "
                f"each dt(u), and ({start:g} - t) in place of t. The last frame is then the answer."
            )
        if not (start < end and math.isfinite(end - start)):
            raise ProblemError(
                f"{place}: [{start:g}, {end:g}] is empty or reversed. Give the smaller end first."
            )
        return start, end

    def parse(
        self,
        text: Any,
        place: str,
        forbid: Sequence[str] = (),
        equation: bool = False,
        side: Side | None = None,
    ) -> Node:
        parsed = self.scope.parse(text, place, forbid, equation, side)
        if self.timeless and parsed.uses & {"t", "dt"}:
            raise ProblemError(
                f"{self.source}, [domain] t: missing, but {place} depends on time. "
                "Give its ends, such as t = [0, 1]."
            )
        return parsed

    @property
    def gradings(self) -> tuple[Callable[[Array], Array] | None, ...]:
        return tuple(map(self._grading, AXES[: len(self.spans)]))

    def _grading(self, axis: str) -> Callable[[Array], Array] | None:
        """One expression grades every axis, and a table those that it names."""
        given = self.domain.get("grading")
        if isinstance(given, Mapping):
            place = f"{self.source}, [domain] grading"
            given = section(given, place, AXES[: len(self.spans)]).get(axis)
        if given is None:
            return None
        parsed = Scope(self.source, (), {"s": 0.0}, {}).parse(given, "[domain] grading", ("x", "t"))
        form = Canonical().of(parsed)
        return lambda s: Evaluator(np, {"s": s}).values([form], {})[0]


def of_parameters(parsed: Node) -> Callable[[Any], Any]:
    return lambda params: evaluate([parsed], Point(0.0, 0.0, ()), params)[0]
