"""A look at a problem's data before the run, to settle how much room integrating them takes."""

from dataclasses import replace
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._graph.breakpoints import BreakpointFinder, room_for
from .._graph.nodes import COORDINATES, TIME
from .._graph.operations import Kind
from .._mesh.averaging import (
    MOST_CUTS,
    MOST_MARKS,
    MOST_SPLITS,
    Averaging,
    Layout,
    edges_of,
    expected_marks,
    splits_needed,
)
from .._problem.form import Form
from .._problem.problem_graph import pointwise_parts
from .._problem.profiles import Formula
from .grid import REACH, Mesh


def _once(form: Form, key: tuple[Any, ...], make: Any) -> Any:
    key = (*key, jnp.result_type(float))
    if key not in form.cache:
        form.cache[key] = make()
    return form.cache[key]


def _marks_move(finder: BreakpointFinder) -> bool:
    return finder.moves or finder.peaks_move


def averaging_of_equations(form: Form, times: tuple[float, ...]) -> Averaging:
    """`times` are those at which the data are looked at."""

    def make() -> Averaging:
        finder = form.graph.in_space(times)
        return Averaging(finder, "data", ("cell", "face"), form.power, form.periodic, REACH)

    return _once(form, ("averaging", times), make)


def averaging_of_start(form: Form, fields: tuple[int, ...]) -> Averaging:
    def make() -> Averaging:
        profiles = (form.initial[j] for j in fields)
        roots = (form.graph.canonical.of(p.root) for p in profiles if isinstance(p, Formula))
        finder = form.graph.finder(COORDINATES["x"], pointwise_parts(roots), [{TIME: form.t[0]}])
        return Averaging(finder, "start", ("cell",), form.power, form.periodic, REACH)

    return _once(form, ("averaging of the start", fields), make)


@np.errstate(all="ignore")
def survey_space(blank: Averaging, params: Any, nodes: np.ndarray) -> tuple[Averaging | None, Mesh]:
    """Return the rules that suit these parameters and nodes, and what the mesh needs for them."""
    finder = blank.finder
    if not finder.data:
        return None, {}
    nodes = nodes.astype(jnp.result_type(float))
    places, jumps, complete = blank.marks(params, nodes, MOST_MARKS)
    unseen = blank.unseen(params, nodes, places, jumps)
    live = finder.holds_parameters
    may_jump = jumps[0] < nodes[-1] or (live and finder.strongest == Kind.JUMP)
    layout = None
    if may_jump or unseen[0] > 1:
        marks = places if unseen[0] > 1 else jumps
        cuts = max(_most_in_a_cell(marks, nodes, family) for family in blank.families)
        cuts = max(
            cuts,
            min(expected_marks(finder), 4 if unseen[0] > 1 else 2) if _marks_move(finder) else 1,
        )
        layout = Layout(min(cuts, MOST_CUTS), 0, bool(may_jump))
        if unseen[0] > 1:
            trial = layout._replace(splits=MOST_SPLITS)
            needed = splits_needed(
                blank.pieces(trial, params, edges_of("cell", nodes), marks).error
            )
            layout = layout._replace(splits=min(needed + 4 * live, MOST_SPLITS))
    if layout is None and not live:
        return None, {}
    return _settled(blank, layout, params, nodes, (places, jumps, complete))


@np.errstate(all="ignore")
def checking_only(
    blank: Averaging, params: Any, nodes: np.ndarray
) -> tuple[Averaging | None, Mesh]:
    """As `survey_space`, for data that are sampled: the rules only say if the nodes miss any."""
    if not blank.finder.data:
        return None, {}
    nodes = nodes.astype(jnp.result_type(float))
    marks = blank.marks(params, nodes, MOST_MARKS)
    return _settled(_for_elements(blank), None, params, nodes, marks)


def _settled(
    blank: Averaging, layout: Layout | None, params: Any, nodes: np.ndarray, marks: Any
) -> tuple[Averaging, Mesh]:
    finder, (places, jumps, complete) = blank.finder, marks
    live, count = finder.holds_parameters, len(places) - 1
    room = (
        min(room_for(max(2 * expected_marks(finder), 4 * count)), MOST_MARKS)
        if _marks_move(finder)
        else 0
    )
    chosen = _chosen(blank, layout, room, live)
    if live:
        return chosen, {} if room else {f"{blank.name} marks": np.stack([places, jumps])}
    return chosen, chosen.rules(params, nodes, places, jumps, complete)


def _most_in_a_cell(marks: Any, nodes: np.ndarray, family: str) -> int:
    edges = np.asarray(edges_of(family, nodes))
    return int(np.diff(np.searchsorted(marks, edges, side="left")).max())


@cache
def _for_elements(blank: Averaging) -> Averaging:
    return replace(blank, leeway=4.0)


@cache
def _chosen(blank: Averaging, layout: Layout | None, room: int, live: bool) -> Averaging:
    """Equal choices give the same object, and so share their compiled programs."""
    return replace(blank, layout=layout, room=room, live=live)
