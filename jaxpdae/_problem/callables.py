"""Parameters that are Python functions: an Equinox module, a `Partial`, or a plain function.

Compiled programs take the parameters as a pytree of numbers. A network also has leaves that are no
numbers, such as its activation. Here those are moved into the tree's structure, so that only its
arrays are left to be differentiated, fitted and swept. A plain function has no arrays at all.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .table import Table


def is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, Table)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class WithConstants:
    """A callable pytree, `function`, whose whole numbers, flags and texts are not leaves."""

    arrays: list[Any]
    constants: tuple[Any, ...] = field(metadata={"static": True})  # by leaf; None for an array
    structure: Any = field(metadata={"static": True})

    @property
    def function(self) -> Any:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if constant is None else constant for constant in self.constants]
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def with_numbers_as_leaves(function: Any) -> Any:
    """Return a function with the same values. It keeps its type unless it holds constants.

    A whole number in a module is a size or a count. In a `Partial` it is a number like any other,
    as it is to `jax.jit`.
    """
    leaves, structure = jax.tree.flatten(function)
    numbers = float | np.floating | np.ndarray | Array
    if isinstance(function, Partial):
        numbers |= int | np.integer
    # A `Partial` without arguments is a pytree without leaves, and can be called in their place.
    leaves = [Partial(leaf) if callable(leaf) else in_working_precision(leaf) for leaf in leaves]
    is_constant = [type(a) is bool or not isinstance(a, numbers | Partial) for a in leaves]
    if not any(is_constant):
        return jax.tree.unflatten(structure, leaves)
    pairs = list(zip(leaves, is_constant, strict=True))
    arrays = [leaf for leaf, constant in pairs if not constant]
    return WithConstants(arrays, tuple(a if constant else None for a, constant in pairs), structure)


def in_working_precision(leaf: Any) -> Any:
    """A network may have been made in single precision, and its equations are traced only once."""
    if isinstance(leaf, np.ndarray | Array) and leaf.dtype in (np.float16, np.float32):
        return leaf.astype(jax.dtypes.canonicalize_dtype(np.float64))
    return leaf
