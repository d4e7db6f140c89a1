"""A consistent state on the general path."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._box.general import HELD, GeneralSystem
from ..._semidiscrete import Data
from ..._stepping.backward_euler import BackwardEuler, with_pace
from ..._stepping.newton import find_root

SETTLING = "settling step"
"""In the mesh: a step that is far shorter than anything that the grid can show."""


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
    unstated = not whole and any(use.row not in roles.box.initial for use in rates)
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
