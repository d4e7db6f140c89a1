"""The options of `solve`: their defaults, and what is wrong with them."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ProblemError, unknown
from .._linalg.solver import SOLVERS
from .._problem.problem import Problem
from .._stepping.methods import METHODS
from .diagnostics import caller_level


@dataclass(frozen=True, eq=False)
class Options:
    """The options of `solve`, whose docstring explains them. None stands for "not given"."""

    grid: Any = None
    times: Any = None
    method: Any = None
    dt: Any = None
    rtol: Any = None
    atol: Any = None
    convection: Any = None
    breaks: Any = None
    event: Any = None
    initial: Any = None
    max_steps: Any = None
    linear_solver: Any = None
    order: Any = None
    tol: Any = None
    estimate: Any = None
    steady: Any = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any], place: str = "") -> "Options":
        names = vars(cls())
        for key in (key for key in keywords if key not in names):
            raise ProblemError(place + unknown("option", key, names))
        return cls(**keywords)

    def but(self, **changes: Any) -> "Options":
        return replace(self, **changes)

    @property
    def stated(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


DEFAULTS = Options(
    times=51,
    method="auto",
    convection="auto",
    breaks=(),
    max_steps=100_000,
    linear_solver="auto",
    estimate=False,
    steady=False,
)
ORDERS = (2, 4, 6)
MAX_OUTPUT = 500_000_000
"""Numbers in the frames of one run."""

MAX_FIXED_STEPS = 1_000_000_000

_warned: list[bool] = []


def in_double() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def tightest_rtol() -> float:
    """Return the rtol below which rounding errors gain more than shorter steps save."""
    return 100 * float(jnp.finfo(jnp.result_type(float)).eps)


def merged(problem: Problem, given: Options) -> Options:
    """Return the defaults, overridden by the problem's own and then by those given."""
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"expected a jaxpdae.Problem, not {problem!r:.40}. Use jaxpdae.load for a name or path."
        )
    if not in_double() and not _warned:
        _warned.append(True)
        warnings.warn(
            "jaxpdae is running in float32, with loose tolerances. For float64 run first: "
            'jax.config.update("jax_enable_x64", True)',
            stacklevel=caller_level(),
        )
    own = Options.of(problem.options, f"{problem._form.source}, [solve]: ")
    options = DEFAULTS.but(**own.stated | given.stated)
    for key, value, choices in (
        ("method", options.method, ("auto", *METHODS)),
        ("linear_solver", options.linear_solver, SOLVERS),
    ):
        if not isinstance(value, str) or value not in choices:
            raise ProblemError(unknown(key, value, choices))
    options = options.but(
        dt=None if options.dt is None else positive("dt", options.dt),
        rtol=None if options.rtol is None else positive("rtol", options.rtol),
        max_steps=positive("max_steps", options.max_steps),
    )
    if options.max_steps % 1 or options.max_steps > MAX_FIXED_STEPS:
        raise ProblemError(f"max_steps: expected a whole number up to {MAX_FIXED_STEPS:,}.")
    least = 10 * float(jnp.finfo(jnp.result_type(float)).eps)
    if options.rtol is not None and not least <= options.rtol < 1:
        raise ProblemError(f"rtol: {options.rtol:g} is out of reach. Choose from {least:.0e} to 1.")
    if isinstance(options.order, bool) or options.order not in (None, *ORDERS):
        raise ProblemError(f"order: expected 2, 4 or 6, not {options.order!r:.40}.")
    for key, value in (("estimate", options.estimate), ("steady", options.steady)):
        if not isinstance(value, bool | np.bool_):
            raise ProblemError(f"{key}: expected true or false, not {value!r:.40}.")
    if options.steady or problem._form.timeless:
        options = _for_a_steady_state(problem, options, given)
    return options.but(tol=_tol(options, given))


def _for_a_steady_state(problem: Problem, options: Options, given: Options) -> Options:
    """A problem's own times, steps and event belong to its evolution, and give way."""
    paper = options.method in ("splitting", "linearly-implicit")
    unfit: list[str] = [key for key in ("times", "dt", "event") if key in given.stated]
    unfit += ["method"] * (paper and given.method is not None)
    unfit += ["initial"] * (problem._form.timeless and options.initial is not None)
    if unfit:
        raise ProblemError(
            f"{unfit[0]}: a steady state is one frame, found by adaptive steps from the problem's "
            f"own start or guess. Leave out '{unfit[0]}'."
        )
    method = "auto" if paper else options.method
    return options.but(steady=True, times=[problem._form.t[1]], dt=None, event=None, method=method)


def _tol(options: Options, given: Options) -> float | None:
    """A problem's own `tol` gives way to a caller who settles the steps."""
    settled = given.rtol is not None or given.dt is not None
    if options.tol is None or (settled and given.tol is None):
        return None
    tol, least = (
        positive("tol", options.tol),
        1000 * float(jnp.finfo(jnp.result_type(float)).eps),
    )
    if tol >= 1:
        raise ProblemError(f"tol: it is a share of each field's size, so {tol:g} must be below 1.")
    if tol < least:
        raise ProblemError(
            f"tol: {tol:g} is below what rounding allows. Choose {least:.1e} or more"
            + ("." if in_double() else ", or use float64.")
        )
    if options.dt or options.method in ("splitting", "linearly-implicit"):
        raise ProblemError("tol: it chooses the steps, so it needs an adaptive method and no dt.")
    return tol


def positive(name: str, value: Any) -> float:
    if isinstance(value, jax.core.Tracer):
        raise ProblemError(f"{name}: it sets the shape of the run, so it cannot be traced.")
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ProblemError(f"{name}: expected a positive, finite number, not {value!r:.40}.")
    return number


def absolute_tolerance(fields: tuple[str, ...], atol: Any) -> np.ndarray:
    """Return one value a field; zero stands for one that is set from the initial state."""
    if atol is None:
        return np.zeros(len(fields))
    if isinstance(atol, Mapping):
        for name in (name for name in atol if name not in fields):
            raise ProblemError(f"atol: {unknown('field', name, fields)}")
        return np.array([positive("atol", atol[n]) if n in atol else 0.0 for n in fields])
    return np.full(len(fields), positive("atol", atol))


def output_times(times: Any, start: float, end: float, open_ended: bool) -> np.ndarray:
    """An integer is a number of evenly spaced frames."""
    if isinstance(times, int | np.integer) and not isinstance(times, bool):
        if not 2 <= times <= MAX_OUTPUT // 50:
            raise ProblemError(
                f"times: an integer counts frames, from 2 to {MAX_OUTPUT // 50:,}. "
                f"For one time write [{times}]."
            )
        if start >= end:
            raise ProblemError(f"times: the run starts at the end, t = {end:g}. Give later times.")
        return np.linspace(start, end, times)
    try:
        found = np.atleast_1d(np.array(times, dtype=float))
    except (TypeError, ValueError, OverflowError):
        raise ProblemError("times: expected a list of numbers, not traced by JAX.") from None
    if found.ndim != 1 or not len(found) or not np.isfinite(found).all():
        raise ProblemError("times: expected one row of finite numbers.")
    if not np.all(found[1:] > found[:-1]):
        raise ProblemError("times: they must increase. Sort them, and drop repeats.")
    slack = (1e-12 if in_double() else 1e-6) * max(abs(start), abs(end))
    if found[0] < start - slack or (found[-1] > end + slack and not open_ended):
        raise ProblemError(
            f"times: [{found[0]:g}, {found[-1]:g}] leaves the time span [{start:g}, {end:g}]. "
            "Change the times, or the problem's domain."
        )
    return np.maximum(found, start)
