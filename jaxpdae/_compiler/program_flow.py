"""What `together.py` must know of a traced program before it runs a loop in it.

That is which values differ between the members of a batch, and which arrays are buffers.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Literal

T = TypeVar("T")

Flags = tuple[bool, ...]

_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
"""Operations that only call a program, and the parameter that holds it."""


def loop_operands(equation: Any, given: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    """Split what belongs to the operands of a loop.

    A `while` has the constants of its test, those of its body, and the carry. A `scan` has
    constants, the carry, and the arrays that it runs along.
    """
    params = equation.params
    if equation.primitive.name == "while":
        a, b = params["cond_nconsts"], params["body_nconsts"]
    elif "num_consts" in params:  # JAX 0.10
        a, b = params["num_consts"], params["num_carry"]
    else:
        a, b, _ = (len(list(part)) for part in params["ft_in"].unpack())
    return list(given[:a]), list(given[a : a + b]), list(given[a + b :])


def _either(a: Flags, b: Flags) -> Flags:
    return tuple(x or y for x, y in zip(a, b, strict=False))


class Flow:
    """It keeps its answers, as nested loops ask again and again."""

    def __init__(self) -> None:
        self._expansions: dict[int, tuple[Any, ClosedJaxpr]] = {}
        self._varying: dict[tuple[Any, Flags], Flags] = {}

    def called(self, equation: Any, given: Sequence[T]) -> tuple[Any, list[T]] | None:
        """If an equation only calls a program, return that, and what it takes of `given`."""
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            program = params[_CALLS[name]]
            return program if hasattr(program, "consts") else ClosedJaxpr(program, ()), list(given)
        if name == "custom_linear_solve":
            sizes = params["const_lengths"]
            first = sizes.matvec + sizes.vecmat
            return params["jaxprs"].solve, [
                *given[first : first + sizes.solve],
                *given[sum(sizes) :],
            ]
        if not name.startswith("jaxpdae_") or getattr(params.get("ways"), "takes_lanes", False):
            return None
        # Outside `jit` our own primitives run their form for any device.
        if id(equation) not in self._expansions:
            plain = jax.make_jaxpr(partial(equation.primitive.impl, **params))
            self._expansions[id(equation)] = equation, plain(*(v.aval for v in equation.invars))
        return self._expansions[id(equation)][1], list(given)

    def of(self, equation: Any, flags: Flags) -> Flags:
        """Return which results may differ between members, given which operands do."""
        name, count = equation.primitive.name, len(equation.outvars)
        if not any(flags):
            return (False,) * count
        if name == "while":
            return self.of_while(equation, flags)[0]
        if name == "scan":
            return self.of_scan(equation, flags)
        if name == "cond" and not flags[0]:
            each = (self._of_program(branch, flags[1:]) for branch in equation.params["branches"])
            return tuple(map(any, zip(*each, strict=True)))
        if name == "optimization_barrier":
            return flags
        call = self.called(equation, flags)
        return self._of_program(*call) if call else (True,) * count

    def _of_program(self, closed: ClosedJaxpr, flags: Sequence[bool]) -> Flags:
        program = closed.jaxpr
        if (key := (program, tuple(flags))) not in self._varying:
            varying = {v for v, flag in zip(program.invars, flags, strict=True) if flag}

            def among(atoms: Sequence[Any]) -> Flags:
                return tuple(not isinstance(v, Literal) and v in varying for v in atoms)

            for equation in program.eqns:
                found = self.of(equation, among(equation.invars))
                varying.update(v for v, flag in zip(equation.outvars, found, strict=True) if flag)
            self._varying[key] = among(program.outvars)
        return self._varying[key]

    def _settled(self, body: ClosedJaxpr, before: Any, carry: Any, after: Any = ()) -> Flags:
        """Return the flags of a carry once further passes add none."""
        carry = tuple(carry)
        while (more := _either(carry, self._of_program(body, [*before, *carry, *after]))) != carry:
            carry = more
        return carry

    def of_while(self, equation: Any, flags: Flags) -> tuple[Flags, bool]:
        """Also say whether members may leave the loop at different times."""
        of_test, of_body, first = loop_operands(equation, flags)
        carry = self._settled(equation.params["body_jaxpr"], of_body, first)
        (diverges,) = self._of_program(equation.params["cond_jaxpr"], [*of_test, *carry])
        return (True,) * len(carry) if diverges else carry, diverges

    def of_scan(self, equation: Any, flags: Flags) -> Flags:
        (constants, first, rows), body = loop_operands(equation, flags), equation.params["jaxpr"]
        carry = self._settled(body, constants, first, rows)
        return (*carry, *self._of_program(body, [*constants, *carry, *rows])[len(carry) :])

    def is_indexed(self, closed: ClosedJaxpr, place: int, counts: bool) -> bool:
        """Say whether a program reads or writes its argument at that place a piece at a time.

        Unless `counts`, only what happens in a `while` does. There each member has its own index,
        whereas a `scan` such as that over a step's stages has one for all.
        """
        argument = closed.jaxpr.invars[place]
        for equation in closed.jaxpr.eqns:
            name, uses = equation.primitive.name, [v is argument for v in equation.invars]
            if not any(uses):
                continue
            if name in ("dynamic_slice", "dynamic_update_slice") and uses[0] and counts:
                return True
            for inner, taken in self._programs_in(equation, uses):
                places = (k for k, is_taken in enumerate(taken) if is_taken)
                if any(self.is_indexed(inner, k, counts or name == "while") for k in places):
                    return True
        return False

    def _programs_in(self, equation: Any, given: list[T]) -> list[tuple[Any, list[T]]]:
        """Return the programs that do an equation's work, and what each takes of `given`."""
        name, params = equation.primitive.name, equation.params
        if name == "scan":
            return [(params["jaxpr"], given)]
        if name == "while":
            return [(params["body_jaxpr"], given[params["cond_nconsts"] :])]
        if name == "cond":
            return [(branch, given[1:]) for branch in params["branches"]]
        call = self.called(equation, given)
        return [call] if call else []
