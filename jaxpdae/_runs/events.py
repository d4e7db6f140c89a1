"""What stops a run: the user's function, or an expression whose largest value crosses zero."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._errors import ProblemError
from .._graph.nodes import walk
from .._problem.form import Readings
from .._problem.helpers import is_running
from .._problem.problem import Problem
from .._problem.readings import readings_of
from .._semidiscrete import Data
from .._space.reading import Reader, split
from .._space.system import System

Event = Callable[..., Any] | Readings


def event_for(problem: Problem, given: Any) -> Event | None:
    if given is None or callable(given):
        return given
    form, parsed = problem._form, problem._scope.parse(given, "event", ("dt",))
    if parsed.order > 2 or any(p.order > 2 or is_running(p) for p in walk([parsed])):
        raise ProblemError(
            "event: it cannot hold an integral up to x, or a third derivative. "
            "Make that one of the [outputs], and use its name."
        )
    if ("event", given) not in form.cache:
        names = form.fields, form.scalars.names
        form.cache["event", given] = readings_of([parsed], *names, form.power, problem.parameters)
    return form.cache["event", given]


def value_of(event: Event, system: System, data: Data, t: Array, u: Array) -> Array:
    form = system.form
    if not isinstance(event, Readings):
        fields = system.at_nodes(u[: form.declared])
        return jnp.asarray(event(t, data.mesh["nodes"], fields, data.params), float).reshape(())
    (values,) = Reader(system.structure, system.degree, data, t, split(form, u)).read(event)
    # Not `max`: its derivative is NaN if the compiler computes the values twice, unequally.
    return values[jnp.argmax(values)] if values.ndim else values
