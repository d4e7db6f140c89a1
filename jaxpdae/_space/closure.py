"""Which equation each boundary condition stands in for, and what is missing or surplus."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg

from .._errors import quoted
from .._linalg.graphs import best_matching, reachable
from .._problem.dependence import pattern
from .._problem.form import SIDES
from .structure import Structure, Waves


@dataclass
class End:
    """How one end is closed. Keys are equations, and conditions are counted within the side."""

    values: np.ndarray  # (conditions, fields): the condition holds the field
    slopes: np.ndarray  # (conditions, fields): it holds the field's dx
    replaces: dict[int, int] = field(default_factory=dict)  # equation -> condition
    gives_slope: dict[int, int] = field(default_factory=dict)  # field -> condition
    served: set[int] = field(default_factory=set)  # equations that have their condition
    outgoing: dict[int, np.ndarray] = field(default_factory=dict)  # equation -> mix of equations
    origin: bool = False

    def holds(self, k: int) -> np.ndarray:
        return self.values[k] | self.slopes[k]


@dataclass
class Closure:
    ends: tuple[End, End]
    hyperbolic: list[Waves]  # groups whose conditions are counted by their characteristics
    complaints: list[str]


def find_closure(structure: Structure, params: Any, paper_setting: bool) -> Closure:
    """With `paper_setting`, a value for every field at both ends is accepted as it stands."""
    form, n = structure.form, structure.form.size
    found = [pattern(side.residual, form.zero_point(), params)[0] for side in form.boundary]
    left, right = ends = tuple(End(p.u.reshape(-1, n), p.ux.reshape(-1, n)) for p in found)
    left.origin = form.power > 0 and form.x[0] == 0
    if form.periodic:
        return Closure((left, right), [], [])
    if paper_setting and all(_prescribes_all(end) for end in ends):
        for end in ends:
            end.replaces = {
                i: int(np.argmax(end.values[:, j])) for i, j in enumerate(structure.own)
            }
            end.served = set(range(n))
        return Closure((left, right), [], [])

    hyperbolic = [
        group
        for group in structure.waves(first_order_only=True)
        if all(structure.lead[i] in group.fields for i in group.rows)
    ]
    closure = Closure((left, right), hyperbolic, [])
    _assign(structure, closure)
    _count(structure, closure)
    for side, end in enumerate(ends):
        for group in hyperbolic:
            _keep_outgoing(structure, group, side, end)
    return closure


def _prescribes_all(end: End) -> bool:
    one_each = (end.values.sum(axis=0) == 1).all() and (end.values.sum(axis=1) == 1).all()
    return bool(one_each and not end.slopes.any())


def _assign(structure: Structure, closure: Closure) -> None:
    form, own, lead = structure.form, structure.own, structure.lead
    places: list[tuple[int, tuple[int, ...]]] = []
    for i in (i for i in range(form.size) if structure.needs(i)):
        places += [(i, (0, 1))] if structure.is_ode_in_x(i) else [(i, (0,)), (i, (1,))]
    given = [(side, k) for side, end in enumerate(closure.ends) for k in range(len(end.values))]
    linked = reachable(((structure.order >= 0) | structure.mass)[:, list(own)])
    linked &= linked.T

    weight = np.full((len(given), len(places)), -np.inf)
    for c, (side, k) in enumerate(given):
        end = closure.ends[side]
        holds = end.holds(k)
        for p, (i, sides) in enumerate(places):
            if side in sides and holds[list(own)][linked[i]].any():
                second = structure.needs(i) == 2
                direct = (holds[lead[i]], holds[own[i]])[:: 1 if second else -1]
                weight[c, p] = max(100 * direct[0], 90 * direct[1]) + 10 * second
                weight[c, p] += 5 * (len(sides) == 2) + 30 * (second and end.slopes[k, lead[i]])
                # At the origin a second-order equation needs no condition.
                weight[c, p] -= 20 * (second and end.origin and not end.slopes[k].any())
    pairs = best_matching(weight)
    for c, (side, k) in enumerate(given):
        end = closure.ends[side]
        if c not in pairs:
            names = quoted(np.array(form.fields)[end.holds(k)])
            closure.complaints.append(
                f'the {SIDES[side]} condition "{form.boundary[side].labels[k]}" on {names} is '
                f"surplus: no equation is left that needs one there. "
                f"Remove it from '{SIDES[side]}'."
            )
            continue
        i = places[pairs[c]][0]
        end.served.add(i)
        options = [j for j in (lead[i], *range(form.size)) if j not in end.gives_slope]
        options = [j for j in options if end.slopes[k, j] and structure.order[i, j] == 2]
        if options and structure.needs(i) == 2:
            end.gives_slope[options[0]] = k
        else:
            end.replaces[i] = k


def _count(structure: Structure, closure: Closure) -> None:
    form, ends = structure.form, closure.ends
    counted = {i for group in closure.hyperbolic for i in group.rows}
    flexible = []
    for i in range(form.size):
        name, have = form.fields[structure.lead[i]], [i in end.served for end in ends]
        if structure.needs(i) == 2:
            for side in (s for s in (0, 1) if not have[s] and not ends[s].origin):
                closure.complaints.append(
                    f"'{name}' has a second derivative in {form.describe(i)} and needs a "
                    f"condition at each end, but has none on the {SIDES[side]}. "
                    f"Add one to '{SIDES[side]}'."
                )
        elif structure.needs(i) and structure.is_ode_in_x(i):
            if not any(have):
                closure.complaints.append(
                    f"'{name}' has a first derivative in {form.describe(i)} and needs one "
                    "condition, but has none. Add one to 'left' or 'right'."
                )
        elif structure.needs(i) and i not in counted:
            flexible.append(i)
    counts = [sum(i in end.served for i in flexible) for end in ends]
    optional = ends[0].origin and not counts[0]
    if not len(flexible) - optional <= sum(counts) <= len(flexible):
        names = quoted(form.fields[structure.lead[i]] for i in flexible)
        cure = "Remove the surplus" if sum(counts) > len(flexible) else "Add what is missing"
        closure.complaints.append(
            f"the first-order equations for {names} need {len(flexible)} condition(s) in all, but "
            f"have {counts[0]} on the left and {counts[1]} on the right. {cure}."
        )


def characteristics(
    mass: np.ndarray, convection: np.ndarray, differential: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return wave speeds, and for each the mix of differential rows that carries it.

    For rows that are not `differential`, `mass` holds the gradient of a pointwise constraint.
    """
    free = scipy.linalg.null_space(mass[~differential]) if not differential.all() else None
    a, c = mass[differential], convection[differential]
    a, c = (a, c) if free is None else (a @ free, c @ free)
    speeds, vectors = np.linalg.eig(np.linalg.solve(a.T, c.T))
    return speeds, vectors.T


def _keep_outgoing(structure: Structure, group: Waves, side: int, end: End) -> None:
    """Beside the conditions keep the outgoing waves; an arbitrary choice of rows is unstable."""
    moving = [i for i in group.rows if structure.differential[i]]
    kept = [i for i in moving if i not in end.replaces]
    if not 0 < len(kept) < len(moving):
        return
    symbol, block = structure.samples.equations.at(side - 2), np.ix_(group.rows, group.fields)
    differential = structure.differential[list(group.rows)]
    mass = np.where(differential[:, None], symbol.A[block], symbol.D[block])
    try:
        speeds, mixes = characteristics(mass, symbol.C[block], differential)
    except np.linalg.LinAlgError:
        return
    outward = np.argsort(speeds.real if side == 0 else -speeds.real)[: len(kept)]
    if np.any(speeds.imag) or np.linalg.matrix_rank(mixes[outward]) < len(kept):
        return
    for i, mix in zip(kept, mixes[outward].real, strict=True):
        end.outgoing[i] = np.zeros(structure.form.size)
        end.outgoing[i][moving] = mix
