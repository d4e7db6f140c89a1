"""A traced function as one flat list of operations, which can be sorted and run in parts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not one_minus_square or pow real rem round
    rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()
)

_UNTRIED_IN_A_KERNEL = frozenset("acos acosh asin asinh atanh cbrt ceil exp2 round xor".split())

PLAIN = (ELEMENTWISE - _UNTRIED_IN_A_KERNEL) | frozenset(
    """argmax argmin broadcast_in_dim checkpoint concatenate cond custom_jvp_call
    custom_linear_solve dynamic_slice dynamic_update_slice gather iota jaxpdae_join
    jaxpdae_loop jaxpdae_nodewise jaxpdae_window jit optimization_barrier pad reduce
    remat2 reshape rev scan slice split squeeze stack transpose unstack while""".split()
)
"""Operations that can be part of one kernel."""

REDUCTIONS = frozenset(["reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"])

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
"""Operations that only call a program, and the parameter that holds it."""


class Operation(NamedTuple):
    equation: Any
    inputs: list[int]  # the numbers of values
    outputs: list[int]

    @property
    def name(self) -> str:
        return str(self.equation.primitive.name)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the first result."""
        return tuple(self.equation.outvars[0].aval.shape)

    @property
    def is_elementwise(self) -> bool:
        return self.name in ELEMENTWISE or self.spreads_a_scalar

    @property
    def spreads_a_scalar(self) -> bool:
        return self.name == "broadcast_in_dim" and not self.equation.invars[0].aval.ndim

    def apply(self, args: Sequence[Any], **changed: Any) -> list[Any]:
        primitive = self.equation.primitive
        found = primitive.bind(*args, **primitive.get_bind_params(self.equation.params | changed))
        return list(found) if primitive.multiple_results else [found]


def _dtype(atom: Any) -> Any:
    return atom.aval.dtype


def _called_by(equation: Any) -> Any:
    """Return the program of a call that can be written out, or None.

    Others stay calls, as JAX 0.12 fails to export some loops that hold a LAPACK routine directly.
    """
    inner = equation.params.get(_CALLS.get(equation.primitive.name))
    known = ELEMENTWISE | PLAIN | REDUCTIONS
    return inner if inner and all(e.primitive.name in known for e in inner.jaxpr.eqns) else None


def needed_among(operations: Sequence[Operation], wanted: Sequence[int]) -> list[Operation]:
    live, found = set(wanted), []
    for operation in reversed(operations):
        if not live.isdisjoint(operation.outputs):
            live.update(operation.inputs)
            found.append(operation)
    return found[::-1]


class Listing:
    """Values are numbered, and the function's arguments come first.

    Plain calls are written out, with any rules for their derivatives dropped. So a listing is for
    code that is about to be compiled.
    """

    def __init__(self, closed: Any) -> None:
        self.constants: dict[int, Any] = {}
        self.dtypes = [aval.dtype for aval in closed.in_avals]
        self._operations: list[Operation] = []
        self.results = self._write_out(closed, list(range(len(self.dtypes))))

    def _new(self, atom: Any) -> int:
        self.dtypes.append(_dtype(atom))
        return len(self.dtypes) - 1

    def _constant(self, atom: Any, value: Any) -> int:
        self.constants[number := self._new(atom)] = value
        return number

    def _write_out(self, closed: Any, given: list[int]) -> list[int]:
        program = closed.jaxpr
        known = dict(zip(program.invars, given, strict=True))
        for name, value in zip(program.constvars, closed.consts, strict=True):
            known[name] = self._constant(name, value)

        def get(atom: Any) -> int:
            if isinstance(atom, Literal):
                return self._constant(atom, np.asarray(atom.val, _dtype(atom)))
            return known[atom]

        for equation in program.eqns:
            inputs = [get(atom) for atom in equation.invars]
            if inner := _called_by(equation):
                outputs = self._write_out(inner, inputs)
            elif equation.primitive.name == "stop_gradient":
                outputs = inputs
            else:
                outputs = [self._new(name) for name in equation.outvars]
                self._operations.append(Operation(equation, inputs, outputs))
            known.update(zip(equation.outvars, outputs, strict=True))
        return [get(atom) for atom in program.outvars]

    def needed_for(self, wanted: Sequence[int]) -> list[Operation]:
        """Return the operations that these values depend on, in order."""
        return needed_among(self._operations, wanted)

    def taken_by(self, operations: Sequence[Operation], wanted: Sequence[int]) -> list[int]:
        """Return what must be known, besides constant scalars, to run these for these values."""
        made = {v for operation in operations for v in operation.outputs}
        made |= {v for v, value in self.constants.items() if not np.ndim(value)}
        used = [*(v for operation in operations for v in operation.inputs), *wanted]
        return [v for v in dict.fromkeys(used) if v not in made]
