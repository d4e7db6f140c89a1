"""Taking small work that does not change out of a loop, which XLA does not do for a GPU.

There each such piece, as a parameter's square or a test on the mesh, is a kernel in every pass.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

from .members_last import bound

_FREE = ("broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze")
"""These stay in the loop as well, where they are part of the kernels that use them."""


def hoisted(body: Callable[..., Any], members: int, *like: Any) -> Callable[..., Any]:
    """Do a loop's unchanging work on vectors now, and return a body that does only the rest.

    `like` are the body's arguments. Work on larger arrays is left to be fused where it is used.
    """
    closed, shapes = jax.make_jaxpr(body, return_shape=True)(*like)
    program, rest = closed.jaxpr, []
    fixed = dict(zip(program.constvars, closed.consts, strict=True))
    done: set[Any] = set()

    def apply(equation: Any, known: dict[Any, Any]) -> None:
        args = [v.val if isinstance(v, Literal) else known[v] for v in equation.invars]
        known.update(zip(equation.outvars, bound(equation, args), strict=True))

    for equation in program.eqns:
        small = all(v.aval.ndim < 2 or v.aval.size <= members for v in equation.outvars)
        plain = not equation.effects and not any(jaxprs_in_params(equation.params))
        if small and plain and all(isinstance(v, Literal) or v in fixed for v in equation.invars):
            apply(equation, fixed)
            if equation.primitive.name not in _FREE:
                done.update(equation.outvars)
                continue
        rest.append(equation)
    # Without the barrier XLA would move them back in.
    for name in dict.fromkeys(v for e in rest for v in e.invars if not isinstance(v, Literal)):
        if name in done:
            fixed[name] = lax.optimization_barrier(fixed[name])

    def one_pass(*args: Any) -> Any:
        known = fixed | dict(zip(program.invars, jax.tree.leaves(args), strict=True))
        for equation in rest:
            apply(equation, known)
        found = [v.val if isinstance(v, Literal) else known[v] for v in program.outvars]
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return one_pass
