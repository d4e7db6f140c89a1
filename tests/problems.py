"""Small problems that several test files use."""

import numpy as np

import jaxpdae


def make(fields, equations, left=(), right=(), initial=None, t=1.0, x=(0, 1), domain=None, **more):
    if initial is None:
        initial = more.get("exact")
    return jaxpdae.Problem.from_equations(
        fields=fields.split(),
        equations=equations,
        domain={"x": x, "t": [0, t]} | (domain or {}),
        boundary={"left": left, "right": right},
        initial=initial,
        **more,
    )


def heat(**more):
    more = {"parameters": {"k": 1.0}, "exact": {"u": "sin(pi*x)*exp(-k*pi^2*t)"}, "t": 0.1} | more
    return make("u", ["dt(u) = k*dxx(u)"], ["u = 0"], ["u = 0"], **more)


def prescribed():
    """Time index 2, with no boundary or initial data."""
    exact = {"u": "sin(pi*x)*exp(-t)", "v": "(pi^2 - 1)*sin(pi*x)*exp(-t)"}
    return make("u v", ["dt(u) = dxx(u) + v", "0 = u - sin(pi*x)*exp(-t)"], initial={}, exact=exact)


def reaction():
    """Time index 1 and spatial index 1."""
    exact = dict.fromkeys("uv", "sin(pi*x)*exp((1 - pi^2)*t)")
    equations = ["dt(u) = dxx(u) + v", "0 = v - u"]
    return make("u v", equations, ["u = 0"], ["u = 0"], {"u": "sin(pi*x)"}, t=0.2, exact=exact)


def blow_up():
    equations, initial = ["dt(u) = dxx(u) + u^2"], {"u": "a*sin(pi*x)"}
    return make("u", equations, ["u = 0"], ["u = 0"], initial, parameters={"a": 50.0})


PLASMA_POINTS = [0.25, 0.5, 0.75]
# At t = 1, by Richardson extrapolation from 5120 and 10240 intervals.
PLASMA_VALUES = [
    [0.1937808, -0.0421761, 0.1999457, -0.0053374],
    [0.2441271, 0.0007469, 0.2001246, -0.0044434],
    [0.1775815, 0.0685703, 0.1998757, -0.0056880],
]


def plasma_error(solution):
    u = np.asarray(solution.u[-1])
    inner = np.abs(u[np.searchsorted(solution.x, PLASMA_POINTS)] - PLASMA_VALUES).max()
    return max(inner, abs(u[-1, 1] - 0.1311258), abs(np.trapezoid(u[:, 0], solution.x) - 0.1652675))


def error(problem, solution):
    """Return the largest error of each field at the end, against [exact]."""
    exact = [problem._form.exact[j] for j in range(len(problem.fields))]
    values = np.stack([f(solution.t_end, solution.x, solution.params) for f in exact], axis=1)
    return np.abs(solution.u_end - values).max(axis=0)
