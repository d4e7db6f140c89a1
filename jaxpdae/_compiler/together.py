"""Running the members of a batch together, as a GPU should.

`vmap` serves loops badly. Where members leave a loop at different times, it selects between the
old and the new carry in every pass, which copies all frames and a gradient's whole tape. It runs
both branches of a `cond`, and lets a member that has finished keep the inner loops going.

So the traced program of one member is run here by other rules, those of a GPU's own threads. Each
operation knows which members are *active*. A loop goes on while any is, and a branch runs only if
an active member takes it. A write into a *buffer*, an array that a loop fills piece by piece, skips
the others, so nothing is left to select. All other arrays have the members on their last axis
(`members_last.py`).

Nested calls are written out, and lose any custom derivatives. So differentiate first: this is for
code that is about to be compiled.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal

from .hoisting import hoisted
from .members_last import FIRST, LAST, SHARED, Value, applied, bound, written
from .program_flow import Flags, Flow, loop_operands


def together(function: Callable[..., Any], batched: Flags) -> Callable[..., Any]:
    """Return what `vmap` would, for arguments (pytrees) whose first axis is `batched` or not."""

    def run(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        flags = [b for arg, b in zip(args, batched, strict=True) for _ in jax.tree.leaves(arg)]
        given = [Value(a, FIRST if b else SHARED) for a, b in zip(leaves, flags, strict=True)]
        size = len(leaves[flags.index(True)])
        one = [
            jax.ShapeDtypeStruct(like.shape[b:], like.dtype, weak_type=like.weak_type)
            for like, b in zip(map(jax.typeof, leaves), flags, strict=True)
        ]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(tree, one))
        found = [value.on(FIRST, size) for value in _Batch(size).run(closed, given, None)]
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return run


def _varying(values: Sequence[Value]) -> Flags:
    return tuple(value.axis is not SHARED for value in values)


def _values(arrays: Sequence[Any], axes: Sequence[int | None]) -> list[Value]:
    return [Value(array, axis) for array, axis in zip(arrays, axes, strict=True)]


def _stored(values: Sequence[Value]) -> list[Value]:
    arrays = lax.optimization_barrier([value.array for value in values])
    return _values(arrays, [value.axis for value in values])


class _Batch:
    """In all methods `active` has a flag for each member, or is None if all are active."""

    def __init__(self, size: int) -> None:
        self.size, self.flow = size, Flow()

    def run(self, closed: ClosedJaxpr, given: Sequence[Value], active: Any) -> list[Value]:
        program = closed.jaxpr
        known = dict(zip(program.invars, given, strict=True))
        known.update(zip(program.constvars, map(Value, closed.consts), strict=True))

        def get(atom: Any) -> Value:
            return Value(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in program.eqns:
            found = self._apply(equation, [get(atom) for atom in equation.invars], active)
            known.update(zip(equation.outvars, found, strict=True))
        return [get(atom) for atom in program.outvars]

    def _apply(self, equation: Any, given: list[Value], active: Any) -> list[Value]:
        name = equation.primitive.name
        if not any(_varying(given)):
            return list(map(Value, bound(equation, [value.array for value in given])))
        if control := {"while": self._while, "scan": self._scan, "cond": self._cond}.get(name):
            return control(equation, given, active)
        if call := self.flow.called(equation, given):
            found = self.run(*call, active)
            # A checkpoint's results are stored together, so that one kernel computes them all.
            return _stored(found) if name == "remat2" else found
        if name == "dynamic_update_slice" and (given[0].axis == FIRST or any(_varying(given[2:]))):
            return [written(given[0], given[1], given[2:], active, self.size)]
        return applied(equation, given, self.size)

    def _arrays(self, values: Sequence[Value], axes: Sequence[int | None]) -> list[Any]:
        return [value.on(axis, self.size) for value, axis in zip(values, axes, strict=True)]

    def _constants(self, body: ClosedJaxpr, given: Sequence[Value]) -> list[Value]:
        """Move the members once, before the loop, unless it reads only a piece at a time."""
        return [
            Value(value.on(LAST, self.size), LAST)
            if value.axis == FIRST and not self.flow.is_indexed(body, k, True)
            else value
            for k, value in enumerate(given)
        ]

    def _carried_axes(
        self, body: ClosedJaxpr, skipped: int, varying: Flags, in_while: bool
    ) -> list[int | None]:
        """The carry follows `skipped` constants among the body's arguments."""
        return [
            (FIRST if self.flow.is_indexed(body, k, in_while) else LAST) if varies else SHARED
            for k, varies in enumerate(varying, skipped)
        ]

    def _chosen(self, flags: Array, new: Value, old: Value) -> Array:
        """Return `new` for the members with a flag, on the axis of `old`."""
        array = new.on(old.axis, self.size)
        if new.root is old.root:
            return array
        where = lax.broadcast_in_dim(
            flags, array.shape, [0 if old.axis == FIRST else array.ndim - 1]
        )
        return lax.select(where, array, old.array)

    def _while(self, equation: Any, given: list[Value], active: Any) -> list[Value]:
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        of_test, of_body, first = loop_operands(equation, given)
        varying, diverges = self.flow.of_while(equation, _varying(given))
        of_test, of_body = self._constants(test, of_test), self._constants(body, of_body)
        axes = self._carried_axes(body, len(of_body), varying, True)

        def goes_on(arrays: Sequence[Any], so_far: Any) -> Any:
            (flag,) = self.run(test, [*of_test, *_values(arrays, axes)], so_far)
            if not diverges:
                return flag.array
            return flag.on(LAST, self.size) & (True if so_far is None else so_far)

        def one_pass(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            within, old = carry[0] if diverges else active, _values(carry[1], axes)
            new = self.run(body, [*of_body, *old], within)
            if diverges:
                arrays = list(map(partial(self._chosen, within), new, old))
            else:
                arrays = self._arrays(new, axes)
            return goes_on(arrays, within), arrays

        start = self._arrays(first, axes)
        last = lax.while_loop(lambda c: jnp.any(c[0]), one_pass, (goes_on(start, active), start))[1]
        bases = [value.root if diverges else None for value in first]
        return list(map(Value, last, axes, bases))

    def _scan(self, equation: Any, given: list[Value], active: Any) -> list[Value]:
        body, settings = equation.params["jaxpr"], equation.params
        constants, first, rows = loop_operands(equation, given)
        varying, count = self.flow.of_scan(equation, _varying(given)), len(first)
        constants = self._constants(body, constants)
        axes = self._carried_axes(body, len(constants), varying[:count], False)
        row_axes = [LAST if varies else SHARED for varies in _varying(rows)]
        result_axes = [LAST if varies else SHARED for varies in varying[count:]]
        bases: list[Value | None] = []

        def one_pass(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            old = _values(carry, axes)
            # XLA would launch a kernel for each number that is taken from a row of shared weights.
            own = (
                _stored([value])[0] if value.axis is SHARED and value.array.ndim else value
                for value in _values(row, row_axes)
            )
            new = self.run(body, [*constants, *old, *own], active)
            bases[:] = (
                a.root if c.root is b else None for a, b, c in zip(first, old, new, strict=False)
            )
            return self._arrays(new[:count], axes), self._arrays(new[count:], result_axes)

        start, table = self._arrays(first, axes), self._arrays(rows, row_axes)
        row = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in table]
        last, results = lax.scan(
            hoisted(one_pass, self.size, start, row),
            start,
            table,
            **{key: settings[key] for key in ("length", "reverse", "unroll")},
        )
        return [*map(Value, last, axes, bases), *_values(results, result_axes)]

    def _cond(self, equation: Any, given: list[Value], active: Any) -> list[Value]:
        (index, *operands), branches = given, equation.params["branches"]
        axes = [LAST if varies else SHARED for varies in self.flow.of(equation, _varying(given))]

        def branch(program: ClosedJaxpr, within: Any) -> list[Any]:
            return self._arrays(self.run(program, operands, within), axes)

        if platforms := equation.params.get("branches_platforms"):
            ways = {
                name: partial(branch, program, active)
                for names, program in zip(platforms, branches, strict=True)
                for name in names or ("default",)
            }
            return _values(lax.platform_dependent(**ways), axes)
        if index.axis is SHARED:
            return _values(
                lax.switch(index.array, [partial(branch, b, active) for b in branches]), axes
            )

        def merged(program: ClosedJaxpr, takers: Array, so_far: list[Any]) -> list[Any]:
            pairs = zip(branch(program, takers), so_far, strict=True)
            return [self._chosen(takers, Value(new, LAST), Value(old, LAST)) for new, old in pairs]

        found = [jnp.zeros((*v.aval.shape, self.size), v.aval.dtype) for v in equation.outvars]
        for k, program in enumerate(branches):
            takers = (index.on(LAST, self.size) == k) & (True if active is None else active)
            taken = partial(merged, program, takers)
            # Asking whether to run a branch makes the host wait, which one with no work is spared.
            found = lax.cond(takers.any(), taken, list, found) if program.eqns else taken(found)
        return _values(found, axes)
