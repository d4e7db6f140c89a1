"""Checks that the parameters suit the domain: tables cover it, and places lie within it."""

from typing import Any

import jax
import numpy as np

from .._errors import ProblemError
from .._graph.nodes import AXES, FUNCTIONALS, walk
from .._problem.box_form import Box
from .._problem.form import Form
from .._problem.table import Table


def check_parameters(form: Form, params: Any, end: float, steady: bool) -> None:
    for table in jax.tree.leaves(params, is_leaf=lambda leaf: isinstance(leaf, Table)):
        # Over regions, a table of x is looked up like one of any argument.
        if isinstance(table, Table) and table.axis not in ("at", "x" if form.layout else ""):
            _check_table(form, table, end, steady)
    if form.box and not any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(params)):
        _check_places_in_box(form, form.box, params)
    if form.layout:
        if not any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(params)):
            form.layout.check(params)
        return
    functionals = (*form.scalars.equations.functionals, *form.outputs.functionals)
    if functionals and not any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(params)):
        low, high = form.x
        with jax.core.eval_context():
            places = [(f.label, float(place)) for f in functionals for place in f.places(params)]
        for label, place in places:
            if not low - 1e-7 * (high - low) <= place <= high + 1e-7 * (high - low):
                raise ProblemError(
                    f"{form.source}, {label}: x = {place:g} is outside the domain "
                    f"[{low:g}, {high:g}]. Check the place and its units."
                )


def _check_places_in_box(form: Form, box: Box, params: Any) -> None:
    from .._box.data import Place, value_at  # A line is spared the time to import it.

    lines = (*box.scalar_equations, *box.outputs)
    for label, part in ((label, part) for label, root in lines for part in walk([root])):
        for k, place in enumerate(part.args[1:] if part.op in FUNCTIONALS else ()):
            axis = k if part.op == "at" else k // 2
            with jax.core.eval_context():
                at = None if place.uses else float(value_at(place, Place(0.0, ()), params))
            low, high = box.spans[axis]
            if at is not None and not low - 1e-7 * (high - low) <= at <= high + 1e-7 * (high - low):
                raise ProblemError(
                    f"{form.source}, {label}: {AXES[axis]} = {at:g} is outside the domain "
                    f"[{low:g}, {high:g}]. Check the place and its units."
                )


def _check_table(form: Form, table: Table, end: float, steady: bool) -> None:
    low, high = form.x if table.axis == "x" else (form.t[0], end)
    slack = 1e-9 * (high - low)
    if table.points[0] > low + slack or table.points[-1] < high - slack:
        raise ProblemError(
            f"{form.source}: a Table covers {table.axis} in [{table.points[0]:g}, "
            f"{table.points[-1]:g}], but the run needs [{low:g}, {high:g}]. Extend it."
        )
    if steady and table.axis == "t" and not isinstance(table.values, jax.core.Tracer):
        if np.ptp(np.asarray(table.values)[-2:]) != 0:
            raise ProblemError(
                f"{form.source}: a Table of t is still changing at its last point, so it has no "
                "steady value. End it with two equal values."
            )
