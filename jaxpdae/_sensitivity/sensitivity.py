"""The public `sensitivity`."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError
from .._problem.problem import Problem
from .._runs.diagnostics import announce
from .._runs.execution import is_traced
from .._runs.options import in_double
from .._sweeping.result import Sweep
from .._sweeping.sweep import sweep
from .indices import LEAST_KEPT, Estimate, estimate
from .result import Sensitivity
from .samples import members_of, quantiles_of


def sensitivity(
    problem: Problem,
    ranges: Mapping[str, Any],
    *,
    reduce: Any = None,
    samples: int = 1024,
    log: Any = (),
    seed: int = 0,
    level: float = 0.95,
    params: Any = None,
    **options: Any,
) -> Sensitivity:
    """Find the share of a result's variance that each parameter causes: its Sobol indices.

    The parameters vary independently. This is one `sweep` of `samples` x (parameters + 2) members,
    and takes its options and those of `solve`. With `out`, the same call resumes.

    Args:
        ranges: (low, high) for each varied parameter, or a distribution from `scipy.stats`.
        reduce: the result: a function from a `Solution` to a number, an array or a dictionary of
            those; or a name such as "max:u", or a list of names, as in `sweep`.
        samples: a power of two. Four times as many at least halve the intervals.
        log: the parameters whose logarithm is uniform in their range, or True for all.
        seed: chooses the scrambling of the Sobol points.
        level: the probability of the intervals.
        params: overrides of the parameters that are not varied.
    """
    quantiles = quantiles_of(problem, ranges, log)
    _check(quantiles, reduce, level, params, options)
    members = members_of(quantiles, samples, seed)
    runs = sweep(problem, members, reduce=reduce, params=params, **options)

    results, unnamed = runs.reduced, "result"
    if isinstance(reduce, str) and len(results) == 1:  # One name asks for one result.
        ((unnamed, results),) = results.items()
    leaves, structure = jax.tree.flatten_with_path(results)
    arrays = {
        jax.tree_util.keystr(path, simple=True, separator=".") or unnamed: np.asarray(leaf)
        for path, leaf in leaves
    }
    if not arrays or any(a.dtype.kind != "f" or not a.size for a in arrays.values()):
        raise ProblemError("sensitivity: reduce must return real numbers, and no empty array.")
    estimates = {name: estimate(a, len(members), level) for name, a in arrays.items()}
    whole = np.asarray(runs.ok).reshape(samples, -1).all(axis=1).mean()
    notes = list(_on_failures(runs, whole))
    for name, found in estimates.items():
        if problem._form.layout and found.kept.any():  # A field is NaN outside its regions.
            lives = found.kept > 0
            found = Estimate(*(part[..., lives] for part in found)) if not lives.all() else found
        notes += _on_result(name, found, whole, _accuracy({**problem.options, **options}))
    announce(notes)
    return Sensitivity(runs, level, (*notes,), problem.name, (*members,), structure, estimates)


def _check(varied: Any, reduce: Any, level: Any, params: Any, options: dict[str, Any]) -> None:
    if reduce is None:
        raise ProblemError(
            'sensitivity: say which result is meant, with reduce="max:u" (--reduce max:u) or a '
            "function of a Solution."
        )
    if not (isinstance(level, float) and 0 < level < 1):
        raise ProblemError("sensitivity: level must lie between 0 and 1, as 0.95 does.")
    if "product" in options:
        raise ProblemError("sensitivity: it chooses its own members. Leave out 'product'.")
    if is_traced(params):
        raise ProblemError("sensitivity: it cannot run under jit, vmap or grad. A sweep can.")
    for name in params if isinstance(params, Mapping) else ():
        if name in varied:
            raise ProblemError(f"sensitivity: '{name}' is both fixed and varied. Leave one out.")


def _on_failures(runs: Sweep, whole: float) -> Iterator[str]:
    """`whole` is the share of the samples in which no member failed."""
    if not runs.failures:
        return
    failed = ~np.asarray(runs.ok)
    causes = ", ".join(f"{count} {cause}" for cause, count in runs.failures.items())
    places = (
        f"{n} in [{a[failed].min():.4g}, {a[failed].max():.4g}]" for n, a in runs.params.items()
    )
    yield (
        f"{failed.sum()} of {len(runs)} members failed ({causes}), with {' and '.join(places)}. "
        f"{_consequence(whole)} Narrow the ranges, or solve one of them alone to see why."
    )


def _on_result(name: str, found: Estimate, whole: float, accuracy: float) -> Iterator[str]:
    if found.kept.min() < whole:
        entries = f" in {np.sum(found.kept < whole)} of its entries" if found.kept.ndim else ""
        yield (
            f"'{name}' is not finite{entries} for members that ended well, as frames after an "
            f"event are not. {_consequence(found.kept.min())}"
        )
    is_usable = found.kept >= LEAST_KEPT
    if not is_usable.any():
        return
    if np.isnan(found.indices).all():
        yield f"'{name}' does not vary with these parameters, so its indices are NaN."
    elif (np.sqrt(found.variance) <= accuracy * np.abs(found.mean))[is_usable].all():
        yield (
            f"'{name}' varies by less than {accuracy:g} of its size, so its indices may be those "
            "of the solver's error. See whether they stay with a lower rtol."
        )


def _consequence(kept: float) -> str:
    if kept < LEAST_KEPT:
        return "That spoils most samples, so the indices are NaN."
    return (
        f"{100 * (1 - kept):.2g}% of the samples are left out. The indices describe the rest, and "
        "are biased for the whole ranges by an amount that the intervals do not include."
    )


def _accuracy(options: Mapping[str, Any]) -> float:
    """Return the relative error that each run is allowed."""
    return options.get("tol") or options.get("rtol") or (1e-6 if in_double() else 1e-3)
