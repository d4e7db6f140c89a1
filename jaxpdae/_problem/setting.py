"""What the three constructors share: names, domain, boundary equations and initial data."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import ProblemError, unknown
from .._graph.bounds import Evaluator
from .._graph.canonical import Canonical
from .._graph.indeterminate import Limits
from .._graph.nodes import AXES, COORDINATES, TIME, Node
from .expressions import Scope, evaluate
from .form import GEOMETRIES, Point, Profile, Values
from .lifting import lifted
from .parameters import checked_parameters
from .shapes import read_shapes
from .table import Table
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

    def profiles(self, given: Any, title: str) -> dict[int, Profile]:
        given = section(given, f"{self.source}, [{title}]", self.fields)
        return {self.fields.index(n): self.profile(v, title, n) for n, v in given.items()}

    def profile(self, given: Any, title: str, name: str) -> Profile:
        place = f"[{title}] {name}"
        if isinstance(given, Table):
            return _at_nodes(lambda t, x, params: given(x))
        if callable(given):
            if title == "exact":
                return _at_nodes(lambda t, x, params: given(t, x, params))
            return _at_nodes(lambda t, x, params: given(x, params))
        if isinstance(given, list | tuple | np.ndarray | Array) and np.size(given) > 1:
            return _from_array(given, f"{self.source}, {place}")
        parsed = self.scope.parse(given, place, ("field",))
        return Formula(
            lambda t, x, p: evaluate([parsed], Point(t, x, ()), p, self.power)[0], parsed
        )

    def grading(self, axis: str = "x") -> Callable[[Array], Array] | None:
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


def _at_nodes(scalar: Callable[..., Any]) -> Profile:
    return Formula(lambda t, x, params: jnp.asarray(scalar(t, x, params), float))


@dataclass(frozen=True, eq=False)
class Formula:
    """A profile that is given by `at(t, x, params)` for one x."""

    at: Callable[[Any, Any, Any], Any]
    parsed: Node | None = None

    def root(self, params: Any) -> Node:
        """Return its graph."""
        return self.parsed or lifted(self.at, [TIME, COORDINATES["x"]], params)[0].item()

    def __call__(self, t: Any, x: Array, params: Any) -> Array:
        """Return the values at the nodes; for 0/0, as sin(x)/x at zero, the limit if any."""
        over = jax.vmap(self.at, in_axes=(None, 0, None))
        x, fixed = jnp.asarray(x, float), lax.stop_gradient(params)
        if len(x) < 2:
            return over(t, x, params)
        inward = jnp.append(jnp.diff(x), x[-2] - x[-1]) * jnp.finfo(x.dtype).eps ** 0.25
        here, near, far = jax.vmap(lambda k: over(t, x + k * inward, fixed))(jnp.arange(3.0))
        size = jnp.max(jnp.where(jnp.isfinite(here), jnp.abs(here), 0))
        removable = jnp.isnan(here) & (jnp.abs(far - near) <= 1e-2 * size)
        return over(t, jnp.where(removable, x + inward, x), params)


def _from_array(given: Any, place: str) -> Profile:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError(f"{place}: expected an expression, or a list of numbers.") from None
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ProblemError(f"{place}: the values are not one row of finite numbers.")
    return NodalValues(values, place)


class NodalValues:
    """Initial values given at the nodes, which ties them to one grid."""

    def __init__(self, values: np.ndarray, place: str) -> None:
        self.values, self.place = values, place

    def __call__(self, t: Any, x: Array, params: Any) -> Array:
        if len(x) != len(self.values):
            raise ProblemError(
                f"{self.place}: {len(self.values)} values, but the grid has {len(x)} nodes. "
                f"Use grid={len(self.values) - 1}, or give a jaxpdae.Table, which suits any grid."
            )
        return jnp.asarray(self.values, float)
