"""The fitted parameters as one vector, with bounds and scales."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ProblemError, unknown
from .._problem.parameters import overridden
from .._problem.problem import Problem


class Unknowns:
    """Optimisers see z: the logarithm of a parameter on a log scale, and else its value."""

    def __init__(self, problem: Problem, start: Any, bounds: Any, log: Any) -> None:
        self.by_name = isinstance(problem.parameters, dict)
        starts = [self._checked(problem, one) for one in self._each(problem, start)]
        leaves = jax.tree.leaves(starts[0])
        self.tree: Any = jax.tree.structure(starts[0])
        if len({jax.tree.structure(one) for one in starts}) > 1:
            raise ProblemError("start: every start must name the same parameters.")
        self.order = list(starts[0]) if self.by_name else []
        self.shapes = [np.shape(leaf) for leaf in leaves]
        self.labels, owners = [], []
        for path, leaf in jax.tree_util.tree_flatten_with_path(starts[0])[0]:
            name = jax.tree_util.keystr(path, simple=True, separator=".").removesuffix(".0")
            self.labels += [f"{name}[{k}]" for k in range(leaf.size)] if np.ndim(leaf) else [name]
            owners += [getattr(path[0], "key", None) if path else None] * np.size(leaf)
        values = np.array(
            [np.concatenate([np.ravel(a) for a in jax.tree.leaves(one)]) for one in starts]
        )

        bounds = {} if bounds is None else bounds
        names = self.order if log is True else [log] if isinstance(log, str) else log or ()
        if not isinstance(bounds, Mapping) or not isinstance(names, Collection):
            raise ProblemError(
                "fit: give bounds as {name: (low, high)}, and log as a list of names."
            )
        for name in (name for name in [*bounds, *names] if name not in self.order):
            raise ProblemError(f"bounds or log: {unknown('fitted parameter', name, self.order)}")
        low, high = np.array([_interval(name, bounds.get(name)) for name in owners]).T
        self.log = np.array([name in names for name in owners])
        for k in np.flatnonzero(((values < low) | (values > high)).any(axis=0)):
            raise ProblemError(
                f"start: '{self.labels[k]}' lies outside its bounds. Move it inside."
            )
        for k in np.flatnonzero(self.log & (values <= 0).any(axis=0)):
            raise ProblemError(
                f"start: '{self.labels[k]}' is on a log scale, so it must be positive."
            )
        with np.errstate(divide="ignore"):
            self.starts, self.low, self.high = (
                np.where(self.log, np.log(np.maximum(a, 0)), a) for a in (values, low, high)
            )

    def _each(self, problem: Problem, start: Any) -> list[Any]:
        """Several starts come as a list of mappings, or as lists in place of numbers."""
        if not self.by_name:
            return [start]
        if isinstance(start, list | tuple) and start:
            return list(start)
        if not isinstance(start, Mapping) or not start:
            raise ProblemError("start: give a starting value for each parameter to fit.")
        several = [
            n
            for n, v in start.items()
            if type(problem.parameters.get(n)) is float and np.ndim(v) == 1
        ]
        counts = {len(start[name]) for name in several} or {1}
        if len(counts) > 1 or 0 in counts:
            raise ProblemError(
                "start: the lists of starting values differ in length, or are empty."
            )
        return [dict(start) | {n: float(start[n][k]) for n in several} for k in range(counts.pop())]

    def _checked(self, problem: Problem, start: Any) -> Any:
        merged = overridden(problem.parameters, start, "start")
        return {name: merged[name] for name in start} if self.by_name else merged

    def values(self, z: Array) -> Array:
        return jnp.where(self.log, jnp.exp(jnp.where(self.log, z, 0)), z)

    def unflatten(self, values: Any) -> Any:
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        leaves = [
            values[a:b].reshape(shape)
            for a, b, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]
        return jax.tree.unflatten(self.tree, leaves)

    def among(self, fixed: Any, fitted: Any) -> Any:
        """Return all parameters, with the fitted ones in their places."""
        return {n: fitted.get(n, v) for n, v in fixed.items()} if self.by_name else fitted

    def report(self, values: np.ndarray) -> Any:
        """Return the parameters with plain floats for scalars, in the user's order."""
        tree = jax.tree.map(lambda a: a if a.ndim else float(a), self.unflatten(values))
        return {name: tree[name] for name in self.order} if self.by_name else tree


def _interval(name: Any, given: Any) -> tuple[float, float]:
    try:
        low, high = (None, None) if given is None else given
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ProblemError(f"bounds: '{name}' needs (low, high) with low < high; None is no bound.")
    return low, high
