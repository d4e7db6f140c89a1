"""The methods by name, and which suits a system."""

from .._errors import ProblemError
from .._semidiscrete import Semidiscrete
from .linearly_implicit import LINEARLY_IMPLICIT
from .radau import RADAU
from .rodas import RODAS5P
from .sdirk import SDIRK
from .splitting import SPLITTING

METHODS = {
    "splitting": SPLITTING,
    "linearly-implicit": LINEARLY_IMPLICIT,
    "rodas5p": RODAS5P,
    "radau": RADAU,
    "sdirk": SDIRK,
}


def choose_method(system: Semidiscrete, name: str) -> str:
    """Resolve "auto", and refuse a method that would be wrong for the system."""
    if system.traits.index > 2:
        raise ProblemError(
            f"{system.traits.source}: the time index is 3 or higher, or the equations are "
            "dependent. No method here is reliable for that. Differentiate a constraint by t "
            "yourself to lower the index, and check that no equation repeats the others."
        )
    reason = None
    if system.traits.index == 2:
        reason = "time index 2"
    elif system.traits.mass_varies and name != "splitting":
        reason = "a mass matrix that depends on t or on the fields"
    stores = system.traits.saturates or system.traits.capacities
    if name == "auto" and system.traits.index < 2 and stores:
        return "sdirk"
    if name == "sdirk" and system.traits.index == 2:
        raise ProblemError("method 'sdirk' is not valid for time index 2. Use 'radau' or 'auto'.")
    if name == "auto":
        return "radau" if reason else "rodas5p"
    if reason and name in ("rodas5p", "splitting"):
        raise ProblemError(f"method '{name}' is not valid for {reason}. Use 'radau' or 'auto'.")
    return name
