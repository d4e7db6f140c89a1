"""Partial differential-algebraic equations in JAX: solve, analyse, differentiate, sweep, fit."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import AccuracyWarning, ProblemError, SolveError
from ._version import __version__

if TYPE_CHECKING:
    from ._analysis.analyze import analyze
    from ._compiler.disk_cache import enable_cache
    from ._converge import Convergence, converge
    from ._files.problems import load
    from ._files.solutions import load_solution
    from ._fitting.experiment import Experiment
    from ._fitting.fit import fit
    from ._fitting.loading import load_fit
    from ._fitting.posterior import Posterior
    from ._fitting.prediction import Prediction
    from ._fitting.profile import Profile
    from ._fitting.result import Fit
    from ._pdepe import pdepe
    from ._problem.problem import Problem
    from ._problem.table import Table
    from ._runs.report import Analysis
    from ._runs.solution import Solution
    from ._sensitivity.result import Sensitivity
    from ._sensitivity.sensitivity import sensitivity
    from ._solve import solve
    from ._stability.stability import Stability, stability
    from ._stepping.status import Status
    from ._sweeping.result import Sweep
    from ._sweeping.stored import load_sweep
    from ._sweeping.sweep import sweep

# Imported on first use, so that `jaxpdae --help` does not wait for JAX.
_HOMES = {
    "Analysis": "_runs.report",
    "Convergence": "_converge",
    "Experiment": "_fitting.experiment",
    "Fit": "_fitting.result",
    "Posterior": "_fitting.posterior",
    "Prediction": "_fitting.prediction",
    "Problem": "_problem.problem",
    "Profile": "_fitting.profile",
    "Sensitivity": "_sensitivity.result",
    "Solution": "_runs.solution",
    "Stability": "_stability.stability",
    "Status": "_stepping.status",
    "Sweep": "_sweeping.result",
    "Table": "_problem.table",
    "analyze": "_analysis.analyze",
    "converge": "_converge",
    "enable_cache": "_compiler.disk_cache",
    "fit": "_fitting.fit",
    "load": "_files.problems",
    "load_fit": "_fitting.loading",
    "load_solution": "_files.solutions",
    "load_sweep": "_sweeping.stored",
    "pdepe": "_pdepe",
    "sensitivity": "_sensitivity.sensitivity",
    "solve": "_solve",
    "stability": "_stability.stability",
    "sweep": "_sweeping.sweep",
}

__all__ = [
    "AccuracyWarning",
    "Analysis",
    "Convergence",
    "Experiment",
    "Fit",
    "Posterior",
    "Prediction",
    "Problem",
    "ProblemError",
    "Profile",
    "Sensitivity",
    "Solution",
    "SolveError",
    "Stability",
    "Status",
    "Sweep",
    "Table",
    "__version__",
    "analyze",
    "converge",
    "enable_cache",
    "fit",
    "load",
    "load_fit",
    "load_solution",
    "load_sweep",
    "pdepe",
    "sensitivity",
    "solve",
    "stability",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxpdae' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
