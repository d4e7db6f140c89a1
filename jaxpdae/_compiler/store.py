"""A folder of compiled programs that is private to the user, bounded, and mends itself."""

import hashlib
import os
import re
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

_OURS = re.compile(r"[0-9a-f]{64}\.program|.+-[0-9a-f]{64}-cache|\.draft-\w+\.program")
"""The only files that are ever deleted: entries, those in JAX's own format, and drafts."""

_SUBFOLDERS = "jax-" + "[0-9a-f]" * 16

_DIGEST = hashlib.sha256().digest_size


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + b"\0" + content).digest()


def _check_private_without_owners(folder: Path) -> None:
    """On Windows Python sees no owners, so only the system's private folder is trusted."""
    import platformdirs

    private = Path(platformdirs.user_cache_dir()).resolve()
    if not folder.resolve().is_relative_to(private):
        raise PermissionError(f"outside {private}, other users may be able to write to it")


def _others_can_change(status: os.stat_result, through: int) -> bool:
    if not hasattr(os, "getuid"):  # The store's place has been checked instead.
        return False
    return status.st_uid != os.getuid() or bool(status.st_mode & through)


class Store:
    """Bytes by key. Loading a program runs its code, so only the user's own files are read.

    A failure to read or write is no error: it only means compiling again.
    """

    def __init__(self, folder: Path, most_bytes: int) -> None:
        """Raises `PermissionError` for a folder that is open to others, or may be."""
        if not hasattr(os, "getuid"):
            _check_private_without_owners(folder)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _others_can_change(folder.stat(), stat.S_IWOTH):
            raise PermissionError("other users can write to it")
        self.folder, self.most_bytes = folder, most_bytes

    def private_subfolder(self, key: str) -> Path:
        """Return a folder that only the user can enter, for files that `get` does not check.

        Raises `PermissionError` if there is one of that name that others can enter.
        """
        folder = self.folder / f"jax-{hashlib.sha256(key.encode()).hexdigest()[:16]}"
        folder.mkdir(mode=0o700, exist_ok=True)
        if self.folder.stat().st_mode & stat.S_IWGRP and Path("/proc/self/fd").is_dir():
            # The group could swap the folder for another, so hold on to the one that is checked.
            folder = Path(f"/proc/self/fd/{os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)}")
        if _others_can_change(folder.stat(), stat.S_IRWXG | stat.S_IRWXO):
            raise PermissionError(f"other users can enter {folder.resolve().name} in it")
        return folder

    def _file(self, key: str) -> Path:
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()}.program"

    def get(self, key: str) -> bytes | None:
        """Return None for an entry that is missing or damaged, which `put` then replaces."""
        try:
            with self._file(key).open("rb") as file:
                if _others_can_change(os.fstat(file.fileno()), stat.S_IWGRP | stat.S_IWOTH):
                    return None
                digest, content = file.read(_DIGEST), file.read()
        except OSError:
            return None
        if digest != _digest(key, content):
            return None
        with suppress(OSError):
            os.utime(self._file(key))
        return content

    def put(self, key: str, content: bytes) -> None:
        if _DIGEST + len(content) > self.most_bytes:
            return
        with suppress(OSError):
            handle, draft = tempfile.mkstemp(".program", ".draft-", self.folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_digest(key, content) + content)
                os.replace(draft, self._file(key))
            finally:
                Path(draft).unlink(missing_ok=True)
        self.make_room()

    def make_room(self) -> None:
        """Keep the entries that fit, from the last used backwards, and delete the others.

        One that does not fit takes no room, so it costs no older entry its place.
        """
        entries = []
        subfolders = (path for path in self.folder.glob(_SUBFOLDERS) if not path.is_symlink())
        for folder in (self.folder, *subfolders):
            with suppress(OSError):
                entries += _entries(folder)
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            if total + size <= self.most_bytes:
                total += size
            else:
                with suppress(OSError):
                    os.unlink(path)


def _entries(folder: Path) -> list[tuple[int, int, str]]:
    """Return for each entry the time of its last use, its size in bytes, and its path."""
    entries = []
    for entry in os.scandir(folder):
        if _OURS.fullmatch(entry.name):
            with suppress(FileNotFoundError):  # Another process may be making room too.
                status = entry.stat()
                # JAX does not touch what it reads, which leaves only the time of access.
                last_use = max(status.st_mtime_ns, status.st_atime_ns)
                entries.append((last_use, status.st_size, entry.path))
    return entries
