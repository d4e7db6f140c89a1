"""How far an expression looks for a field, counted in half cells along each axis."""

from typing import NamedTuple


class Reach(NamedTuple):
    field: int
    radii: tuple[int, ...]
    rate: bool


def further(reaches: frozenset[Reach], axis: int) -> frozenset[Reach]:
    return frozenset(
        one._replace(radii=tuple(r + (a == axis) for a, r in enumerate(one.radii)))
        for one in reaches
    )


def widest(reaches: frozenset[Reach]) -> list[Reach]:
    """Leave out those that another one covers."""

    def covers(wide: Reach, one: Reach) -> bool:
        pairs = zip(wide.radii, one.radii, strict=True)
        alike = wide != one and wide.field == one.field and wide.rate >= one.rate
        return alike and all(a >= b and (a - b) % 2 == 0 for a, b in pairs)

    return [one for one in reaches if not any(covers(wide, one) for wide in reaches)]
