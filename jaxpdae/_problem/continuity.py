"""Telling data that jump from data that are only typed piece by piece, such as a ramp."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph.nodes import AXES, FUNCTIONALS, Node, walk
from .._graph.operations import jumps
from .expressions import applied
from .setting import Setting

_INTERVALS = 2**16
"""Along the axis. A jump shows if it exceeds what the data change over some of these."""

_COARSENING = 16
"""Between two sets of samples. Steps of continuous data shrink by this factor, and jumps do not."""

_LINES = 9
"""Along each other axis."""

_ANY_VALUE = 0.7311
"""Of the unknowns. It is not round, so that no factor such as 1 - u hides a jump."""

_NUDGE = 1e-3
"""Each parameter is moved by about this share, as two that are equal by default may not stay so."""


def axes_of_jumps(root: Node) -> set[int]:
    """Return the axes along which the switches in an expression change."""
    switches = [p for p in walk([root]) if jumps(p) and not any(map(jumps, p.args))]
    parts = [part for part in walk(switches) if "x" in part.uses]
    tables = {0 for part in parts if part.op == "parameter"}
    return tables | {AXES.index(part.op) for part in parts if part.op in AXES}


def is_continuous(setting: Setting, data: Node, axis: int) -> bool:
    """Say whether samples show data to be continuous along an axis. If they show nothing, no."""
    if any(part.op in ("d", "dx", "dxx", "div", "dt") for part in walk([data])):
        return False
    leaves, tree = jax.tree.flatten(setting.parameters)
    nudged = tree.unflatten([a * (1 + _NUDGE * np.sin(k + 1)) for k, a in enumerate(leaves)])
    lines = (np.arange(_LINES) + 0.5) / _LINES
    places = {"t": setting.t[0] + (setting.t[1] - setting.t[0]) * np.roll(lines, 3)[None]}
    for a, (low, high) in enumerate(setting.spans):
        along = np.linspace(0, 1, _INTERVALS + 1)[:, None]
        places[AXES[a]] = low + (high - low) * (along if a == axis else lines[None])
    with jax.core.eval_context():
        values = np.broadcast_to(_sampled(data, places, nudged, {}), (_INTERVALS + 1, _LINES))
    fine, coarse = (np.abs(np.diff(values[::k], axis=0)).max() for k in (1, _COARSENING))
    return bool(fine < 2 * coarse / _COARSENING)


def _sampled(part: Node, places: dict[str, Any], params: Any, known: dict[Node, Any]) -> Any:
    if part.op in places:
        return jnp.asarray(places[part.op])
    if part.op in ("field", "scalar", *FUNCTIONALS):
        return _ANY_VALUE
    if part.op == "number":
        return part.value
    if part.op == "parameter":
        value = params[part.value]
        return value(places[value.axis]) if part.uses else value
    if part not in known:
        values = [_sampled(arg, places, params, known) for arg in part.args]
        known[part] = applied(part, values, params)
    return known[part]
