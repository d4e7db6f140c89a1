"""Putting the statements of a problem in a box together into its `Form`."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from .._errors import ProblemError
from .._graph.nodes import AXES, COORDINATES, TIME, Node, node, rewriter
from .boundary import given_by_shape, given_by_side, parsed_conditions
from .box_form import Box
from .building import Statements, checked_units, output_lines, rate_name, sorted_equations
from .edges import with_edges
from .form import Conditions, Form, Readings, Scalars
from .functions import lifted_conditions, pointwise_call
from .model import Equation, Model
from .passes import run_passes
from .problem_graph import ProblemGraph
from .setting import Setting, section
from .table import Table
from .vectors import ON_CUT, Side


def build_box(
    setting: Setting, name: str, stated: Statements, equations: list[tuple[str, Node]]
) -> Form:
    own, others, numbers = sorted_equations(setting, equations)
    outputs = output_lines(setting, stated.outputs)

    def parsed(side: Side, key: str, given: Any) -> list[Equation]:
        if callable(given):
            return lifted_conditions(setting, given, key)
        return parsed_conditions(setting, side, key, given)

    by_side = given_by_side(setting, stated.boundary)
    conditions = {side: parsed(side, *given) for side, given in by_side.items()}
    by_shape = zip(setting.shapes, given_by_shape(setting, stated.boundary), strict=True)
    of_shapes = {shape: parsed(shape.side, *given) for shape, given in by_shape}
    groups = [*conditions.values(), *of_shapes.values()]
    # To the passes, a cut is a side across x.
    sides = [*conditions, *(max(shape.side, Side(0, 0)) for shape in of_shapes)]
    unknowns = list(setting.fields), list(setting.scalars)
    model = Model(*unknowns, own, others, groups, outputs, sides, staggered=True)
    model.rewrite(with_edges)
    run_passes(setting, model)
    initial, guess, exact = (
        _values(setting, model, getattr(stated, title), title)
        for title in ("initial", "guess", "exact")
    )
    arrays = [
        p.value for p in (*initial.values(), *guess.values()) if isinstance(p.value, _AtNodes)
    ]
    if setting.timeless:  # where nothing evolves, a start is only a guess
        initial, guess = {}, initial | guess
    box = Box(
        setting.spans,
        setting.wraps,
        tuple(setting.grading(axis) for axis in AXES[: len(setting.spans)]),
        tuple(model.equations),
        tuple(model.scalar_equations),
        {side: tuple(lines) for side, lines in conditions.items()},
        tuple(model.outputs),
        initial,
        guess,
        exact,
        tuple(count - 1 for count in arrays[0].values.shape) if arrays else None,
        model.curvatures,
        setting.parameters,
        {shape: tuple(lines) for shape, lines in of_shapes.items() if shape.side == ON_CUT},
        {shape: tuple(lines) for shape, lines in of_shapes.items() if shape.side != ON_CUT},
        tuple(side for side, (key, given) in by_side.items() if key == side.name and given),
    )
    return Form(
        name=name,
        source=setting.source,
        fields=tuple(model.fields),
        labels=tuple(line.label for line in model.equations),
        residual=_nothing,
        flux=_nothing,
        radial=(),
        boundary=(Conditions(), Conditions()),
        x=setting.x,
        t=setting.t,
        power=setting.power,
        periodic=setting.periodic,
        initial={},
        guess={},
        exact={},
        graph=ProblemGraph(box.roots, setting.spans, setting.power),
        helpers=tuple(model.served),
        numbers=numbers,
        scalars=Scalars(tuple(model.scalars), len(setting.scalars)),
        outputs=Readings(orders=tuple(0 if "x" in _uses(r) else None for _, r in model.outputs)),
        output_names=tuple(line.label for line in model.outputs),
        units=checked_units(setting, model, stated.units),
        timeless=setting.timeless,
        box=box,
    )


def _nothing(point: Any, params: Any) -> tuple[()]:
    return ()


def _uses(root: Node) -> frozenset[str]:
    return root.uses | {"x"} if "field" in root.uses else root.uses


def _values(setting: Setting, model: Model, given: Any, title: str) -> dict[int, Node]:
    """Read [initial], [guess] or [exact]. The first two may name a rate such as "dt(w)"."""
    place, rows = f"{setting.source}, [{title}]", [*model.fields, *model.scalars]
    rates = [name for name in rows if name.startswith("dt(") and title != "exact"]
    given = {rate_name(key): value for key, value in section(given, place).items()}
    coordinates = [COORDINATES[axis] for axis in AXES[: len(setting.spans)]]
    found = {}
    for name, value in section(given, place, [*setting.fields, *setting.scalars, *rates]).items():
        if isinstance(value, Table):
            root = node("call", coordinates[0], value=partial(_from_table, value))
        elif callable(value):
            root = pointwise_call(
                value, [TIME] * (title == "exact"), coordinates, setting.parameters
            )
        elif isinstance(value, list | tuple | np.ndarray | Array) and np.size(value) > 1:
            root = node("call", *coordinates, value=_AtNodes(setting, value, f"{place} {name}"))
        else:
            root = setting.scope.parse(value, f"[{title}] {name}", ("field",))
            root = setting.limits.taken(rewriter(with_edges)(root))
        if name in model.scalars and "x" in root.uses:
            raise ProblemError(f"{place} {name}: a scalar cannot depend on a coordinate.")
        found[rows.index(name)] = root
    return found


def _from_table(table: Table, params: Any, x: Any) -> Array:
    return table(x)


class _AtNodes:
    """Values given at the nodes of the problem's own grid, and linear between them."""

    def __init__(self, setting: Setting, given: Any, place: str) -> None:
        try:
            self.values = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise ProblemError(f"{place}: expected an expression, or an array.") from None
        if self.values.ndim != len(setting.spans) or not np.isfinite(self.values).all():
            raise ProblemError(
                f"{place}: expected finite numbers, with one axis for each coordinate."
            )
        self.nodes = []
        for axis, count, (start, end) in zip(AXES, self.values.shape, setting.spans, strict=False):
            share: Any = np.linspace(0, 1, count)
            if grading := setting.grading(axis):
                share = np.asarray(grading(share), float)
            self.nodes.append(start + (end - start) * (share - share[0]) / np.ptp(share))

    def __call__(self, params: Any, *coordinates: Any) -> Array:
        pairs = zip(coordinates, self.nodes, strict=True)
        places = [jnp.interp(x, nodes, jnp.arange(len(nodes), dtype=float)) for x, nodes in pairs]
        return map_coordinates(jnp.asarray(self.values, float), jnp.broadcast_arrays(*places), 1)
