"""Putting the statements of a problem in a box together into its `Form`."""

from dataclasses import replace
from typing import Any

from .._graph.nodes import Node, rewriter
from .boundary import given_by_shape, given_by_side, parsed_conditions
from .box_form import Box
from .building import Statements, form_of, output_lines, sorted_equations
from .edges import with_edges
from .form import Form
from .functions import lifted_conditions
from .lookups import lookups_in
from .model import Equation, Model
from .passes import run_passes
from .setting import Setting
from .stated_values import StatedValues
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
    box = Box(
        setting.spans,
        setting.wraps,
        tuple(model.equations),
        tuple(model.scalar_equations),
        {side: tuple(lines) for side, lines in conditions.items()},
        tuple(model.outputs),
        model.curvatures,
        setting.parameters,
        {shape: tuple(lines) for shape, lines in of_shapes.items() if shape.side == ON_CUT},
        {shape: tuple(lines) for shape, lines in of_shapes.items() if shape.side != ON_CUT},
        tuple(side for side, (key, given) in by_side.items() if key == side.name and given),
    )
    form, rewritten = (
        form_of(setting, name, stated, model, numbers, box.roots),
        rewriter(with_edges),
    )
    values = ({j: rewritten(root) for j, root in rows.items()} for rows in form.values)
    lookups = lookups_in(
        model, [side.name for side in conditions] + [one.name for one in of_shapes]
    )
    return replace(form, values=StatedValues(*values), lookups=tuple(lookups), box=box)
