"""Telling data that jump from data that are only typed piece by piece, such as a ramp."""

import jax
import numpy as np

from .._graph.canonical import Canonical, variables_of
from .._graph.features import Features
from .._graph.nodes import AXES, COORDINATES, TIME, Node, walk
from .._graph.operations import GENERIC_VALUE, jumps
from .setting import Setting

_LINES = 9
"""Along which the data are followed, each at another place across the axis and another time."""


_NUDGE = 1e-3
"""Each parameter is moved by about this share, as two that are equal by default may not stay so."""


def axes_of_jumps(root: Node) -> set[int]:
    """Return the axes along which the switches in an expression change."""
    switches = [p for p in walk([root]) if jumps(p) and not any(map(jumps, p.args))]
    parts = [part for part in walk(switches) if "x" in part.uses]
    tables = {0 for part in parts if part.op == "parameter"}
    return tables | {AXES.index(part.op) for part in parts if part.op in AXES}


def is_continuous(setting: Setting, data: Node, axis: int) -> bool:
    """Say whether data pass their switches along an axis without a jump; if in doubt, no."""
    if any(part.op in ("d", "dx", "dxx", "div", "dt") for part in walk([data])):
        return False
    leaves, tree = jax.tree.flatten(setting.parameters)
    nudged = [
        a * (1 + _NUDGE * np.sin(k + 1)) if np.result_type(a).kind == "f" else a
        for k, a in enumerate(leaves)
    ]
    graph, along, lines = Canonical(), COORDINATES[AXES[axis]], (np.arange(_LINES) + 0.5) / _LINES
    root = graph.of(data)
    others = dict.fromkeys(variables_of(root), np.full(_LINES, GENERIC_VALUE))
    others[TIME] = setting.t[0] + (setting.t[1] - setting.t[0]) * np.roll(lines, 3)
    for name, (low, high) in zip(AXES, setting.spans, strict=False):
        others[COORDINATES[name]] = low + (high - low) * lines
    del others[along]
    probed = [graph.substituted(root, {v: a[k] for v, a in others.items()}) for k in range(_LINES)]
    features, params = Features(graph, along, probed), jax.tree.unflatten(tree, nudged)
    found = features.survey(params, [root], others, setting.spans[axis])
    if not len(found.places):
        if variables_of(root) == (along,) and not features.finder.moves:
            return True
        # The switch may come in from outside.
        found = features.survey(params, [root], others, None)
    return bool(found.complete and len(found.places) and not found.values.is_jump.any())
