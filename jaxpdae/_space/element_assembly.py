"""Residuals and banded Jacobians of rows that work in whole arrays, as those on elements do.

A row reaches no further than an element's degree. So nodes that lie over twice as far apart can
share one direction of forward-mode autodiff, and a few directions give all the diagonals.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.banded import Banded
from .._linalg.solver import factored
from .._semidiscrete import Data, margins_of
from .local import Local, Stencil
from .rows import INSIDE, LEFT, RIGHT


def _colours(nodes: int, reach: int, periodic: bool) -> np.ndarray:
    """Number the nodes such that no row reaches two with the same number."""
    width, numbers = 2 * reach + 1, np.arange(nodes)
    whole = nodes - nodes % width if periodic else nodes
    return np.where(numbers < whole, numbers % width, numbers - whole + width * (whole > 0))


class ElementOperator:
    """As `Operator`: `stencils[site][slot]` may be absent, and states are (size, nodes)."""

    factored = staticmethod(factored)

    def __init__(
        self, stencils: Mapping[int, Mapping[int, Stencil]], size: int, degree: int, periodic: bool
    ) -> None:
        self.stencils, self.size, self.degree, self.periodic = stencils, size, degree, periodic
        self.residual = jax.jit(self._residual)
        self.jacobian = jax.jit(self._jacobian, static_argnums=0)

    def _residual(
        self, data: Data, t: Any, u: Array, ut: Array | None = None, held: Array | None = None
    ) -> Array:
        states = ({0: tuple(jnp.zeros_like(u) if a is None else a)} for a in (u, ut, held))
        sizes = tuple(jnp.zeros(self.size) if data.sizes is None else data.sizes[: self.size])
        local = Local(jnp.asarray(t, float), data.params, data.mesh, (), sizes, *states)  # type: ignore[arg-type]
        if not isinstance(margins := margins_of(data), tuple):
            rows = self.size + (0 if data.scalars is None else len(data.scalars))
            local = local.but(margins=(0.0,) * rows if margins is None else tuple(margins))
        if data.scalars is not None:
            own = 0 * data.scalars if data.scalar_sizes is None else data.scalar_sizes
            local = local.but(scalars=tuple(data.scalars), scalar_sizes=tuple(own))

        def row(site: int, slot: int) -> Array:
            stencil = self.stencils.get(site, {}).get(slot)
            return jnp.broadcast_to(stencil(local) if stencil else 0.0, u.shape[1:]).astype(u.dtype)

        def whole(slot: int) -> Array:
            if self.periodic:
                return row(INSIDE, slot)
            parts = row(LEFT, slot)[:1], row(INSIDE, slot)[1:-1], row(RIGHT, slot)[-1:]
            return jnp.concatenate(parts)

        return jnp.stack([whole(slot) for slot in range(self.size)])

    def _jacobian(
        self,
        by: str,
        data: Data,
        t: Any,
        u: Array,
        ut: Array | None = None,
        held: Array | None = None,
    ) -> Banded:
        """Differentiate by "u", "ut" or "held"."""
        size, nodes = u.shape
        given = {"u": u, "ut": ut, "held": held}
        states = {name: jnp.zeros_like(u) if a is None else a for name, a in given.items()}
        reach = 0 if by == "ut" else self.degree
        colours, offsets = _colours(nodes, reach, self.periodic), np.arange(-reach, reach + 1)
        seeds = colours[None] == np.arange(colours.max() + 1)[:, None]
        seeds = jnp.eye(size, dtype=u.dtype)[:, None, :, None] * jnp.asarray(seeds)[None, :, None]

        def moved(state: Array) -> Array:
            return self.residual(data, t, *(states | {by: state}).values())

        flat = seeds.reshape(-1, size, nodes)
        found = jax.vmap(lambda seed: jax.jvp(moved, (states[by],), (seed,))[1])(flat)
        found = found.reshape(size, -1, size, nodes).transpose(2, 0, 1, 3)
        if reach:
            columns = np.arange(nodes)[None] + offsets[:, None]
            index = colours[columns % nodes][None, None]
            found = jnp.take_along_axis(found, index, axis=2, mode="promise_in_bounds")
            inside = (columns >= 0) & (columns < nodes)
            found = found if self.periodic else jnp.where(inside[None, None], found, 0)
        entries = tuple(product(range(size), range(size), offsets.tolist()))
        return Banded(found.reshape(len(entries), nodes), entries, size, self.periodic)
