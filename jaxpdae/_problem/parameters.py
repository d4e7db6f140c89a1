"""Checking parameters and overriding their defaults."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._errors import ProblemError, unknown
from .callables import WithConstants, in_working_precision, is_function, with_numbers_as_leaves
from .table import Table


def _leaf(value: Any, place: str, path: tuple[Any, ...]) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if callable(value):  # such as a network's activation
        return Partial(value)
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if isinstance(value, bool) or not isinstance(
        value, int | float | np.number | np.ndarray | Array
    ):
        hint = " Expressions belong in [definitions]." if isinstance(value, str) else ""
        raise ProblemError(f"{place}: '{name}' must be a number, not {value!r:.40}.{hint}")
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise ProblemError(f"{place}: '{name}' is a random key. Keep it out of the parameters.")
    if not np.all(np.abs(np.asarray(value)) < math.inf) or (
        type(value) is int and value**2 > 1e300
    ):
        raise ProblemError(f"{place}: '{name}' is not finite. Give a finite number.")
    return float(value) if np.ndim(value) == 0 else value


def checked_parameters(params: Any, place: str) -> Any:
    if isinstance(params, Mapping):
        params = dict(params)
    checked = jax.tree_util.tree_map_with_path(lambda path, v: _leaf(v, place, path), params)
    return {name: checked[name] for name in params} if isinstance(params, dict) else checked


def overridden(defaults: Any, params: Any, source: str) -> Any:
    """Return the defaults with `params` in their place: by name for a mapping, else whole."""
    if params is None:
        return defaults
    place = f"{source}, params"
    if not isinstance(defaults, dict):
        return _like(defaults, checked_parameters(params, place), place)
    if not isinstance(params, Mapping):
        raise ProblemError(f"{place}: expected a mapping from names to values.")
    merged = dict(defaults)
    for name, value in params.items():
        if name not in defaults:
            raise ProblemError(f"{place}: {unknown('parameter', name, defaults)}")
        default = defaults[name]
        if is_function(default):
            merged[name] = _function_like(default, name, value, place)
            continue
        if is_function(value):
            raise ProblemError(
                f"{place}: '{name}' is no Python function in this problem, so it cannot become "
                "one. Give the function in the parameters of Problem.from_equations."
            )
        if isinstance(default, Table) and not isinstance(value, Table):
            value = _table_like(default, name, value, place)
        value = checked_parameters({name: value}, place)[name]
        merged[name] = _like(default, value, f"{place} '{name}'")
    return merged


def _table_like(default: Table, name: str, values: Any, place: str) -> Table:
    try:
        return Table(values=values, **{default.axis: default.points})
    except ProblemError:
        raise
    except (TypeError, ValueError):
        raise ProblemError(f"{place}: '{name}' needs a number for each of its points.") from None


def _function_like(default: Any, name: str, value: Any, place: str) -> Any:
    """`value` is the same function with other arrays, or a list of those, as files keep them."""
    structure: Any = jax.tree.structure(default)
    if is_function(value):
        value = with_numbers_as_leaves(value) if isinstance(default, WithConstants) else value
    elif isinstance(value, list | tuple) and len(jax.tree.leaves(value)) == structure.num_leaves:
        value = jax.tree.unflatten(structure, jax.tree.leaves(value))
    value = checked_parameters({name: value}, place)[name]
    if jax.tree.structure(value) != structure:
        raise ProblemError(
            f"{place}: '{name}' must be the problem's own function with other arrays, or a list "
            f"of its {structure.num_leaves} array(s). For another function, build another problem."
        )
    for own, new in zip(*map(jax.tree.leaves, (default, value)), strict=True):
        _like(own, new, f"{place}, an array of '{name}'")
    return jax.tree.map(in_working_precision, value)


def _like(default: Any, value: Any, place: str) -> Any:
    if type(default) is float and type(value) is float:
        return value
    shapes = [jax.tree.map(np.shape, tree) for tree in (default, value)]
    flat = [jax.tree.flatten(tree) for tree in shapes]
    if flat[0] != flat[1]:
        raise ProblemError(
            f"{place}: expected the shape of the default, {shapes[0]!r:.80}, but found "
            f"{shapes[1]!r:.80}. For many values of one parameter use sweep."
        )
    return value


def known_values(defaults: Any, params: Any) -> tuple[Any, list[Any]]:
    """Return the parameters with the defaults in place of those that are traced, and their names.

    The name None stands for all, where the parameters have no names.
    """

    def traced(value: Any) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))

    if not isinstance(params, Mapping):
        return (defaults, [None]) if traced(params) else (params, [])
    names = [name for name, value in params.items() if traced(value)]
    return {**params, **{name: defaults[name] for name in names}}, names


def strongly_typed(params: Any) -> Any:
    """Give all leaves one type, so that 1, 1.0 and np.float64(1) share a compiled program."""
    dtype = jax.dtypes.canonicalize_dtype(np.float64)

    def typed(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return jnp.asarray(leaf, dtype) if leaf.ndim == 0 or leaf.dtype.kind == "f" else leaf
        leaf = np.asarray(leaf)
        return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(typed, params)
