"""The parts of the paper's convergence theory that are evaluated step by step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator, splu, svds

from .._mesh.cells import cell_volumes
from .._problem.profiles import profile_of
from .._runs.on_line.analysis.state import sparse
from .._semidiscrete import Data
from .._space.system import System


def growth_of_errors(
    system: System, data: Data, times: np.ndarray, frames: np.ndarray
) -> np.ndarray:
    """H^m = G^-m (A/dt - C~[u^(m+1)]/h) carries an error through step m; the run stands for v."""
    frozen, dt = system.part(lambda slot, row: True, frozen=True), times[1] - times[0]

    @jax.jit
    def matrices(t: Any, old: Any, new: Any) -> Any:
        mass = frozen.jacobian("ut", data, t, old, None, old) * (1 / dt)
        step = frozen.jacobian("u", data, t, old, None, old) + mass
        if not system.form.matrix_form:
            return step, mass
        change = frozen.jacobian("held", data, t, new, None, old)
        return step, mass + change * -1.0

    steps = []
    for m in range(len(times) - 1):
        step, right = (
            sparse(a, frames.shape[2]) for a in matrices(times[m + 1], *frames[m : m + 2])
        )
        steps.append((splu(step.tocsc()), right))

    def product(count: int) -> LinearOperator:
        def forward(v: np.ndarray) -> np.ndarray:
            for factors, right in steps[:count]:
                v = factors.solve(right @ v)
            return v

        def backward(v: np.ndarray) -> np.ndarray:
            for factors, right in steps[:count][::-1]:
                v = right.T @ factors.solve(v, "T")
            return v

        return LinearOperator(steps[0][1].shape, forward, backward, dtype=float)

    counts = np.unique(np.geomspace(1, len(steps), 6).round().astype(int))
    start = np.random.default_rng(0).normal(size=frames[0].size)
    return np.array(
        [svds(product(c), 1, tol=1e-3, v0=start, return_singular_vectors=False)[0] for c in counts]
    )


def truncation_error(system: System, data: Data, times: np.ndarray, nodes: np.ndarray) -> float:
    form = system.original
    x = jnp.asarray(nodes[:-1] if form.periodic else nodes)
    rows, dt = system.part(lambda slot, row: True, frozen=form.matrix_form), times[1] - times[0]

    exact = {j: profile_of(root, form.power) for j, root in form.values.exact.items()}

    def defect(t: Any) -> Any:
        old, new = (
            jnp.stack([exact[j](at, x, data.params) for j in range(form.size)])
            for at in (t - dt, t)
        )
        alpha = rows.residual(data, t, new, (new - old) / dt, old)[:, 1:-1]
        return jnp.sqrt(jnp.sum(alpha**2 * cell_volumes(nodes, 0)[None, 1 : len(x) - 1]))

    return float(jax.lax.map(defect, jnp.asarray(times[1:])).max())
