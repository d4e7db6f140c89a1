"""Turning a user's pointwise Python functions into graphs of nodes, as a box needs them.

The function is traced by JAX, and the traced program is run again on arrays whose entries are
nodes. Arithmetic builds nodes. Operations that only move entries about are run on the entries'
numbers, to see where each goes. Any other operation becomes a node that calls it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._errors import ProblemError
from .._graph.nodes import AXES, COORDINATES, TIME, Node, node, number, unknown_node
from .model import Line
from .setting import Setting
from .syntax import UNARY
from .traced import runner
from .vectors import along_axis, total

_SIGNS = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|"}
_SIGNS |= {"min": "min", "max": "max"}
_NAMED = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_NAMED |= {name: name for name in (*UNARY, "neg", "pow", "atan2")}
_MOVES = frozenset(
    """broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather pad reshape rev
    scatter slice split squeeze stack tile transpose unstack""".split()
)


class _Later(NamedTuple):
    """An array that depends on the parameters alone."""

    compute: Callable[[Any], Any]


def _is_nodes(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _each(make: Callable[..., Node], shape: tuple[int, ...], *arrays: np.ndarray) -> np.ndarray:
    found = np.empty(shape, object)
    for index in np.ndindex(shape):
        found[index] = make(*(np.broadcast_to(a, shape)[index] for a in arrays))
    return found


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _entry(array: _Later, k: int, params: Any) -> Any:
    return jnp.ravel(array.compute(params))[k].astype(float)


def _as_nodes(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(value, _Later):
        return _each(
            lambda k: node("call", value=partial(_entry, value, k)), shape, _numbered(shape)
        )
    return value if _is_nodes(value) else _each(number, shape, np.asarray(value))


def _arithmetic(sign: str, a: Node, b: Node) -> Node:
    """Zeros are dropped, so that a matrix with zeros shows its structure."""
    zeros = [part.op == "number" and part.value == 0 for part in (a, b)]
    if (sign == "*" and any(zeros)) or (sign == "/" and zeros[0]):
        return number(0)
    if sign in "+-" and zeros[1]:
        return a
    return b if sign == "+" and zeros[0] else node("chain", a, b, value=(sign,))


class _Operation:
    """One traced operation with at least one array of nodes among its inputs."""

    def __init__(self, equation: Any, inputs: list[Any]) -> None:
        self.equation, self.inputs, self.run = equation, inputs, runner(equation)
        self.avals = [atom.aval for atom in equation.invars]
        self.shape = equation.outvars[0].aval.shape

    def nodes(self) -> list[np.ndarray]:
        return [_as_nodes(v, a.shape) for v, a in zip(self.inputs, self.avals, strict=True)]

    def results(self) -> list[np.ndarray]:
        name, params = self.equation.primitive.name, self.equation.params
        make: Callable[..., Node] | None = None
        kinds = {atom.aval.dtype.kind for atom in (*self.equation.invars, *self.equation.outvars)}
        if kinds <= {"f", "b"}:
            make = _pointwise(name, params, len(self.inputs), self.equation.outvars[0].aval.dtype)
        if make:
            return [_each(make, self.shape, *self.nodes())]
        indices = [v for v, a in zip(self.inputs, self.avals, strict=True) if a.dtype.kind in "iu"]
        if name in _MOVES and not any(_is_nodes(v) or isinstance(v, _Later) for v in indices):
            return self._moved()
        if name == "reduce_sum":
            return [_summed(self.nodes()[0], params["axes"])]
        if name == "dot_general" and not any(params["dimension_numbers"][1]):
            (first, second), (summed, _) = self.nodes(), params["dimension_numbers"]
            shape = first.shape + second.shape
            first = first.reshape(first.shape + (1,) * second.ndim)
            products = _each(partial(_arithmetic, "*"), shape, first, second)
            return [_contracted(products, summed, first.ndim - second.ndim)]
        return self._called()

    def _moved(self) -> list[np.ndarray]:
        pool: list[Node] = []
        numbers = []
        for value, aval in zip(self.inputs, self.avals, strict=True):
            if aval.dtype.kind in "iu":
                numbers.append(value)
            else:
                numbers.append((len(pool) + _numbered(aval.shape)).astype(np.float32))
                pool += list(_as_nodes(value, aval.shape).ravel())
        found = [np.asarray(a).astype(int) for a in self.run(*numbers)]
        return [_each(pool.__getitem__, a.shape, a) for a in found]

    def _called(self) -> list[np.ndarray]:
        args = [part for value in self.inputs if _is_nodes(value) for part in value.ravel()]

        def call(which: int, k: int, params: Any, *values: Any) -> Any:
            def at_one_point(*numbers: Any) -> Any:
                rest, arrays = iter(numbers), []
                for value, aval in zip(self.inputs, self.avals, strict=True):
                    if _is_nodes(value):
                        value = jnp.stack([next(rest) for _ in range(value.size)])
                        value = value.reshape(aval.shape).astype(aval.dtype)
                    arrays.append(value.compute(params) if isinstance(value, _Later) else value)
                return jnp.ravel(self.run(*arrays)[which])[k].astype(float)

            return jnp.vectorize(at_one_point)(*values)

        def entry(which: int, k: int) -> Node:
            return node("call", *args, value=partial(call, which, k))

        shapes = [atom.aval.shape for atom in self.equation.outvars]
        return [_each(partial(entry, i), shape, _numbered(shape)) for i, shape in enumerate(shapes)]


def _selected(test: Node, otherwise: Node, chosen: Node) -> Node:
    if test.op == "number":
        return chosen if test.value else otherwise
    return node("where", test, chosen, otherwise)


def _pointwise(name: str, params: Any, count: int, dtype: Any) -> Callable[..., Node] | None:
    if name in _SIGNS:
        return partial(_arithmetic, _SIGNS[name])
    if name in _NAMED:
        return partial(node, _NAMED[name])
    if name in ("integer_pow", "square"):
        return lambda base: node("pow", base, number(params.get("y", 2)))
    if name == "select_n" and count == 3:
        return _selected
    if name == "convert_element_type" and dtype.kind == "f":
        return lambda same: same
    return None


def _summed(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    array = np.moveaxis(array, list(axes), list(range(len(axes))))
    shape = array.shape[len(axes) :]

    def add(*parts: Node) -> Node:
        return total([p for p in parts if not (p.op == "number" and p.value == 0)] or [number(0)])

    rows = array.reshape(-1, *shape)
    return _each(add, shape, *(rows[k : k + 1].reshape(shape) for k in range(len(rows))))


def _contracted(products: np.ndarray, summed: Any, offset: int) -> np.ndarray:
    """Sum an outer product along the diagonals of pairs of axes."""
    labels = list(range(products.ndim))
    for own, other in zip(*summed, strict=True):
        labels[offset + other] = own
    kept = sorted(set(labels))
    numbers = np.einsum(_numbered(products.shape), labels, kept)
    diagonals = _each(products.ravel().__getitem__, numbers.shape, numbers)
    return _summed(diagonals, [kept.index(axis) for axis in summed[0]])


def _postponed(run: Callable[..., Any], inputs: list[Any], which: int, params: Any) -> Any:
    return run(*(v.compute(params) if isinstance(v, _Later) else v for v in inputs))[which]


def _run(closed: Any, inputs: list[Any]) -> list[Any]:
    program = closed.jaxpr
    known = dict(zip((*program.constvars, *program.invars), (*closed.consts, *inputs), strict=True))

    def get(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in program.eqns:
        given, run = [get(atom) for atom in equation.invars], runner(equation)
        inner = equation.params.get("jaxpr") if equation.primitive.name in ("jit", "pjit") else None
        if any(map(_is_nodes, given)):
            found = _run(inner, given) if inner else _Operation(equation, given).results()
        elif any(isinstance(value, _Later) for value in given):
            count = len(equation.outvars)
            found = [_Later(partial(_postponed, run, given, k)) for k in range(count)]
        else:
            found = run(*given)
        known.update(zip(equation.outvars, found, strict=True))
    return [get(atom) for atom in program.outvars]


def _leaf(k: int, params: Any) -> Any:
    return jax.tree.leaves(params)[k]


def _lifted(setting: Setting, function: Any, name: str, *names: str) -> np.ndarray:
    """Call `function` with the arguments of these names, and then the parameters."""
    n, d = len(setting.fields), len(setting.spans)
    fields = _each(partial(unknown_node, "field"), (n,), np.arange(n, dtype=object))
    axes = np.arange(d, dtype=object)
    slopes = _each(along_axis, (n, d), fields[:, None], axes)
    arguments = {
        "t": _each(lambda: TIME, ()),
        "x": _each(lambda axis: COORDINATES[AXES[axis]], (d,), axes),
        "u": fields,
        "u_t": _each(partial(node, "dt"), (n,), fields),
        "u_x": slopes,
        "u_xx": _each(along_axis, (n, d, d), slopes[..., None], axes),
    }
    given = [arguments[key] for key in names]
    with jax.core.eval_context():
        try:
            closed = jax.make_jaxpr(lambda *args: jnp.asarray(function(*args), float))(
                *(jnp.zeros(a.shape) for a in given), setting.parameters
            )
        except TypeError as error:
            raise ProblemError(
                f"{setting.source}: '{name}' cannot be traced by JAX: {str(error).splitlines()[0]} "
                f"Its signature is ({', '.join(names)}, params); use jax.numpy in it."
            ) from error
        leaves = [
            _Later(partial(_leaf, k)) for k in range(len(jax.tree.leaves(setting.parameters)))
        ]
        return _as_nodes(_run(closed, [*given, *leaves])[0], closed.out_avals[0].shape)


def lifted_equations(setting: Setting, residual: Any, flux: Any) -> list[tuple[str, Node]]:
    n, d = len(setting.fields), len(setting.spans)
    roots = _lifted(setting, residual, "residual", "t", "x", "u", "u_t", "u_x", "u_xx").reshape(-1)
    fluxes = _lifted(setting, flux, "flux", "t", "x", "u", "u_x") if flux else None
    if len(roots) != n or (fluxes is not None and np.atleast_2d(fluxes).shape != (n, d)):
        raise ProblemError(
            f"{setting.source}: 'residual' must return {n} value(s), and 'flux' ({n}, {d})."
        )
    for i, row in enumerate(() if fluxes is None else np.atleast_2d(fluxes)):
        parts = [along_axis(f, a, bool(setting.power) and a == 0) for a, f in enumerate(row)]
        roots[i] = total([roots[i], *parts])
    if setting.timeless and any(root.uses & {"t", "dt"} for root in roots):
        raise ProblemError(f"{setting.source}, [domain] t: missing, but the equations need it.")
    return [(f"residual(...)[{i}]", root) for i, root in enumerate(roots)]


def lifted_conditions(setting: Setting, function: Any, side: str) -> list[Line]:
    roots = _lifted(setting, function, side, "t", "x", "u", "u_x").reshape(-1)
    return [Line(f"{side}(...)[{k}]", root) for k, root in enumerate(roots)]


def pointwise_call(function: Any, leading: list[Node], coordinates: list[Node]) -> Node:
    """Return the node for function(*leading, x, params), where x holds one point's coordinates."""

    def call(params: Any, *values: Any) -> Any:
        def at_one_point(*numbers: Any) -> Any:
            x = jnp.stack(numbers[len(leading) :])
            return jnp.asarray(function(*numbers[: len(leading)], x, params), float).reshape(())

        return jnp.vectorize(at_one_point)(*values)

    return node("call", *leading, *coordinates, value=call)
