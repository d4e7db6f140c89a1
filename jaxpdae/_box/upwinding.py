"""Stencils for the convection in a box: the nodes that `transport.py` adds, and slopes on sides.

Inside, the formulas are those of a line, axis by axis. A side differs: its value lies half a cell
from the first cell's, which stands for that cell's mean. Between them the profile is taken to be
exponential, and every equation, condition and output sees that profile's slope on the side. So a
condition that states the flux holds exactly, and a layer far thinner than a cell has its height.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _convection as formulas
from .._graph.nodes import Node, node, rewriter, unknown_node
from .._graph.terms import factors_of, is_sum, product_of
from .._problem.vectors import along_axis
from .data import Place, has_steps, value_at
from .grid import Region, Span, shape_of, with_span
from .stencils import Flux, Stencils
from .tables import Wanted
from .transport import Transport, fields_in

_UNDERSHOOT = 0.02
"""The share of its range by which a field may cross zero, and still count as a density."""


class _Speeds(NamedTuple):
    convection: Any  # C
    bound: Any  # on |C| between the two neighbours, with the sign of the mass
    diffusion: Any  # B


@dataclass(eq=False)
class UpwindStencils(Stencils):
    transports: Mapping[tuple[int, int], Transport] = field(default_factory=dict)  # by field, axis
    extremes: Mapping[int, tuple[Array, Array]] = field(default_factory=dict)  # by field
    fits_sides: bool = True

    @cached_property
    def plain(self) -> Self:
        return replace(self, fits_sides=False) if self.fits_sides and self.transports else self

    def _computed(self, part: Node, region: Region, flux: Flux) -> Any:
        if part.op == "velocity":
            data, axis = part.value
            return self._velocity(data, axis, region)
        if part.op == "carried":
            speed, slope = part.args
            own = slope.args[0].value, part.value
            return self._carried(
                lambda at: (
                    self.plain._on_faces(speed, own, at, -1) * self.plain.value(slope, at, -1)
                ),
                region,
                part.value,
            )
        if part.op == "neighbour":
            axis, end = part.value
            both = self._neighbours(lambda at: self.value(part.args[0], at), region, axis)
            return (both[0] + both[1]) / 2 if end is None else both[end]
        if part.op == "correction":
            return self.plain._correction(part.value, region)
        return super()._computed(part, region, flux)

    def _pointwise(self, part: Node, values: list[Any], flux: Flux) -> Any:
        if part.op != "partial":
            return super()._pointwise(part, values, flux)
        (operation, k), evaluate = part.value, super()._pointwise

        def moved(value: Array) -> Array:
            changed = [*values[:k], value, *values[k + 1 :]]
            return jnp.asarray(evaluate(operation, changed, flux), float)

        at = jnp.asarray(values[k], float)
        return jax.jvp(moved, (at,), (jnp.ones_like(at),))[1]

    def _is_slot(self, region: Region, axis: int, span: Span) -> np.ndarray:
        """Return where a region's slots lie within a span, shaped to broadcast."""
        slots = np.arange(region[axis].start, region[axis].stop)
        inside = (slots >= span.start) & (slots < span.stop)
        return inside.reshape([-1 if a == axis else 1 for a in self.grid.axes])

    def _sides_in(self, region: Region, axis: int) -> list[tuple[int, Region, np.ndarray]]:
        """Return each side that a region of faces reaches: its end, its region, and where it is."""
        if self.grid.periodic[axis] or region[axis].centred:
            return []
        spans = [self.grid.on_side(axis, False, end) for end in (0, 1)]
        return [
            (end, with_span(region, axis, span), self._is_slot(region, axis, span))
            for end, span in enumerate(spans)
            if region[axis].start <= span.start < region[axis].stop
        ]

    def _velocity(self, data: Node, axis: int, region: Region) -> Any:
        """Return the mean of data along an axis. A side has its own value, as in its condition."""
        if data.op == "d" and data.value == (axis, False):
            x = [self._along("place", a, span) for a, span in enumerate(region)]
            ends = [self._along(name, axis, region[axis]) for name in ("low", "high")]
            low, high = (
                value_at(data.args[0], Place(self.t, (*x[:axis], end, *x[axis + 1 :])), self.params)
                for end in ends
            )
            values = (high - low) * self._along("1/width", axis, region[axis])
            if region[axis].centred and not self.grid.periodic[axis]:
                within = self._is_slot(region, axis, self.grid.cells[axis])
                values = (
                    values if within.all() else jnp.where(within, values, self._data(data, region))
                )
        else:
            wanted = Wanted(data, tuple(span.centred for span in region), integrated=True)
            values = self.within(self.scheme.tables.get(wanted, self.mesh, self.params), region)
        for _, side, on_side in self._sides_in(region, axis):
            values = jnp.where(on_side, self._data(data, side), values)
        return values

    def _conductivity(self, root: Node, region: Region, axis: int) -> Any:
        """Evaluate a coefficient of a slope, with its materials in series."""
        if is_sum(root) and set(root.value) == {"+"}:
            return sum(self._conductivity(term, region, axis) for term in root.args)
        factors = factors_of(root)
        fixed = [f for f in factors if f[1].uses == {"x"} and not has_steps(f[1])]
        rest = self.value(product_of([f for f in factors if f not in fixed]), region, axis)
        if not fixed:
            return rest
        return rest * self._data(self.scheme.shapes.of(product_of(fixed)), region, axis)

    def _beside(self, root: Node, own: tuple[int, int], end: int | None) -> Node:
        """Return a coefficient with a field's value taken below a face (end 0), or above it.

        `own` is the field and the axis. For no `end` the value is the mean of the two.
        """

        def moved(part: Node) -> Node:
            if part.op == "field" and part.value == own[0]:
                return node("neighbour", part, value=(own[1], end))
            if part.op == "d" and part.order:  # a slope belongs to the face itself
                return rewriter(lambda p: p.args[0] if p.op == "neighbour" else p)(part)
            return part

        return self.scheme.shapes.of(rewriter(moved)(root))

    def _on_faces(self, root: Node, own: tuple[int, int], region: Region, flux: Flux) -> Any:
        """Evaluate a speed half way between the two values that each face joins.

        On a side that is not the side's own value, which at an outlet may be any.
        """
        values = self.value(root, region, flux)
        for _, side, on_side in self._sides_in(region, own[1]) if own[0] in fields_in(root) else ():
            values = jnp.where(
                on_side, self.value(self._beside(root, own, None), side, flux), values
            )
        return values

    def _speeds(self, transport: Transport, region: Region) -> _Speeds:
        axis, sign = transport.axis, jnp.zeros(())
        for root in transport.orientation:
            sign = jnp.where(sign == 0, jnp.sign(self.value(root, region, axis)), sign)
        own = transport.field, axis
        convection = self._on_faces(transport.convection, own, region, axis)
        bound = jnp.abs(convection)
        if transport.nonlinear:
            # Both neighbours count, or a jump through zero speed would stand still.
            low, high = (
                self.value(self._beside(transport.convection, own, end), region, axis)
                for end in (0, 1)
            )
            bound = jnp.maximum(bound, jnp.maximum(jnp.abs(low), jnp.abs(high)))
            convection = (low + 4 * convection + high) / 6
        diffusion = transport.diffusion and self._conductivity(transport.diffusion, region, axis)
        return _Speeds(convection, sign * bound, 0.0 if diffusion is None else diffusion)

    def _slope(self, transport: Transport, region: Region, shift: int = 0) -> Array:
        """Return the difference quotient some faces further on; beyond the last, the last."""
        axis, (centred, start, stop) = transport.axis, region[transport.axis]
        root = self.scheme.shapes.of(along_axis(unknown_node("field", transport.field), axis))
        faces = self.grid.cells[axis] if centred else self.grid.real(axis, False)
        shifted = with_span(region, axis, Span(centred, start + shift, stop + shift))
        return self._clamped(lambda at: self.on(root, at, axis), shifted, axis, faces)

    def _correction(self, transport: Transport, region: Region) -> Array:
        axis, faces = transport.axis, region[transport.axis]
        if self.grid.periodic[axis]:
            return self._through_faces(transport, region)
        _, first, last = self.grid.cells[axis]
        inner = Span(True, first, last) if faces.centred else Span(False, first + 1, last)
        values = self._clamped(lambda at: self._through_faces(transport, at), region, axis, inner)
        values = jnp.where(self._is_slot(region, axis, inner), values, 0.0)
        for end, side, on_side in self._sides_in(region, axis):
            if end in transport.stated:
                values = jnp.where(on_side, self._through_outlet(transport, side, end), values)
        return values

    def _through_faces(self, transport: Transport, region: Region) -> Array:
        """Return the correction at faces that have a cell on either side."""
        axis, (convection, bound, diffusion) = transport.axis, self._speeds(transport, region)
        h, slope = 1 / self._along("1/width", axis, region[axis]), self._slope(transport, region)
        # On a graded grid the central value is not the neighbours' mean, from which formulas start.
        off_centre = 0.0 if region[axis].centred else 0.5 - self._along("share", axis, region[axis])
        to_mean = convection * off_centre * h * slope
        if transport.choice == "upwind":
            return to_mean - bound * h / 2 * slope
        if transport.choice != "auto":
            return to_mean + convection * (formulas.LEAN[transport.choice] - 0.5) * h * slope

        low, high = self.extremes[transport.field]
        ripple = formulas.ripple_height(high - low, jnp.maximum(-low, high), h, transport.length)
        # Dividing twice keeps the derivative finite for a field that is tiny.
        scale = lax.stop_gradient(jnp.where(ripple > 0, ripple, 1.0))
        unit = h / jnp.where(ripple > 0, ripple / scale, 1.0)
        slopes = [self._slope(transport, region, shift) for shift in (-1, 0, 1)]
        sides = formulas.limited_slopes(slopes, [one / scale * unit for one in slopes])
        shift, gap = formulas.shift_and_gap(slope, *sides, h)
        flux = convection * shift - bound * gap + to_mean
        if transport.diffusion is None:
            return flux
        flux *= formulas.dominance(bound * h, diffusion)
        if not transport.fitted:
            return flux
        added = formulas.fitted_diffusion(convection, diffusion, h)
        own = unknown_node("field", transport.field)
        value = self.value(own, region) + off_centre * h * slope
        waves = formulas.weight_of_waves(convection, diffusion, added, value, slope)
        # Where a field passes through zero its flux vanishes too, but that is no equilibrium.
        crossing = jnp.minimum(-low, high) / jnp.where(high > low, high - low, 1.0)
        fitted = (1 - waves) * jnp.clip(2 - crossing / _UNDERSHOOT, 0, 1)
        return (1 - fitted) * flux + fitted * (added * slope + to_mean)

    def _side_cell(self, transport: Transport, side: Region, end: int) -> tuple[Any, Array]:
        """Return the first cell's width, negative at the low end, and the kink in that cell.

        The kink is the quotient between the side and the cell, less that between two cells.
        """
        outward = 2 * end - 1
        width = outward * 2 / self._along("1/width", transport.axis, side[transport.axis])
        return width, self._slope(transport, side) - self._slope(transport, side, -outward)

    def _through_outlet(self, transport: Transport, side: Region, end: int) -> Array:
        """Without diffusion, a stated value has no effect where the field leaves."""
        convection, bound, diffusion = self._speeds(transport, side)
        width, kink = self._side_cell(transport, side, end)
        leaves = jnp.sign(convection) * jnp.sign(bound) * width > 0
        unaided = leaves & formulas.lacks_diffusion(convection * width, diffusion)
        kink *= self._stated_share(transport, side, end)
        return jnp.where(unaided, -convection * width / 2 * kink, 0.0)

    def _stated_share(self, transport: Transport, side: Region, end: int) -> Any:
        """Return how much of each face on a side has a stated value."""
        return 1.0

    def side_factor(self, j: int, axis: int, side: Region, end: int) -> Any:
        """Return field j's slope on a side with a mixed condition, over its difference quotient.

        The profile's exponent is the lesser of the equation's and the condition's, which agree at a
        closed wall. A weak exchange through the side so leaves the profile as good as linear.
        """
        transport = self.transports.get((j, axis))
        if transport is None or transport.diffusion is None or end not in transport.mixed:
            return 1.0
        width = (2 * end - 1) * 2 / self._along("1/width", axis, side[axis])

        def peclet(value: Node, slope: Node) -> Array:
            # The first cell's value stands in for the side's, which the condition is to determine.
            value, slope = (self._beside(root, (j, axis), 1 - end) for root in (value, slope))
            drift = self.plain.value(value, side, axis) * width
            return formulas.outward_peclet(drift, self.plain._conductivity(slope, side, axis))

        own, stated = (
            peclet(transport.convection, transport.diffusion),
            peclet(*transport.mixed[end]),
        )
        return formulas.side_slope_factor(
            jnp.clip(own, jnp.minimum(stated, 0), jnp.maximum(stated, 0))
        )

    def _field_slope(self, j: int, axis: int, region: Region, quotients: Array) -> Array:
        transport = self.transports.get((j, axis))
        if transport is None or transport.diffusion is None or not self.fits_sides:
            return quotients
        slopes = jnp.broadcast_to(quotients, shape_of(region))
        for end, side, on_side in self._sides_in(region, axis):
            if end in transport.mixed:
                slopes *= jnp.where(on_side, self.side_factor(j, axis, side, end), 1.0)
            elif end in transport.stated:
                convection, _, diffusion = self.plain._speeds(transport, side)
                width, kink = self.plain._side_cell(transport, side, end)
                peclet = formulas.outward_peclet(convection * width, diffusion)
                kink *= self._stated_share(transport, side, end)
                slopes += jnp.where(on_side, formulas.side_layer_factor(peclet) * kink, 0.0)
        return slopes
