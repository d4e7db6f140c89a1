"""Expressions in a box with cuts: flux balances over the cut cells, integrals, and results.

Results at the nodes and at points come from the ordinary stencils, after the fields have been
extrapolated across the edges.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._graph.nodes import AXES, Node, walk
from ..._graph.operations import GENERIC_VALUE
from ..._graph.terms import joined
from ..._mesh.extension import extended
from ..._problem.vectors import ON_CUT, Side
from .. import balances
from ..extension import gaps_along
from ..grid import Region, Span, shape_of
from ..scheme import Scheme
from ..sides import Closure
from ..stencils import Flux
from ..transport import flow_velocities
from .damping import CELLS, DAMPING
from .depth import Surfaces
from .edge import Edge
from .geometry import LATTICE, with_halos
from .masked import MaskedStencils, location_of
from .pieces import units_of

_SOUND_MULTIPLIER = 0.4
"""The share of its cell from which a pressure is shown. In a sliver it is large and means little,
as it must move the whole of the velocities around it through tiny faces."""

_ON_THE_EDGE = 0.05
"""How far beyond the edge, in half cells, a place in `at` may lie: typed digits put it there."""

_ALONG = 0.1
"""The fraction of a flow's speed above which its normal component counts as inflow through a wall.
A flow along a curved edge seems to cross the flat walls by less."""


def as_balanced(scheme: Scheme, closure: Closure, transports: Any, j: int, root: Node) -> Node:
    """Rewrite terms of field j's equation so that their derivatives are flux balances."""
    if (root, j) not in scheme.balanced:
        carried = {k for k, _ in transports} | flow_velocities(closure)
        marked = balances.with_carried(root, closure.roles.locations)
        scheme.balanced[root, j] = balances.balanced(closure.roles, marked, j, carried)
    return scheme.balanced[root, j]


@dataclass(eq=False)
class CutStencils(MaskedStencils):
    surfaces: Surfaces | None = None
    origin: "CutStencils | None" = None  # the stencils whose fields these have continued
    edge: Edge = field(default=None)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.edge is None or not self.edge.serves(self):
            self.edge = Edge(self)

    def at_state(self, t: Any, fields: Any, scalars: Any) -> "CutStencils":
        return replace(self, t=t, fields=fields, scalars=scalars)

    def nudged(self, j: int, values: Array) -> "CutStencils":
        """Return the stencils with other values of field j. Those on the walls are not updated."""
        moved = super().nudged(j, values)
        moved.edge = self.edge.lent_to(moved)
        return moved

    @cached_property
    def continued(self) -> "CutStencils":
        """The ordinary stencils, on fields that are extrapolated into their idle slots."""
        if not self.masked:
            return self
        known, gaps = [], []
        for j, location in enumerate(self.locations):
            is_multiplier = j in self.closure.roles.multipliers
            known.append(self.filled_share(j) > _SOUND_MULTIPLIER * is_multiplier)
            gaps.append([gaps_along(self.grid, self.mesh, *pair) for pair in enumerate(location)])
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *gaps)
        fields = list(jax.vmap(extended)(jnp.stack(self.fields), jnp.stack(known), stacked))
        for j in sorted({j for j, _ in self.transports}):
            # A front must not overshoot. A line through the wall's value may, within three halves.
            (low, high), on_walls = self.extremes[j], self.edge.field(j).value
            low, high = (
                low - 3 * (low - on_walls.min()).clip(0),
                high + 3 * (on_walls.max() - high).clip(0),
            )
            fields[j] = jnp.where(known[j], fields[j], jnp.clip(fields[j], low, high))
        return replace(self, fields=fields, masked=False, origin=self)

    def volume(self, region: Region) -> Array:
        """Return the fraction of each control volume that is left, made positive to divide by."""
        link = self.conditions.links.get(-1 if self.host is None else self.host)
        if link is None:
            share = self._share(self.geometry.volumes, region)
            return jnp.where(share > 0, share, 1)
        # Behind a closed face, a velocity only follows its neighbours and the wall.
        share = self._aperture(link, region)
        return jnp.maximum(share, jnp.finfo(share.dtype).eps ** 0.5)

    def weighed(self, j: int, root: Node, region: Region) -> Array:
        own, root = (
            self.hosting(j),
            as_balanced(self.scheme, self.closure, self.transports, j, root),
        )
        values = own.on(root, region) * own.volume(region)
        return jnp.where(self._alive(region) > 0, values, 0)

    def inflows_through_cuts(self) -> list[Array]:
        walls, found = self.geometry.walls, []
        for j, lacking in self.conditions.unstated.items():
            if self.edge.transports_of(j):
                velocity, _, mass = self.edge.speeds(j)
                inward, speed = -jnp.sum(velocity * walls.normal, axis=0), jnp.abs(velocity).max()
                enters = (
                    jnp.array(lacking)[walls.cut] & (walls.area > 0) & (inward > _ALONG * speed)
                )
                found.append(jnp.max(jnp.where(enters, inward / (mass * 2 * walls.gap), 0)))
        return found

    def _computed(self, part: Node, region: Region, flux: Flux) -> Any:
        if part.op == "balance":
            return self._balance(part, region)
        if part.op == "damping":
            return self._damping(part, region)
        if part.op == "normal":  # Only the searches for narrow terms ask for it off the walls.
            return GENERIC_VALUE
        if part.op == "carried" and self.masked and self.host is not None:
            own = self.locations[part.args[1].args[0].value]
            if self.host not in self.conditions.links and own == location_of(region):
                return self._swept(part, region)
        return super()._computed(part, region, flux)

    def _damping(self, part: Node, region: Region) -> Array:
        """Return the flux of the artificial viscosity in `damping.py`."""
        mass, slope = part.args
        j, axis = slope.args[0].value, slope.value[0]
        cut_short = jax.lax.stop_gradient(1 - self.filled_share(j))
        band = reduce(self._summed, self.grid.axes, cut_short)
        band = with_halos(self.grid, jnp.minimum(band, 1))
        near = jnp.maximum(*self._neighbours(partial(self.within, band), region, axis))
        if not self.grid.periodic[axis]:  # Nothing crosses a side.
            _, first, last = self.grid.cells[axis]
            inner = Span(region[axis].centred, first + (not region[axis].centred), last)
            near = jnp.where(self._is_slot(region, axis, inner), near, 0)
        shortest = 2 * jnp.stack(units_of([jnp.asarray(x) for x in self.mesh[LATTICE]])).min()
        viscosity = (
            DAMPING * self.mesh[CELLS][j] * shortest / self._along("1/width", axis, region[axis])
        )
        return -viscosity * near * self.value(mass, region, axis) * self.value(slope, region, axis)

    def _flux(self, flux: balances.Flux, axis: int, careful: bool, region: Region) -> Any:
        """Return a flux on the faces. Only its `leaning` factor is moved to the open centroids."""
        total = 1.0 if flux.upright is None else self.value(flux.upright, region, axis)
        if (leaning := flux.leaning) is None:
            return total
        return total * self._leaned(lambda at: self.value(leaning, at, axis), region, axis, careful)

    def _over_walls(self, values: Array, region: Region) -> Array:
        """Return the sum over each cell's walls, divided by the whole cell's volume."""
        own = self.geometry.windows[location_of(region)].own
        sums = (
            jnp.zeros(self.grid.points, values.dtype).at[own].add(values, mode="promise_in_bounds")
        )
        volume = math.prod(self._along("volume", a, span) for a, span in enumerate(region))
        return self.within(with_halos(self.grid, sums.reshape(self.grid.shape)), region) / volume

    def _balance(self, part: Node, region: Region) -> Array:
        """Return a derivative by Gauss's theorem: the net flux out of a cell, over its volume."""
        (axis, radial, flux, careful), inner, edge = part.value, part.args[0], self.edge
        fluxes = self._neighbours(partial(self._flux, flux, axis, careful), region, axis)
        opened = self._neighbours(partial(self._aperture, axis), region, axis)
        on_walls = None if inner.op in balances.BETWEEN_CELLS else edge.value(inner)
        curved, scale = self.grid.power and axis == 0, self._along("1/width", axis, region[axis])
        scales = [scale, scale]
        if curved:
            ends = [self._along(name, 0, region[0]) for name in ("low", "high")]
            scales = [scale * 2 * end / (ends[0] + ends[1]) for end in ends]

        def net(low: Any, high: Any, on_walls: Any) -> Array:
            total = scales[1] * opened[1] * high - scales[0] * opened[0] * low
            if on_walls is None:
                return total
            return total + self._over_walls(edge.vectors[axis] * on_walls, region)

        total = net(*fluxes, on_walls)
        if curved and not radial:  # dx(f) is div(f) - f/x, and vanishes for a constant
            mean, weight = opened[0] * fluxes[0] + opened[1] * fluxes[1], opened[0] + opened[1]
            if on_walls is not None:
                across = jnp.abs(edge.vectors[0])
                mean += self._over_walls(across * on_walls, region) / scale
                weight += self._over_walls(across, region) / scale
            total -= mean / jnp.where(weight > 0, weight, 1) * net(1.0, 1.0, 1.0)
        return total / self.volume(region)

    def _swept(self, part: Node, region: Region) -> Array:
        """Return v*dx(c) as dx(v*c) - c*dx(v), each a balance, so that c is conserved."""
        (speed, slope), axis, edge, plain = part.args, part.value, self.edge, self.plain
        j = slope.args[0].value

        def product(at: Region) -> Array:
            flow = self._aperture(axis, at) * plain._on_faces(speed, (j, axis), at, -1)
            return flow * plain.value(slope, at, -1)

        rise = edge.field(j).value - edge.fit(j).own
        total = self._over_walls(edge.vectors[axis] * edge.value(speed) * rise, region)
        return (total + self.unmasked._carried(product, region, axis)) / self.volume(region)

    def _integral(self, part: Node) -> Array:
        if self.origin is not None or self.host is not None:
            return (self.origin or self).hosting(None).number(part)
        return super()._integral(part)

    def on_boundary(self, root: Node, name: str) -> tuple[Array, Array]:
        if self.closure.boundaries[name] != ON_CUT:
            return super().on_boundary(root, name)
        number = [shape.name for shape in self.closure.roles.box.cuts].index(name)
        area = jnp.where(self.geometry.walls.cut == number, self.edge.walls.area, 0)
        return self.edge.value(root), area

    def _integrand(self, root: Node, cells: Region) -> tuple[Array, Any]:
        share = self._share(self.geometry.volumes, cells)
        values = self.on(balances.balanced(self.closure.roles, root, None, ()), cells)
        return jnp.where(share > 0, values, 0), share

    def open_faces(self, side: Side) -> Array:
        return self._aperture(side.axis, self.faces_of(side))

    def _through_side(self, root: Node, region: Region, side: Side) -> Array:
        """Return an expression on a side's faces, with each term discretised as a flux is."""
        carried = {j for j, _ in self.transports if all(self.locations[j])}
        total = jnp.zeros(shape_of(region))
        for term in self.closure.roles.expander.terms(root):
            total += self._flux(balances.split(joined([term]), carried), side.axis, False, region)
        return total

    def at_points(self, root: Node) -> Array:
        return super(CutStencils, self.continued).at_points(root)

    def shown(self, values: Array, root: Node | None = None) -> Array:
        """Put NaN at the nodes that are cut away. Lines from `at` have theirs already."""
        if root is not None:
            local = walk([root], stop=lambda part: part.op in ("at", "integral", "mean"))
            if not any(part.op == "field" or part.op in AXES for part in local):
                return values
        depth = self.geometry.depth
        return jnp.where(
            depth.reshape(depth.shape + (1,) * (values.ndim - depth.ndim)) < 0, jnp.nan, values
        )

    def _at(self, part: Node, region: Region) -> Array:
        if self.masked:
            return self.continued._at(part, region)
        x = [
            self._along("place", a, span) if place.op in AXES else self.number(place)
            for a, (span, place) in enumerate(zip(region, part.args[1:], strict=True))
        ]
        assert self.surfaces is not None
        units = units_of([jnp.asarray(one) for one in self.mesh[LATTICE]])
        depth = self.surfaces.depth(*jax.lax.stop_gradient((x, units, self.params)))[0]
        return jnp.where(depth < -_ON_THE_EDGE, jnp.nan, super()._at(part, region))
