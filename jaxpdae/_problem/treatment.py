"""What a scheme does with each switch on the unknowns, which a run must know to follow it."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from .._graph.canonical import Canonical
from .._graph.nodes import Node
from .._graph.switches import Jump
from .vectors import Side


class Site(NamedTuple):
    """A canonical expression that is evaluated point by point."""

    root: Node
    side: Side | None  # where it holds, if it is part of a condition
    holder: Node | None  # the derivative or the functional that it stands under


class Treatment(Enum):
    SHARP = auto()
    """It stays a step, so a derivative is lost if any point crosses it."""
    INTEGRATED = auto()
    """The scheme integrates across it, so a run need not watch it."""
    RAMP = auto()
    """It becomes a ramp; see `_graph/ramps.py`."""
    HOLDING_RAMP = auto()
    """The same, and it is taken to push the solution back onto itself."""


Treat = Callable[[Canonical, Site, Jump], Treatment]


def ramps_on_all_values(graph: Canonical, site: Site, jump: Jump) -> Treatment:
    """For a scheme that evaluates the graph itself. A switch on a rate has no ramp.

    The sign of a condition's push is not known, so it is taken to hold.
    """
    if "dt" in jump.signal.uses:
        return Treatment.SHARP
    return Treatment.HOLDING_RAMP if site.side else Treatment.RAMP
