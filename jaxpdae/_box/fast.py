"""The fast path: a box as an ordinary differential equation for the insides of its evolving fields.

All else follows from those by formulas: the values on the sides from the conditions, and elliptic
fields and multipliers from one diagonalised solve each. A multiplier is whatever keeps the rate
within the constraint, so the rate is *projected*. This is the paper's splitting, with the gradient
and the divergence as its first factor. Where the density varies, the multiplier's equation has a
variable coefficient, and the diagonalised solve preconditions conjugate gradients.

A state has a row for each evolving field, filled up with zeros to the longest.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.segments import join, stored
from .._compiler.xla_workarounds import apart
from .._graph.nodes import Node, unknown_node
from .._graph.terms import joined
from .._linalg import conjugate
from .._problem.vectors import along_axis
from .._semidiscrete import Data
from .grid import Region, Span, placed, shape_of, slices_of, with_span
from .separable import Separable
from .spectra import solved, weighted_sum
from .stencils import Stencils
from .system import Block, BoxSystem

Fields = dict[int, Array]


def _inverse_or_zero(values: Array) -> Array:
    return jnp.where(values == 0, 0, 1 / jnp.where(values == 0, 1, values))


class FastSystem:
    def __init__(self, system: BoxSystem, separable: Separable, sharding: Any = None) -> None:
        self.system, self.separable, self.sharding = system, separable, sharding
        self.evolving, self.parts, self.autonomous = (
            separable.evolving,
            separable.parts,
            system.autonomous,
        )
        self.shapes = [shape_of(region) for region in system.inside]
        self.points = max(math.prod(self.shapes[j]) for j in self.evolving)
        constraints, self.constraints_move = separable.multipliers, separable.constraints_move
        self.flows = [system.carried(j, flow)[0] for j, flow in enumerate(separable.flows)]
        self.divergences = {
            p: joined([term for term in self.parts[p].flow if term not in self.parts[p].rest])
            for p in constraints
        }
        self.pushes = {u: joined([push]) for u in self.evolving if (push := self.parts[u].push)}

    def packed(self, insides: Fields) -> Array:
        rows = [insides[j].ravel() for j in self.evolving]
        parts = [part for row in rows for part in (row, jnp.zeros(self.points - len(row)))]
        return join(parts).reshape(len(rows), -1)

    def unpacked(self, state: Array) -> Fields:
        rows = zip(self.evolving, jnp.unstack(state), strict=True)
        return {j: row[: math.prod(self.shapes[j])].reshape(self.shapes[j]) for j, row in rows}

    def insides(self, fields: Sequence[Array]) -> Fields:
        return {j: fields[j][slices_of(self.system.inside[j])] for j in self.evolving}

    def _constant(self, data: Data, root: Node | None) -> Any:
        return 0.0 if root is None else self.system.stencils(data, 0.0, ()).number(root)

    def _padded(self, j: int, inside: Array) -> Array:
        values = self.system.padded(j, inside)
        return (
            values
            if self.sharding is None
            else jax.lax.with_sharding_constraint(values, self.sharding)
        )

    def _closed(
        self, data: Data, t: Any, j: int, inside: Array, flow: Fields | None = None
    ) -> Array:
        """Return a field with its values on the sides. `flow` has the velocities that carry it."""
        system, values = self.system, self._padded(j, inside)
        blocks = system.blocks[j][1:]
        stencils = system.stencils(data, t, [(flow or {}).get(k) for k in range(system.form.size)])
        # Each step uses only slots that are final by then; stated values are written twice.
        stated = [
            b for b in blocks if b.root and b.side and not system.closure.rules[j, b.side].slope
        ]
        on_nodes = [b for b in stated if b.side and not b.region[b.side.axis].centred]
        for block in on_nodes:
            values = placed(values, self._on_side(stencils, j, block, values), block.region)
        for side in system.box.conditions:
            for block in (b for b in blocks if b.side == side and b not in on_nodes):
                values = placed(values, self._on_side(stencils, j, block, values), block.region)
        return values

    def _on_side(self, stencils: Stencils, j: int, block: Block, values: Array) -> Array:
        assert block.side is not None
        if block.root is None:
            return self.system.extrapolated(stencils.mesh, values, block)
        axis, end = block.side
        parts = self.separable.conditions[j, block.side]
        value, slope, rest = (stencils.value(p, block.at) if p else 0.0 for p in parts)
        if parts.slope is None:
            return jnp.broadcast_to(jnp.asarray(-rest / value, float), shape_of(block.region))
        centred, slot, _ = block.region[axis]
        inward = 1 - 2 * end
        near: Region = with_span(
            block.region, axis, Span(centred, slot + inward, slot + inward + 1)
        )
        slope = slope * inward * stencils.grid.along(stencils.mesh, "1/width", axis, block.at[axis])
        slope = slope * stencils.side_factor(j, axis, block.at, end)
        inner = values[slices_of(near)]
        if centred:
            return (rest + slope * inner) / (slope - value)
        return inner + (value * inner + rest) / slope

    def _evaluated(
        self, data: Data, t: Any, fields: Fields, root: Node, j: int, rates: Fields | None = None
    ) -> Array:
        """`rates` are insides. Those that are not given count as zero."""
        every, more = [fields.get(k) for k in range(self.system.form.size)], []
        if rates is not None:
            known = (self._padded(k, rates.get(k, jnp.zeros(a))) for k, a in enumerate(self.shapes))
            more = [[], (list(known), [])]
        return self.system.stencils(data, t, every, *more).on(root, self.system.inside[j])

    def _mass(self, data: Data, t: Any, fields: Fields, j: int) -> Any:
        if not self.parts[j].stores:
            return self._constant(data, self.parts[j].mass)
        root, ones = joined(self.parts[j].stores), jnp.ones(self.shapes[j])
        stored = partial(self._evaluated, data, t, fields, root, j)
        return jax.jvp(stored, ({j: 0 * ones},), ({j: ones},))[1]

    def _spread(self, data: Data, j: int) -> list[Any]:
        return [-self._constant(data, self.parts[j].spread.get(a)) for a in self.system.grid.axes]

    def _inverted(self, data: Data, j: int, weights: list[Any], shift: Any, rhs: Array) -> Array:
        """Solve (shift - sum of weights*L) u = rhs. A free constant is left at zero."""
        if j in self.system.closure.floating:
            return solved(data.mesh, j, weights, (0.0,), _inverse_or_zero, rhs)
        return solved(data.mesh, j, weights, (shift,), jnp.reciprocal, rhs)

    def fields(self, data: Data, t: Any, insides: Fields) -> Fields:
        """Return the evolving and the elliptic fields, and each multiplier with a zero inside."""
        fields = {j: self._closed(data, t, j, insides[j]) for j in self.pushes}
        for j in (j for j in insides if j not in self.pushes):
            fields[j] = self._closed(data, t, j, insides[j], fields)
        for j in (*self.separable.elliptic, *self.separable.multipliers):
            fields[j] = self._closed(data, t, j, jnp.zeros(self.shapes[j]))
            if j in self.separable.elliptic:
                defect = self._evaluated(data, t, fields, self.separable.flows[j], j)
                decay = self._constant(data, self.parts[j].decay)
                inside = self._inverted(data, j, self._spread(data, j), decay, -defect)
                fields[j] = self._closed(data, t, j, inside)
        return fields

    def _divergence(self, data: Data, p: int, insides: Fields) -> Array:
        flows = {u: self._padded(u, insides[u]) for u, _ in self.parts[p].slopes.values()}
        return self._evaluated(data, 0.0, flows, self.divergences[p], p)

    def _slope(self, data: Data, p: int, axis: int, inside: Array) -> Array:
        root, u = along_axis(unknown_node("field", p), axis), self.parts[p].slopes[axis][0]
        return self._evaluated(data, 0.0, {p: self._padded(p, inside)}, root, u)

    def _evenly(self, data: Data, p: int, defect: Array) -> tuple[Array, Fields]:
        """Return the multiplier that removes a defect, and what it takes from each flow.

        If the density varies this is not the true one. It serves where any projection does.
        """
        slopes, weights, gains = self.parts[p].slopes, [0.0] * len(self.system.grid.axes), {}
        for axis, (u, weight) in slopes.items():
            gains[axis] = weights[axis] = self._constant(data, weight)
            if not self.separable.varies:
                push, mass = self.parts[u].slopes[axis][1], self.parts[u].mass
                gains[axis] = self._constant(data, push) / self._constant(data, mass)
            weights[axis] *= gains[axis]
        found = self._inverted(data, p, weights, 0.0, -defect)
        return found, {u: gains[a] * self._slope(data, p, a, found) for a, (u, _) in slopes.items()}

    def _by_density(
        self, data: Data, t: Any, fields: Fields, p: int, defect: Array
    ) -> tuple[Array, Fields]:
        """Do as `_evenly`, with the pushes and the masses of these fields."""
        grid, slopes = self.system.grid, self.parts[p].slopes

        def pushed(inside: Array) -> Fields:
            known, flows = fields | {p: self._padded(p, inside)}, (u for u, _ in slopes.values())
            return {
                u: self._evaluated(data, t, known, self.pushes[u], u)
                / self._mass(data, t, fields, u)
                for u in flows
            }

        # The coefficients are worked out once. A checkerboard shows their mean along each axis.
        board = (1 - 2 * (jnp.indices(defect.shape).sum(axis=0) % 2)).astype(defect.dtype)
        response, pushed = jax.linearize(pushed, board)
        weights = [0.0] * len(grid.axes)
        for axis, (u, weight) in slopes.items():
            slope = self._slope(data, p, axis, board)
            gain = jnp.sum(response[u] * slope) / jnp.sum(slope**2)
            weights[axis] = jax.lax.stop_gradient(self._constant(data, weight) * gain)
        along = (grid.along(data.mesh, "volume", *one) for one in enumerate(self.system.inside[p]))
        volumes = math.prod(along)  # which make the equation symmetric
        found = conjugate.solved(
            lambda inside: volumes * self._divergence(data, p, pushed(inside)),
            lambda rest: self._inverted(data, p, weights, 0.0, -rest / volumes),
            volumes * defect,
        )
        return found, pushed(found)

    def _projected(
        self, data: Data, insides: Fields, defects: Fields | None = None, at: Any = None
    ) -> tuple[Fields, Fields]:
        """Remove each divergence, or the given defects, by a multiplier. Return those too.

        `at` are the time and the fields that give a density that varies.
        """
        insides, multipliers = dict(insides), {}
        for p in self.divergences:
            defect = self._divergence(data, p, insides) if defects is None else defects[p]
            if at is not None and self.separable.varies:
                multipliers[p], taken = self._by_density(data, at[0], at[1], p, defect)
            else:
                multipliers[p], taken = self._evenly(data, p, defect)
            # Every later stage reads a projected rate, and would take the slopes again.
            insides |= {u: stored(insides[u] - values) for u, values in taken.items()}
        return insides, multipliers

    def _defects(self, data: Data, t: Any, insides: Fields) -> Fields:
        fields = {j: self._closed(data, t, j, insides[j]) for j in self.pushes}
        return {
            p: self._evaluated(data, t, fields, self.separable.flows[p], p)
            for p in self.divergences
        }

    def consistent(self, data: Data, t: Any, insides: Fields) -> Fields:
        """Return the nearest state that obeys the constraints."""
        at = (t, self.fields(data, t, insides)) if self.separable.varies else None
        return self._projected(data, insides, self._defects(data, t, insides), at)[0]

    def restored(self, data: Data, t: Any, state: Array) -> Array:
        return self.packed(self.consistent(data, t, self.unpacked(state)))

    def _rates(self, data: Data, t: Any, insides: Fields) -> tuple[Fields, Fields, Fields]:
        """Return the rates, the fields, and the multipliers' insides.

        Where the constraints move, a state may lag behind them: only its part within them counts.
        """
        if self.constraints_move:
            insides = self.consistent(data, t, insides)
        fields = self.fields(data, t, insides)
        rates: Fields = {}
        for j in self.separable.in_order:
            known = rates if self.parts[j].stores else None
            flow = self._evaluated(data, t, fields, self.flows[j], j, known)
            if j in self.pushes and self._has_outlet(j):
                flow += self._evaluated(data, t, fields, self.pushes[j], j)
            rates[j] = apart(jnp.multiply, flow, jnp.asarray(-1 / self._mass(data, t, fields, j)))
        rates, multipliers = self._projected(data, rates, at=(t, fields))
        return rates, fields, multipliers

    def _has_outlet(self, j: int) -> bool:
        return any(self.system.closure.is_open(j, side) for side in self.system.box.conditions)

    def rate(self, data: Data, t: Any, insides: Fields) -> Fields:
        return self._rates(data, t, insides)[0]

    def smoothed(self, data: Data, step: Any, rates: Fields) -> Fields:
        """Return about (1 - step*W)^-1 rates, where W is the diffusion and any decay."""
        found = dict(rates)
        for j in (j for j in self.evolving if self.parts[j].spread or self.parts[j].decay):
            weights, decay = self._stiff_part(data, j)
            if self.parts[j].spread:
                found[j] = self._inverted(
                    data, j, [step * b for b in weights], 1 + step * decay, rates[j]
                )
            else:
                found[j] = rates[j] / (1 + step * decay)
        return self._projected(data, found)[0]

    def _stiff_part(self, data: Data, j: int) -> tuple[list[Any], Any]:
        mass = self._constant(data, self.parts[j].mass)
        decay = jnp.maximum(self._constant(data, self.parts[j].decay) / mass, 0)
        return [b / mass for b in self._spread(data, j)], decay

    def stiffness(self, data: Data) -> Array:
        """Return the fastest rate of diffusion and decay."""
        found = [jnp.zeros(())]
        for j in (j for j in self.evolving if self.parts[j].spread):
            weights, decay = self._stiff_part(data, j)
            found.append(weighted_sum(data.mesh, "values", j, weights).max() + decay)
        return jnp.stack(found).max()

    def whole(self, data: Data, t: Any, state: Array) -> tuple[list[Array], list[Array]]:
        """Return all fields with all their slots, and no scalars."""
        insides, t = self.unpacked(state), jnp.asarray(t, float)
        if not self.constraints_move:  # rounding errors add up over the steps
            insides = self._projected(data, insides, self._defects(data, t, insides))[0]
        _, fields, multipliers = self._rates(data, t, insides)
        if self.constraints_move:
            drift = jax.jvp(lambda t: self._defects(data, t, insides), (t,), (jnp.ones_like(t),))[1]
            more = self._projected(data, insides, drift)[1]
            multipliers = {p: inside + more[p] for p, inside in multipliers.items()}
        fields |= {p: self._closed(data, t, p, inside) for p, inside in multipliers.items()}
        return [fields[j] for j in range(self.system.form.size)], []
