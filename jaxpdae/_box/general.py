"""The general path: a box as a semi-discrete system, with exact sparse Jacobians.

A state has a row for each field and each scalar. Then comes one more scalar for each field that is
fixed only up to a constant. Its equation sets that field's mean to zero, and it enters the field's
own equation as an even source, which takes up what the sampled data lack to balance.
"""

import math
from collections.abc import Iterable
from functools import cached_property, partial, reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiler.xla_workarounds import Turns
from .._graph.nodes import STATE, Node, node, unknown_node, walk
from .._graph.operations import GENERIC_VALUE
from .._graph.terms import joined
from .._linalg import multifrontal
from .._linalg.diagonals import diagonals_of
from .._linalg.solver import Factored
from .._linalg.sparse import Inverse, Sparse, links_of
from .._problem.capacities import Capacity
from .._semidiscrete import Data, Equations, Traits
from .capacity import may_lack_capacity
from .grid import Mesh, Nodes, shape_of
from .pattern import colours_of, pattern_of, places_of
from .precondition import approximate_inverse, models_of
from .roles import Use
from .slender import is_solid
from .system import BoxSystem

_WIDEST_FRONT = 700
"""Unknowns in a plane of a three-dimensional grid, up to which it is solved directly."""

_SLIVER = 0.05
"""The share of a cut cell below which its error in time does not count. It holds so little that
its value just follows its neighbours', and whatever it does on its own is over at once."""

IDLE = "idle values"
"""In the mesh: for each field, what its slots hold that are cut away."""

_PRICES = {True: 5.0, False: 0.5}
"""Of a matrix's inverse, in steps: with a sparse factorisation in it, and without one."""

SETTLING = "settling step"
"""In the mesh: a step that is far shorter than anything that the grid can show."""


class GeneralSystem:
    """Its own `Equations` too."""

    def __init__(
        self,
        system: BoxSystem,
        capacities: tuple[Capacity, ...] = (),
        direct: bool = False,
        lacks_mass: bool = False,
    ) -> None:
        """With `direct` its matrices are factored, however large they are.

        With `lacks_mass` any capacity may be zero, and otherwise only one that data switch.
        """
        self.capacities = capacities
        self.system, self.roles, self.cache = system, system.roles, system.cache
        self.floating = system.closure.floating
        self.size, self.equations = len(self.roles.rows) + len(self.floating), self
        self.scalar_roots = self.roles.equations[system.form.size :]
        self.scalar_roots += [node("mean", unknown_node("field", j)) for j in self.floating]
        self.direct = direct or is_solved_directly(system)
        evolving = (j for j in self.roles.evolving if j < system.form.size and not capacities)
        self.partly_massless = [
            j for j in evolving if lacks_mass or may_lack_capacity(self.roles, j)
        ]
        """The fields that may follow their equations at once, in a part or for a time."""
        self.uncounted = np.arange(self.size) >= len(self.roles.rows)
        """The rows that follow from the others without an error of their own."""
        self.uncounted[self.roles.multipliers] = True

    @cached_property
    def traits(self) -> Traits:
        roles, system = self.roles, self.system
        terms = [term for root in system.roots for term in roles.expander.terms(root)]
        varies = False
        for _, core in (term for term in terms if "dt" in term.core.uses):
            in_time = "t" in core.uses or not all(use.rate for use in roles.uses(core))
            varies |= in_time or not _is_linear(core)
        linear = all(_is_linear(core) for _, core in terms)
        plain = linear and not self.uncounted.any() and not system.surfaces
        # Upwinding follows the field, whatever carries it.
        constant = linear and not system.transports
        constant &= not any("t" in core.uses and core.uses & STATE for _, core in terms)
        return Traits(
            source=system.form.source,
            index=roles.index,
            autonomous=system.autonomous,
            polynomial=plain,
            mass_varies=varies,
            saturates=False,
            limited=False,
            noisy=True,
            capacities=self.capacities,
            settling_step=None if self._rates_stand_alone else itemgetter(SETTLING),
            price=_PRICES[self.direct or is_solid(roles)],
            constant=constant,
        )

    @cached_property
    def _rates(self) -> set[Use]:
        return {use for root in self.system.roots for use in self.roles.uses(root) if use.rate}

    @cached_property
    def _rates_stand_alone(self) -> bool:
        """Whether each equation gives its own unknown's rate, so that no evolving value can jump.

        Otherwise some may at the start, as a flow does that has a divergence.
        """
        roles, rules = self.roles, self.system.closure.rules.values()
        in_own = all(use.row == j for j in roles.rows for use in roles.held_by(j) if use.rate)
        mixed = any(use.axes for use in self._rates) or any("dt" in one.root.uses for one in rules)
        return in_own and not mixed and roles.index < 2

    def kept_rows(self, known: Iterable[int]) -> frozenset[int]:
        """Return those of the `known` rows that a consistent state keeps. Others are guesses."""
        return frozenset(known) & {*self.roles.evolving, *(use.row for use in self._rates)}

    def start_equations(self, given: frozenset[int]) -> tuple[Equations | None, int]:
        """Hold the evolving rows, and solve for the others: unless settling steps do it all."""
        unstated = any(use.row not in given for use in self._rates)
        wanted = self._rates_stand_alone or (unstated and self.roles.index < 2)
        return self if wanted else None, self.size

    def impulse(self, given: frozenset[int]) -> None:
        """The first of the settling steps takes it."""

    @cached_property
    def _patterns(self) -> Any:
        patterns = {"u": pattern_of(self.system, False), "ut": pattern_of(self.system, True)}
        return patterns, {by: colours_of(self.system, pattern) for by, pattern in patterns.items()}

    @cached_property
    def links(self) -> Mesh:
        """Index arrays, which travel in the mesh so that they are not compiled in."""
        patterns, colours = self._patterns
        links, whole = links_of(patterns["u"])
        rows = np.broadcast_to(np.arange(whole.shape[0]), links["columns"].shape)
        for by, pattern in patterns.items():
            present = pattern[rows.ravel(), links["columns"].ravel()].reshape(rows.shape)
            present[1:] &= links["columns"][1:] != rows[1:]
            links[f"colours by {by}"] = colours[by]
            links[f"sources by {by}"] = np.where(present, colours[by][links["columns"]], -1)
        if self.direct:
            links["fronts"] = multifrontal.plan(whole, links["columns"], places_of(self.system))
        else:
            links["diagonals"] = diagonals_of(links["columns"], self.system.form.size)
        return jax.tree.map(lambda a: a.astype(np.int32), links)

    def mesh(self, nodes: Nodes) -> Mesh:
        models = {} if self.direct else models_of(self.system, nodes, self.links["columns"])
        return {"links": self.links | models}

    def whole(self, data: Data, t: Any, state: Array) -> tuple[list[Array], list[Array]]:
        return self.system.split(state[: len(self.roles.rows)])

    def packed(self, fields: list[Array], scalars: list[Any]) -> Array:
        return self.system.joined(fields, [*scalars, *(0.0 for _ in self.floating)])

    def _rows(self, data: Data, t: Any, u: Array, ut: Any, held: Any) -> tuple[Array, Array]:
        """Return the fields' rows, and one number for each scalar.

        With `held`, the evolving rows must equal that wherever they obey their own equations
        and have a capacity.
        """
        n, (fields, scalars) = self.system.form.size, self.system.split(u)
        rates = None if ut is None else self.system.split(ut)
        stencils = self.system.stencils(data, t, fields, scalars, rates, sparse=True)
        sources = dict(zip(self.floating, scalars[len(self.roles.rows) - n :], strict=True))
        each = self.system.residuals(stencils, sources)
        if self.system.surfaces:
            idle = zip(each, fields, data.mesh[IDLE], strict=False)
            each = [jnp.where(stencils.alive(j), a, b - c) for j, (a, b, c) in enumerate(idle)]
        rows = self.system.joined(each)
        numbers = jnp.array([stencils.number(root) for root in self.scalar_roots], float)
        if held is not None:
            kept, moved = self.inside_of(self.roles.evolving) > 0, u - held
            inside = kept[:n]
            if self.system.surfaces or self.system.closure.patched:
                obeys = [self.system.padded(j, self.system.obeys(stencils, j)) for j in range(n)]
                inside &= self.system.joined(obeys)
            for j in self.partly_massless:
                inside = inside.at[j].min(self._stores(data, t, held, j).ravel())
            return jnp.where(inside, moved[:n], rows), jnp.where(kept[n:, 0], moved[n:, 0], numbers)
        return rows, numbers

    def _stores(self, data: Data, t: Any, state: Array, j: int) -> Array:
        """Return where field j's equation holds its rate, for this state or one far from it."""
        system = self.system
        stored = joined([term for term in self.roles.terms(j) if "dt" in term.core.uses])
        data, t, state = lax.stop_gradient((data, t, state))

        def has_capacity(u: Array) -> Array:
            def term(rate: Array) -> Array:
                stencils = system.stencils(data, t, *system.split(u), system.split(rate))
                return stencils.weighed(j, stored, system.inside[j])

            return jax.jvp(term, (0 * u,), (jnp.zeros_like(u).at[j].set(1),))[1] != 0

        states = [state, (1 + GENERIC_VALUE) * state + GENERIC_VALUE][: 1 + self.traits.mass_varies]
        return system.padded(j, reduce(jnp.logical_or, map(has_capacity, states)))

    def residual(self, data: Data, t: Any, u: Array, ut: Any = None, held: Any = None) -> Array:
        rows, numbers = self._rows(data, t, u, ut, held)
        copies = u[len(rows) :, 1:] - u[len(rows) :, :1]
        return jnp.concatenate([rows, jnp.concatenate([numbers[:, None], copies], axis=1)])

    def jacobian(
        self, by: str, data: Data, t: Any, u: Array, ut: Any = None, held: Any = None
    ) -> Sparse:
        n, links, colours = self.system.form.size, data.mesh["links"], self._patterns[1][by]
        ut = jnp.zeros_like(u) if ut is None else ut
        at = u if by == "u" else ut

        def rows(moved: Array) -> tuple[Array, Array]:
            state, rate = (moved, ut) if by == "u" else (u, moved)
            return self._rows(data, t, state, rate, held)

        count, scalars = int(colours.max()) + 1, len(u) - n
        seeds = jnp.repeat(count + jnp.arange(scalars), u.shape[1])
        seeds = jnp.concatenate([links[f"colours by {by}"], seeds]).reshape(u.shape)
        change = jax.linearize(lambda moved: rows(moved)[0].ravel(), at)[1]
        found = lax.map(
            lambda colour: change((seeds == colour).astype(u.dtype)), jnp.arange(count + scalars)
        )
        sources = links[f"sources by {by}"]
        values = jnp.where(
            sources < 0, 0, jnp.take_along_axis(found, jnp.maximum(sources, 0), axis=0)
        )
        border = (
            jax.jacrev(lambda moved: rows(moved)[1])(at) if scalars else jnp.zeros((0, *u.shape))
        )
        across = border[:, :n].reshape(scalars, n * u.shape[1])
        sizes = jnp.maximum(jnp.abs(u).max(axis=1), 0 if data.sizes is None else data.sizes)
        for vector in map(np.array, self.roles.vectors):
            sizes = sizes.at[vector].set(sizes[vector].max())
        sizes = lax.stop_gradient(jnp.where(self.uncounted, jnp.inf, sizes)[:n])
        copies = jnp.asarray(by == "u", u.dtype)
        return Sparse(values, found[count:], across, border[:, n:, 0], copies, links, sizes)

    def inverses(self, *matrices: Any) -> list[Inverse]:
        turns = Turns()
        near = None if self.direct else partial(approximate_inverse, self.system, turns)
        free = [self.system.mask(j) & (j in self.floating) for j in range(self.system.form.size)]
        return [
            Inverse(one, turns, np.ravel(free) if self.floating else None, near) for one in matrices
        ]

    def factored(self, *matrices: Any, solver: str, once: bool = False) -> list[Factored]:
        return [a.of(b) for a, b in zip(self.inverses(*matrices), matrices, strict=True)]

    def in_use(self, data: Data, values: Array) -> Array:
        values = jnp.where(self.uncounted[:, None], 0, values)
        if self.system.surfaces is None or values.shape[-1] == 1:
            return values
        shares = self.system.filled_shares(data)
        whole = [jnp.ones(self.system.grid.points)] * (self.size - len(shares))
        return jnp.where(jnp.stack([*(a.ravel() for a in shares), *whole]) > _SLIVER, values, 0)

    def inside_of(self, rows: list[int]) -> Array:
        """Return a state of ones where these rows obey their own equations."""
        system, n = self.system, self.system.form.size
        fields = [
            system.padded(j, jnp.full(shape_of(system.inside[j]), float(j in rows)))
            for j in range(n)
        ]
        return system.joined(fields, [float(j in rows) for j in range(n, self.size)])

    def pseudo_mass(self, jacobian: Sparse) -> Sparse:
        """Return a mass under which a problem without t relaxes in a time of about 1."""
        n = self.system.form.size
        spread = [
            j for j in range(n) if any(use.row == j and use.axes for use in self.roles.held_by(j))
        ]
        diagonal = (
            jacobian.values[0]
            * self.inside_of(spread)[:n].ravel()
            / max(self.system.grid.intervals) ** 2
        )
        return (jacobian * 0.0).with_diagonal(diagonal)


def widest_front(system: BoxSystem) -> int:
    """Return the unknowns in the smallest plane, or line, that cuts the grid in two."""
    return math.prod(sorted(system.grid.shape)[:-1]) * system.form.size


def is_solved_directly(system: BoxSystem) -> bool:
    return len(system.grid.axes) == 2 or widest_front(system) <= _WIDEST_FRONT


def _holds_unknowns(root: Node) -> bool:
    """A cut's normal counts among the scalars, but is none."""
    return any(part.op in ("field", "scalar") for part in walk([root]))


def _is_linear(core: Any) -> bool:
    """Say whether a term is linear in the unknowns."""
    moving = [k for k, arg in enumerate(core.args) if _holds_unknowns(arg)]
    signs = ("*", *core.value) if core.op == "chain" else ("", "")
    if signs[1] in ("*", "/") and (len(moving) > 1 or any(signs[k] == "/" for k in moving)):
        return False
    linear = signs[1] in ("+", "-", "*", "/") or core.op in (
        "d",
        "dt",
        "neg",
        "at",
        "integral",
        "mean",
    )
    return not moving or (linear and all(_is_linear(core.args[k]) for k in moving))
