"""Which initial values are free, and which the constraints determine."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._errors import quoted
from .._linalg.small import eliminate
from .row_system import RowSystem
from .rows import INSIDE


class Selection(NamedTuple):
    """The constraints of one site, and the unknowns that they are solved for.

    For index 2 the unknowns are (u, u_t), and the rows are all equations followed by the
    constraints' time derivatives.
    """

    rows: list[tuple[int, bool]]  # (slot, differentiated)
    symbol: np.ndarray
    unknowns: list[int]


def select(system: RowSystem, site: int, given: Collection[int], with_rates: bool) -> Selection:
    n, rows = system.size, system.rows.sites[site]
    mass, spatial = system.pencil(site)
    constraints = [slot for slot, row in enumerate(rows) if not row.differential]
    labels, symbol = [(slot, False) for slot in constraints], spatial[constraints]
    if with_rates:
        labels = [(slot, False) for slot in range(n)] + [(slot, True) for slot in constraints]
        symbol = np.block([[spatial, mass], [0 * symbol, symbol]])
    evolves = np.asarray(system.structure.mass.any(axis=0))
    # Change a given value only where there is no other way, and an evolving field last. Among
    # those, a constraint finds the field that it governs, as that one has the conditions for it.
    names = system.form.fields

    def reluctance(j: int) -> tuple[bool, bool, bool, bool, str]:
        return j in given, not rows[j].is_condition, evolves[j], rows[j].differential, names[j]

    order = sorted(range(n), key=reluctance)
    echelon = eliminate(symbol, [*range(n, symbol.shape[1]), *order])
    return Selection(labels, symbol, sorted(echelon.pivots.values()))


class Freedom(NamedTuple):
    free: int
    computed: list[int]
    open: list[int]  # neither given nor determined
    complaint: str | None


def initial_freedom(system: RowSystem, given: Collection[int]) -> Freedom:
    n, names = system.size, system.form.fields
    unknowns = select(system, INSIDE, given, system.site_index[INSIDE] >= 2).unknowns
    computed = [j for j in unknowns if j < n]
    left = [j for j in range(n) if j not in given and j not in computed]
    free, complaint = n - len(computed), None
    if left:
        have = quoted(names[j] for j in sorted(given))
        cause = "too few are given" if len(given) < free else "those given depend on each other"
        complaint = (
            f"{free} field(s) need initial values, but {cause} ({have}). "
            f"Add {quoted(names[j] for j in left)} to [initial]."
        )
    return Freedom(free, computed, left, complaint)
