"""Species that all compete with each other, against IDA with a Numba residual and a band solver."""

from typing import Any

import numpy as np

import jaxpdae

END = 2.0


def competing(n: int) -> jaxpdae.Problem:
    names = [f"c{i}" for i in range(n)]
    return jaxpdae.Problem.from_equations(
        fields=names,
        equations=[
            f"dt({c}) = {0.01 * (i + 1)}*dxx({c}) + {c}*({1 + i / n} - crowd)"
            for i, c in enumerate(names)
        ],
        definitions={"crowd": f"({' + '.join(names)})/{n}"},
        domain={"x": [0, 1], "t": [0, END]},
        boundary=dict.fromkeys(["left", "right"], [f"dx({c}) = 0" for c in names]),
        initial={c: f"1 + 0.5*cos({i % 4 + 1}*pi*x)" for i, c in enumerate(names)},
    )


def residual(y: Any, rate: Any, r: Any, x: Any, p: Any) -> None:
    nodes, n = y.shape
    per_h2 = 1 / (x[1] - x[0]) ** 2
    for k in range(nodes):
        before, after, crowd = abs(k - 1), k + 1 if k + 1 < nodes else k - 1, y[k].sum() / n
        for i in range(n):
            bend = (y[before, i] - 2 * y[k, i] + y[after, i]) * per_h2
            r[k, i] = rate[k, i] - 0.01 * (i + 1) * bend - y[k, i] * (1 + i / n - crowd)


def contenders(n: int) -> tuple[Any, Any, np.ndarray]:
    """Return both solvers as functions of the tolerance, and the reference."""
    import numba
    import peers

    problem, compiled = competing(n), numba.njit(residual)
    reference = jaxpdae.solve(problem, times=2, rtol=1e-10)
    y0, x = np.array(reference.u[0]), reference.x
    rate = np.zeros_like(y0)
    compiled(y0, 0 * y0, rate, x, 0.0)

    def ours(tol: float) -> Any:
        return jaxpdae.solve(problem, times=2, rtol=tol, atol=tol / 10).u_end

    def theirs(tol: float) -> Any:
        return peers.ida(compiled, (n, n), x, y0, -rate, [0.0, END], tol, 0.0)[0]

    return ours, theirs, np.asarray(reference.u[1])
