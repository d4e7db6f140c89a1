"""The entry point: errors become messages and exit codes."""

import atexit
import gc
import os
import signal
import sys
import warnings
from typing import Any

from ._cli.commands import app
from ._cli.printing import printable
from ._errors import AccuracyWarning, ProblemError, SolveError


class _Interrupted(BaseException):
    """Stands in for KeyboardInterrupt, which the argument parser would swallow."""


def _interrupt(*_: Any) -> None:
    raise _Interrupted


def _show_warnings() -> None:
    """Print each accuracy warning as a plain line, whatever Python's warning filters say."""
    show_others = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, AccuracyWarning):
            print(f"warning: {printable(message)}", file=sys.stderr)
        else:
            show_others(message, category, *place, **more)

    warnings.simplefilter("always", AccuracyWarning)
    warnings.showwarning = show  # type: ignore[assignment]


def main() -> None:
    # Importing and tracing make many objects and little garbage, so it is looked for seldom.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGINT, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    _show_warnings()
    try:
        app(prog_name="jaxpdae")
    except (ProblemError, SolveError) as error:
        print(f"error: {printable(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ProblemError) else 1)
    except _Interrupted:
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(130)  # without waiting for compiled work that is still in flight


if __name__ == "__main__":
    main()
