"""Computing many elementwise results in one kernel on a CPU.

XLA:CPU compiles a kernel for each result of an elementwise function, and copies into each the work
that they share. A kernel takes about 20 ms to compile, so a Jacobian, or the bookkeeping of a step,
would take seconds.

The one operation that it compiles with several results is a reduction of several arrays. So we
repeat each argument along a new axis of length two, and reduce that axis by a function that drops
what has accumulated and returns the results for the new element. The compiler removes the first of
the two passes, and what is left is a plain vectorised loop.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from .listing import Listing, Operation, needed_among
from .xla_workarounds import OLD_COMPILER

Flat = Callable[..., Sequence[Array]]
Known = dict[int, Any]
"""Values by their numbers in a listing."""

_LARGEST_SMALL_ARRAY = 64

_MOST_UNGROUPED_RESULTS = 4 if OLD_COMPILER else 2
"""For a formula with so few results, XLA's own kernels are faster. A reduction writes an array for
each argument, whether or not there is a result to put in it. Within a loop that is one kernel,
JAX 0.10 also gives it no vector instructions."""

_FEWEST_SMALL_RESULTS, _FEWEST_LARGE_RESULTS = 3, 6
"""A group with fewer is left to XLA, which tends to fuse it into the kernels that use it."""

_COSTLY = frozenset(
    "atan2 cbrt cos cosh erf erfc exp expm1 log log1p logistic pow sin sinh sqrt tan tanh".split()
)
_FEWEST_COSTLY = 4

_LARGEST_JOINT_REDUCTION = 2**14
"""Reductions of more numbers are faster in XLA's own way."""

_MOST_ARRAYS = 80
"""Of one reduction. With about a hundred, XLA gives each of them a kernel of its own."""

_REDUCTIONS: dict[str, Callable[[Any, Any], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}

_BODIES = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",), "cond": ("branches",)}
"""The parameters of control flow that hold programs."""


def grouped(function: Flat, *args: Array, large: bool = False) -> list[Array]:
    """Run a function, with its reductions and its work on small arrays gathered into few kernels.

    With `large`, work on other arrays is gathered too wherever it has many results. That writes
    more to memory, so it suits what runs once. Put any `vmap` inside the function, not around this.
    """
    return _run_grouped(jax.make_jaxpr(function)(*args), large, *args)


def by_vmap(closed: Any, args: Sequence[Array], along: Sequence[bool], length: int) -> list[Array]:
    """Apply a traced function with scalar results along the last axis of some of its arguments."""
    axes = [-1 if moves else None for moves in along]
    return jax.vmap(lambda a: jaxpr_as_fun(closed)(*a), (axes,), axis_size=length)(list(args))


def at_each(closed: Any, args: Sequence[Array], along: Sequence[bool], length: int) -> list[Array]:
    """Do as `by_vmap`, in few kernels.

    Operations that are not elementwise on scalars, such as a table's lookup, run first under
    `vmap`, with all that they depend on. The rest is one reduction, which is handed their results.
    """
    if length == 1:
        given = (lax.squeeze(a, [-1]) if moves else a for a, moves in zip(args, along, strict=True))
        return [lax.reshape(a, (1,)) for a in jaxpr_as_fun(closed)(*given)]
    if len(closed.out_avals) <= _MOST_UNGROUPED_RESULTS:
        return by_vmap(closed, args, along, length)
    listing = Listing(closed)
    needed = listing.needed_for(listing.results)
    awkward = (op for op in needed if op.shape or not op.is_elementwise)
    before = listing.needed_for([v for operation in awkward for v in operation.outputs])
    done = {v for operation in before for v in operation.outputs}
    within = [operation for operation in needed if done.isdisjoint(operation.outputs)]
    known = listing.constants | dict(enumerate(args))
    if handed := [v for v in listing.taken_by(within, listing.results) if v in done]:

        def prepare(*given: Array) -> list[Array]:
            found = _run(before, listing.constants | dict(enumerate(given)))
            return [found[v] for v in handed]

        axes = tuple(-1 if moves else None for moves in along)
        known |= zip(handed, jax.vmap(prepare, axes, axis_size=length)(*args), strict=True)
    found = _in_kernels(listing, within, known, listing.results, (length,))
    return [found[v] for v in listing.results]


def _run(operations: Sequence[Operation], known: Known, large: bool = False) -> Known:
    for operation in operations:
        params = operation.equation.params
        bodies = {name: _regrouped(large, params[name]) for name in _BODIES.get(operation.name, ())}
        found = operation.apply([known[v] for v in operation.inputs], **bodies)
        known.update(zip(operation.outputs, found, strict=True))
    return known


def _regrouped(large: bool, body: Any) -> Any:
    if isinstance(body, tuple):
        return tuple(map(partial(_regrouped, large), body))
    return jax.make_jaxpr(partial(_run_grouped, body, large))(*body.in_avals)


def _run_grouped(closed: Any, large: bool, *args: Array) -> list[Array]:
    listing = Listing(closed)
    known, needed = listing.constants | dict(enumerate(args)), listing.needed_for(listing.results)
    is_small = partial(_has_size, 1, math.inf if large else _LARGEST_SMALL_ARRAY)
    for key, group, wanted in _groups(listing, needed, listing.results, is_small, _is_short):
        small = key.size <= _LARGEST_SMALL_ARRAY
        fewest = _FEWEST_SMALL_RESULTS if small else _FEWEST_LARGE_RESULTS
        if key.kind == _Kind.REDUCTION:
            known |= _reduced_together(listing, group, known, key.axes)
        elif key.kind == _Kind.ELEMENTWISE and len(wanted) >= fewest:
            known |= _in_kernels(listing, group, known, wanted, key.shape)
        else:
            _run_sharing_costs(listing, group, known, wanted, large)
    return [known[v] for v in listing.results]


def _run_sharing_costs(
    listing: Listing, operations: list[Operation], known: Known, wanted: list[int], large: bool
) -> None:
    """Leave operations to XLA, but for elementwise work with many costly functions.

    XLA never duplicates such a function, so each one whose value is used twice ends a kernel.
    """
    any_size = partial(_has_size, 1, _LARGEST_JOINT_REDUCTION)
    for key, group, results in _groups(listing, operations, wanted, any_size, lambda _: False):
        costly = sum(operation.name in _COSTLY for operation in group)
        if key.kind == _Kind.ELEMENTWISE and costly >= _FEWEST_COSTLY:
            known |= _in_kernels(listing, group, known, results, key.shape)
        else:
            _run(group, known, large)


def _has_size(least: float, most: float, operation: Operation) -> bool:
    return least <= math.prod(operation.shape) <= most


class _Kind(IntEnum):
    """A *round* runs operations that are not grouped, then reductions, then elementwise groups."""

    OTHER = 0
    REDUCTION = 1
    ELEMENTWISE = 2


class _Key(NamedTuple):
    """Names a group. Groups can run in the order of their keys.

    Within a round, elementwise groups go from small to large, as they may feed one another by
    broadcasting.
    """

    round: int
    kind: _Kind
    rank: int = 0
    size: int = 0
    shape: tuple[int, ...] = ()
    axes: tuple[int, ...] = ()


def _groups(
    listing: Listing,
    operations: Sequence[Operation],
    wanted: Sequence[int],
    is_grouped: Callable[[Operation], bool],
    is_joint: Callable[[Operation], bool],
) -> Iterator[tuple[_Key, list[Operation], list[int]]]:
    """Yield groups of operations in an order in which they can run, and what each hands on.

    Each operation goes into the earliest round that follows all that it depends on. The two tests
    say which elementwise operations and which reductions may share a kernel.
    """
    keys: dict[int, _Key] = {}  # of the group that makes each value
    groups, first = defaultdict(list), _Key(0, _Kind.OTHER)
    for operation in operations:
        shape = operation.shape
        varying = [v for v in operation.inputs if v not in listing.constants]
        last = max((keys.get(v, first) for v in varying), default=first)
        following = last.round + (last.kind != _Kind.OTHER)
        if varying and operation.is_elementwise and is_grouped(operation):
            key = _Key(last.round, _Kind.ELEMENTWISE, len(shape), math.prod(shape), shape)
        elif operation.name in _REDUCTIONS and is_joint(operation):
            given, axes = operation.equation.invars[0].aval, operation.equation.params["axes"]
            key = _Key(following, _Kind.REDUCTION, shape=given.shape, axes=tuple(axes))
        else:
            key = _Key(following, _Kind.OTHER)
        keys.update(dict.fromkeys(operation.outputs, key))
        groups[key].append(operation)
    handed_on = {v for op in operations for v in op.inputs if keys.get(v) != keys[op.outputs[0]]}
    handed_on.update(wanted)
    for key, group in sorted(groups.items()):
        yield key, group, [v for operation in group for v in operation.outputs if v in handed_on]


def _is_short(reduction: Operation) -> bool:
    given, axes = reduction.equation.invars[0].aval, reduction.equation.params["axes"]
    if reduction.name == "reduce_sum" and given.dtype in (np.float32, np.complex64):
        # A joint reduction adds term by term, which loses more digits than XLA's tree.
        if math.prod(given.shape[axis] for axis in axes) > _LARGEST_SMALL_ARRAY:
            return False
    return bool(axes) and 0 < given.size <= _LARGEST_JOINT_REDUCTION


def _reduce(
    arrays: Sequence[Array], starts: Sequence[Any], combined: Any, axes: tuple[int, ...]
) -> Sequence[Array]:
    """Do `lax.reduce` on several arrays, with flat results. It must not run under `vmap`.

    XLA may lay out results with more axes in different ways, and then fails to compile.
    """
    kept = [axis for axis in range(arrays[0].ndim) if axis not in axes]
    shape = [arrays[0].shape[axis] for axis in kept]
    if len(kept) > 1:
        sizes = (math.prod(shape), arrays[0].size // math.prod(shape))
        arrays, axes = [lax.reshape(a, sizes, (*kept, *axes)) for a in arrays], (1,)
    # The barrier uses every result. Otherwise StableHLO tries to prune the reduction, which takes
    # a time exponential in the depth of shared subexpressions, and can mix up the types.
    found = lax.optimization_barrier(lax.reduce(tuple(arrays), tuple(starts), combined, axes))
    return [lax.reshape(a, shape) for a in found]


def _reduced_together(
    listing: Listing, operations: Sequence[Operation], known: Known, axes: tuple[int, ...]
) -> Known:
    """XLA:CPU makes up to three kernels of a plain reduction, and only one of a joint one."""
    arrays = [known[operation.inputs[0]] for operation in operations]
    names = [operation.name for operation in operations]
    if len(arrays) == 1:  # It takes two to be joint.
        arrays, names = [*arrays, lax.full(arrays[0].shape, False)], [*names, "reduce_or"]

    def identity(name: str, dtype: Any) -> Any:
        if dtype.kind == "b":
            return np.bool_(name in ("reduce_min", "reduce_and"))
        if name in ("reduce_max", "reduce_min"):
            ends = (
                (np.iinfo(dtype).min, np.iinfo(dtype).max)
                if dtype.kind in "iu"
                else (-np.inf, np.inf)
            )
            return np.asarray(ends[name == "reduce_min"], dtype)
        return np.asarray(-1 if name == "reduce_and" else 0).astype(dtype)

    def combined(old: Sequence[Array], new: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(_REDUCTIONS[name](a, b) for name, a, b in zip(names, old, new, strict=True))

    starts = [identity(name, a.dtype) for name, a in zip(names, arrays, strict=True)]
    found = _reduce(arrays, starts, combined, axes)
    return {operation.outputs[0]: a for operation, a in zip(operations, found, strict=False)}


def _in_kernels(
    listing: Listing,
    operations: Sequence[Operation],
    known: Known,
    wanted: Sequence[int],
    shape: tuple[int, ...],
) -> Known:
    """Run elementwise operations in as few reductions as hold their inputs and their results."""
    wanted = list(dict.fromkeys(wanted))
    operations = needed_among(operations, wanted)
    if max(len(wanted), len(listing.taken_by(operations, wanted))) <= _MOST_ARRAYS:
        return _in_one_kernel(listing, operations, known, wanted, shape)
    is_small = math.prod(shape) <= _LARGEST_SMALL_ARRAY
    if is_small and (count := _first_stage(listing, operations, wanted)):
        # Small arrays cost nothing to hand on, so the work is cut into stages. Two halves of the
        # results would each repeat what they share, which in an elimination is nearly all.
        early, late = operations[:count], operations[count:]
        made = {v for operation in early for v in operation.outputs}
        handed = [v for v in listing.taken_by(late, wanted) if v in made]
        found = _in_one_kernel(listing, early, known, handed, shape)
        rest = [v for v in wanted if v not in made]
        return found | _in_kernels(listing, late, known | found, rest, shape)
    if len(wanted) == 1:
        return _in_one_kernel(listing, operations, known, wanted, shape)
    first, second = (
        _in_kernels(listing, operations, known, half, shape)
        for half in (wanted[: len(wanted) // 2], wanted[len(wanted) // 2 :])
    )
    return first | second


def _first_stage(listing: Listing, operations: Sequence[Operation], wanted: Sequence[int]) -> int:
    """Return the length of the longest proper prefix of the operations that fits one reduction."""
    last_use = {v: k for k, operation in enumerate(operations) for v in operation.inputs}
    last_use |= dict.fromkeys(wanted, len(operations))
    outside, count = set(listing.taken_by(operations, ())), 0
    taken: set[int] = set()
    live: set[int] = set()
    for k, operation in enumerate(operations[:-1]):
        taken |= outside.intersection(operation.inputs)
        if len(taken) > _MOST_ARRAYS:
            break
        live |= set(operation.outputs)
        live -= {v for v in operation.inputs if last_use[v] == k}
        count = k + 1 if len(live) <= _MOST_ARRAYS else count
    return count


def _in_one_kernel(
    listing: Listing,
    operations: Sequence[Operation],
    known: Known,
    wanted: Sequence[int],
    shape: tuple[int, ...],
) -> Known:
    """Run elementwise operations as a reduction, and return the wanted values in this shape."""
    # Each array of a reduction gives one result of its own type, so inputs and results pair off.
    taken = listing.taken_by(operations, wanted)
    pairs: list[tuple[Any, int | None, int | None]] = []
    for dtype in dict.fromkeys(listing.dtypes[v] for v in [*taken, *wanted]):
        inputs, results = (
            [v for v in part if listing.dtypes[v] == dtype] for part in (taken, wanted)
        )
        pairs += [(dtype, *pair) for pair in zip_longest(inputs, results)]

    def results_for(accumulated: Sequence[Array], element: Sequence[Array]) -> tuple[Array, ...]:
        values = listing.constants | {v: a for (_, v, _), a in zip(pairs, element, strict=True)}
        for operation in operations:
            given = [values[v] for v in operation.inputs]
            values[operation.outputs[0]] = (
                given if operation.spreads_a_scalar else operation.apply(given)
            )[0]
        each = zip(pairs, accumulated, strict=True)
        return tuple(old if v is None else values[v] for (_, _, v), old in each)

    def twice(value: Any) -> Array:
        axes = range(len(shape) - np.ndim(value), len(shape))
        return lax.broadcast_in_dim(value, (*shape, 2), tuple(axes))

    zeros = tuple(np.zeros((), dtype) for dtype, _, _ in pairs)
    arrays = (
        twice(zero if v is None else known[v]) for (_, v, _), zero in zip(pairs, zeros, strict=True)
    )
    found = _reduce(list(arrays), zeros, results_for, (len(shape),))
    return {v: a for (_, _, v), a in zip(pairs, found, strict=True) if v is not None}
