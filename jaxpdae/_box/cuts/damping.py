"""Damping the shortest waves beside a cut, in equations that have no damping of their own.

The stencils at an edge are not symmetric, so an undamped wave of a few cells' length may gain a
little energy from each reflection. A viscosity of the order of a cell, in a band of a few cells,
takes more than that. Its effect on a resolved wave is of second order, and it conserves.
"""

from ..._graph.nodes import Node, node, unknown_node
from ..._graph.terms import sum_of
from ..._problem.vectors import along_axis
from ..sides import Closure
from ..transport import mass_of

CELLS = "cells crossed in a unit of time"
"""In the mesh, for each field. It is zero for one that diffuses."""

DAMPING = 0.07
"""The viscosity, in cells' widths times the waves' speed. On discs 0.05 stops all growth."""


def with_damping(closure: Closure, j: int, root: Node) -> Node:
    """Return field j's equation with that viscosity, if it is the one that a wave's is put in."""
    roles = closure.roles
    flows = [u for u, _ in roles.partners(j) if any(u in flow for flow in closure.cuts.flows)]
    rings = j in roles.form.rates.values() and root.order > 1
    rings |= all(roles.locations[j]) and bool(flows) and {j, *flows} <= set(roles.evolving)
    if not (roles.box.cuts and rings and (mass := mass_of(roles.equations[j], j))):
        return root
    slopes = (along_axis(unknown_node("field", j), axis) for axis in roles.box.axes)
    fluxes = (node("damping", mass, slope) for slope in slopes)
    curved = bool(roles.form.power)
    return sum_of([root, *(along_axis(f, a, curved and a == 0) for a, f in enumerate(fluxes))])
