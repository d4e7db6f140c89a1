"""Reading and labelling .npz files, so that damage is noticed.

Each array in such a zip archive has a CRC-32. But `np.load` compares it only if it reads the array
to its end, which a damaged shape prevents, and it misses arrays that a damaged directory hides.
"""

import zipfile
from collections.abc import Collection
from pathlib import Path

import numpy as np

_COUNT_FROM_END = 12
"""Bytes from the archive's count of its entries to its comment, which ends the file."""


def write_label(path: Path, label: str) -> None:
    """Note where an archive belongs, in its comment, which NumPy ignores."""
    with zipfile.ZipFile(path, "a") as archive:
        archive.comment = label.encode()


def read_archive(
    path: Path, only: Collection[str] | None = None, label: str = ""
) -> dict[str, np.ndarray]:
    """Return the arrays, or `only` some. Damage raises errors of many types."""
    arrays = {}
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        if archive.comment != label.encode():
            raise ValueError("it bears the wrong label")
        file.seek(-_COUNT_FROM_END - len(archive.comment), 2)
        if not 0 < int.from_bytes(file.read(2), "little") == len(archive.infolist()):
            raise ValueError("arrays are missing from it")
        for entry in archive.infolist():
            name = entry.filename.removesuffix(".npy")
            with archive.open(entry) as stored:  # which checks the name
                if only is None or name in only:
                    arrays[name] = np.lib.format.read_array(stored, allow_pickle=False)
                    if stored.read(1):
                        raise ValueError(f"'{name}' is longer than its shape says")
    return arrays
