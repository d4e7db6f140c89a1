"""Small problems that several test files use."""

from contextlib import contextmanager

import jax
import numpy as np

import jaxpdae
from jaxpdae._compiler import disk_cache
from jaxpdae._problem.profiles import Formula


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


def transport():
    """A wave, and a first-order constraint on it."""
    definitions = {"a": "sin(2*(x - t)) + 2", "b": "exp(x)*cos(t)"}
    equations = ["dt(u) + u*dx(u) = dt(a) + a*dx(a)", "dx(v) = u*v + dx(b) - a*b"]
    exact = {"u": "a", "v": "b"}
    return make(
        "u v",
        equations,
        ["u = a", "v = b"],
        [],
        {"u": "a"},
        0.3,
        definitions=definitions,
        exact=exact,
    )


def nonlinear_flux():
    definitions = {"a": "2 + cos(x + t)", "b": "dx(a)"}
    equations = ["dt(u) - div(u*dx(u)) = dt(a) - div(a*dx(a))", "v = dx(u)"]
    ends = ["u*dx(u) - u^4 = a*dx(a) - a^4"], ["dx(u) + dx(u)^3 = b + b^3"]
    domain = {"geometry": "cylinder", "grading": "exp(s)"}
    exact = {"u": "a", "v": "b"}
    return make(
        "u v",
        equations,
        *ends,
        {"u": "a"},
        0.1,
        (1, 2),
        domain,
        definitions=definitions,
        exact=exact,
    )


def mixed_form():
    exact = {"u": "sin(pi*x)*exp(-pi^2*t)", "q": "-pi*cos(pi*x)*exp(-pi^2*t)"}
    equations = ["dt(u) + dx(q) = 0", "q = -dx(u)"]
    return make("u q", equations, ["u = 0"], ["u = 0"], {"u": "sin(pi*x)"}, 0.1, exact=exact)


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


@contextmanager
def compilations(afresh=True):
    """Collect the names of the functions that are compiled, by default with none lent by others."""
    if afresh:
        disk_cache.RECENT.clear()
    names = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def exact_frames(problem, solution, times):
    """Return each field in [exact] by its number. One program costs less than one an operation."""

    def at(t, x):
        form = problem._form
        roots = {j: root for j, root in form.values.exact.items() if j < form.size}
        return {j: Formula(root, form.power)(t, x, solution.params) for j, root in roots.items()}

    return jax.device_get(jax.jit(jax.vmap(at, (0, None)))(np.asarray(times, float), solution.x))


def error(problem, solution):
    """Return the largest error of each field at the end, against [exact]."""
    exact = exact_frames(problem, solution, [solution.t_end])
    values = np.stack([exact[j][0] for j in range(len(problem.fields))], axis=1)
    return np.abs(np.asarray(solution.u_end) - values).max(axis=0)


def true_errors(problem, solution):
    """Return the largest error over all frames and nodes, for each field in [exact]."""
    exact, frames = exact_frames(problem, solution, solution.t), np.asarray(solution.u)
    return {problem.fields[j]: float(np.abs(frames[..., j] - exact[j]).max()) for j in exact}


def relative_errors(problem, solution):
    errors = true_errors(problem, solution).items()
    return {name: value / float(np.abs(solution[name]).max()) for name, value in errors}
