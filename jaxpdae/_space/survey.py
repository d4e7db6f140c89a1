"""A look at a problem's data before the run, to settle how much room integrating them takes."""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.course import Course, Kind
from .._problem.form import Form, Point
from .._problem.setting import Formula
from .averaging import (
    MOST_CUTS,
    MOST_MARKS,
    MOST_SPLITS,
    Averaging,
    Layout,
    edges_of,
    splits_needed,
)
from .grid import Mesh

MOST_KNOTS = 2**20


def _generic_state(form: Form) -> Point:
    state = form.zero_point()._replace(t=None, x=None, g=(0.0,) * form.potential_count)
    return jax.tree.map(lambda _: np.ones((), jnp.result_type(float)), state)


def _once(form: Form, key: tuple[Any, ...], make: Any) -> Any:
    key = (*key, jnp.result_type(float))
    if key not in form.cache:
        form.cache[key] = make()
    return form.cache[key]


def course_in_time(form: Form, defaults: Any, least: Kind) -> Course:
    def data(t: Any, x: Any, state: Point, params: Any) -> Any:
        ends = [
            side.residual(state._replace(t=t, x=jnp.asarray(end, float)), params)
            for side, end in zip(form.boundary, form.x, strict=True)
        ]
        return form.everything(state._replace(t=t, x=x), params), ends

    places = tuple(np.linspace(*form.x, 3).tolist())
    return _once(
        form, ("course", least), lambda: Course(data, places, _generic_state(form), defaults, least)
    )


def sampling_in_time(form: Form, defaults: Any, steps: int) -> Averaging:
    """Return what checks that fixed steps see the data, as a grid must in space."""
    course = course_in_time(form, defaults, Kind.BEND)
    blank = _once(form, ("sampling",), lambda: Averaging(course, "steps", (), 0, False))
    room = _ladder(min(4 * steps, MOST_MARKS) if course.recurs else 2 * course.count)
    return _chosen(blank, None, room, True)


class Knots(NamedTuple):
    """The times at which steps must end."""

    course: Course | None  # None if they do not move with the parameters
    room: int
    times: np.ndarray  # at the parameters of the survey
    kinds: np.ndarray
    strongest: Kind


def survey_times(course: Course, params: Any, start: float, end: float) -> Knots:
    if not course.count or start >= end:
        return Knots(None, 0, np.zeros(0), np.zeros(0), Kind.NONE)
    places, kinds, complete = course.marks_now(params, start, end, MOST_KNOTS)
    places, kinds = places[kinds > 0], kinds[kinds > 0]
    if not course.moves and complete:
        return Knots(None, 0, places, kinds, Kind(kinds.max(initial=0)))
    # Other parameters may bring more marks: a few for each mode, or many if they recur.
    wanted = max(2 * course.count, 16 * len(places) if course.recurs else 0, 256 * course.recurs)
    return Knots(course, min(_ladder(wanted), MOST_KNOTS), places, kinds, course.strongest)


def _ladder(count: int) -> int:
    return 1 << max(count - 1, 1).bit_length()


def averaging_of_equations(form: Form, defaults: Any, times: tuple[float, ...]) -> Averaging:
    """`times` are those at which the data are looked at."""

    def data(x: Any, t: Any, state: Point, params: Any) -> Any:
        return form.everything(state._replace(t=t, x=x), params)

    def make() -> Averaging:
        course = Course(data, times, _generic_state(form), defaults)
        return Averaging(course, "data", ("cell", "face"), form.power, form.periodic)

    return _once(form, ("averaging", times), make)


def averaging_of_start(form: Form, defaults: Any, fields: tuple[int, ...]) -> Averaging:
    def data(x: Any, t: Any, state: Any, params: Any) -> Any:
        profiles = (form.initial[j] for j in fields)
        return [profile.at(t, x, params) for profile in profiles if isinstance(profile, Formula)]

    def make() -> Averaging:
        course = Course(data, form.t[:1], (), defaults)
        return Averaging(course, "start", ("cell",), form.power, form.periodic)

    return _once(form, ("averaging of the start", fields), make)


@np.errstate(all="ignore")
def survey_space(blank: Averaging, params: Any, nodes: np.ndarray) -> tuple[Averaging | None, Mesh]:
    """Return the rules that suit these parameters and nodes, and what the mesh needs for them."""
    course = blank.course
    if not course.varies:
        return None, {}
    nodes = nodes.astype(jnp.result_type(float))
    places, jumps, complete = blank.marks(params, nodes, MOST_MARKS)
    unseen = blank.unseen(params, nodes, places, jumps)
    live = course.moves or course.shaped
    may_jump = jumps[0] < nodes[-1] or (live and course.strongest == Kind.JUMP)
    layout = None
    if may_jump or unseen[0] > 1:
        marks = places if unseen[0] > 1 else jumps
        cuts = max(_most_in_a_cell(marks, nodes, family) for family in blank.families)
        cuts = max(cuts, min(course.count, 4 if unseen[0] > 1 else 2) if course.moves else 1)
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
    if not blank.course.varies:
        return None, {}
    nodes = nodes.astype(jnp.result_type(float))
    marks = blank.marks(params, nodes, MOST_MARKS)
    return _settled(_for_elements(blank), None, params, nodes, marks)


def _settled(
    blank: Averaging, layout: Layout | None, params: Any, nodes: np.ndarray, marks: Any
) -> tuple[Averaging, Mesh]:
    course, (places, jumps, complete) = blank.course, marks
    live, count = course.moves or course.shaped, len(places) - 1
    room = min(_ladder(max(2 * course.count, 4 * count)), MOST_MARKS) if course.moves else 0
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
