"""The entry point: errors become messages and exit codes."""

import os
import signal
import sys
from typing import Any

from ._cli.commands import app, printable
from ._errors import ProblemError, SolveError


class _Interrupted(BaseException):
    """Stands in for KeyboardInterrupt, which the argument parser would swallow."""


def _interrupt(*_: Any) -> None:
    raise _Interrupted


def main() -> None:
    signal.signal(signal.SIGINT, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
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
