"""The entry point: errors become messages and exit codes."""

import atexit
import gc
import sys
import warnings
from typing import Any

from ._cli.signals import signals
from ._errors import AccuracyWarning, ProblemError, SolveError


def __getattr__(name: str) -> Any:
    """The commands are imported late, so that signals are heard meanwhile."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._cli.commands import app

    return app


def _show_warnings() -> None:
    """Print each accuracy warning as a plain line, whatever Python's warning filters say."""
    from ._cli.printing import printable

    show_others = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, AccuracyWarning):
            print(f"warning: {printable(message)}", file=sys.stderr)
        else:
            show_others(message, category, *place, **more)

    warnings.simplefilter("always", AccuracyWarning)
    warnings.showwarning = show  # type: ignore[assignment]


def main() -> None:
    signals.listen()
    # Importing and tracing make many objects and little garbage, so it is looked for seldom.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    from ._cli.commands import app
    from ._cli.printing import printable

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    _show_warnings()
    try:
        app(prog_name="jaxpdae")
    except (ProblemError, SolveError) as error:
        print(f"error: {printable(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ProblemError) else 1)
    finally:
        signals.finish()


if __name__ == "__main__":
    main()
