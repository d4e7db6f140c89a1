"""Measurements in a problem with regions or variable ends, whose places are true ones.

A trial may put a measured place outside the regions in which its field lives: a fitted layer may be
too thin, or a front may not have arrived. The model is then read at the nearest end, so that the
misfit stays continuous and the search can go on. If that is still so at the optimum, it is said.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ProblemError
from .._problem.form import Form
from .._runs.regions.atlas import Atlas
from .._runs.regions.reading import at_places
from .observations import Observations
from .unknowns import Name, replaced


def read_in_regions(
    atlas: Atlas, shares: Any, columns: Array, frame: Any, x: Any, degree: int
) -> tuple[Array, Array]:
    """Return values (points, `Form.quantities`) of a run's frames, and which lie outside."""
    quantities = [quantity for quantity in atlas.quantities if quantity.kind != "inner"]
    along = [quantity for quantity in quantities if quantity.along_x]
    of_time = columns[:, 0][frame]
    values = [of_time[:, quantity.columns[0]] for quantity in quantities]
    outside = [jnp.zeros(len(frame), bool)] * len(quantities)
    if along:
        pieces = [atlas.split(quantity, columns) for quantity in along]
        ends = of_time[:, np.array(atlas.ends)]
        found = at_places(shares, pieces, ends, frame, x, 0, degree)
        outside_now = found.outside & jnp.isfinite(ends[:, :1])
        for k, j in enumerate(map(quantities.index, along)):
            values[j], outside[j] = found.values[:, k], outside_now[:, k]
    return jnp.stack(values, axis=1), jnp.stack(outside, axis=1)


def check_places(
    form: Form, seen: Observations, params: Any, fitted: tuple[Name, ...], values: Any
) -> None:
    """Refuse a measurement beyond an end that neither moves nor depends on what is `fitted`."""
    if (layout := form.layout) is None:
        return
    # Unequal changes, so that none cancels another in a sum of thicknesses.
    other = values + (np.abs(values) + (values == 0)) * np.geomspace(0.01, 0.03, len(values))
    ends, moved = (layout.places(replaced(params, fitted, own)) for own in (values, other))
    roots = dict(zip(form.output_names, form.graph.stated.outputs, strict=True))
    is_fixed = (ends == moved) & [not roots[name].uses for name in layout.ends]
    slack = 1e-7 * np.abs(ends[np.isfinite(ends)]).max(initial=0)
    for j, quantity in enumerate(layout.quantities):
        homes = [k for k, label in enumerate(quantity.columns) if label is not None]
        x = seen.x[seen.field == j] if quantity.along_x else np.zeros(0)
        for b, sign, word in ((homes[0], -1, "begins"), (homes[-1] + 1, 1, "ends")):
            if is_fixed[b] and len(beyond := x[sign * (x - ends[b]) > slack]):
                raise ProblemError(
                    f"{seen.account.source}: {len(beyond)} value(s) of '{quantity.name}' lie where "
                    f"it does not live, the first at x = {beyond[0]:g}; it {word} at {ends[b]:g}. "
                    "Check the places and their units."
                )
