"""Writing files so that a reader sees all of one or nothing."""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .._errors import ProblemError

PICTURES = (".png", ".pdf", ".svg", ".jpg")
FILMS = (".gif",)
SOLUTIONS = (".nc", ".npz", ".csv")


def _draft_for(path: Path, suffixes: Sequence[str]) -> Path:
    if suffixes and path.suffix.lower() not in suffixes:
        raise ProblemError(
            f"{path}: unknown format. End the name with one of {', '.join(suffixes)}."
        )
    if path.is_dir():
        raise ProblemError(f"{path}: this is a folder. Name a file.")
    draft = Path(os.path.realpath(path)).with_name(
        f".draft-{uuid.uuid4().hex}{path.suffix.lower()}"
    )
    try:
        draft.touch()
    except OSError as error:
        raise ProblemError(
            f"{path}: cannot be written: {error.strerror}. Check the folder."
        ) from None
    return draft


def check_writable(path: str | os.PathLike[str], suffixes: Sequence[str] = ()) -> None:
    _draft_for(Path(path), suffixes).unlink()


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
        draft.unlink(missing_ok=True)
