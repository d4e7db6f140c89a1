"""Finding the term that made a run NaN or infinite, and its place.

The problem's expressions are evaluated at the nodes, as they were typed. Where one is not finite we
follow its arguments inwards, to the operation that made that out of finite numbers. A run stops
just before its trouble, so later times and nearby states are tried too, the nearest first.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._graph.bounds import Evaluator
from .._graph.canonical import variables_of
from .._graph.nodes import (
    AXES,
    COORDINATES,
    FUNCTIONALS,
    IN_X,
    STATE,
    TIME,
    Node,
    node,
    postorder,
    unknown_node,
    walk,
)
from .._graph.operations import GENERIC_VALUE
from .._graph.printing import spelled
from .._graph.terms import is_sum
from .._problem.form import Form
from .._problem.profiles import values_at_nodes
from .._problem.vectors import Side
from .._runs.naming import Naming
from .._runs.solution import Solution

_NEARBY = (1e-9, 1e-6, 1e-3)
"""Shares of the run's span, and of an unknown's size, by which they are moved."""

_FORGIVEN = 1e-2
"""The share of its size by which the base of a power may be negative, as in `powers.py`."""

_KINDS = {"chain": "a quotient", "pow": "a power", "call": "a function", "limit": "a term"}
"""How an operation is called that cannot be spelled out, unless by its own name."""


class _Statement(NamedTuple):
    label: str
    root: Node
    side: Side | None = None  # where it holds, if not everywhere


def _size(values: Any) -> Any:
    return np.max(np.abs(values), where=np.isfinite(values), initial=0)


class _Probe:
    """Expressions at one time, for unknowns that are given at the nodes."""

    def __init__(self, form: Form, solution: Solution, t: float, unknowns: Sequence[Any]) -> None:
        self.form, self.t, self.unknowns = form, t, unknowns
        self.axes, self.evaluator = solution._origin.axes, Evaluator(np, solution.params)
        self.shape = tuple(map(len, self.axes))
        self.places = np.meshgrid(*self.axes, indexing="ij", sparse=True)
        self.known: dict[Node, np.ndarray] = {}

    def value(self, root: Node) -> np.ndarray:
        for part in postorder([root], self.known.__contains__):
            if part not in self.known:
                self.known[part] = np.broadcast_to(self._computed(part), self.shape)
        return self.known[root]

    def _evaluated(self, part: Node, places: Sequence[Any], unknowns: Sequence[Any] = ()) -> Any:
        graph = self.form.graph.canonical
        given = dict(zip(COORDINATES.values(), places, strict=False)) | {TIME: np.float64(self.t)}
        given |= {graph.of(unknown_node("field", k)): a for k, a in enumerate(unknowns)}
        root = graph.of(part)
        slopes = {v: np.float64(GENERIC_VALUE) for v in variables_of(root) if v not in given}
        return self.evaluator.values([root], given | slopes)[0]

    def _computed(self, part: Node) -> Any:
        if part.op in ("field", "scalar"):
            return self.unknowns[part.value + self.form.size * (part.op == "scalar")]
        if part.op == "table":  # It has no value of its own.
            return 0.0
        if part.op == "limit":
            axis = part.value.axis

            def data(x: Any) -> Any:
                return self._evaluated(part, [*self.places[:axis], x, *self.places[axis + 1 :]])

            return part.value.of(data, self.places[axis], np)
        if not part.args or (part.op in ("d", "dt", *IN_X) and not part.uses & STATE):
            return self._evaluated(part, self.places)
        args = [self.known[arg] for arg in part.args]
        if part.op in ("d", "dt", "rate", *IN_X, *FUNCTIONALS):
            return self._roughly(part, args[0])
        if part.op in ("sqrt", "pow") and part.args[0].uses & STATE:
            terms = part.args[0].args if is_sum(part.args[0]) else part.args[:1]
            size = max(_size(self.known[term]) for term in terms)
            args[0] = np.where(args[0] >= -_FORGIVEN * size, np.abs(args[0]), args[0])
        stand_ins = [
            arg if arg.op in ("number", "table") else unknown_node("field", k)
            for k, arg in enumerate(part.args)
        ]
        return self._evaluated(node(part.op, *stand_ins, value=part.value), self.places, args)

    def _roughly(self, part: Node, inner: np.ndarray) -> Any:
        """Return a derivative or a functional, which is not finite just where `inner` is not."""
        finite = np.isfinite(inner)
        values: Any = np.where(finite, inner, 0)
        if part.op in FUNCTIONALS:
            values = values.mean()
        elif part.op in ("dt", "rate"):
            values = np.float64(GENERIC_VALUE)
        else:
            axis = part.value[0] if part.op == "d" else 0
            for _ in range(IN_X.get(part.op, 1)):
                values = np.gradient(values, self.axes[axis], axis=axis)
        return np.where(finite, values, inner)

    def on(self, side: Side) -> np.ndarray:
        mask = np.zeros(self.shape, bool)
        np.moveaxis(mask, side.axis, 0)[-side.end] = True
        return mask

    def undefined(self, statement: _Statement) -> np.ndarray:
        mask = ~np.isfinite(self.value(statement.root))
        return mask & self.on(statement.side) if statement.side else mask

    def _origin(self, part: Node, index: tuple[Any, ...]) -> Node:
        """Return the innermost part that is to blame at a node."""
        while True:
            args = part.args
            if part.op == "where":  # The branch that is not taken may have no value.
                args = (args[1] if self.known[args[0]][index] else args[2],)
            blamed = [arg for arg in args if not np.isfinite(self.known[arg][index])]
            if not blamed or part.op == "limit":
                return part
            part = blamed[0]

    def described(
        self, statement: _Statement, mask: np.ndarray, naming: Naming, field: int | None = None
    ) -> str:
        """The place lies in the region of the statement's first field, or else of this `field`."""
        index = np.unravel_index(np.argmax(mask), mask.shape)
        term = self._origin(statement.root, index)

        def name(part: Node, otherwise: str = "its argument") -> str:
            """In a stacked problem, x and the derivatives by it are not as they were typed."""
            if self.form.layout and part.uses & {"x", "nonlocal", *IN_X}:
                return otherwise
            return spelled(part, self.form.fields, self.form.scalars.names)

        inside = walk([statement.root], stop=lambda part: part.op in FUNCTIONALS)
        field = next((part.value for part in inside if part.op == "field"), field)
        at = naming.place([x[k] for x, k in zip(self.axes, index, strict=True)], field)
        place = [at] if term.uses & {"x", "field"} else []
        if term.uses & {"t", *STATE} and not self.form.timeless:
            place.append(f"t = {self.t:.6g}")
        args = (arg for arg in term.args if arg.op not in ("number", "table", "t", "limit", *AXES))
        values = [f"{name(arg)} = {self.known[arg][index]:.3g}" for arg in args]
        text = f"In {statement.label}, {name(term, _KINDS.get(term.op, f'{term.op}(...)'))} is "
        text += "NaN" if np.isnan(self.known[term][index]) else "infinite"
        text += f" at {', '.join(place)}" if place else ""
        if term.op == "limit":
            return f"{text}, and has no limit there."
        return f"{text}, where {' and '.join(values)}." if values else f"{text}."


def _statements(form: Form) -> list[_Statement]:
    stated = form.graph.stated
    found = [_Statement(f'"{label}"', root) for label, root in stated.equations]
    for side, lines in stated.conditions.items():
        which = "" if form.layout else f"{side.name} "
        found += [_Statement(f'the {which}condition "{n}"', root, side) for n, root in lines]
    return found


def _unknowns(form: Form, state: Any, start: Sequence[Any] = ()) -> list[Any]:
    """Return the fields and scalars in a state. What it lacks is from `start`, or is generic."""
    state = np.asarray(state, float)
    found = []
    for k in range(form.size + len(form.scalars.names)):
        spare = start[k] if k < len(start) else np.float64(GENERIC_VALUE)
        known = k < state.shape[-1] and np.isfinite(state[..., k]).all()
        found.append(state[..., k] if known else spare)
    return found


def _probes(form: Form, solution: Solution, unknowns: list[Any]) -> Iterator[_Probe]:
    t, span = float(solution.t_end), form.t[1] - form.t[0]
    yield _Probe(form, solution, t, unknowns)
    for share in _NEARBY:
        yield _Probe(form, solution, t + share * span, unknowns)
        for sign in (-1, 1) if solution.stats["steps"] else ():
            yield _Probe(form, solution, t, [a + sign * share * _size(a) for a in unknowns])
    if step := solution.options["dt"]:
        yield _Probe(form, solution, t + step, unknowns)


@np.errstate(all="ignore")
def undefined_start(form: Form, solution: Solution, naming: Naming) -> str | None:
    """Return a complaint if an initial value or a guess is not finite at some node."""
    probe, names = _Probe(form, solution, form.t[0], []), (*form.fields, *form.scalars.names)
    for k, root in form.values.start.items():
        (values,) = values_at_nodes(root, form.power, probe.axes, solution.params, form.t[:1])
        if (mask := ~np.isfinite(values) & np.asarray(solution.mask)).any():
            probe.value(root)
            title = "initial" if k in form.values.initial else "guess"
            cause = probe.described(
                _Statement("it", root), mask, naming, k if k < form.size else None
            )
            return f"[{title}] {names[k]}: not finite. {cause} Check the expression."
    return None


@np.errstate(all="ignore")
def undefined_term(form: Form, solution: Solution, naming: Naming | None = None) -> list[str]:
    """Return a sentence on the term that has stopped a run, if one is found."""
    naming = naming or solution._naming(final=True)
    blank = _Probe(form, solution, float(solution.t_end), [])
    stated, names = form.values.start, (*form.fields, *form.scalars.names)
    start = [blank.value(stated[k]) if k in stated else GENERIC_VALUE for k in range(len(names))]
    done = (float(solution.t_end) - form.t[0]) / (form.t[1] - form.t[0])
    started = bool(solution.stats["steps"]) and not solution.steady and done > _NEARBY[0]
    start = [np.where(np.isfinite(a), a, GENERIC_VALUE) for a in start]
    axes = range(len(blank.shape))
    on_sides = np.any([blank.on(Side(axis, end)) for axis in axes for end in (0, 1)], axis=0)
    first = _Probe(form, solution, form.t[0], _unknowns(form, solution.u[0], start))
    suspicion: list[str] = []
    for probe in _probes(form, solution, _unknowns(form, solution.u_end, start)):
        for statement in _statements(form):
            mask = probe.undefined(statement)
            if started:  # What the first steps survived is never evaluated.
                mask = mask & ~first.undefined(statement)
            # Nor may an equation be on a side, so the inside comes first.
            if (sure := mask if statement.side else mask & ~on_sides).any():
                return [probe.described(statement, sure, naming)]
            if mask.any() and not suspicion:
                suspicion = [probe.described(statement, mask, naming)]
    return suspicion


@np.errstate(all="ignore")
def undefined_outputs(form: Form, solution: Solution, names: Sequence[str]) -> list[str]:
    """Return a warning for each of these outputs, which are NaN at the end of a run."""
    unknowns = _unknowns(form, solution.u_end)
    probe = _Probe(form, solution, float(solution.t_end), unknowns)
    notes, naming = [], solution._naming(final=True)
    for name, root in zip(form.output_names, form.graph.stated.outputs, strict=True):
        if name in names:
            statement, cause = _Statement("it", root), "Check its expression."
            if (mask := probe.undefined(statement)).any():
                cause = probe.described(statement, mask, naming)
            notes.append(naming.plain(f"the output '{name}' is not finite at the end. {cause}"))
    return notes
