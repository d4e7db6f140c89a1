"""How a run ended."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """How a run ended. `OK`, `EVENT` and `VANISHED` count as success."""

    RUNNING = -1
    OK = 0
    EVENT = 1
    NOT_FINITE = 2
    SINGULAR = 3
    STEP_TOO_SMALL = 4
    MAX_STEPS = 5
    NEWTON = 6
    INITIAL_VALUES = 7
    CONDITIONS = 8
    INFLOW = 9
    UNRESOLVED = 10
    ILL_POSED = 11
    SWITCHES = 12
    NO_STEADY_STATE = 13
    IMBALANCE = 14
    VANISHED = 15
    SHAPE = 16

    def explain(self, t: float) -> str:
        return _MESSAGES[self].format(t=f"t = {t:.9g}")


def is_success(status: Any) -> Any:
    """Takes a number, or an array of any library."""
    return (status == Status.OK) | (status == Status.EVENT) | (status == Status.VANISHED)


_MESSAGES = {
    Status.RUNNING: "Not finished.",
    Status.OK: "Reached {t}.",
    Status.EVENT: "Stopped by the event at {t}.",
    Status.VANISHED: "Stopped at {t}, where a region has vanished.",
    Status.NOT_FINITE: "The equations gave NaN or infinity in the step from {t}. The solution "
    "may blow up, or leave the domain of a function such as sqrt or log.",
    Status.SINGULAR: "The linear system is singular in the step from {t}. "
    "Run analyze to see which field is undetermined.",
    Status.STEP_TOO_SMALL: "The step size fell to rounding level at {t}. The solution may blow "
    "up or become singular there; if data jump there, list the time in 'breaks'.",
    Status.MAX_STEPS: "Used all max_steps by {t}. Raise max_steps, or loosen rtol.",
    Status.NEWTON: "Newton's method did not converge in the step from {t}. "
    "Use a smaller dt, or none.",
    Status.INITIAL_VALUES: "Found no finite, consistent initial values at {t}. "
    "Check [initial], or start the computed fields from a [guess].",
    Status.CONDITIONS: "The boundary conditions do not match the waves that enter at {t}.",
    Status.INFLOW: "By {t} a wave enters through an end that has no condition for it. "
    "Add one there, or stop earlier.",
    Status.UNRESOLVED: "The fixed step jumped over a rapid change after {t}; the solution may "
    "blow up there. Use a smaller dt, or an adaptive method.",
    Status.NO_STEADY_STATE: "Found no steady state. There may be none: the solution may grow or "
    "oscillate for ever, or what enters may not balance what leaves. If there is one, give a "
    "[guess] near it; a problem without t also finds states that are unstable.",
    Status.IMBALANCE: "At {t} what enters the box, with its sources, does not balance what leaves "
    "it, so no solution exists. Correct the flows, or open an outlet by stating a value there.",
    Status.SHAPE: "With these parameters a cut or a part is empty, is not resolved, has outgrown "
    "its room, or removes conditions that are needed. Solve for them alone, outside any "
    "transform, to be told which.",
    Status.ILL_POSED: "The equations are ill-posed at {t}: short waves grow without bound.",
    Status.SWITCHES: "The data switch far more often than at the problem's own parameters. "
    "Make the fastest case the default, or shorten the run.",
}
