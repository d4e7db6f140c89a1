"""The two checks of a NetCDF file.

HDF5, the format beneath NetCDF, checks none of its arrays, and can hang on a damaged file. So a
*seal* follows the end of the HDF5 data, where other readers do not look. It holds a CRC-32 of all
that comes before it, and is checked before the file is parsed.

A program that rewrites the file drops the seal, and damage may hit the seal itself. For those cases
an attribute holds a CRC-32 of each variable and attribute, which any faithful copy still meets.
"""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

_MARK = b"jaxpdae crc32 "
_SEAL_BYTES = len(_MARK) + 8
_BLOCK = 2**20


def checksum(value: Any) -> str:
    """Return the CRC-32 of a text or of numbers, whatever type they are stored in."""
    if isinstance(value, str):
        return f"{zlib.crc32(value.encode(errors='replace')):08x}"
    numbers, crc = np.asarray(value), 0
    for row in numbers if numbers.ndim > 2 else [numbers.ravel()]:  # to copy one frame at a time
        plain = np.array(row, "<f8", order="C")
        plain[np.isnan(plain)] = np.nan  # which has many bit patterns
        crc = zlib.crc32(plain.data, crc)
    return f"{crc:08x}"


def _seal_for(path: Path, length: int) -> bytes:
    crc = 0
    with path.open("rb") as file:
        for start in range(0, length, _BLOCK):
            crc = zlib.crc32(file.read(min(_BLOCK, length - start)), crc)
    return _MARK + f"{crc:08x}".encode()


def seal(path: Path) -> None:
    last = _seal_for(path, path.stat().st_size)
    with path.open("ab") as file:
        file.write(last)


def _last_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _SEAL_BYTES))
        return file.read()


def is_sealed(path: Path) -> bool:
    return _last_bytes(path).startswith(_MARK)


def meets_its_seal(path: Path) -> bool:
    return _last_bytes(path) == _seal_for(path, path.stat().st_size - _SEAL_BYTES)


def has_trailing_bytes(path: Path) -> bool:
    """Say whether anything follows the HDF5 data, whose length stands in the file's superblock."""
    with path.open("rb") as file:
        superblock = file.read(52)
    at = {0: 40, 1: 44}.get(superblock[8], 28)  # by the superblock's version
    return path.stat().st_size > int.from_bytes(superblock[at : at + 8], "little")
