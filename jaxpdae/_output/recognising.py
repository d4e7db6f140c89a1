"""Telling a saved solution from any other file, such as measurements, before it is replaced."""

import math
import zipfile
from itertools import pairwise
from pathlib import Path

from .._graph.nodes import AXES
from .checksums import is_sealed

_SAMPLE = 2**18
"""Bytes that are read at each end of a table."""

_MOST_MEASURED_DIGITS = 12
"""No instrument gives more, while nearly all computed values are printed with 15 to 17."""


def is_saved_solution(path: Path) -> bool:
    """Say whether `Solution.save` wrote this file, and no other program since. In doubt, no."""
    try:
        if path.suffix.lower() == ".csv":
            return _is_our_table(path)
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(path) as archive:
                return "jaxpdae_version.npy" in archive.namelist()
        if is_sealed(path):
            return True
        from .netcdf import is_from_before_seals

        return is_from_before_seals(path)
    except Exception:  # Each format's reader has errors of its own for a foreign file.
        return False


def _is_our_table(path: Path) -> bool:
    """A CSV file has no room for a mark, and measurements may have the very same headings.

    So it must be just as we write it: rows that end in CR LF, Python's spelling of each number, the
    same ordered nodes at each time, and values that have not been rounded.
    """
    with path.open("rb") as file:
        first = file.read(_SAMPLE)
        file.seek(max(0, path.stat().st_size - _SAMPLE))
        last = file.read()
    heading, *head, _ = first.split(b"\r\n")
    _, *tail, rest = last.split(b"\r\n")
    names = heading.decode().split(",")
    rows = [line.decode().split(",") for line in head + tail]
    if rest or names[:2] != ["t", "x"] or any(len(row) != len(names) for row in rows):
        return False
    if any(repr(float(cell)) != cell for row in rows for cell in row):
        return False
    # On a line a field may be called y, so the headings do not tell how many axes there are.
    axes = [n for n in (1, 2, 3) if tuple(names[1 : n + 1]) == tuple(AXES[:n])]
    numbers = [tuple(map(float, row)) for row in rows]
    return any(
        _is_a_grid([row[: n + 1] for row in numbers[: len(head)]])
        and _are_unrounded({v for row in numbers for v in row[n + 1 :] if math.isfinite(v)})
        for n in axes
        if len(names) > n + 1
    )


def _is_a_grid(points: list[tuple[float, ...]]) -> bool:
    """Each point is a time and a place."""
    nodes = [point[1:] for point in points if point[0] == points[0][0]]
    in_order = len(nodes) > 2 and all(a < b for a, b in pairwise(points))
    return in_order and all(point[1:] == nodes[k % len(nodes)] for k, point in enumerate(points))


def _are_unrounded(values: set[float]) -> bool:
    return len(values) < 2 or any(float(f"{v:.{_MOST_MEASURED_DIGITS}g}") != v for v in values)
