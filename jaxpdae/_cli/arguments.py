"""Options that the commands share, and the small notations in their values."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .._errors import ProblemError

ProblemName = Annotated[
    str, Argument(metavar="PROBLEM", help="A problem file, or a built-in model.")
]
Set = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Override a parameter.")
]
Grid = Annotated[
    str | None, Option(help="Number of intervals; also as 64x32, or anode=20,anode.inner=10.")
]
Method = Annotated[
    str | None, Option(help="auto, rodas5p, radau, sdirk, splitting or linearly-implicit.")
]
Dt = Annotated[float | None, Option(help="Fixed time step.")]
Rtol = Annotated[float | None, Option(help="Relative tolerance.")]
Atol = Annotated[float | None, Option(help="Absolute tolerance.")]
Order = Annotated[int | None, Option(help="The order in space: 2, 4 or 6.")]
Tol = Annotated[
    float | None,
    Option(help="The error wanted, relative to each field's size. Chooses grid, order and rtol."),
]
Convection = Annotated[
    str | None,
    Option(help="auto, upwind, central, forward or backward; or a list, one an equation."),
]
Times = Annotated[str | None, Option(help="Times to save: a,b,c or first:last:count.")]
Frames = Annotated[int | None, Option(help="How many evenly spaced times to save.")]
MaxSteps = Annotated[int | None, Option(help="Limit on adaptive steps.")]
Event = Annotated[
    list[str] | None,
    Option(help="Stop when this expression's maximum crosses zero. Repeat it for several."),
]
Steady = Annotated[
    bool | None, Option("--steady", help="Find the state that the evolution tends to.")
]
Plot = Annotated[
    Path | None, Option(help="Draw a picture (.png, .pdf or .svg; for a run in a box, .gif too).")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Float32 = Annotated[bool, Option("--float32", help="Use single precision.")]
Cache = Annotated[bool, Option(help="Keep compiled programs in the user's cache folder.")]

# Those of commands that run a sweep.
Folder = Annotated[Path | None, Option(help="A folder for the results; resumes if it exists.")]
Chunk = Annotated[int | None, Option(help="Members at a time on each core or device.")]
LinearSolver = Annotated[str | None, Option(help="auto, sweep, cyclic or pivoted.")]
Slurm = Annotated[bool, Option("--slurm", help="Share the work among a Slurm job's tasks.")]
Coordinator = Annotated[str | None, Option(metavar="HOST:PORT", help="Process 0's address.")]
Processes = Annotated[int | None, Option(help="How many processes share the work.")]
Process = Annotated[int | None, Option(help="This one's number, from 0.")]

_MOST_VALUES = 50_000_000


def number(text: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ProblemError(f"{text!r} is not a finite number.")
    return value


def series(text: str) -> Any:
    """Read "a,b,c", "first:last:count" or "first:last:count:log"."""
    import numpy as np

    parts = text.split(":")
    if len(parts) == 1:
        return np.array([number(item) for item in text.split(",")])
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ProblemError(f"{text!r} is no range. Write first:last:count, with :log if wanted.")
    first, last, count = map(number, parts[:3])
    if count % 1 or not 1 <= count <= _MOST_VALUES or (parts[3:] and first * last <= 0):
        raise ProblemError(
            f"{text!r}: the count must be a whole number from 1 to {_MOST_VALUES:,}, "
            "and a log range cannot reach zero."
        )
    return (np.geomspace if parts[3:] else np.linspace)(first, last, int(count))


def _whole(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 20):
        raise ProblemError(f"{text!r} is not a whole number.")
    return int(text)


def intervals(text: str) -> Any:
    """Read "64", "64x32", or "anode=20,anode.inner=10"."""
    if "=" in text:
        return assignments("--grid", text.split(","), _whole)
    words = [word.strip() for word in text.lower().replace("×", "x").split("x")]
    if not all(word.isascii() and word.isdigit() and len(word) < 20 for word in words):
        raise ProblemError(
            f"--grid {text}: expected a whole number, or one for each axis as 64x32."
        )
    return tuple(map(int, words)) if words[1:] else int(words[0])


def interval(text: str) -> tuple[float | None, float | None]:
    low, colon, high = text.partition(":")
    if not colon:
        raise ProblemError(f"{text!r} is no interval. Write low:high, and leave out an open end.")
    return number(low) if low else None, number(high) if high else None


def assignments(flag: str, items: list[str] | None, read: Callable[[str], Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for item in items or ():
        name, equals, text = (part.strip() for part in item.partition("="))
        if not equals or name in found:
            raise ProblemError(f"{flag} {item}: write NAME=VALUE, once for each name.")
        try:
            found[name] = read(text)
        except ProblemError as error:
            raise ProblemError(f"{flag} {name}: {error}") from None
    return found


def solve_options(given: dict[str, Any]) -> dict[str, Any]:
    """Pick the options of `solve` from a command's arguments."""
    keys = "grid order tol method dt rtol atol convection times max_steps steady".split()
    keys.append("linear_solver")
    options = {key: given[key] for key in keys if given.get(key) is not None}
    if events := given.get("event"):
        options["event"] = list(events) if events[1:] else events[0]
    if "," in options.get("convection", ""):
        options["convection"] = [name.strip() for name in options["convection"].split(",")]
    if "grid" in options:
        options["grid"] = intervals(options["grid"])
    if "times" in options:
        options["times"] = series(options["times"])
    if given.get("frames") is not None:
        if "times" in options:
            raise ProblemError("give either --times or --frames.")
        options["times"] = given["frames"]
    return options
