"""A consistent state on the general path."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._box.completion import (
    STATE_SO_FAR,
    StageEquations,
    stages_of,
    started_rows,
    with_conditions,
)
from ..._box.general import HELD, GeneralSystem
from ..._box.system import BoxSystem, structure_of
from ..._errors import quoted
from ..._problem.form import Form
from ..._semidiscrete import Data
from ..._stepping.backward_euler import BackwardEuler, with_pace
from ..._stepping.newton import find_root

SETTLING = "settling step"
"""In the mesh: a step that is far shorter than anything that the grid can show."""


def stated_start(system: BoxSystem, data: Data, t: Any) -> tuple[list[Array], list[Any]]:
    """Return the fields and scalars as given, and those evolving ones that follow from them."""
    roles, box = system.roles, system.box
    given = system.sampled(data, t, {**box.guess, **box.initial})
    if not (stages := stages_of(roles)):
        return given
    state = system.joined(*given)
    for stage in stages:
        held = (use for i in stage.equations for use in roles.held_by(i))
        for field in sorted({use.row for use in held if use.axes}):
            state = with_conditions(system, data, t, state, field)
        equations = StageEquations(system, stage)
        known, guess = data._replace(mesh=data.mesh | {STATE_SO_FAR: state}), equations.taken(state)
        state = equations.put(state, find_root(equations, known, t, guess, guess + 1, ""))
    return system.split(state)


def consistent(general: GeneralSystem, whole: bool) -> Callable[[Data, Any, Array], Array]:
    """Return (data, t, values) -> state. With `whole`, every value counts as given.

    Where each rate stands alone, the evolving rows are held and the others solved for. Otherwise
    three tiny implicit steps find what jumps at once, as a flow does that has a divergence, and
    the last two lead back to the start.
    """
    roles, equations = general.roles, BackwardEuler(general)
    rates = {use for root in general.system.roots for use in roles.uses(root) if use.rate}
    in_own = all(use.row == j for j in roles.rows for use in roles.held_by(j) if use.rate)
    in_conditions = any("dt" in rule.root.uses for rule in general.system.closure.rules.values())
    alone = in_own and not in_conditions and roles.index < 2 and not any(use.axes for use in rates)
    unstated = not whole and any(use.row not in started_rows(roles) for use in rates)
    steps = [0] if alone else [0, 1, 2, 3] if unstated and roles.index < 2 else [1, 2, 3]
    guessed = np.array([j not in roles.evolving for j in range(general.size)])[:, None]

    def solve(data: Data, t: Any, values: Array) -> Array:
        step, evolving = data.mesh[SETTLING], general.inside_of(roles.evolving)

        def advance(u: Array, k: Array) -> tuple[Array, Array]:
            held = data._replace(mesh=data.mesh | {HELD: (evolving * (k == 0), values)})
            paced = with_pace(held, jnp.where(k == 0, 0, 1 / step))
            u = find_root(equations, paced, t + k * step, u, u + guessed, "", noisy=True)
            return u, u

        states = lax.scan(advance, values, jnp.array(steps, values.dtype))[1]
        return states[-1] if alone else states[-2] - 2 * (states[-1] - states[-2])

    return jax.jit(solve, inline=True)


def complaints_of(form: Form, continued: bool = False) -> list[str]:
    """Return what keeps a problem from being solved on any grid."""
    closure = structure_of(form)
    roles, names = closure.roles, (*form.fields, *form.scalars.names)
    if roles.index > 2:
        return [
            "equations: the time index is 3 or higher, or an unknown is determined by no equation. "
            "Differentiate a constraint by t yourself, and check that none repeats the others."
        ]
    found = ["[boundary] " + text for text in closure.complaints]
    missing = [names[j] for j in roles.evolving if j not in started_rows(roles)]
    if missing and not continued:
        found.append(
            f"[initial]: {quoted(missing)} must be given, as it stands under dt. Another start can "
            "take its place only through an equation that holds it without a derivative."
        )
    return found
