"""The values and gradients of the fields on the walls, which the boundary conditions determine.

A least-squares fit (`windows.py`) gives a field's value r at a distance g from the wall, and its
tangential derivatives. With an unknown value w on the wall, the normal derivative is (w - r)/g. The
conditions are solved for the *rise* w - r on each wall separately, so the walls add no unknowns to
the global system. Fluxes, conditions and integrals all take these same values. A flux that a
condition states thus holds exactly, and balances close.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ... import _convection as formulas
from ..._graph.nodes import FUNCTIONALS, STATE, Node
from ..cut_rules import CutConditions, CutRule, is_affine, local_fields
from ..data import Place, value_at
from ..roles import Location
from ..transport import Transport
from .geometry import Geometry
from .windows import solved

_MOST_ITERATIONS = 60
"""Of Newton's method on a wall. An exponential law gains only a factor e in each."""

_STEEPEST = 20.0
"""The Peclet number at which the exponential of a boundary layer is capped, to keep digits."""


class _Stencils(Protocol):
    """What the walls need of the stencils."""

    params: Any
    t: Any
    fields: Sequence[Any]
    scalars: Sequence[Any]
    rates: Any
    transports: Mapping[tuple[int, int], Transport]

    @property
    def geometry(self) -> Geometry: ...

    @property
    def conditions(self) -> CutConditions: ...

    @property
    def locations(self) -> Sequence[Location]: ...

    def number(self, root: Node) -> Array: ...

    def at_state(self, t: Any, fields: Any, scalars: Any) -> Self: ...

    def _pointwise(self, part: Node, values: list[Any], flux: int | None) -> Any: ...


class OnWalls(NamedTuple):
    value: Array  # (room,)
    gradient: Array  # (axes, room)


class _Fit(NamedTuple):
    own: Array  # the value in the wall's own cell
    reference: Array
    gradient: Array


class _Layer(NamedTuple):
    """How convection through a wall changes the profile beside it."""

    reference: Array  # moved towards the cell's own value, which is the upwind one
    steepness: Any  # the slope on the wall, over the difference quotient
    leaves: Any  # the field flows out with no diffusion, so a stated value has no effect


class _Point(NamedTuple):
    t: Any
    x: Array
    normal: Array
    scalars: Sequence[Any]
    fields: dict[int, OnWalls]
    rates: Any = None  # of the scalars and of the fields
    sharp: bool = False  # a test of the place holds or not, and has no share of a wall


class Edge:
    """The walls at one time and state."""

    def __init__(self, stencils: _Stencils) -> None:
        self.stencils, self.walls = stencils, stencils.geometry.walls
        self.fit, self._closed = cache(self._fit), cache(self._solved)
        self.value, self._user = cache(self._value), stencils

    def serves(self, other: _Stencils) -> bool:
        """Say whether other stencils hold the very same time and state."""
        names = ("t", "fields", "scalars", "rates")
        return all(getattr(self._user, name) is getattr(other, name) for name in names)

    def lent_to(self, other: _Stencils) -> "Edge":
        """Return a copy that other stencils keep using, although their state differs."""
        lent = copy(self)
        lent._user = other
        return lent

    def _window(self, j: int) -> Any:
        return self.stencils.geometry.windows[self.stencils.locations[j]]

    def _fit(self, j: int) -> _Fit:
        window = self._window(j)
        near = self.stencils.fields[j].ravel().at[window.slots].get(mode="promise_in_bounds")
        own = near[len(near) // 2]
        found = jnp.sum(window.weights * (near - own[None])[None], axis=1)
        return _Fit(own, own + found[0], found[1:])

    def transports_of(self, j: int) -> list[Transport]:
        return [one for (k, _), one in self.stencils.transports.items() if k == j]

    def _free(self, j: int) -> OnWalls:
        """Return a field on the walls where no condition applies to it, by extrapolation."""
        own, reference, gradient = self.fit(j)
        if j in self.stencils.conditions.roles.multipliers:  # Its own cell's value does the push.
            return OnWalls(own + sum(gradient * self._window(j).offset), gradient)
        if self.transports_of(j):
            return OnWalls(own, gradient)
        rise = self.walls.gap * sum(gradient * self.walls.normal)
        return OnWalls(reference + rise, gradient)

    def field(self, j: int, layers: bool = True) -> OnWalls:
        """Return field j on the walls. Without `layers`, convection does not steepen its slope."""
        group = self.stencils.conditions.groups.get(j)
        if group is None:
            return self._free(j)
        return self._closed(group, layers and any(map(self.transports_of, group)))[j]

    def _point(self, fields: dict[int, OnWalls]) -> _Point:
        stencils, walls = self.stencils, self.walls
        return _Point(stencils.t, walls.place, walls.normal, list(stencils.scalars), fields)

    def _value(self, root: Node, layers: bool = True) -> Array:
        point = self._point({j: self.field(j, layers) for j in sorted(local_fields(root))})
        if "dt" in root.uses:
            point = point._replace(rates=self._rates(sorted(point.fields)))
        return self._evaluated(root, point)

    def _rates(self, wanted: list[int]) -> Any:
        """Return the time derivatives of the scalars, and of the `wanted` fields on the walls."""
        stencils = self.stencils

        def on_walls(t: Any, fields: Any, scalars: Any) -> Any:
            moved = Edge(stencils.at_state(t, fields, scalars))
            return scalars, {j: moved.field(j) for j in wanted}

        state, t = (list(stencils.fields), list(stencils.scalars)), jnp.asarray(stencils.t, float)
        rates = stencils.rates or jax.tree.map(jnp.zeros_like, state)
        return jax.jvp(on_walls, (t, *state), (jnp.ones_like(t), *map(list, rates)))[1]

    def speeds(self, j: int) -> tuple[Array, Array, Array]:
        """Return field j's velocity (axes, room) and diffusivity, each times its mass, and that."""
        mass = zeros = jnp.zeros_like(self.walls.gap)
        velocity, diffusivities = [zeros] * len(self.walls.normal), []
        for one in self.transports_of(j):
            for root in one.orientation:
                mass = jnp.where(mass == 0, self.value(root, False), mass)
            velocity[one.axis] = jnp.sign(mass) * self.value(one.convection, False)
            if one.diffusion is not None:
                diffusivities.append(-jnp.sign(mass) * self.value(one.diffusion, False))
        diffusivity = sum(diffusivities, zeros) / (len(diffusivities) or 1)
        return jnp.stack(velocity), diffusivity, jnp.abs(mass)

    def _layer(self, j: int) -> _Layer:
        """Fit the profile of steady convection and diffusion between reference point and wall."""
        own, reference, _ = self.fit(j)
        velocity, diffusivity, _ = self.speeds(j)
        drift = sum(velocity * self.walls.normal) * self.walls.gap
        z = jnp.maximum(formulas.outward_peclet(drift, -diffusivity), 0)
        # That of a constant plus an exponential is z/(1 - exp(-z)).
        small = z < 1e-3
        capped = jnp.where(small, 1, jnp.minimum(z, _STEEPEST))
        steepness = jnp.where(small, 1 + z / 2, z + capped / jnp.expm1(capped))
        moved = reference + formulas.dominance(drift, diffusivity) * (own - reference)
        return _Layer(moved, steepness, (drift > 0) & formulas.lacks_diffusion(drift, diffusivity))

    def _solved(self, group: frozenset[int], layers: bool) -> dict[int, OnWalls]:
        """Return a `group` of fields that conditions couple, each wall by those of its own cut."""
        profiles = {
            j: self._layer(j)
            if layers and self.transports_of(j)
            else _Layer(self.fit(j).reference, 1.0, False)
            for j in sorted(group)
        }
        alike: dict[Any, tuple[list[CutRule], list[int]]] = {}
        for k, rules in enumerate(self.stencils.conditions.rules):
            own = [rule for rule in rules if rule.fields[0] in group]
            alike.setdefault(tuple(rule.label for rule in own), (own, []))[1].append(k)
        found = {j: self._free(j) for j in sorted(group)}
        for rules, cuts in (pair for pair in alike.values() if pair[0]):
            here = jnp.isin(self.walls.cut, jnp.array(cuts, self.walls.cut.dtype))
            for j, (value, gradient) in self._on_cut(rules, profiles, here).items():
                found[j] = OnWalls(
                    jnp.where(here & ~jnp.asarray(profiles[j].leaves), value, found[j].value),
                    jnp.where(here[None], gradient, found[j].gradient),
                )
        return found

    def _moved(self, rule: CutRule, profiles: dict[int, _Layer], rise: Array) -> dict[int, OnWalls]:
        """Return a rule's fields for a given rise. A vector rises along the normal only."""
        normal = self.walls.normal
        if len(rule.fields) > 1:
            free = map(self._free, rule.fields)
            return {
                j: one._replace(value=one.value + rise * n)
                for j, one, n in zip(rule.fields, free, normal, strict=True)
            }
        (j,) = rule.fields
        gradient, slope = self.fit(j).gradient, profiles[j].steepness * rise / self.walls.gap
        gradient = gradient + normal * (slope - sum(gradient * normal))[None]
        return {j: OnWalls(profiles[j].reference + rise, gradient)}

    def _on_cut(
        self, rules: list[CutRule], profiles: dict[int, _Layer], here: Array
    ) -> dict[int, OnWalls]:
        """Solve one cut's conditions on the walls that are marked `here`, by Newton's method."""
        held = sorted(frozenset().union(*(local_fields(rule.root) for rule in rules)))
        point = self._point({j: self._free(j) for j in held})
        # The other cuts' walls get a place on this one, as its data may have no value at theirs.
        point = point._replace(x=jnp.where(here[None], point.x, point.x[:, jnp.argmax(here), None]))

        def moved(rises: Array) -> dict[int, OnWalls]:
            each = map(self._moved, rules, [profiles] * len(rules), rises)
            return {j: one for fields in each for j, one in fields.items()}

        def defects(rises: Array) -> Array:
            at = point._replace(fields=point.fields | moved(rises))
            return jnp.stack([self._evaluated(rule.root, at) for rule in rules])

        def correction(rises: Array) -> Array:
            values, change = jax.linearize(defects, rises)
            units = jnp.eye(len(rules), dtype=rises.dtype)[..., None] * jnp.ones_like(rises)[None]
            step = solved(jax.vmap(change, out_axes=1)(units), -values[:, None])[:, 0]
            return jnp.where(here[None], step, 0)

        rises = jnp.zeros((len(rules), len(here)), self.walls.gap.dtype)
        if not all(is_affine(rule.root, frozenset(profiles)) for rule in rules):
            levels = jnp.stack([profiles[rule.fields[0]].reference for rule in rules])
            rises = _converged(correction, rises, lax.stop_gradient(levels))
        # This last step gives the derivatives, by the implicit function theorem.
        found = moved(rises + correction(rises))
        for rule in (rule for rule in rules if rule.alone):
            (j,) = rule.fields
            found[j] = self._along_wall(rule.root, j, point, found[j])
        return found

    def _along_wall(self, root: Node, j: int, point: _Point, field: OnWalls) -> OnWalls:
        """Take the tangential derivatives from a Dirichlet condition, in place of the fit's."""

        def defect(x: Array, value: Array) -> Array:
            fields = {j: field._replace(value=value)}
            return self._evaluated(root, point._replace(x=x, fields=fields, sharp=True))

        change, ones = jax.linearize(defect, point.x, field.value)[1], jnp.ones_like(field.value)
        units = jnp.eye(len(point.x) + 1, dtype=ones.dtype)[..., None] * ones[None, None]
        *by_place, by_value = jax.vmap(lambda unit: change(unit[:-1], unit[-1]))(units)
        rest = -jnp.stack(by_place) / jnp.where(by_value != 0, by_value, 1)[None] - field.gradient
        rest = jnp.where(jnp.isfinite(rest), rest, 0)
        along = rest - point.normal * jnp.sum(rest * point.normal, axis=0, keepdims=True)
        return field._replace(gradient=field.gradient + along)

    def _evaluated(self, root: Node, point: _Point) -> Array:
        """Evaluate an expression on all walls."""
        widths = () if point.sharp else tuple(self.walls.widths)
        stencils, place = self.stencils, Place(point.t, tuple(point.x), widths)

        @cache
        def value(part: Node) -> Any:
            if not part.uses & STATE:
                return value_at(part, place, stencils.params)
            if part.op == "field":
                return point.fields[part.value].value
            if part.op in ("scalar", "normal"):
                return (point.scalars if part.op == "scalar" else point.normal)[part.value]
            if part.op == "velocity":
                return value(part.value[0])
            if part.op in FUNCTIONALS:
                return stencils.number(part)
            if part.op == "dt":
                return self._rate(part.args[0], point)
            if part.op == "d":
                (axis, radial), inner = part.value, part.args[0]
                slope = self._slope(inner, point, axis)
                return slope + value(inner) / point.x[0] if radial else slope
            return stencils._pointwise(part, [value(arg) for arg in part.args], -1)

        return jnp.broadcast_to(jnp.asarray(value(root), float), self.walls.gap.shape)

    def _slope(self, inner: Node, point: _Point, axis: int) -> Array:
        """Differentiate an expression along an axis, by the chain rule."""
        if inner.op == "field":
            return point.fields[inner.value].gradient[axis]

        def moved(step: Array) -> Array:
            shifted = partial(_shifted, step, axis)
            at = point._replace(x=point.x.at[axis].add(step), fields=shifted(point.fields))
            rates = point.rates and (point.rates[0], shifted(point.rates[1]))
            return self._evaluated(inner, at._replace(rates=rates))

        return jax.jvp(moved, (jnp.zeros(()),), (jnp.ones(()),))[1]

    def _rate(self, inner: Node, point: _Point) -> Array:
        def moved(t: Array, scalars: Any, fields: Any) -> Array:
            return self._evaluated(inner, point._replace(t=t, scalars=scalars, fields=fields))

        t = jnp.asarray(point.t, float)
        return jax.jvp(moved, (t, point.scalars, point.fields), (jnp.ones_like(t), *point.rates))[1]

    @cached_property
    def vectors(self) -> Array:
        """Each wall's area times its outward normal."""
        return self.walls.normal * self.walls.area[None]


def _shifted(step: Array, axis: int, fields: dict[int, OnWalls]) -> dict[int, OnWalls]:
    return {
        j: OnWalls(value + step * slopes[axis], slopes) for j, (value, slopes) in fields.items()
    }


def _converged(correction: Any, rises: Array, levels: Array) -> Array:
    """Apply Newton's corrections until they are small, without derivatives.

    A wall on which they do not converge gets NaN, which rejects the time step.
    """
    tolerance = jnp.finfo(rises.dtype).eps ** 0.5

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, rises, _ = carry
        step = lax.stop_gradient(correction(rises))
        size = (jnp.abs(levels) + jnp.abs(rises + step)).max(axis=1, keepdims=True)
        return count + 1, rises + step, jnp.abs(step) > tolerance * size

    start = jnp.array(0), rises, jnp.ones(rises.shape, bool)
    _, rises, moving = lax.while_loop(
        lambda carry: carry[2].any() & (carry[0] < _MOST_ITERATIONS), improve, start
    )
    return jnp.where(moving, jnp.nan, lax.stop_gradient(rises))
