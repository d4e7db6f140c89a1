"""The parameter sets of a sweep."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import ProblemError, unknown
from .._problem.parameters import overridden
from .._problem.problem import Problem
from .room import check_count


@dataclass(frozen=True)
class Members:
    """Each value is a parameter with one more leading axis. A product is never written out."""

    values: dict[str, Any]
    product: bool

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(len(jax.tree.leaves(value)[0]) for value in self.values.values())
        return lengths if self.product else lengths[:1]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def extremes(self) -> np.ndarray:
        """Return the numbers of members with a parameter's least or largest value.

        In a product the others are then all at their least, or all at their largest.
        """
        sums = [
            sum(a.reshape(len(a), -1).sum(axis=1) for a in jax.tree.leaves(v))
            for v in self.values.values()
        ]
        ends = np.array([[np.argmin(a), np.argmax(a)] for a in sums])
        if not self.product:
            return np.unique(ends)
        flips = np.vstack([np.zeros(len(ends), int), np.eye(len(ends), dtype=int)])
        corners = ends[np.arange(len(ends)), np.vstack([flips, 1 - flips])]
        return np.unique(np.ravel_multi_index(tuple(corners.T), self.shape))

    def take(self, index: np.ndarray) -> dict[str, Any]:
        """Return the members with these numbers; the last name varies fastest in a product."""
        places = np.unravel_index(index, self.shape) * (1 if self.product else len(self.values))
        pairs = zip(self.values.items(), places, strict=True)
        return {name: jax.tree.map(lambda a, at=at: a[at], value) for (name, value), at in pairs}


def _stacked(problem: Problem, name: str, functions: Any) -> Any:
    """Turn a list of networks or tables into one whose arrays have a leading axis."""
    each = [overridden(problem.parameters, {name: one}, "sweep")[name] for one in functions]
    if not jax.tree.leaves(each):
        raise ProblemError(f"sweep: the function '{name}' has no arrays, so nothing can vary.")
    return jax.tree.map(lambda *arrays: np.stack(arrays), *each)


def members_of(problem: Problem, values: Any, product: bool) -> Members:
    if hasattr(values, "columns"):
        values = {name: values[name] for name in values.columns}
    if not isinstance(values, Mapping) or not values or not isinstance(problem.parameters, dict):
        raise ProblemError("sweep: give a mapping from parameter names to their values.")
    dtype, checked, lengths = jnp.result_type(float), {}, {}
    for name, given in values.items():
        if name not in problem.parameters:
            raise ProblemError(f"sweep: {unknown('parameter', name, problem.parameters)}")
        if isinstance(given, list | tuple) and any(map(callable, given)):
            given = _stacked(problem, name, given)
        defaults = jax.tree.leaves(problem.parameters[name])
        tree: Any = jax.tree.structure(problem.parameters[name])
        plain = len(defaults) == 1 and (tree.num_nodes == 1 or tree != jax.tree.structure(given))
        if isinstance(given, range):  # which takes no memory until it is an array
            check_count(len(given))
        try:
            leaves = [
                jnp.asarray(a, dtype)
                if any(isinstance(b, jax.core.Tracer) for b in jax.tree.leaves(a))
                else np.asarray(a, dtype)
                for a in ([given] if plain else tree.flatten_up_to(given))
            ]
        except (TypeError, ValueError):
            raise ProblemError(f"sweep: the values of '{name}' are not all numbers.") from None
        for leaf, default in zip(leaves, defaults, strict=True):
            if not leaf.ndim or not len(leaf) or leaf.shape != (len(leaves[0]), *np.shape(default)):
                raise ProblemError(
                    f"sweep: '{name}' needs a list of one or more values, each of shape "
                    f"{np.shape(default)}. Fixed values go in params=."
                )
        checked[name], lengths[name] = jax.tree.unflatten(tree, leaves), len(leaves[0])
    if not product and len(set(lengths.values())) > 1:
        raise ProblemError(
            f"sweep: the lengths {lengths} differ. Make them equal, or use product=True."
        )
    if math.prod(lengths.values()) > 2**60 and product:
        raise ProblemError("sweep: the product has too many members. Take fewer values.")
    return Members(checked, product)
