"""Writing files so that a reader sees all of one or nothing."""

import os
import shutil
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from .._errors import ProblemError

PICTURES = (".png", ".pdf", ".svg", ".jpg")
FILMS = (".gif",)
SOLUTIONS = (".nc", ".npz", ".csv")

_drafts: set[Path] = set()
_making_a_draft = threading.Lock()


def _draft_for(path: Path, suffixes: Sequence[str]) -> Path:
    if suffixes and path.suffix.lower() not in suffixes:
        raise ProblemError(
            f"{path}: unknown format. End the name with one of {', '.join(suffixes)}."
        )
    if path.is_dir():
        raise ProblemError(f"{path}: this is a folder. Name a file.")
    if path.exists() and not path.is_file():
        raise ProblemError(f"{path}: this is a device or a pipe. Name a file.")
    draft = Path(os.path.realpath(path)).with_name(
        f".draft-{uuid.uuid4().hex}{path.suffix.lower()}"
    )
    try:
        with _making_a_draft:
            draft.touch()
            _drafts.add(draft)
    except OSError as error:
        raise ProblemError(
            f"{path}: cannot be written: {error.strerror}. Check the folder."
        ) from None
    return draft


def _discard(draft: Path) -> None:
    draft.unlink(missing_ok=True)
    _drafts.discard(draft)


def abandon_drafts() -> None:
    """Delete what any thread is writing, and let none begin again, as the process is ending."""
    _making_a_draft.acquire()
    for draft in _drafts.copy():
        with suppress(OSError):
            draft.unlink()


def check_writable(path: str | os.PathLike[str], suffixes: Sequence[str] = ()) -> None:
    _discard(_draft_for(Path(path), suffixes))


@contextmanager
def atomically(path: str | os.PathLike[str], suffixes: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a draft that takes the place of `path` only if all goes well."""
    draft = _draft_for(Path(path), suffixes)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        target = Path(os.path.realpath(path))  # a link goes on pointing to the file
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise ProblemError(f"{path}: cannot be written: {error}. Check the disk.") from None
    finally:
        _discard(draft)
