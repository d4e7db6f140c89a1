"""The semi-discrete system of a line with an inner axis at each node.

The outer and the inner problem are each an ordinary `System`. The inner one's stencils are applied
at all outer nodes at once, as *lanes*, with the outer values as their scalars. `_linalg/nested.py`
says how a state is laid out, and eliminates the inner unknowns first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._errors import ProblemError
from .._linalg.nested import Nested, Wiring, added_to, factored_inside_out, joined
from .._problem.layout import Inner
from .._semidiscrete import Data, Equations, Impulse, Traits, shifted_jacobian
from .grid import Mesh
from .inner_readings import holds_rates, reading_stencils
from .jumps import instant_of
from .local import Stencil
from .start_rows import start_stencils
from .system import System


class Axis(NamedTuple):
    """An inner problem on a number of nodes."""

    inner: Inner
    system: System
    wiring: Wiring

    def key(self, name: str, in_lanes: bool) -> str:
        """Return the name of one of its arrays in the whole mesh."""
        return f"{self.inner.names[0]}{' in lanes' * in_lanes}: {name}"

    def own(self, mesh: Mesh, in_lanes: bool) -> Mesh:
        prefix = self.key("", in_lanes)
        return {name.removeprefix(prefix): a for name, a in mesh.items() if name.startswith(prefix)}

    def borrowed(self, mesh: Mesh, u: Array) -> tuple[Array, ...]:
        """Return its scalars, each along x."""
        x = mesh["nodes"][: u.shape[1]]
        return tuple(x if row is None else u[row] for row in self.wiring.borrowed)

    def data(self, data: Data, u: Array) -> Data:
        """Return what its operators take. Its switches on the unknowns stay sharp."""
        wiring, rows = self.wiring, self.wiring.rows
        ranges, sizes = (
            None if a is None else a[rows.start : rows.stop : wiring.nodes]
            for a in (data.ranges, data.sizes)
        )
        of_scalars = None
        if data.sizes is not None:
            of_scalars = tuple(
                jnp.ones(()) if j is None else data.sizes[j] for j in wiring.borrowed
            )
        mesh = self.own(data.mesh, True) | {"lanes": u[0, :0].reshape(u.shape[1], 0)}
        return Data(data.params, mesh, ranges, sizes, self.borrowed(data.mesh, u), of_scalars, ())


def outer_data(data: Data, rows: int) -> Data:
    """Cut what has a number for each row down to the outer ones."""
    names = ("ranges", "sizes", "margins")
    given = {name: getattr(data, name) for name in names}
    return data._replace(**{name: a[:rows] for name, a in given.items() if a is not None})


class NestedEquations:
    def __init__(self, outer: Any, inner: Sequence[Any], axes: Sequence[Axis]) -> None:
        self.outer, self.inner, self.axes = outer, inner, axes
        self.factored = partial(factored_inside_out, outer.factored)
        self.residual = jax.jit(self._residual, inline=True)
        self.jacobian = jax.jit(self._jacobian, static_argnums=0, inline=True)
        self.shifted = jax.jit(self._shifted, inline=True)

    def _apart(self, data: Data, t: Any, *states: Any) -> tuple[tuple[Any, ...], list[Any]]:
        """Return the arguments of the outer equations, and of each inner operator."""
        rows = self.axes[0].wiring.first

        def inside(axis: Axis) -> tuple[Any, ...]:
            size = axis.wiring.size
            own = (None if a is None else axis.wiring.of(a).reshape(size, -1) for a in states)
            return axis.data(data, states[0]), t, *own

        outside = (None if a is None else a[:rows] for a in states)
        return (outer_data(data, rows), t, *outside), list(map(inside, self.axes))

    def _residual(self, data: Data, t: Any, u: Array, ut: Any = None, held: Any = None) -> Array:
        outside, insides = self._apart(data, t, u, ut, held)
        inner, readings = [], []
        for axis, rows, at in zip(self.axes, self.inner, insides, strict=True):
            wiring = axis.wiring
            found = rows.residual(*at).reshape(-1, wiring.nodes, u.shape[1])
            inner.append(found[: wiring.size])
            sums = found[wiring.size :].sum(axis=1)
            readings += [(row, sums[m]) for m, (row, _) in enumerate(wiring.readings)]
        return joined(added_to(self.outer.residual(*outside), readings), inner)

    def _nested(self, outer: Any, weights: Mapping[str, Any], insides: Sequence[Any]) -> Nested:
        weights = {**weights, **({"scalars": 1.0} if "u" in weights else {})}
        inner = (rows.combined(weights, *at) for rows, at in zip(self.inner, insides, strict=True))
        return Nested(outer, tuple(inner), tuple(axis.wiring for axis in self.axes))

    def _jacobian(
        self, by: str, data: Data, t: Any, u: Array, ut: Any = None, held: Any = None
    ) -> Nested:
        outside, insides = self._apart(data, t, u, ut, held)
        return self._nested(self.outer.jacobian(by, *outside), {by: 1.0}, insides)

    def _shifted(
        self, pace: Any, data: Data, t: Any, u: Array, ut: Any = None, held: Any = None
    ) -> Nested:
        outside, insides = self._apart(data, t, u, ut, held)
        outer = shifted_jacobian(self.outer, pace, *outside)
        return self._nested(outer, {"u": 1.0, "ut": pace}, insides)


def wired(outer: Any, systems: Sequence[System], nodes: Sequence[int]) -> tuple[Axis, ...]:
    """Give the inner problems their rows in a state, after those of the `outer` system."""
    form, first, axes = outer.form, outer.size, []
    for inner, system, count in zip(form.layout.inner, systems, nodes, strict=True):
        declared = {field.row: field.region for field in inner.fields}
        homes = tuple(declared[j] for j in (*range(len(declared)), *system.form.helpers))
        offsets = {"field": 0, "scalar": form.size}
        borrowed = tuple(None if kind == "x" else offsets[kind] + j for kind, j in inner.borrowed)
        readings = tuple((reading.field, reading.region) for reading in inner.readings)
        axes.append(Axis(inner, system, Wiring(first, count, homes, borrowed, readings)))
        first = axes[-1].wiring.rows.stop
    return tuple(axes)


class NestedSystem:
    """`outer` is the line's `Semidiscrete`, with any border."""

    def __init__(self, outer: Any, axes: tuple[Axis, ...]) -> None:
        self.outer, self.axes, self.form = outer, axes, outer.form
        self.size = axes[-1].wiring.rows.stop
        self.cache: dict[Any, Any] = {}

    @staticmethod
    def _operator(axis: Axis, given: frozenset[int] | None) -> Any:
        """Return an inner problem's equations, or with `given` those of its start."""
        system, key = axis.system, ("in lanes", given)
        if key not in system.cache:
            own: Mapping[int, Mapping[int, Stencil]] = system.stencils(lambda slot, row: True)
            own = own if given is None else start_stencils(system, given)
            readings = reading_stencils(system, axis.inner)
            system.cache[key] = system.operator({s: {**own[s], **readings[s]} for s in own})
        return system.cache[key]

    @cached_property
    def equations(self) -> NestedEquations:
        inner = [self._operator(axis, None) for axis in self.axes]
        return NestedEquations(self.outer.equations, inner, self.axes)

    @cached_property
    def traits(self) -> Traits:
        outer, inner = self.outer.traits, [axis.system.traits for axis in self.axes]
        # A flux that follows from a stated value is a multiplier of that condition.
        hidden = any(holds_rates(axis.system, axis.inner) for axis in self.axes)
        index = max(outer.index, 2 if hidden else 1)
        # The steps must be too short for diffusion to cross the thin cells at a surface.
        nudge = instant_of(self.form)
        return replace(
            outer,
            index=index,
            autonomous=outer.autonomous and all(own.autonomous for own in inner),
            polynomial=False,
            mass_varies=outer.mass_varies or any(own.mass_varies for own in inner),
            limited=outer.limited or any(own.limited for own in inner),
            saturates=False,
            capacities=(),
            saturation=(),
            settling_step=outer.settling_step or ((lambda mesh: nudge) if index > 1 else None),
        )

    def start_equations(self, given: frozenset[int]) -> tuple[Equations | None, int]:
        if self.traits.index > 1:
            return None, self.size
        outer = self.outer.start_equations(frozenset(j for j in given if j < self.outer.size))[0]
        inner = []
        for axis in self.axes:
            firsts = range(axis.wiring.first, axis.wiring.rows.stop, axis.wiring.nodes)
            own = frozenset(j for j, row in enumerate(firsts) if row in given)
            inner.append(self._operator(axis, own))
        return NestedEquations(outer, inner, self.axes), self.size

    def impulse(self, given: frozenset[int]) -> Impulse | None:
        if (own := self.outer.impulse(given)) is None:
            return None
        inner = [self._operator(axis, None) for axis in self.axes]
        return own._replace(equations=NestedEquations(own.equations, inner, self.axes))

    def _refused(self, method: str) -> ProblemError:
        source = self.form.source
        return ProblemError(
            f"{source}: the method '{method}' cannot take an inner axis. Use 'auto'."
        )

    def storage(self) -> Equations:
        raise self._refused("sdirk")

    def frozen(self) -> Equations:
        return self.equations

    def factors_of_splitting(self) -> Mapping[str, Equations]:
        raise self._refused("splitting")

    def in_use(self, data: Data, values: Array) -> Array:
        return values

    def at_nodes(self, states: Array) -> Array:
        return self.outer.at_nodes(states[..., : self.outer.size, :])
