"""Sides with different boundary conditions in different parts, and integrals over sides.

A side's *patches* are its named parts, and then the rest of it. A patch may end within a face of
the grid, and then has its exact fraction of that face, its *share*. Each patch's condition would
give the boundary unknown there some value. The unknown takes the mean of those by the shares, so
the flux through the face is the sum of the patches' own fluxes. An integral over one part uses the
value that this part's condition gives.

A normal velocity has its unknowns on the side itself. A wall states it, whereas at an outlet it is
*open*: it obeys the momentum equation. Where a face is partly open, the state holds the velocity in
the open share. All other equations see the mean over the whole face.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._graph.nodes import COORDINATES, Node, node, number
from .._problem.vectors import Shape, Side
from .extension import extrapolated
from .grid import Region, Span, placed, shape_of, slices_of, with_span
from .rules import Patched
from .sides import Closure
from .stencils import Flux
from .transport import Transport
from .upwinding import UpwindStencils


def _normalised(weights: dict[int, Any], otherwise: dict[int, Any]) -> dict[int, Array]:
    total = sum(weights.values())
    divisor = jnp.where(total > 0, total, 1)
    return {k: jnp.where(total > 0, one / divisor, otherwise[k]) for k, one in weights.items()}


@lru_cache(256)
def _times_radius(test: Node) -> Node:
    return node("where", test, COORDINATES["x"], number(0))


@dataclass(eq=False)
class PatchStencils(UpwindStencils):
    """The methods from `hosting` to `inflows_through_cuts` are overridden for cut cells."""

    closure: Closure = field(default=None)  # type: ignore[assignment]
    held: Any = None  # the fields and the rates as the state holds them, if `fields` are not those

    def hosting(self, j: int | None) -> Self:
        """Return the stencils for field j's equation and conditions."""
        return self

    @property
    def continued(self) -> Self:
        """The stencils whose fields have a meaning in all slots that a node may read."""
        return self

    @property
    def unmasked(self) -> Self:
        """The stencils that take all slots to be alive."""
        return self

    def alive(self, j: int) -> Any:
        """Return which of field j's slots are not cut away, or None if the box has no cuts."""
        return None

    def is_beyond(self, region: Region) -> Any:
        """Return where the slots' own places are cut away."""
        return False

    def weighed(self, j: int, root: Node, region: Region) -> Array:
        """Return terms of field j's equation, times the share of each cell that is not cut away."""
        return self.on(root, region)

    def shown(self, values: Array, root: Node | None = None) -> Array:
        """Put NaN at the nodes that are cut away, into fields or the values of an expression."""
        return values

    def inflows_through_cuts(self) -> list[Array]:
        """Return for each field without a condition on a cut how many cells it comes in by."""
        return []

    def _computed(self, part: Node, region: Region, flux: Flux) -> Any:
        if part.op != "patches":
            return super()._computed(part, region, flux)
        patched = part.value
        weights = self._weights(patched, region)
        total = sum(w * self._defect(patched, k, region) for k, w in weights.items())
        if len(weights) == len(patched.rules):
            return total
        return jnp.where(sum(weights.values()) > 0, total, self._extrapolation(patched, region))

    def _share_of_part(self, part: Shape, region: Region) -> Array:
        """Return a part's share of each face's area. On a cylinder's end the faces are rings."""
        if not (self.grid.power and part.side.axis):
            return self._data(part.test, region)
        radius = self._data(COORDINATES["x"], region)
        weighted = self._data(_times_radius(part.test), region)
        plain, usable = self._data(part.test, region), radius > 0
        partial_ring = usable & (plain > 0) & (plain < 1)
        return jnp.where(partial_ring, weighted / jnp.where(usable, radius, 1), plain)

    def shares(self, side: Side, region: Region) -> list[Array]:
        """Return each patch's share of the slots on a side that lie across from a region."""
        region = with_span(region, side.axis, self.grid.on_side(side.axis, True, side.end))
        found = [self._share_of_part(part, region) for part in self.closure.parts[side]]
        found = [jnp.broadcast_to(share, shape_of(region)) for share in found]
        rest = 1 - sum(found)
        return [*found, jnp.where(rest > 100 * jnp.finfo(found[0].dtype).eps, rest, 0)]

    def share_where(self, patched: Patched, chosen: Collection[int], region: Region) -> Array:
        shares = self.shares(patched.side, region)
        return sum((shares[k] for k in chosen), 0 * shares[0])

    def open_share(self, patched: Patched, region: Region) -> Array:
        """Return the share of each face in which no condition states the field's value."""
        opened = [k for k in range(len(patched.rules)) if not patched.states(k)]
        return self.share_where(patched, opened, region)

    def _stated_share(self, transport: Transport, side: Region, end: int) -> Any:
        patched = self.closure.patched.get((transport.field, Side(transport.axis, end)))
        if patched is None or patched.is_merged:
            return 1.0
        stated = [k for k, rule in enumerate(patched.rules) if rule and rule.alone]
        return self.share_where(patched, stated, side)

    def _slots_of(self, patched: Patched, region: Region, outermost: bool) -> Region:
        (axis, end), centred = patched.side, self.locations[patched.field][patched.side.axis]
        span = (self.grid.outermost if outermost else self.grid.on_side)(axis, centred, end)
        return with_span(region, axis, span)

    def _extrapolation(self, patched: Patched, region: Region) -> Array:
        """Return the outermost unknown less its linear extrapolation from the inside."""
        j, side, slots = patched.field, patched.side, self._slots_of(patched, region, True)
        limited = self.locations[j][side.axis] and (j, side.axis) in self.transports
        line = extrapolated(
            self.grid, self.mesh, self.fields[j], slots, side, limited, self.alive(j)
        )
        return self.fields[j][slices_of(slots)] - line

    def _defect(self, patched: Patched, k: int, region: Region) -> Array:
        """Return the boundary unknown less the value that patch k's condition gives it.

        That is the condition's residual over its derivative by the unknown: one Newton step.
        """
        j, (axis, end), rule = patched.field, patched.side, patched.rules[k]
        if rule is None:
            return self._extrapolation(patched, region)
        slot = self._slots_of(patched, region, rule.slope)[axis].start
        layer = np.arange(self.grid.shape[axis]) == slot
        layer = layer.reshape([-1 if a == axis else 1 for a in self.grid.axes])
        at = self.grid.on_side(axis, self.locations[j][axis] != rule.slope, end)

        def condition(values: Array) -> Array:
            return self.nudged(j, values).on(rule.root, with_span(region, axis, at), axis)

        values = self.fields[j]
        unmet, slope = jax.jvp(condition, (values,), (jnp.zeros_like(values) + layer,))
        # A part's data need no value outside it.
        usable = self.shares(patched.side, region)[k] > 0
        usable &= jnp.isfinite(unmet) if patched.is_merged else True
        return jnp.where(usable, unmet, 0) / jnp.where(usable & (slope != 0), slope, 1)

    def is_unstated(self, j: int, side: Side, region: Region) -> Any:
        """Return where a field that lacks a condition on some patch of a side has none."""
        patched = self.closure.patched.get((j, side))
        if patched is None:
            return True
        given = [k for k, rule in enumerate(patched.rules) if rule]
        return self.share_where(patched, given, region) <= 0

    def _weights(self, patched: Patched, region: Region) -> dict[int, Array]:
        """Return the weight of each patch's condition in the equation of the outermost unknown.

        A patch without a condition on the field has none, so an outlet's pressure is not mixed with
        that of the wall beside it. Where no patch has a weight, the unknown is extrapolated.
        """
        shares = self.shares(patched.side, region)
        counted = (k for k, rule in enumerate(patched.rules) if rule)
        weights = {k: shares[k] for k in counted if not (patched.partly_open and patched.states(k))}
        weights = _normalised(weights, dict.fromkeys(weights, 0.0))
        j, side = patched.field, patched.side
        transport = self.transports.get((j, side.axis))
        flows = [k for k, at in self.closure.patched if at == side]
        flows = [k for k in flows if not self.locations[k][side.axis]]
        if transport is None or not flows or not all(self.locations[j]):
            return weights
        # Weigh by what each patch exchanges, so that an inlet's whole flow brings its value.
        faces, found = with_span(region, side.axis, self.faces_of(side)[side.axis]), {}
        for k, weight in weights.items():
            seen = self.in_patch(side, k, flows).plain
            convection, bound, diffusion = seen._speeds(transport, faces)
            inflow = jnp.maximum((1 - 2 * side.end) * convection * jnp.sign(bound), 0)
            conductance = jnp.abs(diffusion) * self._along("1/width", side.axis, faces[side.axis])
            found[k] = weight * (inflow + conductance)
        return _normalised(found, weights)

    def _along_side(self, j: int, side: Side) -> Region:
        """Return field j's slots along a side, without those at its ends if it is centred."""
        spans = (
            self.grid.cells[a] if centred else self.grid.real(a, False)
            for a, centred in enumerate(self.locations[j])
        )
        return with_span(tuple(spans), side.axis, Span(True, 0, 1))

    def _moved_node(self, patched: Patched, values: Array, change: Array) -> Array:
        """Change the nodes on a side, and the ghosts with them, which keeps the slope."""
        for outermost in (False, True):
            slots = self._slots_of(
                patched, self._along_side(patched.field, patched.side), outermost
            )
            values = placed(values, values[slices_of(slots)] + change, slots)
        return values

    def stated_defect(self, patched: Patched, region: Region) -> Array:
        """Return the sum of share times defect over the patches that state the field's value."""
        shares = self.shares(patched.side, region)
        stated = filter(patched.states, range(len(shares)))
        return sum(shares[k] * self._defect(patched, k, region) for k in stated)  # type: ignore[return-value]

    def with_mean_flows(self) -> Self:
        """Return stencils in which each partly open face has its mean velocity."""
        every = [one for one in self.closure.patched.values() if one.partly_open]

        def means(t: Any, fields: Any, scalars: Any) -> list[Array]:
            given, fields = replace(self, t=t, fields=fields, scalars=scalars), list(fields)
            for one in every:
                region = self._along_side(one.field, one.side)
                slots, values = self._slots_of(one, region, False), fields[one.field]
                mean = values[slices_of(slots)] - given.stated_defect(one, region)
                fields[one.field] = placed(values, mean, slots)
            return fields

        if not every or not len(self.fields):
            return self
        state, held = (list(self.fields), list(self.scalars)), (self.fields, self.rates)
        if self.rates is None:
            return replace(self, fields=means(self.t, *state), held=held)
        t = jnp.asarray(self.t, float)
        fields, rates = jax.jvp(means, (t, *state), (jnp.ones_like(t), *map(list, self.rates)))
        return replace(self, fields=fields, rates=(rates, self.rates[1]), held=held)

    def _opened(self, patched: Patched, values: Array) -> Array:
        """Undo that for one field and side: put back the velocities in the open shares."""
        j = patched.field
        slots = slices_of(self._slots_of(patched, self._along_side(j, patched.side), False))
        return self._moved_node(patched, values, self.held[0][j][slots] - self.fields[j][slots])

    def opened(self, patched: Patched) -> Self:
        """Return the stencils for the momentum equation on a partly open side."""
        j, fields = patched.field, list(self.fields)
        fields[j] = self._opened(patched, fields[j])
        return replace(self, fields=fields, rates=self.held[1])

    def in_patch(self, side: Side, k: int, chosen: Collection[int]) -> Self:
        """Return stencils in which the `chosen` fields have patch k's values all over the side."""
        if ("patch", side, k, *chosen) not in self._known:
            fields = list(self.fields)
            for j in chosen:
                fields[j] = self._in_patch(self.closure.patched[j, side], k)
            self._known["patch", side, k, *chosen] = replace(self, fields=fields)
        return self._known["patch", side, k, *chosen]

    def _in_patch(self, patched: Patched, k: int) -> Array:
        j, region = patched.field, self._along_side(patched.field, patched.side)
        values, defect = self.fields[j], partial(self.hosting(j)._defect, patched, region=region)
        if patched.partly_open:
            if patched.states(k):
                return self._moved_node(patched, values, -defect(k))
            values = self._opened(patched, values)
        change = -defect(k)
        if patched.is_merged and k < len(patched.rules) - 1:
            # Merged data are means over the cells. What that adds goes to the parts, not the wall.
            shares = self.shares(patched.side, region)
            left, named = sum(s * defect(i) for i, s in enumerate(shares)), sum(shares[:-1])
            change += left / jnp.where(named > 0, named, 1)
        slots = self._slots_of(patched, region, not patched.states(k))
        return placed(values, values[slices_of(slots)] + change, slots)

    def faces_of(self, side: Side) -> Region:
        return with_span(self.grid.cells, side.axis, self.grid.on_side(side.axis, False, side.end))

    def part_share(self, part: Shape) -> Array:
        faces = self.faces_of(part.side)
        return jnp.broadcast_to(self._share_of_part(part, faces), shape_of(faces))

    def open_faces(self, side: Side) -> Array:
        """Return the share of each face on a side that is not cut away."""
        return jnp.ones(shape_of(self.faces_of(side)))

    def _through_side(self, root: Node, region: Region, side: Side) -> Array:
        """Return an expression as a flux through a side."""
        return self.on(root, region, side.axis)

    def on_boundary(self, root: Node, name: str) -> tuple[Array, Array]:
        """Return an expression on the faces of a side, a part or a cut, and their areas.

        On a side of a cylinder the areas lack the radius. Where one is zero the value is arbitrary.
        """
        side = self.closure.boundaries[name]
        region, seen, share = self.faces_of(side), self, jnp.ones(())
        if name != side.name:
            shape = next(one for one in self.closure.roles.box.parts if one.name == name)
            parts, share = self.closure.parts[side], self.part_share(shape)
            chosen = [j for j, at in self.closure.patched if at == side]
            seen = self.in_patch(side, parts.index(shape) if shape in parts else len(parts), chosen)
        values, share = seen._through_side(root, region, side), share * self.open_faces(side)
        sizes = (self._along("volume", a, span) for a, span in enumerate(region) if a != side.axis)
        return values, math.prod(sizes) * share

    def _integral(self, part: Node) -> Array:
        if part.value is None:
            return super()._integral(part)
        values, area = self.on_boundary(part.args[0], part.value)
        total, side = (
            jnp.sum(jnp.where(area > 0, values, 0) * area),
            self.closure.boundaries[part.value],
        )
        if part.op == "mean":  # The axis has no area, but a mean along it has a meaning.
            return total / area.sum()
        is_curved = self.grid.power and side.axis == 0
        return total * self.closure.roles.box.spans[0][side.end] if is_curved else total
