"""What a problem needs: equation types, conditions at each end, and signs of ill-posedness."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ...._errors import quoted
from ...._problem.form import SIDES
from ...._semidiscrete import Data
from ...._space.grid import make_mesh
from ...._space.inflow import wave_counts
from ...._space.symbol import Symbol, symbols
from ...._space.system import System
from ...naming import Naming, naming_for
from ...report import Conditions
from .state import State


def equation_types(system: System) -> list[str]:
    structure, types = system.structure, []
    for i, differential in enumerate(structure.differential):
        order = structure.order[i].max()
        if i < system.form.declared and (special := _type_with_helpers(system, i)):
            types.append(special)
        elif not differential:
            types.append("elliptic" if structure.needs(i) == 2 else "algebraic")
        elif order == 2 or (structure.needs(i) == 1 and not _carries_waves(system, i)):
            types.append("parabolic")
        else:
            types.append("hyperbolic" if _carries_waves(system, i) else "ordinary")
    return types


def _type_with_helpers(system: System, i: int) -> str | None:
    """Name the kinds of equation that need helpers, whose own rows would suggest another kind."""
    form, structure = system.form, system.structure
    own, lead = (form.fields[j[i]] for j in (structure.own, structure.lead))
    of_high_order = structure.lead[i] >= form.declared and lead.startswith(("dx", "div"))
    if own.startswith("dt(") and structure.needs(i):
        if not structure.differential[i]:
            return "pseudo-parabolic"
        return "dispersive" if of_high_order else "hyperbolic"
    return "dispersive" if of_high_order and structure.needs(i) == 1 else None


def _carries_waves(system: System, i: int) -> bool:
    return any(i in group.rows for group in system.structure.waves()) and not any(
        not system.structure.differential[k]
        and not system.structure.is_ode_in_x(k)
        and system.structure.needs(k) == 1
        and system.structure.lead[k] == system.structure.own[i]
        for k in range(system.size)
    )


def count_conditions(
    system: System, params: Any, state: State
) -> tuple[dict[str, Conditions], list[str]]:
    """Return the count for each side, and what is wrong with the conditions."""
    form, structure, closure = system.form, system.structure, system.closure
    if form.periodic:
        return {side: Conditions(0, 0, 0) for side in SIDES}, []
    by_waves = {i for group in closure.hyperbolic for i in group.rows}
    end_of = naming_for(form, (state.x,)).end
    tally = defaultdict[str, Any](lambda: np.zeros(3, int))  # in the order of `Conditions`
    for side, end in enumerate(closure.ends):
        for i in range(form.size):
            needs = 0 if i in by_waves else structure.needs(i)
            tally[end_of(side, structure.own[i])][:2] += needs == 2 and not end.origin, needs > 0
        for k in range(len(form.boundary[side].labels)):
            tally[end_of(side, int(np.argmax(end.holds(k))))][2] += 1
    complaints = list(closure.complaints)
    data = Data(params, make_mesh(form, state.x))
    scalars = state.scalars_or_generic(form, params)
    whole = np.vstack([state.u.T, np.outer(scalars, np.ones(len(state.x)))])
    for group, side, fewest, given, most in wave_counts(system, data, state.t, whole):
        tally[end_of(side, group.fields[0])][:2] += int(fewest), int(most)
        key = form.end_of(side, group.fields[0])
        names = quoted(form.fields[j] for j in group.fields)
        if not fewest <= given <= most:
            cure = "Add one to" if given < fewest else "Remove the surplus from"
            complaints.append(
                f"{int(fewest)} wave(s) of {names} enter on the {key}, but {given} "
                f"condition(s) are given there. {cure} '{key}'."
            )
    return {name: Conditions(*counts.tolist()) for name, counts in tally.items()}, complaints


def corner_mismatches(system: System, params: Any, state: State) -> list[str]:
    """Find boundary equations that the stated initial values do not satisfy."""
    form = system.original
    values = np.where(np.isnan(state.stated), state.u, state.stated)
    jets = State(state.t, state.x, values, True, values).jets()
    _, *ends = symbols(form, params, state.t, state.x[[0, -1]], jets[[0, -1]], state.scalars)
    size, h = np.abs(jets).max(axis=0), np.diff(state.x)[[0, -1]]
    found = []
    for side, symbol in enumerate(end.at(side) for side, end in enumerate(ends)):
        # Slopes come from differences, so they are only as good as the grid.
        slack = 1e-6 * np.abs(symbol.D) @ size[0] + np.abs(symbol.C) @ (
            1e-6 * size[2] + h[side] * size[3]
        )
        for k in np.flatnonzero(np.abs(symbol.residual) > slack + 1e-300).tolist():
            which = "" if form.layout else f"{SIDES[side]} "
            found.append(
                f"the initial values miss the {which}condition "
                f'"{form.boundary[side].labels[k]}" '
                f"by {abs(symbol.residual[k]):.3g}. The condition wins, and a thin layer forms."
            )
    return found


def ill_posed(
    system: System, diffusion: bool, x: float, rows: Sequence[int], naming: Naming
) -> str:
    form, own = system.form, system.structure.own
    names = [form.fields[own[i]] for i in rows]
    cause, order = (
        ("backward diffusion", "second") if diffusion else ("complex wave speeds", "first")
    )
    return (
        f"{cause} near {naming.place([x], own[rows[0]])} in {quoted(names)}: short waves grow "
        f"without bound, so the problem is ill-posed. Check the signs of the {order}-derivative "
        f"terms, such as d{'xx' if diffusion else 'x'}({names[0]}), in "
        f"{', '.join(map(form.describe, rows))}."
    )


def growth_warnings(system: System, x: np.ndarray, symbol: Symbol, naming: Naming) -> list[str]:
    """Look for modes that grow faster the shorter they are."""
    form = system.form
    length, duration = form.x[1] - form.x[0], form.t[1] - form.t[0]
    for k in range(0, len(x), max(1, len(x) // 20)):
        at, rates = symbol.at(k), []
        for wave in (1e3 / length, 1e4 / length):
            spatial = at.spatial(1j * wave)  # type: ignore[arg-type]
            rows = 1 / np.maximum(np.abs(spatial).max(axis=1) + np.abs(at.A).max(axis=1), 1e-300)
            values = scipy.linalg.eigvals(-spatial * rows[:, None], at.A * rows[:, None])
            values = values[np.argsort(np.abs(values))[: system.structure.differential.sum()]]
            real = np.where(
                np.isfinite(values) & (values.real > 1e-6 * np.abs(values)), values.real, 0
            )
            rates.append(real.max(initial=0.0))
        if rates[1] > 5 * rates[0] > 0 and rates[1] * duration > 1 and system.index < 2:
            second = rates[1] > 50 * rates[0]
            rows_at = [
                i
                for i in range(form.size)
                if system.structure.differential[i]
                and system.structure.order[i].max() >= 1 + second
            ]
            own = system.structure.own
            suspects = [i for i in rows_at if at.A[i, own[i]] * at.B[i, own[i]] > 0] or rows_at
            if not rows_at:
                continue
            return [ill_posed(system, second, x[k], suspects, naming)]
    return []


def floating_fields(system: System, symbol: Symbol) -> list[str]:
    """Find constraint fields that no constraint or condition pins down."""
    form, structure = system.form, system.structure
    found: list[str] = []
    if form.scalars.names or form.has_inner_axes:  # which may fix them
        return found
    for i in np.flatnonzero(~structure.differential).tolist():
        j = structure.own[i]
        pinned = any(end.values[:, j].any() for end in system.closure.ends)
        if (
            structure.order[i, j] > 0
            and not pinned
            and not symbol.D[:, ~structure.differential, j].any()
        ):
            if not structure.mass[:, j].any():
                found.append(
                    f"'{form.fields[j]}' is fixed only up to a constant by {form.describe(i)}. "
                    "Prescribe its value at one end."
                )
    return found
