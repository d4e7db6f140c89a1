"""Ctrl-C, SIGTERM and a closed terminal.

Python runs a signal's handler in the main thread, between any two of its instructions. An exception
raised there can be swallowed by an import or a finaliser, or find a run's state half replaced, and
it has to wait while the compiler works. So the handler does nothing here. A thread of its own
hears the signal, does a command's *last act*, such as saving a finished run, and ends the process.

While a command has work that only it can save, it *holds* that thread back, and asks at safe
points whether a signal has come.
"""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

_PATIENCE = 1.0
"""Seconds. A signal that comes sooner after the first is its echo, as `timeout` sends two."""

_SHOW_CURSOR = "\x1b[?25h"


class Interrupted(BaseException):
    """Stands in for KeyboardInterrupt, which the argument parser would swallow."""


class Signals:
    def __init__(self) -> None:
        self.received: int | None = None
        self.last_act: Callable[[], object] | None = None
        self._turn, self._held = threading.Lock(), False

    def listen(self) -> None:
        """Take over the signals. Without this, the other methods have no effect."""
        reader, self._writer = socket.socketpair()  # On Windows a pipe would not do.
        self._writer.setblocking(False)
        signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        numbers: list[int] = [signal.SIGINT, signal.SIGTERM]
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            numbers.append(signal.SIGHUP)  # unless under nohup
        for number in numbers:
            signal.signal(number, lambda *_: None)
        threading.Thread(target=self._watch, args=(reader, numbers), daemon=True).start()

    def hold(self) -> None:
        """Make signals wait. If one is ending the process already, this never returns."""
        if not self._held:
            self._turn.acquire()
            self._held = True

    def release(self) -> None:
        if self._held:
            self._held = False
            self._turn.release()

    def check(self) -> None:
        """Raise `Interrupted` if a signal is waiting."""
        if self.received is not None:
            raise Interrupted

    def finish(self) -> None:
        """End a command, in the way of a signal if one has come."""
        self.release()
        while self.received is not None:
            time.sleep(_PATIENCE)

    def _watch(self, reader: socket.socket, numbers: list[int]) -> None:
        first = 0.0
        while True:
            if (number := reader.recv(1)[0]) not in numbers:
                continue
            if self.received is None:
                self.received, first = number, time.monotonic()
                threading.Thread(target=self._stop, args=(number,), daemon=True).start()
            elif number == signal.SIGINT and time.monotonic() - first > _PATIENCE:
                _leave(number)

    def _stop(self, number: int) -> None:
        try:
            if not self._turn.acquire(timeout=_PATIENCE):
                tell("Saving what there is. Press Ctrl-C again to give that up.")
                self._turn.acquire()
            if self.last_act:
                self.last_act()
            sys.stdout.flush()
        except Exception as error:
            tell(f"error: {error}")
        finally:
            _leave(number)


def tell(text: str) -> None:
    """Print to standard error, whose reader the same signal may have ended."""
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def _leave(number: int) -> NoReturn:
    try:
        hidden = "rich.progress" in sys.modules and os.isatty(2)  # by a progress bar
        with suppress(OSError):
            os.write(2, f"{_SHOW_CURSOR if hidden else ''}Interrupted.\n".encode())
        # An import here would have to wait for one that the main thread is making.
        if atomic := sys.modules.get("jaxpdae._output.atomic"):
            atomic.abandon_drafts()
    finally:
        os._exit(128 + number)  # without waiting for compiled work that is still in flight


signals = Signals()
