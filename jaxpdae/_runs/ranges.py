"""Checks that the parameters suit the domain: tables cover it, and places lie within it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._errors import ProblemError
from .._graph.nodes import AXES, FUNCTIONALS, Node, walk
from .._graph.printing import spelled
from .._mesh.nodes import is_within
from .._problem.expressions import evaluate
from .._problem.form import Form, Point
from .._problem.table import Table
from .events import Event


def check_parameters(
    form: Form, params: Any, end: float, steady: bool, events: Sequence[Event]
) -> None:
    for table in jax.tree.leaves(params, is_leaf=lambda leaf: isinstance(leaf, Table)):
        # Over regions, a table of x is looked up like one of any argument.
        if isinstance(table, Table) and table.axis not in ("at", "x" if form.layout else ""):
            _check_table(form, table, end, steady)
    if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(params)):
        return
    if form.layout:
        form.layout.check(params)
    else:
        parts = walk([event for event in events if isinstance(event, Node)])
        of_events = (part for part in parts if part.op in FUNCTIONALS)
        _check_places(form, params, [*form.graph.functionals, *of_events])


def _check_places(form: Form, params: Any, functionals: Sequence[Node]) -> None:
    """`at` takes one place for each axis, and the others two."""
    for part in functionals:
        for k, place in enumerate(part.args[1:]):
            if place.uses:
                continue
            with jax.core.eval_context():
                at = float(evaluate([place], Point(0.0, 0.0, ()), params)[0])
            low, high = form.spans[axis := k if part.op == "at" else k // 2]
            if not is_within(at, (low, high)):
                raise ProblemError(
                    f"{form.source}, {spelled(part, form.fields, form.scalars.names)}: "
                    f"{AXES[axis]} = {at:g} is outside the domain [{low:g}, {high:g}]. "
                    "Check the place and its units."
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
