"""The paper's C1, M and derivative arrays, at a point, by autodiff."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...._problem.form import Form, Point
from ...linearisation import Linearisation


def linearise(
    form: Form, params: Any, t: float, x: float, jet: Any, u_tx: Any, scalars: Any
) -> Linearisation:
    """`jet` has shape (4, fields) and holds u, u_t, u_x and u_xx."""

    def coefficients(jet: Any) -> Any:
        def residual(z: Any) -> Any:
            return jnp.stack(
                form.strong(Point(t, x, *map(tuple, z))._replace(s=tuple(scalars)), params)
            )

        return jax.jacfwd(residual)(jet)

    jet = jnp.asarray(jet, float)
    jets = jnp.stack([jet, jet.at[2].set(0), jet.at[2].set(jnp.asarray(u_tx, float))])
    full, flat, moved = np.asarray(jax.jit(jax.vmap(coefficients))(jets))
    d = flat[:, 0]
    return Linearisation(full[:, 1], full[:, 3], full[:, 2], d, full[:, 0] - d, moved[:, 0] - d)
