"""Which device runs what, and whether a batch's members run one after another or together."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import jax

from .._errors import ProblemError
from .jax_internals import setting

_truly_a_cpu = ContextVar("truly a CPU", default=False)


def forced_together() -> bool:
    """JAXPDAE_TOGETHER=1 makes a CPU run what a GPU would, so that it can be tested."""
    return os.environ.get("JAXPDAE_TOGETHER") == "1" and not _truly_a_cpu.get()


@contextmanager
def without_forcing() -> Iterator[None]:
    """Have what is lowered for a CPU meanwhile be a CPU's own program."""
    token = _truly_a_cpu.set(True)
    try:
        yield
    finally:
        _truly_a_cpu.reset(token)


def chosen_device() -> Any:
    """Return the device, or the platform's name, that `jax.default_device` has set; or None."""
    return setting("jax_default_device")


def in_turn(platform: str | None = None) -> bool:
    """By default the platform is that of the default device."""
    device = platform or chosen_device() or jax.default_backend()
    return getattr(device, "platform", device) == "cpu" and not forced_together()


def default_solver(together: int = 1, platform: str | None = None) -> str:
    """Return the solver for so many members at a time on one device.

    On a GPU the sweep along the nodes takes hundreds of times the launches of cyclic reduction.
    What it saves in traffic makes up for that only with more members than the memory holds
    (`experiments/gpu_counts.py`). So it is chosen only from a threshold that the user sets.
    """
    threshold = os.environ.get("JAXPDAE_SWEEP_FROM")
    if threshold is not None and not threshold.isdigit():
        raise ProblemError(f"JAXPDAE_SWEEP_FROM: expected a whole number, not {threshold!r:.40}.")
    many = threshold is not None and together >= int(threshold)
    return "sweep" if many or in_turn(platform) else "cyclic"


def on_cpu_unless_placed(values: Any) -> AbstractContextManager[Any]:
    """Make the CPU the default device, for work that is too small to fill a GPU's launches.

    A user overrules that by `jax.default_device`, or by putting any of the `values` on a GPU.
    """
    if jax.default_backend() == "cpu" or chosen_device() is not None:
        return nullcontext()
    arrays = (a for a in jax.tree.leaves(values) if not isinstance(a, jax.core.Tracer))
    for array in (a for a in arrays if getattr(a, "committed", False)):
        if (device := next(iter(array.devices()))).platform != "cpu":
            return jax.default_device(device)
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return nullcontext()
