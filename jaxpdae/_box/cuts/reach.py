"""The stencil widths of cut cells, from which the Jacobian's sparsity pattern is built.

A *reach* names a field and how far from a slot it is read along each axis. A shape may move
anywhere, so all cells get these widths.
"""

from collections.abc import Callable, Iterable, Mapping

from ..._graph.nodes import Node, walk
from ..balances import BETWEEN_CELLS, Balance
from ..cut_rules import CutConditions, local_fields
from ..reach import Reach, further
from ..roles import Location, flipped
from ..transport import Transport

Reaches = frozenset[Reach]


def leaned(reaches: Reaches, axis: int) -> Reaches:
    """Widen the reaches of faces across an axis by those of their neighbours; see `pooling.py`."""
    count = len(next(iter(reaches)).radii) if reaches else 0
    return reaches.union(*(further(further(reaches, a), a) for a in range(count) if a != axis))


def borrowed(reaches: Reaches) -> Reaches:
    """Widen reaches for a derivative that may be the mean of those around it."""
    return frozenset(one._replace(radii=tuple(r + 2 for r in one.radii)) for one in reaches)


class WallReach:
    """Which fields the values on a wall depend on. It must mirror what `Edge` computes."""

    def __init__(
        self, conditions: CutConditions, transports: Mapping[tuple[int, int], Transport]
    ) -> None:
        self.conditions, self.transports = conditions, transports

    def _windows(self, j: int, sloped: bool, layers: bool) -> set[int]:
        """Return the fields whose windows make up field j on a wall."""
        conditions = self.conditions
        group = conditions.groups.get(j, frozenset())
        carriers = [one for (k, _), one in self.transports.items() if k in group and layers]
        if conditions.is_stated(j) and not (sloped or carriers):
            return set()
        rules = (rule for rules in conditions.rules for rule in rules if rule.fields[0] in group)
        found = {j}.union(*(local_fields(rule.root) for rule in rules))
        coefficients = [root for one in carriers for root in one.coefficients]
        return found | self._fields(coefficients, False)

    def _fields(self, roots: Iterable[Node], layers: bool) -> set[int]:
        roots = list(roots)
        sloped = {j for part in walk(roots) if part.op == "d" for j in local_fields(part)}
        held = {j for root in roots for j in local_fields(root)}
        return set().union(*(self._windows(j, j in sloped, layers) for j in held))

    def of(self, roots: list[Node], host: Location) -> Reaches:
        locations = self.conditions.roles.locations
        rate = any("dt" in root.uses for root in roots)
        return frozenset(
            Reach(j, tuple(2 + (a != b) for a, b in zip(locations[j], host, strict=True)), rate)
            for j in self._fields(roots, True)
        )

    def of_balance(
        self, part: Node, host: Location, reach: Callable[[Node, Location, bool], Reaches]
    ) -> Reaches:
        """`reach(part, location, borrows)` is that of a flux."""
        balance: Balance = part.value
        faces, (leaning, upright) = flipped(host, balance.axis), balance.flux
        found = reach(upright, faces, True) if upright else frozenset()
        if leaning:
            found |= reach(leaning, faces, True) | leaned(
                reach(leaning, faces, False), balance.axis
            )
        found = further(found, balance.axis)
        return found if part.args[0].op in BETWEEN_CELLS else found | self.of([part.args[0]], host)
