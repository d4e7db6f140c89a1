"""`analyze` for a problem with regions, inner axes or variable ends.

The stacked problem is examined like any line. Here its report is put into the user's terms, and
the inner problems are added, which are judged by their structure. The operator P and the other
arrays that belong to a single line are left out.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...._errors import ProblemError
from ...._problem.form import SIDES
from ...._problem.layout import Inner
from ...._problem.problem import Problem
from ...._space.symbol import Symbol
from ...._space.system import System, system_for
from ...continuing import row_names
from ...naming import RegionNaming
from ...options import Options
from ...planning import kept_plan
from ...report import Analysis, Conditions
from ..inner_planning import inner_system
from ..planning import LINE
from .posedness import equation_types
from .space_index import spatial_index
from .state import State, linearised


def with_inner_start(problem: Problem, params: Any, grid: Any, stated: State) -> State:
    """Return the consistent start, which needs the inner axes too; or else `stated`."""
    form = problem._form
    with suppress(ProblemError):  # The report names the cause.
        plan = kept_plan(LINE, problem, Options(grid=grid, order=2, rtol=1e-3, event=None))
        u = jax.jit(plan.program.begin)(params, plan.numbers_for(params)).u0
        if np.isfinite(u).all():
            columns = plan.program.system.at_nodes(np.asarray(u)[: len(row_names(form))])
            return replace(State.of(form, stated.t, stated.x, columns), stated=stated.stated)
    return stated


def _by_region(naming: RegionNaming, entries: Iterable[tuple[str, Any, int]]) -> list[Any]:
    """Merge (text, detail, region). What does not hold alike in all regions names its own."""
    homes: dict[tuple[str, Any], list[int]] = {}
    for text, detail, k in entries:
        homes.setdefault((text, detail), []).append(k)
    regions = naming.atlas.regions

    def where(own: list[int]) -> str:
        names = ", ".join(regions[k].name for k in own)
        return "" if len(set(own)) == len(regions) else f"   (in {names})"

    return [(text + where(own), detail) for (text, detail), own in homes.items()]


def _spatial(
    system: System, params: Any, state: State, naming: RegionNaming, ends: Any
) -> tuple[int | None, list[float]]:
    """Return the highest spatial index among the regions, and the true places where it fails."""
    form, homes = system.original, np.array(naming.atlas.homes[: system.size])
    x, whole = linearised(form, params, state)
    indices, places = [], []
    for k in np.unique(homes).tolist():
        rows = np.flatnonzero(homes[np.array(system.structure.own)] == k)
        own = (matrix[:, rows][:, :, homes == k] for matrix in whole[:4])
        found = spatial_index(x, Symbol(*own, whole.residual[:, rows]), form.t[1] - form.t[0])  # type: ignore[call-arg]
        indices.append(found.index)
        shares = [naming.share(at, k) for at in found.degenerate_at]
        places += np.interp(shares, [0, 1], ends[k : k + 2]).tolist()
    return None if None in indices else max(filter(None, indices), default=0), sorted(set(places))


def _with_inner(report: Analysis, inner: Inner, defaults: Any, naming: RegionNaming) -> Analysis:
    form, errors = inner.form, []
    try:
        system = inner_system(inner, defaults, fresh=not form.timeless)
    except ProblemError as error:
        errors.append(str(error))
        system = system_for(form, defaults, ("auto",) * form.size, False)
    structure, kinds = system.structure, equation_types(system)
    homes = [*(own.region for own in sorted(inner.fields, key=lambda own: own.row))]
    homes += [homes[j] for j in form.helpers]
    rows = range(form.declared)
    lines = _by_region(
        naming, ((f"along r: {form.labels[i]}", kinds[i], homes[structure.own[i]]) for i in rows)
    )
    conditions = dict(report.conditions)
    for side, end in zip(SIDES, system.closure.ends, strict=True):
        for k in dict.fromkeys(homes):
            needs = [structure.needs(i) for i in range(form.size) if homes[structure.own[i]] == k]
            given = sum(homes[np.argmax(end.holds(c))] == k for c in range(len(end.values)))
            counts = needs.count(2) * (not end.origin), len(needs) - needs.count(0), given
            title = " ".join(filter(None, (naming.atlas.regions[k].name, "r", side)))
            conditions[title] = Conditions(*counts)
    stated = {own.name: own.row in form.initial for own in inner.fields}
    evolving = {own.name for own in inner.fields if structure.mass[:, own.row].any()}
    index, free = report.time_index, report.free_fields
    return replace(
        report,
        time_index=None if index is None or system.index > 2 else max(index, system.index),
        equations=(*report.equations, *(text for text, _ in lines)),
        equation_types=[*report.equation_types, *(kind for _, kind in lines)],
        free_fields=None if free is None else free + len(evolving),
        given_fields=report.given_fields + [name for name in stated if stated[name]],
        computed_fields=report.computed_fields + [name for name in stated if not stated[name]],
        admissible=report.admissible and (form.timeless or all(map(stated.get, evolving))),
        conditions=conditions,
        errors=report.errors + errors,
    )


def in_users_terms(
    report: Analysis, system: System, params: Any, state: State, naming: RegionNaming
) -> Analysis:
    form, atlas, layout = system.form, naming.atlas, system.form.layout
    assert layout is not None
    readings = {reading.field for inner in layout.inner for reading in inner.readings}
    own, kinds = system.structure.own, equation_types(system)
    rows = [
        i
        for i in range(form.declared)
        if form.labels[i] not in map(form.fields.__getitem__, readings)
    ]
    lines = _by_region(
        naming, ((str(form.labels[i]), kinds[i], layout.homes[own[i]]) for i in rows)
    )
    pairs = zip(report.equations, report.equation_types, strict=True)
    lines += [pair for pair in pairs if pair[0] not in form.labels]  # those of the scalars

    def listed(names: list[str]) -> list[str]:
        hidden = {form.fields[j] for j in readings}
        return list(dict.fromkeys(naming.plain(name) for name in names if name not in hidden))

    ends = np.full(len(atlas.ends), np.nan) if naming.ends is None else naming.ends
    index, degenerate_at = _spatial(system, params, state, naming, ends)
    given = [form.fields[j] for j in form.initial]
    repeated = len(given) - len(listed(given))
    absent: Any = None
    report = replace(
        report,
        spatial_index=index,
        degenerate_at=degenerate_at,
        equations=tuple(text for text, _ in lines),
        equation_types=[kind for _, kind in lines],
        free_fields=report.free_fields and max(0, report.free_fields - repeated),
        given_fields=listed(report.given_fields),
        computed_fields=listed(report.computed_fields),
        conditions={
            name: report.conditions.get(name, Conditions(0, 0, 0)) for name in naming.end_names
        },
        x=atlas.x(ends),
        **dict.fromkeys(
            ("smallest_singular_value", "P", "kernel", "S0", "S1", "_linearise"), absent
        ),
        remarks=(
            "Between two regions the count includes the conditions that keep a top-level field "
            "and its flux continuous.",
        )
        if any("is continuous between" in label for side in form.boundary for label in side.labels)
        else (),
    )
    for inner in layout.inner:
        report = _with_inner(report, inner, system.defaults, naming)
    texts = {key: getattr(report, key) for key in ("errors", "warnings", "corner_mismatches")}
    plain: Any = {key: list(map(naming.plain, own)) for key, own in texts.items()}
    plain["warnings"] += layout.notes
    return replace(report, **plain)
