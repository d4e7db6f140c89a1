"""The fitted parameters as one vector, with bounds and scales.

A parameter is any pytree: a number, an array, a table or a network. Its floating-point leaves are
fitted, and the others stay as they are. Each fitted number is an *unknown*, with a label such as
"D", "k[3]" or, if it belongs to the second experiment alone, "h@1".
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ProblemError, unknown
from .._problem.parameters import overridden
from .._problem.problem import Problem

Name = str | None
"""None stands for all of a problem's parameters, where they are no mapping."""


def is_fitted(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
    return isinstance(leaf, float)


def flat(tree: Any, xp: Any = np) -> Any:
    """Return the fitted leaves as one vector."""
    leaves = [xp.ravel(leaf) for leaf in jax.tree.leaves(tree) if is_fitted(leaf)]
    return xp.concatenate(leaves) if leaves else xp.zeros(0)


def filled(tree: Any, values: Any) -> Any:
    """Return the tree with a vector's values in its fitted leaves. It undoes `flat`."""
    leaves, structure = jax.tree.flatten(tree)
    first = 0
    for k in (k for k, leaf in enumerate(leaves) if is_fitted(leaf)):
        last = first + np.size(leaves[k])
        leaves[k], first = values[first:last].reshape(np.shape(leaves[k])), last
    return jax.tree.unflatten(structure, leaves)


def replaced(params: Any, names: Sequence[Name], values: Any) -> Any:
    """Return all parameters, with those that are named filled from a vector in that order."""
    if None in names:
        return filled(params, values)
    return params | dict(zip(names, filled([params[n] for n in names], values), strict=True))


class Block(NamedTuple):
    """One fitted parameter."""

    name: Name
    experiment: int | None  # None if all share it
    start: Any  # the first, which also gives its structure
    places: np.ndarray  # in the vector of unknowns

    @property
    def key(self) -> str:
        return f"{self.name or 'params'}{_suffix(self.experiment)}"


class Unknowns:
    """Optimisers see z: the logarithm of an unknown on a log scale, and else its value.

    Args:
        start: for the parameters that are shared, as `fit` takes it.
        own: each experiment's problem, and the start of its own parameters.
        positive: names that are on a log scale whatever `log` says.
    """

    def __init__(
        self,
        problem: Problem,
        start: Any,
        own: Sequence[tuple[Problem, Any]],
        bounds: Any,
        log: Any,
        positive: Collection[str] = (),
    ) -> None:
        self.by_name = isinstance(problem.parameters, dict)
        self.blocks: list[Block] = []
        self.labels: list[str] = []
        self.order: list[Name] = []  # of the shared parameters, as the user has named them
        columns = self._add(problem, start, None)
        for experiment, (its_problem, its_start) in enumerate(own):
            columns += self._add(its_problem, its_start, experiment)
        if not columns:
            raise ProblemError("start: give a starting value for each parameter to fit.")
        count = max(map(len, columns))
        if any(len(column) not in (1, count) for column in columns):
            raise ProblemError("start: the lists of starting values differ in length.")
        self._start_values = np.hstack([np.broadcast_to(a, (count, a.shape[1])) for a in columns])

        least, most = np.full((2, len(self.labels)), [[-np.inf], [np.inf]])
        logarithmic = np.full(len(self.labels), log is True and self.by_name)
        names = () if log is None or isinstance(log, bool) else log
        names = [names] if isinstance(names, str) else names
        if not isinstance(bounds or {}, Mapping) or not isinstance(names, Collection):
            raise ProblemError(
                "fit: give bounds as {name: (low, high)}, and log as a list of names."
            )
        for name, pair in (bounds or {}).items():
            places = self.places(name, "bounds")
            least[places], most[places] = _interval(name, pair)
        for argument, listed in (("log", names), ("priors", positive)):
            for name in listed:
                logarithmic[self.places(name, argument)] = True
        self.confine(least, most, logarithmic)

    def confine(self, least: np.ndarray, most: np.ndarray, log: np.ndarray) -> None:
        """Set each unknown's bounds, and whether it is on a log scale."""
        self.least, self.most, self.log, values = least, most, log, self._start_values
        for k in np.flatnonzero(((values < self.least) | (values > self.most)).any(axis=0)):
            raise ProblemError(
                f"start: '{self.labels[k]}' lies outside its bounds. Move it inside."
            )
        for k in np.flatnonzero(self.log & (values <= 0).any(axis=0)):
            raise ProblemError(
                f"start: '{self.labels[k]}' is on a log scale, so it must be positive."
            )
        self.starts, self.low, self.high = map(self.scaled, (values, self.least, self.most))

    def _add(self, problem: Problem, start: Any, experiment: int | None) -> list[np.ndarray]:
        """Add a block for each parameter, and return its values as (starts, unknowns)."""
        whole = experiment is None and not self.by_name  # for which None means the defaults
        if not whole and (start is None or (isinstance(start, Mapping) and not start)):
            return []
        place = "start" if experiment is None else f"start of experiment {experiment}"
        if experiment is not None and not self.by_name:
            raise ProblemError(f"{place}: this needs a problem whose parameters are a mapping.")
        starts = [_checked(problem, one, place) for one in _each(problem, start, place)]
        if len({jax.tree.structure(one) for one in starts}) > 1:
            raise ProblemError(f"{place}: every start must name the same parameters.")
        if experiment is None:
            self.order = list(starts[0])
        columns = []
        for name in sorted(starts[0], key=str):
            labels = _labels(name, starts[0][name], _suffix(experiment))
            if not labels:
                raise ProblemError(f"{place}: '{name}' has no floating-point numbers to fit.")
            places = len(self.labels) + np.arange(len(labels))
            self.blocks.append(Block(name, experiment, starts[0][name], places))
            self.labels += labels
            columns.append(np.array([flat(one[name]) for one in starts], float))
        return columns

    @property
    def names(self) -> list[Name]:
        return list(dict.fromkeys(block.name for block in self.blocks))

    def blocks_named(self, name: Any) -> list[Block]:
        return [block for block in self.blocks if name in (block.name or block.key, block.key)]

    def places(self, name: Any, argument: str) -> np.ndarray:
        """Return the unknowns that a parameter's name, or one's label, stands for."""
        if blocks := self.blocks_named(name):
            return np.concatenate([block.places for block in blocks])
        if isinstance(name, str) and name in self.labels:
            return np.array([self.labels.index(name)])
        known = dict.fromkeys([*filter(None, self.names), *self.labels])
        raise ProblemError(f"{argument}: {unknown('fitted parameter', name, known)}")

    def blocks_of(self, experiment: int, problem: Problem) -> list[Block]:
        """Return what an experiment depends on. Its own parameter hides a shared one."""
        seen = (block for block in self.blocks if block.experiment in (None, experiment))
        by_name = {block.name: block for block in seen}
        names = (name for name in by_name if name is None or name in problem.parameters)
        return [by_name[name] for name in sorted(names, key=str)]

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Return z."""
        with np.errstate(divide="ignore"):
            return np.where(self.log, np.log(np.maximum(values, 0)), values)

    def values(self, z: Any, xp: Any = np) -> Any:
        with np.errstate(over="ignore"):
            return xp.where(self.log, xp.exp(xp.where(self.log, z, 0)), z)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Return the derivative of each value by its z."""
        return np.where(self.log, self.values(z), 1.0)

    def report(self, values: np.ndarray, experiment: int | None = None) -> Any:
        """Return the shared parameters, or an experiment's own, with plain floats for scalars."""
        trees = {
            block.name: jax.tree.map(_plain, filled(block.start, values[block.places]))
            for block in self.blocks
            if block.experiment == experiment
        }
        if None in trees:
            return trees[None]
        return {name: trees[name] for name in self.order} if experiment is None else trees


def _suffix(experiment: int | None) -> str:
    return "" if experiment is None else f"@{experiment}"


def _plain(leaf: Any) -> Any:
    return float(leaf) if is_fitted(leaf) and not np.ndim(leaf) else leaf


def _labels(name: Name, tree: Any, suffix: str) -> list[str]:
    labels = []
    for path, leaf in jax.tree.leaves_with_path(tree if name is None else {name: tree}):
        text = jax.tree_util.keystr(path, simple=True, separator=".").removesuffix(".0")
        entries = [f"[{k}]" for k in range(np.size(leaf))] if np.ndim(leaf) else [""]
        if is_fitted(leaf):
            labels += [f"{text}{entry}{suffix}" for entry in entries]
    return labels


def _each(problem: Problem, start: Any, place: str) -> list[Any]:
    """Several starts come as a list of mappings, or as lists in place of numbers."""
    if not isinstance(problem.parameters, dict):
        return [start]
    listed = list(start) if isinstance(start, list | tuple) else [start]
    if not listed or not all(isinstance(one, Mapping) and one for one in listed):
        raise ProblemError(f"{place}: give a starting value for each parameter to fit.")
    if not isinstance(start, Mapping):
        return listed
    several = [
        name
        for name, value in start.items()
        if type(problem.parameters.get(name)) is float
        and (isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1)
    ]
    counts = {len(start[name]) for name in several} or {1}
    if len(counts) > 1 or 0 in counts:
        raise ProblemError(f"{place}: the lists of starting values differ in length, or are empty.")
    return [dict(start) | {name: start[name][k] for name in several} for k in range(counts.pop())]


def _checked(problem: Problem, start: Any, place: str) -> dict[Name, Any]:
    def as_floats(value: Any, default: Any) -> Any:
        """Whole numbers are fitted too if they stand in for floats, or are all that there is."""
        alone = len(jax.tree.leaves(default)) == 1
        return jax.tree.map(
            lambda a, like: np.asarray(a, float) if alone or is_fitted(like) else a, value, default
        )

    merged = overridden(problem.parameters, start, place)
    if not isinstance(problem.parameters, dict):
        return {None: as_floats(merged, problem.parameters)}
    return {name: as_floats(merged[name], problem.parameters[name]) for name in start}


def _interval(name: Any, given: Any) -> tuple[float, float]:
    try:
        low, high = (None, None) if given is None else given
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ProblemError(f"bounds: '{name}' needs (low, high) with low < high; None is no bound.")
    return low, high
