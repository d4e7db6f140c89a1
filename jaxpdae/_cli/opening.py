"""The first step of every command that takes a problem."""

from typing import Any

import jaxpdae

from .._errors import ProblemError
from .._output.atomic import FILMS, PICTURES, check_writable
from .._output.pictures import picture_formats
from .arguments import assignments, number, solve_options
from .runtime import prepare


def begin(
    given: dict[str, Any], films: bool = False
) -> tuple[Any, dict[str, float], dict[str, Any]]:
    """Return the problem, its parameters and the options, having checked the picture's path."""
    params, options = assignments("--set", given["set_"], number), solve_options(given)
    if given.get("plot"):
        check_writable(given["plot"], PICTURES + FILMS * films)
    prepare(given.get("float32", False), given["cache"])
    model, times = jaxpdae.load(given["problem"]), options.get("times")
    if given.get("plot"):
        check_writable(given["plot"], picture_formats(len(model._form.spans)))
    if given.get("times") and given["times"].isdigit() and not given.get("resume"):
        (start, end), (time,) = model._form.t, times  # type: ignore[misc]
        if not start <= time <= end and not model._form.timeless:
            raise ProblemError(
                f"--times {time:g}: that time leaves the time span [{start:g}, {end:g}]. "
                f"For {time:g} evenly spaced times, write --frames {time:g}."
            )
    return model, params, options
