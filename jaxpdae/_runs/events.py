"""What stops a run: users' functions, or expressions whose largest value crosses zero."""

from collections.abc import Callable
from typing import Any

from .._errors import ProblemError
from .._graph.nodes import Node, walk
from .._problem.helpers import is_running
from .._problem.problem import Problem

Event = Callable[..., Any] | Node


def listed_events(option: Any) -> tuple[Any, ...]:
    """Return the items of the option `event`, which may be one, a list, or None."""
    if isinstance(option, list | tuple) and not callable(option):
        return tuple(option)
    return () if option is None else (option,)


def has_function(option: Any) -> bool:
    """Say whether an event is a Python function, or the name that a saved file keeps of one."""
    return any(callable(event) or isinstance(event, dict) for event in listed_events(option))


def event_name(event: Any) -> str:
    """Return an item of the option, as a message shows it."""
    if isinstance(event, dict):
        return str(event.get("$function"))
    return getattr(event, "__name__", "function") if callable(event) else f'"{event}"'


def events_for(problem: Problem, option: Any, steady: bool) -> tuple[Event, ...]:
    """Return the user's events, and then one for each region that may vanish."""
    given, layout = listed_events(option), problem._form.layout
    if layout and has_function(option):
        raise ProblemError(
            "event: with regions, inner axes or ends that are not numbers, give it as text."
        )
    vanishing = [event for _, event in layout.vanishing] if layout and not steady else []
    places = ["event"] if len(given) == 1 else [f"event[{k}]" for k in range(len(given))]
    return (*(_event(problem, *pair) for pair in zip(given, places, strict=True)), *vanishing)


def _event(problem: Problem, given: Any, place: str) -> Event:
    if callable(given):
        return given
    parsed = problem._scope.parse(given, place, ("dt",))
    if any(part.order > 2 or is_running(part) for part in walk([parsed])):
        raise ProblemError(
            f"{place}: it cannot hold an integral up to x, or a third derivative. "
            "Make that one of the [outputs], and use its name."
        )
    return problem._form.cache.setdefault(("event", given), parsed)
