"""A traced function as one flat list of operations, which can be sorted and run in parts."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from .jax_internals import pruned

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
"""Operations that a loop may hold if it is compiled as one function (`fusion.py`)."""

REDUCTIONS = frozenset(["reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"])

_KNOWN = ELEMENTWISE | PLAIN | REDUCTIONS

_CALLS = ("jit", "closed_call")
"""Operations that only call a program."""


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


def needed_among(operations: Sequence[Operation], wanted: Sequence[int]) -> list[Operation]:
    live, found = set(wanted), []
    for operation in reversed(operations):
        if not live.isdisjoint(operation.outputs):
            live.update(operation.inputs)
            found.append(operation)
    return found[::-1]


def _key_of(params: dict[str, Any]) -> Hashable:
    """Return a key that equal parameters share. It is a new one if they cannot be compared."""
    key = tuple(params.items())
    try:
        hash(key)
    except TypeError:
        return object()
    return key


class Listing:
    """Values are numbered, and the function's arguments come first.

    Calls are inlined, and an operation that is repeated is listed once. Unless it is
    `differentiable`, a listing drops the rules for derivatives, and only serves to be compiled.
    """

    def __init__(self, closed: Any, differentiable: bool = False) -> None:
        self.constants: dict[int, Any] = {}
        self._closed, self._differentiable = closed, differentiable
        self._atoms = list(closed.jaxpr.invars)  # the variable or literal that first holds a value
        self._operations: list[Operation] = []
        self._seen: dict[Hashable, list[int]] = {}
        self.has_effects = False
        self.results = self._inline(closed, list(range(len(self._atoms))))
        self.dtypes = [atom.aval.dtype for atom in self._atoms]

    def _new(self, atom: Any) -> int:
        self._atoms.append(atom)
        return len(self._atoms) - 1

    def _constant(self, atom: Any, value: Any) -> int:
        is_number = not (isinstance(value, jax.core.Tracer) or atom.aval.shape)
        key = (atom.aval, np.asarray(value).tobytes()) if is_number else id(value)
        if key not in self._seen:
            self._seen[key] = [self._new(atom)]
            self.constants[self._seen[key][0]] = value
        return self._seen[key][0]

    def _called_by(self, equation: Any) -> Any:
        """Return the program of a call that is inlined, or None.

        To be compiled, a call of unknown operations stays one: JAX 0.12 fails to export some loops
        that hold a LAPACK routine directly.
        """
        name, params = equation.primitive.name, equation.params
        if name not in _CALLS and (name != "custom_jvp_call" or self._differentiable):
            return None
        inner = params.get("jaxpr") or params["call_jaxpr"]
        is_known = (e.primitive.name in _KNOWN for e in inner.jaxpr.eqns)
        return inner if self._differentiable or all(is_known) else None

    def _unchanged(self, equation: Any, inputs: list[int]) -> list[int] | None:
        """Return the input that an operation merely hands on, if it does."""
        name, result = equation.primitive.name, equation.outvars[0].aval
        if name == "stop_gradient" and not self._differentiable:
            return inputs
        if name == "convert_element_type" and self._atoms[inputs[0]].aval.dtype == result.dtype:
            return None if self._differentiable else inputs
        for one, other in (inputs, inputs[::-1]) if name == "mul" else ():
            value, like = self.constants.get(one), self._atoms[other].aval
            if isinstance(value, np.ndarray) and not value.shape and value == 1:
                return [other] if like.dtype == result.dtype else None
        return None

    def _listed(self, equation: Any, inputs: list[int]) -> list[int]:
        """Return the results of an operation, which is added unless it is there already."""
        # For the compiler only elementwise operations are merged, as some others force a copy.
        may_share = self._differentiable or equation.primitive.name in ELEMENTWISE
        key = (equation.primitive, *inputs, _key_of(equation.params) if may_share else object())
        if key not in self._seen:
            self._seen[key] = [self._new(name) for name in equation.outvars]
            self._operations.append(Operation(equation, inputs, self._seen[key]))
        return self._seen[key]

    def _inline(self, closed: Any, given: list[int]) -> list[int]:
        program = closed.jaxpr
        known = dict(zip(program.invars, given, strict=True))
        for name, value in zip(program.constvars, closed.consts, strict=True):
            known[name] = self._constant(name, value)

        def get(atom: Any) -> int:
            like = atom.aval
            if isinstance(atom, Literal):
                return self._constant(atom, np.asarray(atom.val, like.dtype))
            return known[atom]

        self.has_effects |= any(equation.effects for equation in program.eqns)
        for equation in (equation for equation in program.eqns if equation.outvars):
            inputs = [get(atom) for atom in equation.invars]
            if inner := self._called_by(equation):
                outputs = self._inline(inner, inputs)
            else:
                outputs = self._unchanged(equation, inputs) or self._listed(equation, inputs)
            known.update(zip(equation.outvars, outputs, strict=True))
        return [get(atom) for atom in program.outvars]

    def program(self) -> Any:
        """Return the listing as a traced function again. This takes no tracing."""
        atoms: list[Any] = [
            atom if isinstance(atom, Literal) else Var(atom.aval) for atom in self._atoms
        ]

        def named(values: Sequence[int]) -> list[Any]:
            return [atoms[v] for v in values]

        needed, whole = self.needed_for(self.results), self._closed.jaxpr
        equations = [
            op.equation.replace(invars=named(op.inputs), outvars=named(op.outputs)) for op in needed
        ]
        used = {*(v for op in needed for v in op.inputs), *self.results}
        held = [v for v in self.constants if v in used and not isinstance(atoms[v], Literal)]
        names = (named(held), atoms[: len(whole.invars)], named(self.results))
        program = Jaxpr(*names, equations, whole.effects, whole.debug_info)
        return ClosedJaxpr(program, [self.constants[v] for v in held])

    def needed_for(self, wanted: Sequence[int]) -> list[Operation]:
        """Return the operations that these values depend on, in order."""
        return needed_among(self._operations, wanted)

    def taken_by(self, operations: Sequence[Operation], wanted: Sequence[int]) -> list[int]:
        """Return the values that these operations read or that are wanted, but are made elsewhere.

        Constant scalars are left out.
        """
        made = {v for operation in operations for v in operation.outputs}
        made |= {v for v, value in self.constants.items() if not np.ndim(value)}
        used = [*(v for operation in operations for v in operation.inputs), *wanted]
        return [v for v in dict.fromkeys(used) if v not in made]


def shortened(closed: Any, wanted: Sequence[bool]) -> tuple[Any, list[bool]]:
    """Do as `pruned`, and inline all calls, with each operation carried out once.

    Stencils repeat much work, and every later trace and derivative would pay for each repeat. A
    function with effects, such as a print, is only pruned, as a listing keeps none but the results.
    """
    closed, used = pruned(closed, wanted)
    listing = Listing(closed, differentiable=True)
    return closed if listing.has_effects else listing.program(), used


def traced_once(function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """Return a `shortened` function, for arguments like these. It may close over traced values."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    closed, used = shortened(closed, [True] * len(closed.out_avals))

    def run(*args: Any) -> Any:
        taken = (a for a, use in zip(jax.tree.leaves(args), used, strict=True) if use)
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(closed)(*taken))

    return run
