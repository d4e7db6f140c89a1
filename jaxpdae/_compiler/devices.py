"""Whether the members of a batch run one after another, as suits a CPU, or together."""

import os

import jax

from .._errors import ProblemError

_SWEEP_FROM = 4096


def forced_together() -> bool:
    """JAXPDAE_TOGETHER=1 makes a CPU run what a GPU would, so that it can be tested."""
    return os.environ.get("JAXPDAE_TOGETHER") == "1"


def in_turn(platform: str | None = None) -> bool:
    return (platform or jax.default_backend()) == "cpu" and not forced_together()


def default_solver(together: int = 1, platform: str | None = None) -> str:
    """On a GPU a sweep along the nodes pays only when many members fill each launch."""
    threshold = os.environ.get("JAXPDAE_SWEEP_FROM", str(_SWEEP_FROM))
    if not threshold.isdigit():
        raise ProblemError(f"JAXPDAE_SWEEP_FROM: expected a whole number, not {threshold!r:.40}.")
    return "sweep" if in_turn(platform) or together >= int(threshold) else "cyclic"
