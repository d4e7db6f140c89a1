"""Running a JAX function in NumPy, where it runs too seldom to repay its compilation.

Planning evaluates the equations and their derivatives at a few points. Compiling that takes a
hundred times as long as NumPy takes to go through the traced operations one by one.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .disk_cache import DiskCachedJit, remembered, signature
from .listing import Listing
from .loop_primitives import in_groups

QUICKLY = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
"""Compiler options for functions that run a few times on small arrays, while a run is planned."""

_SAME_NAME = """abs acos acosh add asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2 expm1
floor log log1p pow sign sin sinh sqrt square tan tanh""".split()


def _broadcast(a: Any, shape: Any, broadcast_dimensions: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, np.shape(a), strict=True))
    return np.broadcast_to(np.reshape(a, [sizes.get(k, 1) for k in range(len(shape))]), shape)


def _select(which: Any, *cases: Any) -> Any:
    return np.choose(np.asarray(which, int), cases)


def _slice(a: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _reshape(a: Any, new_sizes: Any, dimensions: Any) -> Any:
    return np.reshape(a if dimensions is None else np.transpose(a, dimensions), new_sizes)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _SAME_NAME} | {
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, a, high: np.clip(a, low, high),
    "convert_element_type": lambda a: a,  # Every result is given its type.
    "div": np.divide,  # For integers that type truncates, as XLA does.
    "eq": np.equal,
    "erf": np.vectorize(math.erf, [float]),
    "erfc": np.vectorize(math.erfc, [float]),
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "one_minus_square": lambda a: (1 - a) * (1 + a),
    "or": np.bitwise_or,
    "rem": np.fmod,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "select_n": _select,
    "sub": np.subtract,
}

_RULES: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    **{name: (function, ()) for name, function in _ELEMENTWISE.items()},
    "broadcast_in_dim": (_broadcast, ("shape", "broadcast_dimensions")),
    "concatenate": (lambda *a, dimension: np.concatenate(a, dimension), ("dimension",)),
    "integer_pow": (lambda a, y: a ** float(y), ("y",)),
    "iota": (
        lambda shape, dimension: _broadcast(np.arange(shape[dimension]), shape, [dimension]),
        ("shape", "dimension"),
    ),
    "reduce_max": (lambda a, axes: np.max(a, axes), ("axes",)),
    "reduce_sum": (lambda a, axes: np.sum(a, axes), ("axes",)),
    "reshape": (_reshape, ("new_sizes", "dimensions")),
    "slice": (_slice, ("start_indices", "limit_indices", "strides")),
    "split": (lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis), ("sizes", "axis")),
    "squeeze": (lambda a, dimensions: np.squeeze(a, dimensions), ("dimensions",)),
    "stack": (lambda *a, axis: np.stack(a, axis), ("axis",)),
    "transpose": (lambda a, permutation: np.transpose(a, permutation), ("permutation",)),
    "unstack": (lambda a, axis: list(np.moveaxis(a, axis, 0)), ("axis",)),
}
"""For each of JAX's operations NumPy's, and the names of the parameters that it takes."""


class _Script(NamedTuple):
    """A `Listing` as plain data, which can be kept on disk."""

    operations: list[tuple[str, dict[str, Any], list[int], list[int]]]
    constants: dict[int, Any]
    dtypes: list[Any]
    results: list[int]
    tree: Any  # of the results

    def run(self, args: Sequence[Any]) -> Any:
        known = self.constants | {k: np.asarray(a, self.dtypes[k]) for k, a in enumerate(args)}
        with np.errstate(all="ignore"):
            for name, params, inputs, outputs in self.operations:
                found = _RULES[name][0](*(known[v] for v in inputs), **params)
                for v, a in zip(
                    outputs, found if isinstance(found, list) else [found], strict=True
                ):
                    known[v] = np.asarray(a, self.dtypes[v])
        return jax.tree.unflatten(self.tree, [np.array(known[v]) for v in self.results])


def _script(function: Callable[..., Any], *args: Any) -> _Script | None:
    """Return None if some operation has no rule."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    listing = Listing(closed)
    needed = listing.needed_for(listing.results)
    if any(op.name not in _RULES for op in needed):
        return None
    operations = [
        (op.name, {key: op.equation.params[key] for key in _RULES[op.name][1]}, *op[1:])
        for op in needed
    ]
    constants = {v: np.asarray(a) for v, a in listing.constants.items()}
    tree = jax.tree.structure(shapes)
    return _Script(operations, constants, listing.dtypes, listing.results, tree)


class OnHost:
    """A function of concrete arrays that returns NumPy's.

    One with an operation that has no rule here, as a table's lookup, is compiled with little care
    for its speed. With a `recipe` either kind is found on disk; see `disk_cache.py`.
    """

    def __init__(self, function: Callable[..., Any], recipe: str | None = None) -> None:
        def planning(*args: Any) -> Any:
            return in_groups(partial(function, *args))

        self._function, self._recipe = function, recipe
        self._compiled = DiskCachedJit(planning, recipe, compiler_options=QUICKLY)
        self._scripts: dict[Any, _Script | None] = {}

    def __call__(self, *args: Any) -> Any:
        args = jax.tree.map(np.asarray, args)
        with jax.core.eval_context():
            if (shapes := signature(args)) not in self._scripts:
                recipe = self._recipe and f"script for {self._recipe} {shapes!r}"
                self._scripts[shapes] = remembered(recipe, partial(_script, self._function, *args))
            if (script := self._scripts[shapes]) is None:
                return jax.device_get(self._compiled(*args))
        return script.run(jax.tree.leaves(args))
