"""Choosing the path and the method for a box."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._box.general import is_solved_directly
from ..._box.grid import Nodes
from ..._box.separable import Separable, Unsuited
from ..._box.sides import Closure
from ..._box.symbol import Rates, Unevenness, rates_of
from ..._box.system import BoxSystem
from ..._errors import ProblemError
from ..._semidiscrete import Traits
from ..._stepping.projected import STABLE_STEP
from ..options import Options
from ..switches import may_slide
from .sizes import can_be_factored

_MOST_EXPLICIT_STEPS = 10_000
"""That reactions may force on the fast path. The general one costs about as much as so many."""

_MOST_STEPS_OF_A_MIXTURE = {2: 2_000, 3: 20_000}
"""That diffusion may force on a flow of variable density, whose steps cost ten times as much; by
the number of axes."""

_MOST_UNEVEN = Unevenness(between_places=50, between_axes=64)
"""Up to about these, a solve in three dimensions takes no more iterations than are kept. The second
is a Poisson's ratio of 0.492."""


class Choice(NamedTuple):
    method: str
    explicit: bool
    leaks: tuple[Any, ...]
    settling: float  # see `general.SETTLING`
    cells: tuple[float, ...]  # see `damping.CELLS`
    direct: bool  # the matrices are factored, though they are large enough for iteration
    lacks_mass: bool  # some capacity was seen to be zero


def separable(system: BoxSystem) -> Separable | Unsuited:
    return separable_of(system.closure)


def separable_of(closure: Closure) -> Separable | Unsuited:
    cache = closure.roles.form.cache
    if "separable" not in cache:
        try:
            cache["separable"] = Separable(closure)
        except Unsuited as reason:
            cache["separable"] = reason
    return cache["separable"]


def rates_at(system: BoxSystem, params: Any, nodes: Nodes, span: tuple[float, float]) -> Rates:
    found = separable(system)
    parts = found.parts if isinstance(found, Separable) else []
    return rates_of(
        system, {j: one.decay for j, one in enumerate(parts) if one.decay}, params, nodes, span
    )


def ill_posed(system: BoxSystem, field: int) -> str:
    return (
        f"\"{system.roles.labels[field]}\" is ill-posed: '{system.form.fields[field]}' diffuses "
        "backwards, so short waves grow without bound. Check the sign of its second derivatives."
    )


def _general_method(system: BoxSystem, name: str, traits: Traits) -> str:
    roles, mass_varies = system.roles, traits.mass_varies
    if name == "auto" and traits.capacities:
        return "sdirk"
    reason = "time index 2" if roles.index == 2 else "a mass that varies" if mass_varies else None
    if name == "rodas5p" and reason:
        raise ProblemError(f"method 'rodas5p' is not valid for {reason}. Use 'radau' or 'auto'.")
    if name in ("auto", "splitting"):
        return "radau" if reason or roles.multipliers else "rodas5p"
    return name


def _drift_rate(system: BoxSystem, rates: Rates) -> float:
    """Return how fast a drift may be that comes to rest, and then only limits explicit steps.

    Across a step in a potential, which samples miss, it is about as fast as diffusion over a cell.
    """
    transports = system.transports.values()
    if any(one.may_be_steep for one in transports):
        return max(rates.convection, rates.diffusion)
    return rates.convection if any(one.fitted for one in transports) else 0.0


def _defeats_iteration(system: BoxSystem, rates: Rates) -> bool:
    """Say whether the models of `precondition.py` are far from the equations."""
    vibrates = any(system.roles.velocity(j) != j for one in system.roles.displacements for j in one)
    return vibrates or any(np.greater(rates.unevenness, _MOST_UNEVEN))


def _is_direct(system: BoxSystem, options: Options, every: list[Rates]) -> bool:
    if options.method == "splitting" or is_solved_directly(system):
        return False
    if options.linear_solver == "pivoted":
        return True
    defeats = any(_defeats_iteration(system, rates) for rates in every)
    return defeats and can_be_factored(system, options)


def choose(
    system: BoxSystem, options: Options, every: list[Rates], span: float, traits: Traits
) -> Choice:
    """`every` holds the rates for each set of parameters that the run must suit."""
    found, name = separable(system), options.method
    if name == "linearly-implicit" or (name == "sdirk" and not traits.capacities):
        raise ProblemError(
            f"method '{name}' is for one dimension. Use 'auto', 'splitting' or 'radau'."
        )
    if name == "splitting" and isinstance(found, Unsuited):
        raise ProblemError(
            f"method 'splitting' does not suit {system.form.source}: {found}. Use 'auto'."
        )
    fast = isinstance(found, Separable) and name in ("auto", "splitting") and not options.steady
    # A switch that holds the solution is as stiff as its ramp is narrow.
    fast &= (
        name == "splitting" or bool(options.dt) or not may_slide(system.form, system.box.defaults)
    )
    explicit, axes = True, len(system.grid.axes)
    for rates in every:
        stiff = (
            rates.reaction > 3 * rates.convection
            and rates.reaction * span > 3 * _MOST_EXPLICIT_STEPS
        )
        if axes == 2:  # in three, the general path's iteration is slower still
            stiff |= _drift_rate(system, rates) * span > 3 * _MOST_EXPLICIT_STEPS
        if options.dt:
            stiff = max(rates.reaction, rates.convection / 3) * options.dt > STABLE_STEP
            explicit &= rates.diffusion * options.dt < STABLE_STEP / 2
        else:
            explicit &= rates.diffusion <= max(
                3 * (rates.convection + rates.reaction), 100 / max(span, 1e-300)
            )
        if isinstance(found, Separable) and found.varies:
            steps = rates.diffusion * span / STABLE_STEP
            explicit |= found.only_explicit
            too_many = found.only_explicit and steps > _MOST_STEPS_OF_A_MIXTURE[axes]
            # Buoyancy speeds up a fluid at rest, so no fixed step is known to be stable.
            stiff |= too_many or bool(options.dt)
        fast &= name == "splitting" or not (stiff or rates.lacks_mass)
    rates, eps = every[0], float(jnp.finfo(jnp.result_type(float)).eps)
    fastest = max(
        rates.diffusion,
        rates.convection,
        min(rates.reaction, 1e12 / max(span, 1e-100)),
        100 / (span or 1),
    )
    method = "splitting" if fast else _general_method(system, name, traits)
    # The numbers are rounded, so that nearby parameters share a plan.
    return Choice(
        method,
        fast and explicit,
        tuple(rates.leaks.items()),
        10.0 ** round(math.log10(eps**0.25 / fastest)),
        tuple(np.exp2(np.round(2 * np.log2(rates.cells + 1e-30)) / 2).tolist()),
        _is_direct(system, options.but(method=method), every),
        any(one.lacks_mass for one in every),
    )
