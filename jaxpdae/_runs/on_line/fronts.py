"""The check for a switch's front in the half cell at an end of a line."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._graph.nodes import walk
from ..._graph.switches import jumps_of
from ..._problem.form import Form
from ..._semidiscrete import Data
from ..switches import Follower, Read, Watched, watched_in


def spread_in_cells(form: Form, defaults: Any) -> list[Watched]:
    """Return a line's switches whose fronts have ramps: in equations, and in outputs' integrals."""
    if not form.graph.may_jump:
        return []
    graph = form.graph.canonical
    outputs = walk([graph.of(root) for root in form.graph.stated.outputs])
    integrands = [part.args[0] for part in outputs if part.op in ("integral", "mean")]
    with jax.core.eval_context():
        jumps = [j for root in integrands for j in jumps_of(graph, root, defaults, False)]
        jumps += [w.jump for w in watched_in(form, defaults, "") if w.has_ramp and not w.side]
    along_x = (j for j in jumps if "field" in j.signal.uses and "dt" not in j.signal.uses)
    return [Watched(jump, None, True) for jump in {j.test: j for j in along_x}.values()]


def front_at_a_wall(
    form: Form, read: Read, watched: list[Watched], data: Data, t: Array, u: Array
) -> Array:
    """Return a score and a place: if it is 1, a front lies between a line's end and the next node.

    The ramps of the nodes on its two sides give a front its weight, but an end node's is not spread
    over a cell. An end that sits on the switch itself, as u = 0 does for `u > 0`, has no front.
    """
    follower, found = Follower(form, read, lambda: watched, False), jnp.zeros(2, bool)
    for one in watched:
        at = follower.position(one, data, t, u)
        parts = jnp.broadcast_arrays(at.from_centre, at.margin, at.branch, u[0])[:3]
        gap, margin, branch = (a.reshape(-1, a.shape[-1]) for a in parts)
        sits, ends, beside = jnp.abs(gap) <= 2 * margin, np.array([0, -1]), np.array([1, -2])
        parted = (branch[:, ends] != branch[:, beside]) | sits[:, beside]
        found |= (parted & ~sits[:, ends]).any(axis=0)
    return jnp.stack([found.any().astype(u.dtype), jnp.where(found[0], *form.x)])
