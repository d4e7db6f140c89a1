"""The record of which condition closes which equation, at one end of a line."""

from dataclasses import dataclass, field

import numpy as np

from .flux_conditions import FluxCondition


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
    rows: dict[int, int] = field(default_factory=dict)  # condition -> equation
    gives_flux: dict[int, FluxCondition] = field(default_factory=dict)  # by the flux's number
    fading: dict[int, int] = field(default_factory=dict)  # equation -> condition with q(t) = 0
    shares: dict[int, list[int]] = field(default_factory=dict)  # equation -> those it balances with
    joins: dict[int, int] = field(default_factory=dict)  # equation that shares -> its condition
    pointwise: set[int] = field(default_factory=set)  # equations that hold at the end itself
    markers: set[int] = field(default_factory=set)  # zero gradients at an outflow; dropped
    open: set[int] = field(default_factory=set)  # equations of waves that may enter unprompted
    unsure: list[int] = field(default_factory=list)  # conditions on waves that may be unstable
    rates: set[int] = field(default_factory=set)  # equations replaced by a condition's dt

    def holds(self, k: int) -> np.ndarray:
        return self.values[k] | self.slopes[k]
