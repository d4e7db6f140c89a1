"""Telling when a fixed step of the paper's schemes has passed over a blow-up.

For u' = g u a linearly implicit step multiplies u by 1/(1 - g h). Beyond the pole g h = 1 it turns
growth into decay, and the run looks calm ever after. We ask two things, as neither is proof alone:

1. Do the reactions, the terms without derivatives, *outpace* the step at some nodes, with a rate
   g > 1/h? Diffusion may still hold them in check.
2. Has the state moved against its own rate of change at those nodes? So may one that only follows
   other fields or its boundary values.

A field may also feed itself through an end, as with `dx(u) = u^2`. There the rate is known with the
diffusion in it, so one question is enough.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._graph.bounds import Evaluator
from .._graph.canonical import variables_of
from .._graph.nodes import COORDINATES, TIME, Node, node, unknown_node
from .._linalg.graphs import components
from .._mesh.coefficients import Matrix, characteristic_polynomial, divided, dot
from .._problem.vectors import Side
from .._semidiscrete import Data
from .grid import REACH
from .speeds import leading_matrix, mass_matrix
from .structure import Structure, Waves

_LARGEST_GROUP = 4
"""Of fields whose reactions are judged together. In a larger one each is judged by itself."""

_ROUNDING = 1e3
"""A change of fewer than so many units in the last place has no direction."""

_STEEPEST = 0.5
"""Of g h for growth through an end, where g is only a lower bound. Such a step is 20% off."""


class _Gain(NamedTuple):
    """An end where the outward slope of a diffusing field changes by `gain` times the field."""

    row: int
    end: int
    gain: Node
    decay: Node  # the rate at which the field's reactions restore it
    closed: bool  # nothing holds the field's value at the other end


class _Group(NamedTuple):
    """Fields v that feed each other, with M v_t + K v = 0 for small changes.

    A constraint among them enters differentiated by t, so it has a row in M and none in K.
    """

    fields: tuple[int, ...]
    evolving: tuple[int, ...]  # the places in the group of the equations that hold a rate
    mass: list[list[Node]]
    reaction: list[list[Node]]


def _entry(value: Any) -> Any:
    """Keep a zero on paper as the number, and let a singular M give NaN instead of raising."""
    return 0.0 if isinstance(value, float) and not value else jnp.asarray(value, float)


class Growth:
    """Growth in a problem on a line. It `is_possible` only if a field can feed itself."""

    def __init__(self, structure: Structure) -> None:
        self.form, self.graph = structure.form, structure.form.graph.canonical
        graph, count = self.graph, self.form.size
        fields = [graph.of(unknown_node("field", j)) for j in structure.own]
        rates = [graph.rate(field) for field in fields]
        roots = self.form.graph.equations[:count]
        sources = [self._at_rest(root) for root in roots]
        held = [set(variables_of(source)) for source in sources]
        feeds = np.array([[field in own for field in fields] for own in held])
        evolves = structure.differential
        links = feeds | structure.mass[:, list(structure.own)]
        links &= (evolves | structure.pointwise)[:, None]

        def group(rows: Sequence[int]) -> _Group:
            mass, reaction = [], []
            for i in rows:
                slopes = [graph.derivative(sources[i], fields[k]) for k in rows]
                inertia = [self._at_rest(graph.derivative(roots[i], rates[k])) for k in rows]
                mass.append(inertia if evolves[i] else slopes)
                reaction.append(slopes if evolves[i] else [graph.zero] * len(rows))
            evolving = tuple(a for a, i in enumerate(rows) if evolves[i])
            return _Group(tuple(structure.own[i] for i in rows), evolving, mass, reaction)

        groups = [
            group(rows)
            for linked in components(links)
            for rows in ([linked] if len(linked) <= _LARGEST_GROUP else [(i,) for i in linked])
            if (feeds & evolves[:, None])[np.ix_(rows, rows)].any()
        ]
        # At index 2 a field may be missing from its own row of M. A constraint then rules it.
        self.groups = [
            one for one in groups if all(row[a] is not graph.zero for a, row in enumerate(one.mass))
        ]
        self.structure = structure
        self.gains: list[_Gain] = []
        for i, j in enumerate(structure.own):
            if structure.mass[i, j] and structure.order[i, j] == 2:
                own = group([i])
                self.gains += self._gains(i, graph.make("/", own.reaction[0][0], own.mass[0][0]))
        self.is_possible = bool(self.groups or self.gains)

    def _gains(self, row: int, decay: Node) -> Iterator[_Gain]:
        """Yield the ends whose condition is not linear in the field. Others make no blow-up."""
        graph, field = self.graph, unknown_node("field", self.structure.own[row])
        value, slope = graph.of(field), graph.of(node("dx", field))
        ends = [self.form.graph.conditions.get(Side(0, end), []) for end in (0, 1)]
        for end, roots in enumerate(ends):
            for root in (root for root in roots if slope in variables_of(root)):
                a, b = (self._at_rest(graph.derivative(root, by)) for by in (value, slope))
                if value in variables_of(a):
                    gain = graph.make("/", graph.make("neg", a) if end else a, b)
                    closed = value not in variables_of(*ends[1 - end])
                    yield _Gain(row, end, gain, decay, closed)

    def _given(self, t: Any, x: Any, u: Sequence[Any]) -> dict[Node, Any]:
        given = {TIME: t, COORDINATES["x"]: x}
        for k, values in enumerate(u):
            unknown = ("field", k) if k < self.form.size else ("scalar", k - self.form.size)
            given[self.graph.of(unknown_node(*unknown))] = values
        return given

    def through_ends(self, params: Any, t: Any, h: Any, ends: Sequence[Sequence[Any]]) -> Array:
        """Say whether growth through an end outpaces the step. `ends` has u at each.

        With the gain b, a mode cosh(k x) or sinh(k x) grows at the rate D k^2. On a line of length
        L, k^2 is at least b^2 and b/L if the other end is closed, and else k is at least b - 1/L.
        """
        structure, (low, high), found = self.structure, self.form.x, jnp.array(False)
        for row, end, *roots, closed in self.gains:
            x, u, alone = self.form.x[end], ends[end], Waves((row,), (structure.own[row],))
            b, decay = Evaluator(jnp, params).values(roots, self._given(t, x, u))
            point = self.form.zero_point()._replace(t=t, x=x).holding(u, self.form.size)
            mass = mass_matrix(structure, alone, point, params)
            diffusivity = -divided(mass, leading_matrix(structure, alone, point, params, 2))[0][0]
            b, least = jnp.maximum(b, 0), 1 / (high - low)
            square = b * jnp.maximum(b, least) if closed else jnp.maximum(b - least, 0) ** 2
            found |= (diffusivity * square - jnp.maximum(decay, 0)) * h > _STEEPEST
        return found

    def _at_rest(self, root: Node) -> Node:
        """Set all derivatives of the unknowns to zero."""
        slopes = (v for v in variables_of(root) if v.args)
        return self.graph.substituted(root, dict.fromkeys(slopes, 0.0))

    def _judged(
        self, group: _Group, params: Any, t: Any, h: Any, x: Any, u: Sequence[Any]
    ) -> tuple[Any, Matrix]:
        """Return whether a group's reactions outpace the step, and its M."""
        given, evaluator = self._given(t, x, u), Evaluator(jnp, params)
        mass, reaction = (
            [[_entry(value) for value in evaluator.values(row, given)] for row in matrix]
            for matrix in (group.mass, group.reaction)
        )
        # By Descartes' rule, a polynomial with a positive root has a negative coefficient.
        shifted = [
            [-h * entry - (a == b) for b, entry in enumerate(row)]
            for a, row in enumerate(divided(mass, reaction))
        ]
        signs = ((c < 0) & jnp.isfinite(c) for c in characteristic_polynomial(shifted))
        return reduce(jnp.logical_or, signs), mass

    def outpaces(self, params: Any, t: Any, h: Any, x: Any, u: Sequence[Any]) -> Array:
        """Ask the first question at one node. `u` has the fields, and then the scalars."""
        each = (self._judged(group, params, t, h, x, u)[0] for group in self.groups)
        return reduce(jnp.logical_or, each, jnp.array(False))

    def passed(self, data: Data, t: Any, h: Any, u: Array, change: Array, push: Array) -> Array:
        """Ask both questions of a step from u. `push` is minus its residual, M times its rate."""
        inside = slice(None) if self.form.periodic else slice(1, -1)
        x = data.mesh["x"][REACH : REACH + u.shape[1]][inside]
        rows, moves, pushes = (list(jnp.unstack(a[:, inside])) for a in (u, change, push))
        noise = _ROUNDING * jnp.finfo(u.dtype).eps
        found = self.through_ends(data.params, t, h, [list(u[:, 0]), list(u[:, -1])])
        for group in self.groups:
            outpaced, mass = self._judged(group, data.params, t, h, x, rows)
            for a in group.evolving:
                j = group.fields[a]
                along = dot(mass[a], [moves[k] for k in group.fields]) * pushes[j]
                counts = outpaced & (jnp.abs(moves[j]) > noise * jnp.abs(rows[j]))
                found |= jnp.sum(jnp.where(counts, along, 0)) < 0
        return found
