"""Where `solve --out` puts a run, so that neither the run nor an existing file is lost."""

import os
import shutil
import stat
from enum import IntEnum
from itertools import count
from pathlib import Path

import jaxpdae

from .._errors import ProblemError
from .._output.atomic import SOLUTIONS, atomically, check_writable
from .._output.recognising import is_saved_solution
from .._runs.solution import Solution
from .._stepping.status import Status, is_success
from .joining import joined, joins_exactly
from .printing import printable
from .signals import tell


class Worth(IntEnum):
    """A run never replaces one that is worth more."""

    FAILED = 0
    INTERRUPTED = 1
    FINISHED = 2

    @classmethod
    def of(cls, run: Solution) -> "Worth":
        if is_success(int(run.status)):
            return cls.FINISHED
        return cls.INTERRUPTED if int(run.status) == Status.RUNNING else cls.FAILED


def beside(path: Path, word: str) -> Path:
    """Return a free name such as run.failed.nc, or run.failed-2.nc."""
    words = (word if k == 1 else f"{word}-{k}" for k in count(1))
    names = (path.with_name(f"{path.stem}.{each}{path.suffix}") for each in words)
    return next(name for name in names if not os.path.lexists(name))


class OutFile:
    def __init__(self, path: Path, force: bool, resumed: Path | None) -> None:
        """Refuse, before any work is done, a file that cannot or should not be written."""
        check_writable(path, SOLUTIONS)
        self.path, self._force = path, force
        self.grows = bool(resumed and resumed.exists() and path.exists() and path.samefile(resumed))
        if objection := self._objection():
            raise ProblemError(
                f"--out {path}: {objection}. Choose another name, or replace it with --force."
            )

    def _is_taken(self) -> bool:
        return self.path.exists() and self.path.stat().st_size > 0

    def _objection(self) -> str | None:
        if self._force or not self.path.exists():
            return None
        # The mode is read too, as the superuser has access to everything.
        anyone = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
        if not (os.access(self.path, os.W_OK) and self.path.stat().st_mode & anyone):
            return "the file is write-protected"
        if self._is_taken() and not is_saved_solution(self.path):
            return "the file exists, and is not a result of jaxpdae, or has been changed since"
        return None

    def _gives_way_to(self, worth: Worth) -> bool:
        if self._objection():  # which has arisen during the run
            return False
        if worth == Worth.FINISHED or not self._is_taken():
            return True
        if self.grows and worth == Worth.INTERRUPTED:  # It holds all that the file does, and more.
            return True
        try:
            return worth >= Worth.of(jaxpdae.load_solution(self.path))
        except ProblemError:  # A table does not say how its run ended.
            return False

    def keep(self, run: Solution, earlier: Solution | None) -> Path:
        """Save a run, which may have continued an `earlier` one. Return where it went."""
        worth, path = Worth.of(run), self.path
        if not self._gives_way_to(worth):
            path = beside(path, worth.name.lower())
        if self.grows and earlier is not None:
            if path == self.path and not joins_exactly(earlier, run):
                with atomically(copy := beside(path, "earlier")) as draft:
                    shutil.copyfile(path, draft)
                note = f"{path}: its frames do not fit this run's as they are. {copy} keeps them."
                tell(printable(note))
            run = joined(earlier, run)
        run.save(path)
        if path != self.path:
            tell(printable(f"{self.path} is left as it was. This run is in {path}."))
        return path
