"""Which starts follow from those that are given.

With dt(q) = lap(c) and q = c + c^2, a user may start c in place of q. An equation without dt then
gives q at each point. Several such equations may be needed, in turn or together. The unknowns that
are sought must stand in them without a derivative.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple


class Stage(NamedTuple):
    """Rows that are found together, and the equations that give them."""

    sought: tuple[int, ...]
    equations: tuple[int, ...]


def stages_to(
    wanted: Iterable[int],
    given: Iterable[int],
    holds: Mapping[int, Collection[int]],
    is_pointwise: Callable[[int, Collection[int]], bool],
) -> list[Stage]:
    """Return the stages, in order, that lead from the given rows to any wanted ones with no start.

    Args:
        holds: for each equation without dt, the rows that it holds.
        is_pointwise: (equation, rows) -> whether it holds these by their own values at each point.
    """
    known, stages = set(given), []
    while True:
        unknown = {i: set(rows) - known for i, rows in holds.items()}
        usable = {i: rows for i, rows in unknown.items() if rows and is_pointwise(i, rows)}
        if (stage := _smallest(usable)) is None:
            break
        stages.append(stage)
        known.update(stage.sought)
    rows, needed = set(wanted), []
    for stage in reversed(stages):
        if rows & set(stage.sought):
            needed.append(stage)
            rows.update(*(holds[i] for i in stage.equations))
    return needed[::-1]


def _smallest(unknown: Mapping[int, set[int]]) -> Stage | None:
    """Return the fewest rows that have as many equations to themselves."""
    for rows in sorted(unknown.values(), key=len):
        equations = [i for i, own in unknown.items() if own <= rows]
        if len(equations) >= len(rows):
            return Stage(tuple(sorted(rows)), tuple(equations[: len(rows)]))
    return None
